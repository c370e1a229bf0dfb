//! What can go wrong in a call.

use arktower_store::StoreError;
use bitcoin::{Amount, FeeRate, OutPoint};

use crate::{Blind, RpcError};

pub(crate) type Result<T, E = ChainError> = std::result::Result<T, E>;

/// Why a call had no effect.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The database was made with another mnemonic or for another network.
    #[error("the wallet belongs to another mnemonic or network; restore the original settings")]
    OtherOwner,
    /// BIP 32 derivation met an invalid key.
    #[error("the mnemonic gives no valid wallet key; make a new one")]
    Keys,
    /// Core gave no usable answer.
    #[error(transparent)]
    Rpc(#[from] RpcError),
    /// Core's answer could not be trusted.
    #[error(transparent)]
    Blind(#[from] Blind),
    /// The wallet has too little to spend.
    #[error(
        "this needs {} sat, but the on-chain wallet can spend {} sat and keeps {} sat for fees; \
         deposit more, or wait for a confirmation",
        needed.to_sat(), available.to_sat(), reserved.to_sat()
    )]
    InsufficientFunds {
        /// The outputs and the fee.
        needed: Amount,
        /// What the wallet can spend.
        available: Amount,
        /// The fee reserve.
        reserved: Amount,
    },
    /// An output is too small to relay.
    #[error("{} sat is too little to relay; send at least {} sat", value.to_sat(), least.to_sat())]
    Dust {
        /// The output's value.
        value: Amount,
        /// The least for its script.
        least: Amount,
    },
    /// The fee rate is below the relay minimum or above the cap.
    #[error("the fee rate must be from 1 to {} sat/vB; change it, or raise the cap", cap.to_sat_per_vb_floor())]
    FeeRate {
        /// The configured cap.
        cap: FeeRate,
    },
    /// The transaction would exceed the standard weight.
    #[error("the transaction would be too large to relay; send the amount in parts")]
    TooLarge,
    /// The label already stands for something else.
    #[error("the label {0:?} stands for another payment; abandon that, or use a new label")]
    LabelInUse(String),
    /// A coin under the label can no longer be spent.
    #[error("the locked coin {0} is spent or was never confirmed; unlock its label")]
    CoinGone(OutPoint),
    /// The caller's transaction cannot be used as described.
    #[error("the transaction is unusable: {0}")]
    Unusable(&'static str),
}

impl ChainError {
    /// Whether the node must stop. A restart carries on from what was stored.
    pub fn is_fatal(&self) -> bool {
        matches!(self, Self::Store(_) | Self::OtherOwner | Self::Keys)
    }

    /// Whether the trouble is with Core, so that the same call may succeed later.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Rpc(_) | Self::Blind(_))
    }
}
