//! The commitment transaction. Inputs: the operator's coins, then boarding outputs. Outputs: the
//! batch, the connector, exits, and the operator's change.

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Weight};

use super::Participant;
use crate::Invalid;
use crate::boarding::Boarding;
use crate::connector::connector_output;
use crate::error::{distinct, require, total};
use crate::limits::DUST;
use crate::output::{leaf_hash, sighash};
use crate::terms::Terms;
use crate::virtual_tx::unsigned_input;

/// Version, lock time, segwit marker, and both counts at three bytes each.
pub(super) const FRAME: Weight = Weight::from_wu(4 * (4 + 4 + 3 + 3) + 2);
/// An input with one 64-byte signature.
pub(super) const KEY_PATH_INPUT: Weight = Weight::from_wu(4 * 41 + 1 + 65);
/// An input with two signatures, the 68-byte leaf and its control block.
const BOARDING_INPUT: Weight = Weight::from_wu(4 * 41 + 1 + 2 * 65 + 69 + 66);
/// No standard address makes a heavier output than taproot.
pub(super) const OUTPUT: Weight = Weight::from_wu(4 * 43);

/// The operator's side of a commitment.
#[derive(Clone, Debug)]
pub struct Funding {
    /// Its coins, all spent by a taproot key path.
    pub coins: Vec<(OutPoint, TxOut)>,
    /// Receives its change and any forfeit.
    pub change: ScriptBuf,
    /// The commitment's fee rate.
    pub fee_rate: FeeRate,
}

impl Funding {
    /// An upper bound on the weight of a commitment for `participants` with `coins` coins.
    pub fn weight(participants: &[Participant], coins: usize) -> Weight {
        let requests = || participants.iter().map(|participant| &participant.request);
        let boardings: usize = requests().map(|request| request.boardings.len()).sum();
        let outputs = requests().map(|request| request.exits.len()).sum::<usize>()
            + usize::from(requests().any(|request| !request.vtxos.is_empty()))
            + usize::from(requests().any(|request| !request.forfeits.is_empty()))
            + 1;
        FRAME
            + KEY_PATH_INPUT * coins as u64
            + BOARDING_INPUT * boardings as u64
            + OUTPUT * outputs as u64
    }

    /// The least that `coins` coins must hold to fund `participants` and leave change.
    pub fn needed(
        participants: &[Participant],
        coins: usize,
        fee_rate: FeeRate,
    ) -> Result<Amount, Invalid> {
        let (boarded, paid) = flows(participants, coins, fee_rate)?;
        Ok(total([paid, DUST])?.checked_sub(boarded).unwrap_or(Amount::ZERO))
    }
}

/// What the users bring on chain, and what the commitment pays apart from change.
fn flows(
    participants: &[Participant],
    coins: usize,
    fee_rate: FeeRate,
) -> Result<(Amount, Amount), Invalid> {
    let requests = || participants.iter().map(|participant| &participant.request);
    let boarded =
        total(requests().flat_map(|request| &request.boardings).map(|boarding| boarding.amount))?;
    let fee = fee_rate
        .fee_vb(Funding::weight(participants, coins).to_vbytes_ceil())
        .ok_or(Invalid::Overflow)?;
    let outputs = requests().flat_map(|request| {
        let exits = request.exits.iter().map(|exit| exit.value);
        exits.chain(request.vtxos.iter().copied()).chain(request.forfeits.iter().map(|_| DUST))
    });
    Ok((boarded, total(outputs.chain([fee]))?))
}

/// The unsigned commitment and its prevouts.
pub(super) fn build(
    terms: &Terms,
    participants: &[Participant],
    batch: Option<TxOut>,
    funding: &Funding,
) -> Result<(Transaction, Vec<TxOut>), Invalid> {
    require(!funding.coins.is_empty(), "a commitment needs a coin of the operator's")?;
    let weight = Funding::weight(participants, funding.coins.len());
    require(
        weight <= Transaction::MAX_STANDARD_WEIGHT,
        "the commitment would be too large to relay",
    )?;
    let mut inputs = funding.coins.clone();
    for participant in participants {
        for boarding in &participant.request.boardings {
            inputs.push((boarding.outpoint, boarding.output(terms, participant.owner)?));
        }
    }
    let own = funding.coins.iter().map(|coin| coin.0);
    distinct("input", own.chain(participants.iter().flat_map(Participant::inputs)))?;

    let available = total(inputs.iter().map(|(_, output)| output.value))?;
    let paid = flows(participants, funding.coins.len(), funding.fee_rate)?.1;
    let change = available.checked_sub(paid).filter(|change| *change >= DUST);
    let change = change.ok_or(Invalid::Unbalanced { inputs: available, outputs: paid + DUST })?;
    let connectors = participants.iter().map(|participant| participant.forfeits.len()).sum();
    let output = batch
        .into_iter()
        .chain((connectors > 0).then(|| connector_output(terms, connectors)))
        .chain(participants.iter().flat_map(|participant| participant.request.exits.clone()))
        .chain([TxOut { value: change, script_pubkey: funding.change.clone() }])
        .collect();
    let (input, prevouts) =
        inputs.into_iter().map(|(outpoint, spent)| (unsigned_input(outpoint), spent)).unzip();
    Ok((Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output }, prevouts))
}

/// The index of `boarding` among the commitment's inputs, and what both parties sign for it.
pub(super) fn boarding_sighash(
    terms: &Terms,
    participant: &Participant,
    boarding: &Boarding,
    commitment: &Transaction,
    prevouts: &[TxOut],
) -> Result<(usize, [u8; 32]), Invalid> {
    let lock = Boarding::lock(terms, participant.owner, &boarding.salt)?;
    let spent = TxOut { value: boarding.amount, script_pubkey: lock.script_pubkey() };
    let index = (commitment.input.iter().zip(prevouts))
        .position(|(input, prevout)| {
            input.previous_output == boarding.outpoint && *prevout == spent
        })
        .ok_or(Invalid::Template("the commitment does not spend the boarding output"))?;
    Ok((index, sighash(commitment, index, prevouts, Some(leaf_hash(lock.together())))?))
}
