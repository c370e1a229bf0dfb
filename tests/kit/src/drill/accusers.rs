//! Members that join only to spoil the setup, or to get a false Assert past an honest operator.

use anyhow::{Context, Result, ensure};
use arktower_dispute::Blueprint;
use arktower_dispute::program::Trace;
use arktower_protocol::bonded::BondedSignature;
use arktower_protocol::crypto::Signature;
use arktower_protocol::messages::setup::SetupReply;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::hashes::{Hash, hash160};
use bitcoin::secp256k1::constants::{CURVE_ORDER, FIELD_SIZE};
use bitcoin::{Amount, OutPoint, Transaction};

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Net, Sybil};

const STAGE: Stage = Stage { members: 1, boarders: &[ALICE], delta_ms: None, ..Stage::PLOT };

const fn accuser(
    name: &'static str,
    attack: &'static str,
    play: fn(&mut Net) -> Result<()>,
) -> Drill {
    Drill { name, promises: "P2 P5", attack, stage: STAGE, play }
}

pub(super) const DRILLS: &[Drill] = &[
    accuser("lie-in-each-chunk", "asserts a lie for each disprove leaf, in one block", each_chunk),
    accuser("out-of-range", "asserts numbers that are no scalar, point or digit", out_of_range),
    accuser(
        "oversized-preimage",
        "starts a hash chain at 520 bytes, and asserts with it",
        oversized,
    ),
    Drill {
        name: "bad-disprove-signature",
        promises: "P2",
        attack: "gives a wrong signature for its last disprove leaf at setup",
        stage: STAGE,
        play: |net| {
            spoil_setup(net, &[(spoil_last_disprove, "invalid signature for the disprove")])
        },
    },
    Drill {
        name: "abort-setup",
        promises: "P2",
        attack: "has one member fall silent at each step of a setup",
        stage: Stage { operator: &["enrol_timeout_ms=10000", "setup_timeout_ms=6000"], ..STAGE },
        play: abort_setup,
    },
];

type Tamper = fn(SetupReply) -> Option<SetupReply>;

fn spoil_last_disprove(mut reply: SetupReply) -> Option<SetupReply> {
    if let SetupReply::Nonces { disproves, .. } = &mut reply {
        *disproves.last_mut()? = *disproves.first()?;
    }
    Some(reply)
}

fn abort_setup(net: &mut Net) -> Result<()> {
    let silences: [Tamper; 4] = [
        |reply| Some(reply).filter(|it| !matches!(it, SetupReply::Enrol { .. })),
        |reply| Some(reply).filter(|it| !matches!(it, SetupReply::Nonces { .. })),
        |reply| Some(reply).filter(|it| !matches!(it, SetupReply::Partials { .. })),
        |reply| Some(reply).filter(|it| !matches!(it, SetupReply::Stored(_))),
    ];
    spoil_setup(net, &silences.map(|silence| (silence, "did not answer in time")))
}

/// Each cheat is left out for its cause, and the one collateral that is funded is Alice's alone.
fn spoil_setup(net: &Net, cheats: &[(Tamper, &str)]) -> Result<()> {
    let mut crowd = Sybil::crowd(net, cheats.len())?;
    crowd.iter_mut().zip(cheats).for_each(|(sybil, (tamper, _))| sybil.tamper = *tamper);
    let bp = Blueprint::new(net.terms.keys.bonded);
    let members = net.fund_instance_among(&instance(), &bp, &mut crowd)?.members;
    ensure!(members == [net.members[ALICE].status()?.key], "the members are {members:?}");
    let left_out = net.operator.operator().status()?.setup.context("no setup has run")?.left_out;
    for (sybil, (_, cause)) in crowd.iter().zip(cheats) {
        let is_blamed =
            left_out.iter().any(|it| it.key == sybil.key() && it.reason.contains(cause));
        ensure!(is_blamed, "a cheat is not left out for {cause:?}: {left_out:?}");
    }
    ensure!(net.operator.confirmed("collateral")?.len() == 1, "a spoiled draft was funded");
    is_unharmed(net)?;
    leaves_with(net, ALICE, Amount::ZERO)
}

