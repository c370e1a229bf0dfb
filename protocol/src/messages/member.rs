//! Messages among members.

use bitcoin::{OutPoint, Txid};
use serde::{Deserialize, Serialize};

use crate::bonded::BondedSignature;
use crate::history::{History, HistoryDigest, VerifiedHistory};
use crate::manifest::MAX_ADDRESSES;
use crate::wire::{Signed, Statement};

/// A message for every member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Broadcast {
    /// A payment, from its sender or its recipient.
    Payment {
        /// The payment and all its ancestors.
        history: History,
        /// Set by the recipient: each member sends its receipt to this broadcast's author.
        wants_receipts: bool,
    },
    /// Both sides of a conflict.
    DoubleSign(Box<[BondedSignature; 2]>),
    /// An owner no longer relies on the collateral for these VTXOs.
    Settled(Signed<Settled>),
}

/// An owner's notice that it has swapped or exited VTXOs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settled {
    /// The VTXOs, at most [`MAX_INPUTS`](crate::limits::MAX_INPUTS).
    pub vtxos: Vec<OutPoint>,
}

impl Statement for Settled {
    const TAG: &'static str = "arktower/settled";
}

/// A member's promise never to receipt or accept anything that conflicts with a payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The Ark transaction's id.
    pub payment: Txid,
    /// The history whose outpoints are locked. Anyone can cut one short and keep its txid.
    pub history: HistoryDigest,
}

impl Receipt {
    /// The receipt for the last step of `history`.
    pub fn of(history: &VerifiedHistory) -> Self {
        Self { payment: history.tip().txid(), history: history.digest() }
    }
}

impl Statement for Receipt {
    const TAG: &'static str = "arktower/receipt";
}

/// A request from one member to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberRequest {
    /// Hands over a receipt.
    Receipt(Signed<Receipt>),
    /// Asks for what the peer has seen, from this cursor on.
    CatchUp(u64),
    /// Says where the sender listens now, in place of what the manifest says.
    Addresses(
        #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_ADDRESSES>")] Vec<String>,
    ),
    /// Hands a payment to its recipient, which is to broadcast it.
    Payment(History),
}
