//! Why a protocol object fails verification.

use bitcoin::{Amount, OutPoint};

use crate::bonded::DoubleSign;
use crate::units::Height;

/// A fault in something that another party built. Its sender is lying or broken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// A list is empty, too long, or not as long as another that it must match.
    #[error("{what}: found {found}, but there must be {min} to {max}")]
    Count {
        /// What was counted.
        what: &'static str,
        /// How many there are.
        found: usize,
        /// The fewest allowed.
        min: usize,
        /// The most allowed.
        max: usize,
    },
    /// An output would not be relayed.
    #[error(
        "an output of {} sat is below the relay minimum, 330 sat for a VTXO; raise it or leave it out",
        .0.to_sat()
    )]
    Dust(Amount),
    /// An output script would not be relayed.
    #[error("an output script is not a standard address; use an ordinary Bitcoin address")]
    NonStandardOutput,
    /// Amounts add up to more than can exist.
    #[error("the amounts add up to more than 21 million bitcoin")]
    Overflow,
    /// The outputs do not match the inputs in value.
    #[error("inputs of {} sat do not fit outputs of {} sat", .inputs.to_sat(), .outputs.to_sat())]
    Unbalanced {
        /// The inputs' sum.
        inputs: Amount,
        /// The outputs' sum.
        outputs: Amount,
    },
    /// Something that must be unique appears twice.
    #[error("the same {0} appears twice")]
    Duplicate(&'static str),
    /// An input is not among the known VTXOs.
    #[error("VTXO {0} is unknown; its history must come first")]
    UnknownInput(OutPoint),
    /// An input belongs to someone other than the signer.
    #[error("VTXO {0} has another owner")]
    WrongOwner(OutPoint),
    /// A history holds a step that its last step does not descend from.
    #[error("the history holds a transaction that the payment does not descend from")]
    Unrelated,
    /// The chain of payments is longer than the operator allows.
    #[error("the payment would be {depth} deep, over the limit of {limit}; swap the VTXO first")]
    TooDeep {
        /// The payment's depth.
        depth: u16,
        /// The operator's limit.
        limit: u16,
    },
    /// A signature does not verify.
    #[error("the {0} signature is invalid")]
    Signature(&'static str),
    /// A MuSig2 nonce is missing or is no pair of points.
    #[error("a MuSig2 nonce is missing or malformed")]
    Nonce,
    /// A key tweak is out of range, which takes a broken hash function.
    #[error("a salt gives no valid key; use another salt")]
    Tweak,
    /// A new batch would expire sooner than the terms promise.
    #[error("the batch would expire at height {found}, but the terms promise {least} or later")]
    EarlyExpiry {
        /// The proposed expiry.
        found: Height,
        /// The earliest acceptable expiry.
        least: Height,
    },
    /// A transaction differs from its template, or from what was asked for.
    #[error("{0}")]
    Template(&'static str),
    /// The object is itself evidence against the operator.
    #[error("the operator signed two of these transactions for one output")]
    DoubleSign(Box<DoubleSign>),
}

pub(crate) fn count(
    what: &'static str,
    found: usize,
    min: usize,
    max: usize,
) -> Result<(), Invalid> {
    if (min..=max).contains(&found) {
        Ok(())
    } else {
        Err(Invalid::Count { what, found, min, max })
    }
}

pub(crate) fn exactly(what: &'static str, found: usize, expected: usize) -> Result<(), Invalid> {
    count(what, found, expected, expected)
}

pub(crate) fn require(holds: bool, otherwise: &'static str) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::Template(otherwise)) }
}

pub(crate) fn distinct<T: Ord>(
    what: &'static str,
    items: impl IntoIterator<Item = T>,
) -> Result<(), Invalid> {
    let mut seen = std::collections::BTreeSet::new();
    if items.into_iter().all(|item| seen.insert(item)) {
        Ok(())
    } else {
        Err(Invalid::Duplicate(what))
    }
}

pub(crate) fn total(amounts: impl IntoIterator<Item = Amount>) -> Result<Amount, Invalid> {
    amounts
        .into_iter()
        .try_fold(Amount::ZERO, Amount::checked_add)
        .filter(|sum| *sum <= Amount::MAX_MONEY)
        .ok_or(Invalid::Overflow)
}

pub(crate) fn above_dust(amount: Amount) -> Result<(), Invalid> {
    if amount < crate::limits::DUST { Err(Invalid::Dust(amount)) } else { Ok(()) }
}
