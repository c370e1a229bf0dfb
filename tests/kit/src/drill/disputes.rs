//! The operator and a puppet try to bend the dispute itself.

use anyhow::{Context, Result, ensure};
use arktower_api::member::ActivityStatus;
use arktower_api::operator::NewInstance;
use arktower_protocol::crypto::{self, SECP};
use arktower_protocol::output::sighash;
use arktower_protocol::units::Blocks;
use bitcoin::key::TapTweak;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Disguise, Net, Plot, Puppet, wait_for};

const ONE: Blocks = Blocks::new(1);
/// The going fee rate around a pin, in sat/vB.
const GOING_RATE: u32 = 30;

pub(super) const DRILLS: &[Drill] = &[
    Drill {
        name: "false-accusation",
        promises: "P4 P5",
        attack: "has a puppet accuse falsely to free the collateral, and then steals",
        stage: Stage::PLOT,
        play: false_accusation,
    },
    Drill {
        name: "pinned-slash",
        promises: "P4",
        attack: "parks a puppet's Slash and its largest child just short of a block",
        stage: Stage::PLOT,
        play: pinned_slash,
    },
    Drill {
        name: "just-before-release",
        promises: "P4",
        attack: "steals at the last expiry that T_r covers, and holds up each step of the dispute",
        stage: Stage { boarders: &[CAROL], delta_ms: None, ..Stage::PLOT },
        play: just_before_release,
    },
];

fn false_accusation(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let accusation = plot.puppet.false_accusation()?;
    plot.net.confirm(&accusation)?;
    let disprove = mine_for(plot.net, &plot.net.operator, "disprove")?;
    let stake = OutPoint::new(accusation[1].compute_txid(), 0);
    ensure!(
        disprove.input[0].previous_output == stake && burned(&disprove) > Amount::ZERO,
        "the Disprove does not burn the stake"
    );
    plot.net.mine(plot.puppet.manifest()?.instance.disprove_window)?;
    is_unharmed(plot.net)?;
    plot.mine_theft(&plot.pay_bob(plot.coin()?)?, Disguise::Plain)?;
    plot.avenged(BOB)
}

/// A child of about `vbytes` that lifts `slash` to just below the going rate.
fn pin(puppet: &Puppet, slash: &Transaction, vbytes: usize) -> Result<Transaction> {
    let spent = slash.output.last().context("a Slash has outputs")?;
    let outpoint = OutPoint::new(slash.compute_txid(), slash.output.len() as u32 - 1);
    let fee = sat(u64::from(GOING_RATE - 1) * vbytes as u64);
    let filler = bitcoin::script::PushBytesBuf::try_from(vec![0; vbytes - 130])?;
    let mut child = Transaction {
        version: Version(3),
        lock_time: slash.lock_time,
        input: vec![TxIn { previous_output: outpoint, ..TxIn::default() }],
        output: vec![
            TxOut { value: spent.value - fee, script_pubkey: puppet.loot() },
            TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_op_return(filler) },
        ],
    };
    let digest = sighash(&child, 0, std::slice::from_ref(spent), None)?;
    let signature = crypto::sign(&puppet.key.tap_tweak(&SECP, None).to_keypair(), digest);
    child.input[0].witness = Witness::from_slice(&[signature.serialize()]);
    Ok(child)
}

fn pinned_slash(net: &mut Net) -> Result<()> {
    // The pin then pays more in all than Bob's cap gives for his own size, as a swollen Slash would.
    net.members[BOB].set(&format!("chain.max_fee_rate={}", 2 * GOING_RATE));
    net.members[BOB].start()?;
    let plot = Plot::new(net)?;
    let (net, puppet) = (&*plot.net, &plot.puppet);
    plot.mine_theft(&plot.pay_bob(plot.coin()?)?, Disguise::Plain)?;
    // Its Assert comes first, so its Slash is valid two blocks before Bob's.
    let asserted = net.chain.mine_only(&puppet.accusation(puppet.double_sign()?.pair())?)?;
    mine_for(net, &net.members[BOB], "assert")?;
    let ripe = asserted + puppet.manifest()?.instance.disprove_window - ONE;
    net.mine((ripe - ONE).since(net.chain.height()?))?;
    net.flood(FeeRate::from_sat_per_vb_u32(GOING_RATE))?;

    let slash = puppet.slash(net)?;
    net.chain.send(&slash)?;
    let refusal = net.chain.send(&pin(puppet, &slash, 20_000)?).err();
    let refusal = refusal.context("a child of 20,000 vB was relayed")?.to_string();
    ensure!(refusal.contains("TRUC"), "the large child failed for another reason: {refusal}");
    let child = net.chain.send(&pin(puppet, &slash, 1_000)?)?;
    // No gap in a block lets the pin in, so it goes only if Bob outbids it.
    let deadline = ripe + ONE * 2 + net.terms.timing.margin;
    while net.chain.mempool()?.contains(&child) {
        ensure!(net.chain.mine_empty(ONE)? <= deadline, "the pin has held for the whole margin");
        net.sync()?;
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    plot.avenged(BOB)
}

fn just_before_release(net: &mut Net) -> Result<()> {
    let release = net.chain.height()? + Blocks::new(60);
    net.set_up_instance(&NewInstance { release_height: Some(release), ..instance() })?;
    let plot = Plot::new(net)?;
    let timing = plot.net.terms.timing;
    let uncovered =
        release - arktower_dispute::dispute_blocks(&timing, &plot.puppet.manifest()?.instance);
    let batch = |expiry| anyhow::Ok(plot.puppet.private_batch_until(plot.net, BOARDED, expiry)?);
    let (last, too_late) = (batch(uncovered - ONE)?, batch(uncovered)?);
    let paid = plot.pay_bob(&last.coin)?;
    let (alice, late) = (&plot.net.members[ALICE], plot.sign_to(&too_late.coin, ALICE)?);
    plot.puppet.deliver(plot.net, alice, &late)?;
    expect(&alice.verdict(id(&late))?, ActivityStatus::Pending, Some("outlives_collateral"))?;

    // Bob would have left by now, and Alice would accuse too.
    plot.net.members[BOB].kill();
    let is_due = || Ok((plot.net.chain.height()? + ONE == paid.vtxo.expiry).then_some(()));
    plot.net.mine_until("the last block", is_due)?;
    plot.net.members[ALICE].kill();
    plot.mine_theft(&paid, Disguise::Plain)?;
    plot.net.members[BOB].start()?;
    let (net, bob) = (&*plot.net, &plot.net.members[BOB]);
    for role in ["claim", "assert", "slash"] {
        if role == "slash" {
            net.mine(plot.puppet.manifest()?.instance.disprove_window - ONE)?;
        }
        wait_for(&format!("Bob's {role}"), || {
            Ok(bob.transactions()?.into_iter().find(|tx| tx.role == role && tx.state != "waiting"))
        })?;
        net.chain.mine_empty(timing.margin - ONE)?;
        mine_for(net, bob, role)?;
    }
    ensure!(net.chain.height()? < release, "the Slash came after T_r");
    plot.net.members[ALICE].start()?;
    plot.net.sync()?;
    plot.burns_and_leaves([BOARDED, Amount::ZERO])
}
