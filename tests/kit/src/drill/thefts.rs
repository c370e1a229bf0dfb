//! The operator and an accomplice take an accepted payment back on chain.

use anyhow::{Context, Result, ensure};
use arktower_protocol::connector::{Connector, Forfeit, SignedForfeit, connector_output};
use arktower_protocol::crypto;
use arktower_protocol::keychain::KeyRole;
use arktower_protocol::limits::DUST;
use arktower_protocol::units::Blocks;
use bitcoin::TapSighashType as Kind;
use bitcoin::secp256k1::{SecretKey, constants};

use super::{Drill, Stage};
use crate::story::*;
use crate::{Disguise, Net, Plot, wait_for};

const fn theft(
    name: &'static str,
    attack: &'static str,
    play: fn(&mut Net) -> Result<()>,
) -> Drill {
    Drill { name, promises: "P1 P4", attack, stage: Stage::PLOT, play }
}

pub(super) const DRILLS: &[Drill] = &[
    theft("hidden-conflict", "has a miner confirm a conflict that nobody has seen", |net| {
        hidden(net, Disguise::Plain)
    }),
    theft("annex", "gives that conflict an annex", |net| hidden(net, Disguise::Annex)),
    theft("padded-inputs", "pads it with 2,000 inputs", |net| hidden(net, Disguise::Padded(2_000))),
    theft("holder-sighash", "has the accomplice sign none of its other inputs or outputs", |net| {
        hidden(net, Disguise::HolderSighash(Kind::NonePlusAnyoneCanPay))
    }),
    theft("chosen-nonces", "signs the payment with the nonce 1, and the theft with ½", nonces),
    theft(
        "restructured-tree",
        "spends the batch otherwise, behind 300 inputs of padding",
        restructured_tree,
    ),
    theft("forfeit", "mines a forfeit of a VTXO that was paid on", forfeit),
    theft(
        "other-sighash",
        "signs the conflict with each type that the dispute cannot read",
        other_sighash,
    ),
    theft("mempool-conflict", "sends the conflict through the mempool", mempool_conflict),
    theft("offline-victim", "steals while the victim is offline", offline_victim),
    theft(
        "just-before-expiry",
        "steals at the last block before the victim exits",
        just_before_expiry,
    ),
    theft("never-slash", "has a puppet assert the truth first, and never slash", never_slash),
];

fn hidden(net: &mut Net, disguise: Disguise) -> Result<()> {
    let plot = Plot::new(net)?;
    plot.mine_theft(&plot.pay_bob(plot.coin()?)?, disguise)?;
    plot.avenged(BOB)?;
    ensure!(plot.net.members[ALICE].confirmed("claim")?.is_empty(), "Alice accused for nothing");
    Ok(())
}

fn nonces(net: &mut Net) -> Result<()> {
    let mut plot = Plot::new(net)?;
    plot.puppet.forge.fix_nonce(SecretKey::from_slice(&constants::ONE)?);
    let paid = plot.pay_bob(plot.coin()?)?;
    // Its point has an x of only 166 bits.
    let half = "7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a1";
    plot.puppet.forge.fix_nonce(half.parse()?);
    ensure!(plot.puppet.forge.sign_digest([0; 32])[..11] == [0; 11], "the nonce is not ½");
    plot.mine_theft(&paid, Disguise::Plain)?;
    plot.avenged(BOB)
}

fn restructured_tree(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let batch = plot.puppet.private_batch(plot.net, BOARDED)?;
    plot.pay_bob(&batch.coin)?;
    let theft = plot.puppet.steal(plot.net, (&batch.output, &batch.key), Disguise::Padded(300))?;
    plot.net.chain.mine_only(&[theft])?;
    plot.avenged(BOB)
}

fn forfeit(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (net, puppet, coin) = (&*plot.net, &plot.puppet, plot.coin()?);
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
    plot.avenged(BOB)
}

fn other_sighash(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let paid = plot.pay_bob(plot.coin()?)?;
    let whole = [Kind::Default, Kind::All, Kind::None, Kind::Single];
    let partial =
        [Kind::AllPlusAnyoneCanPay, Kind::NonePlusAnyoneCanPay, Kind::SinglePlusAnyoneCanPay];
    for kind in whole.into_iter().chain(partial) {
        let refusal = plot.mine_theft(&paid, Disguise::Sighash(kind)).err();
        let refusal = refusal.with_context(|| format!("a block took the theft with {kind}"))?;
        ensure!(
            refusal.to_string().contains("script"),
            "the block failed for another reason: {refusal}"
        );
    }
    let bob = &plot.net.members[BOB];
    exit_all(bob)?;
    ends_with(plot.net, bob, 1_000_000)
}

fn mempool_conflict(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let batch = plot.puppet.private_batch(plot.net, BOARDED)?;
    plot.pay_bob(&batch.coin)?;
    // The padding pays its fee.
    let theft = plot.puppet.steal(plot.net, (&batch.output, &batch.key), Disguise::Padded(1))?;
    plot.net.chain.send(&theft)?;
    for member in plot.net.running() {
        let leaf = wait_for("the evidence", || Ok(member.status()?.double_sign))?;
        ensure!(leaf == batch.output.lock.id().to_string(), "the evidence is on another leaf");
    }
    plot.slashed().map(drop)
}

fn offline_victim(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let paid = plot.pay_bob(plot.coin()?)?;
    plot.net.members[BOB].kill();
    plot.mine_theft(&paid, Disguise::Plain)?;
    plot.slashed()?;
    plot.net.members[BOB].start()?;
    plot.net.sync()?;
    plot.check_books(ALICE)
}

fn just_before_expiry(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let paid = plot.pay_bob(plot.coin()?)?;
    // Alice leaves first, so that the batch's tree is not hers to publish.
    offboard_all(plot.net, &plot.net.members[ALICE])?;
    let exit_by = plot.net.members[BOB].vtxos()?.remove(0).exit_by;
    plot.net.mine(exit_by.since(plot.net.chain.height()?))?;
    plot.mine_theft(&paid, Disguise::Plain)?;
    plot.avenged(BOB)
}

fn never_slash(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    // Nobody hears of either payment: the Assert is all the evidence there is.
    let pair = [plot.sign_to(plot.coin()?, ALICE)?, plot.sign_to(plot.coin()?, BOB)?];
    let signatures = pair.map(|paid| paid.history.tip().bonded().last().copied());
    let [Some(first), Some(second)] = signatures else { anyhow::bail!("a payment is unsigned") };
    plot.net.confirm(&plot.puppet.accusation(&[first, second])?)?;
    let asserted = plot.net.chain.height()?;
    let accuser = plot.slashed()?;
    let window = accuser.status()?.instances.remove(0).disprove_window;
    let took = plot.net.chain.height()?.since(asserted);
    ensure!(
        took <= window * 2 + plot.net.terms.timing.margin + Blocks::new(8),
        "the Slash took {took} blocks"
    );
    ends_with(plot.net, accuser, plot.allowance()?)
}
