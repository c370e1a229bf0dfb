//! Thefts that show only on chain, and the burn that follows each.

use arktower_api::InstanceState;
use arktower_devnet::Options;
use arktower_forge::Coin;
use arktower_kit::{ChainKind, Disguise};
use arktower_protocol::connector::{Connector, Forfeit, SignedForfeit, connector_output};
use arktower_protocol::crypto;
use arktower_protocol::keychain::KeyRole;
use arktower_protocol::limits::DUST;
use bitcoin::{Amount, FeeRate, Transaction};

use crate::common::*;

/// Carol is the operator's accomplice. Alice is a bystander with a VTXO of her own.
struct Plot {
    net: Net,
    puppet: Puppet,
}

impl Plot {
    fn new(layout: &Layout) -> Result<Self> {
        let mut net = covered_ark(layout, &[ALICE, CAROL])?;
        Ok(Self { puppet: Puppet::take_over(&mut net, CAROL)?, net })
    }

    /// Has Bob accept `coin`.
    fn pay_bob(&self, coin: &Coin) -> Result<Coin> {
        let bob = &self.net.members[BOB];
        let paid = self.puppet.sign_over(coin, bob.status()?.key)?;
        self.puppet.deliver(&self.net, bob, &paid)?;
        assert_verdict(&bob.verdict(paid.vtxo.outpoint.txid)?, Status::Accepted, None);
        Ok(paid)
    }

    /// Has Bob accept Carol's VTXO, and then mines its reset and another spend of the reset output.
    fn steal_reset_output(&self, disguise: Disguise) -> Result<()> {
        let coin = &self.puppet.coins[0];
        let paid = self.pay_bob(coin)?;
        self.mine_theft(&paid, disguise)
    }

    fn mine_theft(&self, paid: &Coin, disguise: Disguise) -> Result<()> {
        let vtxo = self.puppet.coins[0].vtxo;
        let output = vtxo.reset(&self.net.terms)?.1;
        let theft = self.puppet.steal(
            &self.net,
            (&output, &vtxo.spec.holders(&self.puppet.key)?[1]),
            disguise,
        )?;
        let mut block: Vec<_> =
            paid.history.transactions().iter().map(|tx| tx.tx.clone()).collect();
        *block.last_mut().unwrap() = theft;
        self.net.chain.mine_only(&block)?;
        self.net.sync()
    }

    /// Mines until the collateral is burned, and returns who did it.
    fn slashed(&self) -> Result<&Node> {
        let find = || self.net.running().find(|node| !node.confirmed("slash").unwrap().is_empty());
        let accuser = self.net.mine_until("a Slash", || Ok(find()))?;
        let slash = mine_for(&self.net, accuser, "slash")?;
        let instance = accuser.status()?.instances.remove(0);
        assert!(slash.input.iter().any(|input| input.previous_output == instance.collateral));
        let burned = slash.output.iter().filter(|out| out.script_pubkey.is_op_return());
        assert_eq!(burned.map(|out| out.value).sum::<Amount>(), CAPACITY);
        assert_eq!(instance.state, InstanceState::Slashed);
        Ok(accuser)
    }

    /// The collateral burns, nobody accepts any more, and each honest member ends with all that it
    /// put in. The accuser also has the fee allowance. The stolen payment is not repaid.
    fn assert_avenged(&self, by: usize) -> Result<()> {
        assert_eq!(self.slashed()?.name(), self.net.members[by].name());
        self.assert_books(by)
    }

    /// What a Slash pays its accuser.
    fn allowance(&self) -> Result<i64> {
        let collateral = &self.net.operator.confirmed("collateral")?[0].hex;
        let collateral: Transaction = bitcoin::consensus::encode::deserialize_hex(collateral)?;
        Ok((collateral.output[0].value - CAPACITY).to_signed()?.to_sat())
    }

