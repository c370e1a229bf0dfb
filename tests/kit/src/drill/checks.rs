//! Moves and checks that several drills share.

use anyhow::{Result, ensure};
use arktower_api::InstanceState;
use arktower_api::member::ActivityStatus;
use arktower_forge::Coin;
use arktower_protocol::crypto::public;
use bitcoin::{Amount, Txid};

use crate::story::*;
use crate::{Net, Node, Plot, Puppet};

/// The payment that made `coin`.
pub(super) fn id(coin: &Coin) -> Txid {
    coin.vtxo.outpoint.txid
}

pub(super) fn accepts(member: &Node, coin: &Coin) -> Result<()> {
    expect(&member.verdict(id(coin))?, ActivityStatus::Accepted, None)
}

pub(super) fn rejects(member: &Node, coin: &Coin) -> Result<()> {
    expect(&member.verdict(id(coin))?, ActivityStatus::Rejected, Some("conflict"))
}

/// Fails unless the member counts just so much as its own for good: final, or accepted.
pub(super) fn holds(member: &Node, amount: Amount) -> Result<()> {
    let has = member.balance()?;
    ensure!(has.final_sat + has.instant_sat == amount, "{} has {has:?}", member.name());
    Ok(())
}

/// The member offboards, and the chain shows that it has gained `gain`.
pub(super) fn leaves_with(net: &Net, member: usize, gain: Amount) -> Result<()> {
    offboard_all(net, &net.members[member])?;
    ends_with(net, &net.members[member], gain.to_signed()?.to_sat())
}

/// The collateral stands, the guard signs, and no member knows of a double-sign.
pub(super) fn is_unharmed(net: &Net) -> Result<()> {
    let status = net.operator.operator().status()?;
    ensure!(status.guard_problem.is_none(), "the guard has halted: {:?}", status.guard_problem);
    let instance = status.instances.first();
    let is_there = net.chain.call("gettxout", {
        let at = instance.map(|instance| instance.collateral).unwrap_or_default();
        serde_json::json!([at.txid, at.vout])
    })?;
    let is_active = instance.is_some_and(|instance| instance.state == InstanceState::Active);
    ensure!(is_active && !is_there.is_null(), "the collateral is gone");
    for member in net.running() {
        ensure!(member.status()?.double_sign.is_none(), "{} has evidence", member.name());
    }
    Ok(())
}

/// Fails unless the operator's books say that users can claim just so much.
pub(super) fn owes(net: &Net, amount: Amount) -> Result<()> {
    let owed = net.operator.operator().liquidity()?.owed_sat;
    ensure!(owed == amount, "the operator owes {owed}, not {amount}");
    Ok(())
}

/// What a member holds now, kept for later.
pub(super) fn copy_coins(net: &mut Net, member: usize) -> Result<Vec<Coin>> {
    let coins = Puppet::take_over(net, member)?.coins;
    net.members[member].start()?;
    Ok(coins)
}

/// Mines until `probe` finds the operator's answer, which must come within t_u.
pub(super) fn answered<T>(
    net: &Net,
    what: &str,
    probe: impl FnMut() -> Result<Option<T>>,
) -> Result<()> {
    let start = net.chain.height()?;
    net.mine_until(what, probe)?;
    ensure!(net.chain.height()?.since(start) < net.terms.timing.exit_delay, "{what} came too late");
    Ok(())
}

impl Plot<'_> {
    /// Carol's largest VTXO, signed over to Alice and to Bob.
    pub(super) fn sign_twice(&self) -> Result<[Coin; 2]> {
        Ok([self.sign_to(self.coin()?, ALICE)?, self.sign_to(self.coin()?, BOB)?])
    }

    /// Carol's largest VTXO in `N` equal parts.
    pub(super) fn split<const N: usize>(&self) -> Result<[Coin; N]> {
        let (key, coin) = (&self.puppet.key, self.coin()?);
        let part = (public(key), coin.vtxo.spec.amount.to_sat() / N as u64);
        let parts = self.puppet.forge.pay(key, &[coin], &[part; N])?;
        parts.try_into().map_err(|_| anyhow::anyhow!("a payment makes its outputs"))
    }

    /// The collateral burns, and the member ends with this gain, and with f if it was the accuser.
    pub(super) fn burns_and_ends_with(&self, member: &Node, gain: i64) -> Result<()> {
        let allowance = if self.slashed()?.name() == member.name() { self.allowance()? } else { 0 };
        ends_with(self.net, member, gain + allowance)
    }

    /// The collateral burns, and Alice and Bob end with these gains, and the accuser with f too.
    pub(super) fn burns_and_leaves(&self, gains: [Amount; 2]) -> Result<()> {
        let accuser = self.slashed()?.name();
        for (member, gain) in self.net.members.iter().zip(gains) {
            let allowance = if member.name() == accuser { self.allowance()? } else { 0 };
            ends_with(self.net, member, gain.to_signed()?.to_sat() + allowance)?;
        }
        Ok(())
    }
}