/// One of the operator's honest signatures, and a made-up one on the same leaf. Only the last sum
/// shows the second to be false, so any earlier step can be made the first false one.
fn half_true(net: &mut Net) -> Result<[BondedSignature; 2]> {
    let coin = copy_coins(net, ALICE)?.remove(0);
    let honest = *coin.history.tip().bonded().next().context("a path is signed")?;
    Ok([honest, BondedSignature { midstate: [1; 32], ..honest }])
}

/// `trace` with a change to the value of this name.
fn edit(trace: &Trace, name: &str, change: impl FnOnce(&mut [u8])) -> Result<Trace> {
    let mut values = trace.values().to_vec();
    let index = Trace::names().iter().position(|known| known == name);
    change(&mut values[index.with_context(|| format!("no value is named {name:?}"))?]);
    Ok(Trace::from_values(values)?)
}

/// A member for each trace asserts it, all in one block. Each must lose its stake within t_d,
/// through the leaf that is named beside its trace.
fn disproved(net: &Net, bp: &Blueprint, lies: &[(String, Trace)], crowd: &[Sybil]) -> Result<()> {
    let accusations = crowd.iter().zip(lies).map(|(sybil, (_, trace))| sybil.accuse(bp, trace));
    let accusations = accusations.collect::<Result<Vec<_>>>()?;
    let asserted = net.chain.mine_only(&accusations.concat())?;
    let disproves = net.mine_until("the Disproves", || {
        Ok(Some(net.operator.confirmed("disprove")?).filter(|all| all.len() == lies.len()))
    })?;
    let window = net.operator.operator().instances()?.remove(0).disprove_window;
    ensure!(net.chain.height()?.since(asserted) < window, "a Disprove came after t_d");
    let disproves = disproves.iter().map(|tx| Ok(deserialize_hex(&tx.hex)?));
    let disproves: Vec<Transaction> = disproves.collect::<Result<_>>()?;
    for ((sybil, (name, _)), [_, assert]) in crowd.iter().zip(lies).zip(&accusations) {
        let leaf = bp.program().leaves().find(|leaf| leaf.to_string() == *name);
        let script =
            bp.program().disprove_script(leaf.context("no such leaf")?, &sybil.one_time_keys()?);
        let stake = OutPoint::new(assert.compute_txid(), 0);
        let mut inputs = disproves.iter().flat_map(|tx| &tx.input);
        let spend = inputs.find(|input| input.previous_output == stake);
        let used = spend.and_then(|input| input.witness.second_to_last());
        ensure!(
            used.is_some_and(|used| used.ends_with(script.as_bytes())),
            "the leaf {name:?} has not caught its lie"
        );
    }
    net.mine(window)?;
    is_unharmed(net)?;
    leaves_with(net, ALICE, Amount::ZERO)
}

fn enrolled(net: &Net, bp: &Blueprint, count: usize) -> Result<Vec<Sybil>> {
    let mut crowd = Sybil::crowd(net, count)?;
    net.fund_instance_among(&instance(), bp, &mut crowd)?;
    Ok(crowd)
}

fn each_chunk(net: &mut Net) -> Result<()> {
    let ([honest, made_up], bp) = (half_true(net)?, Blueprint::new(net.terms.keys.bonded));
    let mut lies = vec![("distinct sighashes".to_owned(), bp.program().trace(&[honest; 2]))];
    for side in [1, 2] {
        let trace =
            |lie| bp.program().trace(&if side == 1 { [lie, honest] } else { [honest, lie] });
        let named = |name: &str| format!("signature {side}: {name}");
        let flip = |lie, value: &str| edit(&trace(lie), &named(value), |bytes| bytes[31] ^= 1);
        let annexed = BondedSignature { annex: Some([2; 32]), ..made_up };
        lies.push((named("ranges"), flip(made_up, "annex bytes")?));
        lies.push((named("sighash without annex"), flip(made_up, "sighash")?));
        lies.push((named("sighash with annex"), flip(annexed, "sighash")?));
        lies.push((named("challenge"), flip(made_up, "e")?));
        for sum in 1..6 {
            lies.push((named(&format!("sum {sum} of 6")), flip(made_up, &format!("sum {sum}"))?));
        }
        lies.push((named("sum 6 of 6"), trace(made_up)));
    }
    ensure!(lies.len() == bp.program().leaves().len(), "a leaf has no lie");
    disproved(net, &bp, &lies, &enrolled(net, &bp, lies.len())?)
}

