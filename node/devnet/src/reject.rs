//! Why a transaction, package or block is refused, in Bitcoin Core's words.

use bitcoin::Txid;

/// Displays as Core's reject reason, then a comma and the details if there are any.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Reject {
    /// A rule that no fee and no other transaction can help with.
    #[error("{0}")]
    Rule(&'static str),
    #[error("bad-txns-inputs-missingorspent")]
    MissingInputs,
    #[error("mempool-script-verify-flag-failed ({1}), input {0}")]
    Script(usize, &'static str),
    #[error("min relay fee not met, {0} < {1}")]
    RelayFee(u64, u64),
    #[error("mempool min fee not met, {0} < {1}")]
    MempoolFee(u64, u64),
    #[error("mempool full")]
    Full,
    #[error("TRUC-violation, tx {0} {1}")]
    Topology(Txid, &'static str),
    #[error("insufficient fee{}, {shortfall}", if *.sibling { " (including sibling eviction)" } else { "" })]
    Underpaid { sibling: bool, shortfall: Shortfall },
    #[error("replacement-failed, insufficient feerate: does not improve feerate diagram")]
    Diagram,
    #[error("package RBF failed: {0}")]
    PackageReplacement(&'static str),
    #[error("package RBF failed: insufficient anti-DoS fees, {0}")]
    PackageUnderpaid(Shortfall),
}

/// How a replacement fails to pay for what it replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Shortfall {
    #[error("rejecting replacement {0}, less fees than conflicting txs")]
    Less(Txid),
    #[error("rejecting replacement {0}, not enough additional fees to relay")]
    Increment(Txid),
}

impl Reject {
    /// Whether the transaction may yet pass as part of a package.
    pub(crate) fn package_may_help(&self) -> bool {
        matches!(
            self,
            Self::MissingInputs
                | Self::RelayFee(..)
                | Self::MempoolFee(..)
                | Self::Underpaid { .. }
                | Self::Diagram
        )
    }

    /// The reason without its details.
    pub(crate) fn reason(&self) -> String {
        self.to_string().split(", ").take(1).collect()
    }
}

/// Fails with `reason` unless the rule `holds`.
pub(crate) fn require(holds: bool, reason: &'static str) -> Result<(), Reject> {
    holds.then_some(()).ok_or(Reject::Rule(reason))
}