    fn assert_books(&self, accuser: usize) -> Result<()> {
        let allowance = self.allowance()?;
        for index in [ALICE, BOB] {
            let member = &self.net.members[index];
            assert_eq!(member.status()?.not_accepting.unwrap().code, "operator_cheated");
            assert_ends_with(&self.net, member, if index == accuser { allowance } else { 0 })?;
        }
        assert_eq!(
            self.net.members[BOB].activities(ActivityKind::Receive)?[0].status,
            Status::Lost
        );
        Ok(())
    }
}

#[test]
fn a_reset_output_spent_with_an_annex_is_slashed() -> Result<()> {
    let plot = Plot::new(&layout(3))?;
    plot.steal_reset_output(Disguise::Annex)?;
    plot.assert_avenged(BOB)?;
    assert_eq!(plot.net.members[ALICE].confirmed("claim")?, [], "one accusation is enough");
    Ok(())
}

#[test]
fn a_restructured_tree_padded_with_inputs_is_slashed() -> Result<()> {
    let plot = Plot::new(&layout(3))?;
    let batch = plot.puppet.private_batch(&plot.net, BOARDED)?;
    plot.pay_bob(&batch.coin)?;
    let theft = plot.puppet.steal(&plot.net, (&batch.output, &batch.key), Disguise::Padded(300))?;
    plot.net.chain.mine_only(&[theft])?;
    plot.assert_avenged(BOB)
}

#[test]
fn a_forfeit_of_a_paid_vtxo_is_slashed() -> Result<()> {
    let plot = Plot::new(&layout(3))?;
    let Plot { net, puppet } = &plot;
    let coin = &puppet.coins[0];
    let root = net.chain.fund(&connector_output(&net.terms, 1).script_pubkey, DUST)?;
    plot.pay_bob(coin)?;
    let connector = Connector { root, count: 1, index: 0 };
    let forfeit = Forfeit { vtxo: coin.vtxo, connector, payout: puppet.loot() };
    let digest = forfeit.transaction(&net.terms)?.sighash(0)?;
    let holder = crypto::sign(&coin.vtxo.spec.holders(&puppet.key)?[0], digest);
    let connector_key = net.operator.keychain()?.keypair(KeyRole::Connector)?;
    let signed = SignedForfeit { forfeit, holder };
    let theft = signed.complete(&net.terms, puppet.forge.sign_digest(digest), &connector_key)?;
    let path = coin.history.transactions().into_iter().map(|tx| tx.tx.clone());
    net.chain.mine_only(&path.chain([theft]).collect::<Vec<_>>())?;
    plot.assert_avenged(BOB)
}

#[test]
fn a_victim_that_is_offline_is_avenged() -> Result<()> {
    let mut plot = Plot::new(&layout(3))?;
    let paid = plot.pay_bob(&plot.puppet.coins[0])?;
    plot.net.members[BOB].kill();
    plot.mine_theft(&paid, Disguise::Plain)?;
    assert_eq!(plot.slashed()?.name(), "Alice");
    plot.net.members[BOB].start()?;
    plot.net.sync()?;
    plot.assert_books(ALICE)
}

#[test]
fn a_conflict_in_the_mempool_is_evidence_before_it_is_mined() -> Result<()> {
    let plot = Plot::new(&layout(3))?;
    let batch = plot.puppet.private_batch(&plot.net, BOARDED)?;
    plot.pay_bob(&batch.coin)?;
    // The padding pays its fee.
    let theft = plot.puppet.steal(&plot.net, (&batch.output, &batch.key), Disguise::Padded(1))?;
    plot.net.chain.send(&theft)?;
    for member in plot.net.running() {
        let leaf = wait_for("the evidence", || Ok(member.status()?.double_sign))?;
        assert_eq!(leaf, batch.output.lock.id().to_string());
    }
    plot.slashed().map(drop)
}