/// Replaces one witness item of the first input.
fn with_item(tx: &Transaction, at: usize, item: &[u8]) -> Transaction {
    let (mut tx, mut items) = (tx.clone(), tx.input[0].witness.to_vec());
    items[at] = item.to_vec();
    tx.input[0].witness = items.into();
    tx
}

fn no_block_takes(net: &Net, txs: &[Transaction]) -> Result<()> {
    let refusal = net.chain.mine_only(txs).err().context("a block took the Assert")?;
    ensure!(refusal.to_string().contains("script"), "it failed for another reason: {refusal}");
    Ok(())
}

fn out_of_range(net: &mut Net) -> Result<()> {
    let ([honest, made_up], bp) = (half_true(net)?, Blueprint::new(net.terms.keys.bonded));
    let (r, s) = honest.signature.as_ref().split_at(32);
    let signed = |r: &[u8], s: &[u8]| {
        let signature = Signature::from_slice(&[r, s].concat())?;
        anyhow::Ok(bp.program().trace(&[honest, BondedSignature { signature, ..made_up }]))
    };
    let base = signed(r, s)?;
    let sum = |x: [u8; 32]| edit(&base, "signature 1: sum 3", |it| it[1..].copy_from_slice(&x));
    let lies = [
        ("signature 2: ranges", signed(r, &CURVE_ORDER)?),
        ("signature 2: sum 6 of 6", signed(&FIELD_SIZE, s)?),
        ("signature 2: sum 6 of 6", signed(&[0; 32], &[0; 32])?),
        // No point has the first x, and the second is above p.
        ("signature 1: sum 3 of 6", sum([0; 32])?),
        ("signature 1: sum 3 of 6", sum([0xff; 32])?),
    ];
    let crowd = enrolled(net, &bp, lies.len())?;
    let [claim, assert] = crowd[0].accuse(&bp, &lies[0].1)?;
    for half in [&[8][..], &[0x81], &[0xff, 0xff, 0xff, 0x7f]] {
        no_block_takes(net, &[claim.clone(), with_item(&assert, 3 * CHAIN + 2, half)])?;
    }
    disproved(net, &bp, &lies.map(|(leaf, trace)| (leaf.to_owned(), trace)), &crowd)
}

/// The hash chain of the leaf id's first digit. Those of its checksum come before it.
const CHAIN: usize = 2;

/// Makes that chain start at `N` bytes, which is what the digit 0 reveals.
fn start_chain_at<const N: usize>(keys: &mut [u8]) {
    let end = (1..15).fold(hash160::Hash::hash(&[7; N]), |link, _| Hash::hash(&link[..]));
    keys[20 * CHAIN..][..20].copy_from_slice(&end[..]);
}

/// Had the Assert let it through, the Disprove would have to carry it, and would not be relayed.
fn oversized(net: &mut Net) -> Result<()> {
    let (pair, bp) = (half_true(net)?, Blueprint::new(net.terms.keys.bonded));
    let trace = edit(&bp.program().trace(&pair), "leaf id", |id| id.fill(0))?;
    let mut crowd = Sybil::crowd(net, 3)?;
    let starts = [start_chain_at::<520>, start_chain_at::<21>, start_chain_at::<20>];
    crowd.iter_mut().zip(starts).for_each(|(sybil, start)| sybil.rekey = start);
    net.fund_instance_among(&instance(), &bp, &mut crowd)?;
    let accusation = |sybil: &Sybil, length| {
        let [claim, assert] = sybil.accuse(&bp, &trace)?;
        anyhow::Ok([claim, with_item(&assert, 3 * CHAIN + 1, &vec![7; length])])
    };
    no_block_takes(net, &accusation(&crowd[0], 520)?)?;
    no_block_takes(net, &accusation(&crowd[1], 21)?)?;
    // The same trick at the right length confirms, so the length is all that stopped the others.
    net.chain.mine_only(&accusation(&crowd[2], 20)?)?;
    mine_for(net, &net.operator, "disprove")?;
    is_unharmed(net)?;
    leaves_with(net, ALICE, Amount::ZERO)
}
