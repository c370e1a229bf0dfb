//! Thin wrappers over libsecp256k1 and SHA-256: tagged hashes, BIP 340, and salted keys.

use std::sync::LazyLock;

use bitcoin::XOnlyPublicKey;
use bitcoin::key::Keypair;
pub use bitcoin::secp256k1::schnorr::Signature;
use bitcoin::secp256k1::{All, Message, Scalar, Secp256k1};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Invalid;

/// The shared libsecp256k1 context.
pub static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);

/// The BIP 340 tagged hash of the concatenated `parts`.
pub fn tagged_hash(tag: &str, parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = tagged_hasher(tag);
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

pub(crate) fn tagged_hasher(tag: &str) -> Sha256 {
    let tag = Sha256::digest(tag);
    Sha256::new().chain_update(tag).chain_update(tag)
}

/// The x-only public key of `keypair`.
pub fn public(keypair: &Keypair) -> XOnlyPublicKey {
    keypair.x_only_public_key().0
}

/// Signs deterministically, so that a retry repeats the same bytes.
pub fn sign(keypair: &Keypair, digest: [u8; 32]) -> Signature {
    SECP.sign_schnorr_no_aux_rand(&Message::from_digest(digest), keypair)
}

/// Checks a BIP 340 signature; `whose` names the signer in the error.
pub fn verify(
    whose: &'static str,
    key: XOnlyPublicKey,
    digest: [u8; 32],
    signature: &Signature,
) -> Result<(), Invalid> {
    SECP.verify_schnorr(signature, &Message::from_digest(digest), &key)
        .map_err(|_| Invalid::Signature(whose))
}

/// Randomness that makes one output's keys unlike any other's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Salt(pub [u8; 32]);

impl Salt {
    /// A fresh salt from the system's generator.
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// A fresh salt whose first half is an invoice's `reference`, by which the recipient matches
    /// the payment.
    pub fn with_reference(reference: [u8; 16]) -> Self {
        let mut salt = Self::random();
        salt.0.split_at_mut(16).0.copy_from_slice(&reference);
        salt
    }

    /// The first half, which names an invoice if the sender paid one.
    pub fn reference(&self) -> [u8; 16] {
        self.0.first_chunk().copied().unwrap_or_default()
    }

    pub(crate) fn child(&self, label: &[u8], number: usize) -> Self {
        Self(tagged_hash("arktower/salt", &[&self.0, &(number as u64).to_be_bytes(), label]))
    }
}

/// What a salted key locks. It enters the tweak, so one salt serves a VTXO and its reset output.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Vtxo = 0,
    Reset = 1,
    Tree = 2,
    Boarding = 3,
}

impl Purpose {
    pub(crate) fn tweak(self, key: XOnlyPublicKey, salt: &Salt) -> [u8; 32] {
        tagged_hash("arktower/holder", &[&key.serialize(), &[self as u8], &salt.0])
    }

    fn scalar(self, key: XOnlyPublicKey, salt: &Salt) -> Result<Scalar, Invalid> {
        Scalar::from_be_bytes(self.tweak(key, salt)).map_err(|_| Invalid::Tweak)
    }

    pub(crate) fn key(self, key: XOnlyPublicKey, salt: &Salt) -> Result<XOnlyPublicKey, Invalid> {
        Ok(key.add_tweak(&SECP, &self.scalar(key, salt)?).map_err(|_| Invalid::Tweak)?.0)
    }

    pub(crate) fn keypair(self, owner: &Keypair, salt: &Salt) -> Result<Keypair, Invalid> {
        owner.add_xonly_tweak(&SECP, &self.scalar(public(owner), salt)?).map_err(|_| Invalid::Tweak)
    }
}
