//! Signatures by the bonded key, in the fixed-size form that the dispute program verifies, and the
//! relation that makes two of them a double-sign.

use std::fmt;

use bitcoin::hashes::Hash;
use bitcoin::hex::DisplayHex;
use bitcoin::sighash::{Annex, Prevouts, SighashCache};
use bitcoin::taproot::{LeafVersion, TAPROOT_LEAF_MASK, TapLeafHash};
use bitcoin::{Script, TapSighashType, Transaction, TxOut, XOnlyPublicKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::crypto::{self, Signature};
use crate::output::{bonded_check, leaf_hash};

/// SHA-256's initial state, from FIPS 180-4.
const INITIAL_STATE: [u32; 8] = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f372,
    0xa54f_f53a,
    0x510e_527f,
    0x9b05_688c,
    0x1f83_d9ab,
    0x5be0_cd19,
];
/// Whole blocks before the last in a tagged script-path message, with an annex or without.
const EARLIER_BYTES: usize = 256;
/// What ends such a message: key version 0, and "no code separator".
const MESSAGE_END: [u8; 5] = [0, 0xff, 0xff, 0xff, 0xff];

/// The last 15 bytes of a tapleaf hash: the part that always lies in a sighash's last block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeafId(pub [u8; 15]);

impl LeafId {
    /// The id of the leaf with this hash.
    pub fn of(leaf: TapLeafHash) -> Self {
        let mut id = [0; 15];
        id.copy_from_slice(leaf.as_byte_array().split_at(17).1);
        Self(id)
    }
}

impl fmt::Display for LeafId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_hex().fmt(f)
    }
}

impl fmt::Debug for LeafId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LeafId({self})")
    }
}

/// Why an input carries no signature by the bonded key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NotBonded {
    /// The index is past the last input.
    #[error("the transaction has no such input")]
    NoSuchInput,
    /// There is not one prevout for each input.
    #[error("the prevouts do not match the transaction's inputs")]
    Prevouts,
    /// The witness spends a key path or some other leaf.
    #[error("the input does not spend a collaborative leaf of this bonded key")]
    OtherLeaf,
    /// The witness holds no 64-byte signature where the leaf wants one.
    #[error("the input has no 64-byte signature for the bonded key")]
    NoSignature,
}

/// A claimed signature by the bonded key, with just enough of its message to show the leaf id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BondedSignature {
    /// The id of the leaf that was signed.
    pub id: LeafId,
    /// The SHA-256 state before the message's last block, as big-endian words.
    pub midstate: [u8; 32],
    /// With an annex, the bytes before the id: 15 of the annex hash and 17 of the leaf hash.
    pub annex: Option<[u8; 32]>,
    /// The signature, which need not be valid.
    pub signature: Signature,
}

impl BondedSignature {
    /// Reads the bonded key's signature from a signed input, without verifying it.
    pub fn from_spend(
        bonded: XOnlyPublicKey,
        tx: &Transaction,
        input: usize,
        prevouts: &[TxOut],
    ) -> Result<Self, NotBonded> {
        let witness = &tx.input.get(input).ok_or(NotBonded::NoSuchInput)?.witness;
        let annex = witness.taproot_annex();
        let from_top = |depth: usize| {
            witness.nth(witness.len().checked_sub(1 + depth + usize::from(annex.is_some()))?)
        };
        let version = from_top(0).and_then(<[u8]>::first).map(|byte| byte & TAPROOT_LEAF_MASK);
        let leaf = from_top(1)
            .filter(|_| version == Some(LeafVersion::TapScript.to_consensus()))
            .filter(|leaf| leaf.starts_with(bonded_check(bonded).as_bytes()))
            .ok_or(NotBonded::OtherLeaf)?;
        let signature = from_top(2)
            .and_then(|bytes| Signature::from_slice(bytes).ok())
            .ok_or(NotBonded::NoSignature)?;
        let leaf = leaf_hash(Script::from_bytes(leaf));

        let mut message = Sha256::digest("TapSighash").repeat(2);
        SighashCache::new(tx)
            .taproot_encode_signing_data_to(
                &mut message,
                input,
                &Prevouts::All(prevouts),
                annex.and_then(|bytes| Annex::new(bytes).ok()),
                Some((leaf, u32::MAX)),
                TapSighashType::Default,
            )
            .map_err(|_| NotBonded::Prevouts)?;
        let (earlier, last) = message.split_at_checked(EARLIER_BYTES).ok_or(NotBonded::Prevouts)?;
        Ok(Self {
            id: LeafId::of(leaf),
            midstate: compress(INITIAL_STATE, earlier),
            annex: annex.and(last.first_chunk().copied()),
            signature,
        })
    }

    /// The message's last SHA-256 block, padding included.
    pub fn last_block(&self) -> [u8; 64] {
        let annex = self.annex.as_ref().map_or(&[][..], |bytes| bytes);
        let tail = [annex, &self.id.0, &MESSAGE_END].concat();
        let mut block = [0; 64];
        for (slot, byte) in block.iter_mut().zip(tail.iter().chain(&[0x80])) {
            *slot = *byte;
        }
        let bits = 8 * (EARLIER_BYTES + tail.len()) as u64;
        block.split_at_mut(56).1.copy_from_slice(&bits.to_be_bytes());
        block
    }

    /// The sighash that was signed.
    pub fn sighash(&self) -> [u8; 32] {
        let mut state = [0; 8];
        for (word, bytes) in state.iter_mut().zip(self.midstate.as_chunks().0) {
            *word = u32::from_be_bytes(*bytes);
        }
        compress(state, &self.last_block())
    }

    /// Whether `bonded` really made this signature.
    pub fn is_valid(&self, bonded: XOnlyPublicKey) -> bool {
        crypto::verify("operator's", bonded, self.sighash(), &self.signature).is_ok()
    }
}

fn compress(mut state: [u32; 8], blocks: &[u8]) -> [u8; 32] {
    for block in blocks.as_chunks::<64>().0 {
        sha2::compress256(&mut state, &[(*block).into()]);
    }
    let mut bytes = [0; 32];
    bytes.copy_from_slice(state.map(u32::to_be_bytes).as_flattened());
    bytes
}

/// Why two signatures are no double-sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Innocent {
    /// They are for different outputs.
    #[error("the two signatures are for different leaves")]
    DifferentLeaves,
    /// They are for the same spend.
    #[error("the two signatures are on the same sighash")]
    SameSighash,
    /// One of them, counted from 0, is not the bonded key's.
    #[error("signature {} is not a valid signature by the bonded key", .0 + 1)]
    BadSignature(usize),
}

/// Proof that the bonded key signed one leaf for two different spends.
///
/// Its size is fixed, however large the transactions were.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DoubleSign([BondedSignature; 2]);

impl DoubleSign {
    /// Decides the relation natively. The dispute program decides the same one in Script.
    pub fn verify(bonded: XOnlyPublicKey, pair: [BondedSignature; 2]) -> Result<Self, Innocent> {
        let [first, second] = &pair;
        if first.id != second.id {
            return Err(Innocent::DifferentLeaves);
        }
        if first.sighash() == second.sighash() {
            return Err(Innocent::SameSighash);
        }
        match pair.iter().position(|signature| !signature.is_valid(bonded)) {
            Some(index) => Err(Innocent::BadSignature(index)),
            None => Ok(Self(pair)),
        }
    }

    /// The two signatures.
    pub fn pair(&self) -> &[BondedSignature; 2] {
        &self.0
    }

    /// The leaf that was signed twice.
    pub fn id(&self) -> LeafId {
        self.0[0].id
    }
}
