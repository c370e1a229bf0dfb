//! Taproot outputs that are built from the hashes of large scripts, without the scripts.

use arktower_protocol::crypto::{SECP, sign};
use arktower_protocol::output::{leaf_hash, sighash};
use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, TapTweak, TweakedPublicKey};
use bitcoin::secp256k1::Parity;
use bitcoin::taproot::{LeafVersion, TapLeafHash, TapNodeHash};
use bitcoin::{Script, ScriptBuf, Transaction, TxOut, Witness, XOnlyPublicKey};

use crate::error::Result;
use crate::program::Items;

/// An output whose tree has a short, time-locked leaf on one side and any subtree on the other.
#[derive(Clone, Debug)]
pub(super) struct Fork {
    internal: XOnlyPublicKey,
    leaf: ScriptBuf,
    subtree: TapNodeHash,
    pub(super) root: TapNodeHash,
    key: TweakedPublicKey,
    parity: Parity,
}

impl Fork {
    pub(super) fn new(internal: XOnlyPublicKey, leaf: ScriptBuf, subtree: TapNodeHash) -> Self {
        let root = TapNodeHash::from_node_hashes(leaf_hash(&leaf).into(), subtree);
        let (key, parity) = internal.tap_tweak(&SECP, Some(root));
        Self { internal, leaf, subtree, root, key, parity }
    }

    pub(super) fn script_pubkey(&self) -> ScriptBuf {
        ScriptBuf::new_p2tr_tweaked(self.key)
    }

    /// Signs `input` through the short leaf. The transaction must carry the lock.
    pub(super) fn sign_leaf(
        &self,
        tx: &Transaction,
        input: usize,
        prevouts: &[TxOut],
        keypair: &Keypair,
    ) -> Result<Witness> {
        let digest = sighash(tx, input, prevouts, Some(leaf_hash(&self.leaf)))?;
        Ok(self.leaf_witness(sign(keypair, digest).serialize()))
    }

    pub(super) fn leaf_witness(&self, signature: [u8; 64]) -> Witness {
        self.witness(vec![signature.to_vec()], &self.leaf, &[self.subtree])
    }

    /// The witness for `script`, from which `path` leads to the subtree's root.
    pub(super) fn subtree_witness(
        &self,
        items: Items,
        script: &Script,
        mut path: Vec<TapNodeHash>,
    ) -> Witness {
        path.push(leaf_hash(&self.leaf).into());
        self.witness(items, script, &path)
    }

    fn witness(&self, items: Items, script: &Script, path: &[TapNodeHash]) -> Witness {
        let mut control = vec![LeafVersion::TapScript.to_consensus() | self.parity.to_u8()];
        control.extend(self.internal.serialize());
        control.extend(path.iter().flat_map(|node| node.to_byte_array()));
        let mut witness = Witness::from_slice(&items);
        witness.push(script);
        witness.push(control);
        witness
    }
}

/// The root of a balanced tree over `leaves`, and the siblings on the way up from leaf `index`.
pub(super) fn climb(leaves: &[TapLeafHash], mut index: usize) -> (TapNodeHash, Vec<TapNodeHash>) {
    let mut level: Vec<_> = leaves.iter().map(|&leaf| TapNodeHash::from(leaf)).collect();
    let mut path = Vec::new();
    while level.len() > 1 {
        path.extend(level.get(index ^ 1));
        let join =
            |pair: &[TapNodeHash]| pair.iter().copied().reduce(TapNodeHash::from_node_hashes);
        level = level.chunks(2).filter_map(join).collect();
        index /= 2;
    }
    (level.pop().unwrap_or_else(TapNodeHash::all_zeros), path)
}
