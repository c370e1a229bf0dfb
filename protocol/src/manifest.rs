//! The manifest: everything that defines one collateral instance.

use std::time::Duration;

use bitcoin::{Amount, FeeRate, OutPoint, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::crypto::tagged_hash;
use crate::limits::MAX_MEMBERS;
use crate::terms::Terms;
use crate::units::{Blocks, Height};
use crate::wire::canonical;
use crate::{Invalid, error};

/// The manifest format's version.
pub const VERSION: u16 = 1;
/// Network addresses that one member may list.
pub const MAX_ADDRESSES: usize = 8;
/// Bytes of one network address.
pub const MAX_ADDRESS_BYTES: usize = 256;
/// The longest Δ, in milliseconds.
pub const MAX_DELTA_MS: u32 = 600_000;

/// A node's identity on the network: its Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerKey(pub [u8; 32]);

/// The part of a manifest that the operator fixes before anyone enrols.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstanceTerms {
    /// The version of the dispute program.
    pub program_version: u16,
    /// Δ, in milliseconds: how long a broadcast is assumed to need.
    pub delta_ms: u32,
    /// t_d: how long the operator has to disprove an Assert.
    pub disprove_window: Blocks,
    /// T_r: when the collateral returns to the operator.
    pub release_height: Height,
    /// The collateral's amount.
    pub collateral: Amount,
    /// f: what Slash pays out of the collateral towards the accuser's fees.
    pub fee_allowance: Amount,
    /// The amount of each member's bond.
    pub bond: Amount,
    /// The base fee rate of the presigned transactions.
    pub fee_rate: FeeRate,
}

impl InstanceTerms {
    /// What a Slash burns, and so the most that may be exposed.
    pub fn capacity(&self) -> Amount {
        self.collateral.checked_sub(self.fee_allowance).unwrap_or(Amount::ZERO)
    }

    /// Δ.
    pub fn delta(&self) -> Duration {
        Duration::from_millis(self.delta_ms.into())
    }
}

/// One member's entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The key that owns its VTXOs and signs its receipts and its dispute.
    pub key: XOnlyPublicKey,
    /// Its identity on the network.
    pub peer: PeerKey,
    /// Multiaddresses at which it listens; none if it only dials out.
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_ADDRESSES>")]
    pub addresses: Vec<String>,
    /// Its bond.
    pub bond: OutPoint,
    /// Its one-time public keys for this instance.
    pub one_time_keys: Vec<u8>,
    /// The most exposure that it may hold.
    pub quota: Option<Amount>,
}

impl Member {
    /// Checks the entry's sizes. The dispute crate checks the one-time keys.
    pub fn validate(&self) -> Result<(), Invalid> {
        validate_addresses(&self.addresses)
    }
}

/// Checks the number and the lengths of a member's network addresses.
pub fn validate_addresses(addresses: &[String]) -> Result<(), Invalid> {
    error::count("network addresses", addresses.len(), 0, MAX_ADDRESSES)?;
    addresses.iter().try_for_each(|address| {
        error::count("bytes of a network address", address.len(), 1, MAX_ADDRESS_BYTES)
    })
}

/// The hash of a manifest, to which the collateral commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InstanceId(pub [u8; 32]);

/// One collateral instance.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// The format's version.
    pub version: u16,
    /// The Ark that the collateral backs.
    pub terms: Terms,
    /// Amounts and delays.
    pub instance: InstanceTerms,
    /// Receipts that a payment needs, the recipient's own included.
    pub quorum: u16,
    /// The members.
    pub members: Vec<Member>,
}

impl Manifest {
    /// The smallest quorum: more than half of `members`, so that any two quorums overlap.
    pub fn majority(members: usize) -> u16 {
        u16::try_from(members / 2 + 1).unwrap_or(u16::MAX)
    }

    /// The instance's id.
    pub fn id(&self) -> InstanceId {
        InstanceId(tagged_hash("arktower/manifest", &[&canonical(self)]))
    }

    /// The position and entry of the member with `key`.
    pub fn member(&self, key: XOnlyPublicKey) -> Option<(usize, &Member)> {
        self.members.iter().enumerate().find(|(_, member)| member.key == key)
    }

    /// Checks the structure. The dispute crate checks what depends on transaction weights.
    pub fn validate(&self) -> Result<(), Invalid> {
        error::require(self.version == VERSION, "the manifest has an unknown version; upgrade")?;
        let members = self.members.len();
        error::count("members", members, 1, MAX_MEMBERS)?;
        error::count(
            "receipts in a quorum",
            self.quorum.into(),
            Self::majority(members).into(),
            members,
        )?;
        error::count(
            "milliseconds of Δ",
            self.instance.delta_ms as usize,
            1,
            MAX_DELTA_MS as usize,
        )?;
        error::total([self.instance.collateral, self.instance.bond])?;
        error::above_dust(self.instance.capacity())?;
        error::distinct("member key", self.members.iter().map(|member| member.key))?;
        error::distinct("network identity", self.members.iter().map(|member| member.peer))?;
        error::distinct("bond", self.members.iter().map(|member| member.bond))?;
        self.members.iter().try_for_each(Member::validate)
    }
}