#[test]
fn a_dispute_survives_a_kill_at_every_block_and_reorgs_of_assert_and_slash() -> Result<()> {
    let mut plot = Plot::new(&layout(3))?;
    plot.steal_reset_output(Disguise::Plain)?;
    plot.net.members[ALICE].pause(true)?;
    for role in ["assert", "slash"] {
        while plot.net.members[BOB].confirmed(role)?.is_empty() {
            plot.net.members[BOB].start()?;
            plot.net.sync()?;
            plot.net.mine(Blocks::new(1))?;
            assert!(
                plot.net.chain.height()?.since(plot.net.birthday) < Blocks::new(80),
                "no {role}"
            );
        }
        plot.net.chain.reorg(Blocks::new(1), &[])?;
        plot.net.sync()?;
        assert_eq!(plot.net.members[BOB].confirmed(role)?, []);
    }
    mine_for(&plot.net, &plot.net.members[BOB], "slash")?;
    plot.net.members[ALICE].pause(false)?;
    plot.net.sync()?;
    plot.assert_avenged(BOB)
}

#[test]
fn a_dispute_survives_a_twentyfold_rise_in_fees() -> Result<()> {
    let mut layout = layout(3);
    layout.chain = ChainKind::Embedded(Options::tight());
    let plot = Plot::new(&layout)?;
    plot.net.flood(FeeRate::from_sat_per_vb_u32(2))?;
    plot.steal_reset_output(Disguise::Plain)?;
    mine_for(&plot.net, &plot.net.members[BOB], "claim")?;
    plot.net.flood(FeeRate::from_sat_per_vb_u32(40))?;
    plot.assert_avenged(BOB)?;
    let assert = plot.net.members[BOB].confirmed("assert")?.remove(0);
    assert!(assert.fee_sat > sat(40 * 30_000), "{}", assert.fee_sat);
    Ok(())
}

#[test]
fn all_members_accusing_falsely_at_once_lose_their_stakes() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE, BOB, CAROL])?;
    let accuse = |member| Puppet::take_over(&mut net, member)?.false_accusation();
    let accusations = [ALICE, BOB, CAROL].map(accuse).into_iter().collect::<Result<Vec<_>>>()?;
    // The operator reads the Asserts from a block that it missed.
    net.operator.kill();
    net.chain.mine_only(&accusations.concat())?;
    net.operator.start()?;
    let start = net.chain.height()?;
    net.mine_until("the Disproves", || {
        Ok((net.operator.confirmed("disprove")?.len() == 3).then_some(()))
    })?;
    let instance = net.operator.operator().instances()?.remove(0);
    assert!(net.chain.height()?.since(start) < instance.disprove_window);
    net.mine(instance.disprove_window)?;
    assert_eq!(net.operator.operator().instances()?[0].state, InstanceState::Active);
    Ok(())
}

#[test]
fn of_two_victims_that_accuse_at_once_the_slower_takes_its_stake_back() -> Result<()> {
    let plot = Plot::new(&layout(3))?;
    let Plot { net, puppet } = &plot;
    let victims = [&net.members[ALICE], &net.members[BOB]];
    let paid =
        victims.map(|to| puppet.sign_over(&puppet.coins[0], to.status().unwrap().key).unwrap());
    let voice = puppet.connect(net, &victims)?;
    voice.announce(paid.iter().map(|coin| &coin.history))?;
    for (victim, coin) in victims.iter().zip(&paid) {
        assert_verdict(
            &victim.verdict(coin.vtxo.outpoint.txid)?,
            Status::Rejected,
            Some("conflict"),
        );
    }
    let winner = plot.slashed()?.name();
    for victim in victims {
        let has_won = victim.name() == winner;
        assert_ends_with(net, victim, if has_won { plot.allowance()? } else { 0 })?;
        let counts = ["assert", "reclaim"].map(|role| victim.confirmed(role).unwrap().len());
        assert_eq!(counts, [1, usize::from(!has_won)]);
    }
    Ok(())
}
