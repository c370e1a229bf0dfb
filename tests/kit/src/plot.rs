//! A theft from Bob, with Carol as the operator's accomplice and Alice as a bystander.

use anyhow::{Context, Result, ensure};
use arktower_api::InstanceState;
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_forge::Coin;
use bitcoin::Transaction;
use bitcoin::consensus::encode::deserialize_hex;

use crate::story::{ALICE, BOB, CAROL, burned, ends_with, expect, mine_for};
use crate::{Disguise, Net, Node, Puppet};

/// An Ark with an instance, in which Carol has turned puppet.
pub struct Plot<'a> {
    /// The Ark.
    pub net: &'a mut Net,
    /// Carol.
    pub puppet: Puppet,
}

impl<'a> Plot<'a> {
    /// Takes Carol over.
    pub fn new(net: &'a mut Net) -> Result<Self> {
        Ok(Self { puppet: Puppet::take_over(net, CAROL)?, net })
    }

    /// Carol's largest VTXO.
    pub fn coin(&self) -> Result<&Coin> {
        self.puppet.coins.first().context("Carol has no VTXO")
    }

    /// Signs `coin` over to the member at this position.
    pub fn sign_to(&self, coin: &Coin, member: usize) -> Result<Coin> {
        self.puppet.sign_over(coin, self.net.members[member].status()?.key)
    }

    /// Has Bob accept `coin`.
    pub fn pay_bob(&self, coin: &Coin) -> Result<Coin> {
        let (bob, paid) = (&self.net.members[BOB], self.sign_to(coin, BOB)?);
        self.puppet.deliver(self.net, bob, &paid)?;
        expect(&bob.verdict(paid.vtxo.outpoint.txid)?, ActivityStatus::Accepted, None)?;
        Ok(paid)
    }

    /// Mines the history of `paid`, with another spend of its reset output in place of the Ark
    /// transaction.
    pub fn mine_theft(&self, paid: &Coin, disguise: Disguise) -> Result<()> {
        let vtxo = paid.history.tip().inputs().first().context("it is no payment")?;
        let (output, [_, holder]) =
            (vtxo.reset(&self.net.terms)?.1, vtxo.spec.holders(&self.puppet.key)?);
        let mut block: Vec<_> =
            paid.history.transactions().iter().map(|tx| tx.tx.clone()).collect();
        block.pop();
        block.push(self.puppet.steal(self.net, (&output, &holder), disguise)?);
        self.net.chain.mine_only(&block)?;
        self.net.sync()
    }

    /// Mines until the collateral is burned, and returns who did it.
    pub fn slashed(&self) -> Result<&Node> {
        let accuser = self.net.mine_until("a Slash", || {
            for node in self.net.running() {
                if !node.confirmed("slash")?.is_empty() {
                    return Ok(Some(node));
                }
            }
            Ok(None)
        })?;
        let (slash, instance) =
            (mine_for(self.net, accuser, "slash")?, accuser.status()?.instances.remove(0));
        let takes = slash.input.iter().any(|input| input.previous_output == instance.collateral);
        ensure!(
            takes && burned(&slash) == instance.capacity_sat,
            "the Slash does not burn the capacity"
        );
        ensure!(instance.state == InstanceState::Slashed, "the accuser does not know of its Slash");
        Ok(accuser)
    }

    /// What a Slash pays its accuser, in sats.
    pub fn allowance(&self) -> Result<i64> {
        let capacity = self.net.operator.operator().instances()?.remove(0).capacity_sat;
        let funding: Transaction =
            deserialize_hex(&self.net.operator.confirmed("collateral")?.remove(0).hex)?;
        Ok((funding.output[0].value - capacity).to_signed()?.to_sat())
    }

    /// The member at position `by` burns the collateral, and the books are right.
    pub fn avenged(&self, by: usize) -> Result<()> {
        let (accuser, expected) = (self.slashed()?.name(), self.net.members[by].name());
        ensure!(accuser == expected, "{accuser} has slashed, not {expected}");
        self.check_books(by)
    }

    /// Nobody accepts any more, and Alice and Bob end with all that they put in. The accuser also
    /// has the fee allowance. Bob's stolen payment is not repaid.
    pub fn check_books(&self, accuser: usize) -> Result<()> {
        for index in [ALICE, BOB] {
            let member = &self.net.members[index];
            let obstacle = member.status()?.not_accepting.map(|why| why.code);
            ensure!(
                obstacle.as_deref() == Some("operator_cheated"),
                "{} still accepts",
                member.name()
            );
            ends_with(self.net, member, if index == accuser { self.allowance()? } else { 0 })?;
        }
        let stolen = self.net.members[BOB].activities(ActivityKind::Receive)?.remove(0);
        expect(&stolen, ActivityStatus::Lost, Some("taken"))
    }
}
