//! Weights and amounts, which are exact.

use anyhow::{Context, Result};
use arktower_dispute::{Blueprint, Plan};
use arktower_forge::{Coin, Forge, key};
use bitcoin::absolute::LockTime;
use bitcoin::transaction::{InputWeightPrediction, Version, predict_weight};
use bitcoin::{FeeRate, Transaction, TxIn};

use crate::ingest::fresh_coin;
use crate::report::Report;

/// A standard transaction, less room for a fee child in its cluster.
const MOST_WU: u64 = 396_000;
const MOST_EXIT_VB: u64 = 2_100;
/// Bytes of a taproot output script.
const TAPROOT: usize = 34;

pub(crate) fn measure(report: &mut Report) -> Result<()> {
    let forge = Forge::default();
    let blueprint = Blueprint::new(forge.terms().keys.bonded);
    report.target("assert_wu", blueprint.weights().assert_wu() as f64, MOST_WU as f64);
    report.target("disprove_wu", blueprint.weights().disprove_wu() as f64, MOST_WU as f64);
    report.target("exit_vb", exit_vb(&forge)? as f64, MOST_EXIT_VB as f64);
    report.figure("exit_spend_vb", spend_vb(&forge)? as f64);
    for rate in [2, 10, 50] {
        let fee_rate = FeeRate::from_sat_per_vb(rate).context("the fee rate overflows")?;
        let plan = Plan::new(&blueprint, &forge.terms().timing, 100, fee_rate)?;
        report.figure(&format!("bond_sat@{rate}_sat_per_vb"), plan.bond.to_sat() as f64);
        let reserve = plan.member_reserve.to_sat() as f64;
        report.figure(&format!("member_reserve_sat@{rate}_sat_per_vb"), reserve);
    }
    Ok(())
}

/// The dearest way on chain from a batch of 128, with a fee child for each transaction.
fn exit_vb(forge: &Forge) -> Result<u64> {
    let owners: Vec<_> = (0..128).map(|user| (key(&format!("user {user}")), 100_000)).collect();
    let spends_anchor = InputWeightPrediction::from_slice(0, &[]);
    let inputs = [spends_anchor, InputWeightPrediction::P2TR_KEY_DEFAULT_SIGHASH];
    let child = predict_weight(inputs, [TAPROOT]).to_vbytes_ceil();
    let exit = |coin: &Coin| {
        coin.history.transactions().iter().map(|signed| signed.tx.vsize() as u64 + child).sum()
    };
    forge.batch(&owners)?.iter().map(exit).max().context("the batch is empty")
}

/// The owner's spend of a VTXO after its exit delay.
fn spend_vb(forge: &Forge) -> Result<u64> {
    let (vtxo, terms) = (fresh_coin(forge)?.vtxo, forge.terms());
    let (input, output) = (vec![TxIn::default()], vec![vtxo.spec.output(terms)?]);
    let mut tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
    tx.input[0].witness = vtxo.sign_exit(terms, &key("payer"), &tx, 0, &tx.output)?;
    Ok(tx.vsize() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weights_meet_their_targets() {
        let forge = Forge::default();
        let weights = Blueprint::new(forge.terms().keys.bonded).weights();
        assert!(weights.assert_wu().max(weights.disprove_wu()) <= MOST_WU, "{weights:?}");
        let exit = exit_vb(&forge).unwrap();
        assert!(exit <= MOST_EXIT_VB, "{exit} vB");
    }
}
