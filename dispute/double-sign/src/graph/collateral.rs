//! The collateral output, and the two ways in which it returns to the operator.

use std::slice;

use arktower_protocol::crypto::Signature;
use arktower_protocol::manifest::{InstanceId, Manifest};
use arktower_protocol::musig::KeyAgg;
use arktower_protocol::output::{leaf_hash, sighash, timed_leaf};
use arktower_protocol::units::Height;
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::taproot::TapTweakHash;
use bitcoin::{FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Witness};

use super::fork::Fork;
use super::spend::{UNLOCKED, frame, sweep, witnessed};
use crate::error::Result;

/// The output that backs `manifest`. To audit an instance, look for it on the chain.
pub fn collateral_output(manifest: &Manifest) -> Result<TxOut> {
    manifest.validate()?;
    Ok(Collateral::new(manifest, manifest.id(), OutPoint::null())?.output)
}

/// The key path needs the operator and every member. One leaf is the operator's from T_r; the
/// other is unspendable, and holds the manifest's hash.
pub(crate) struct Collateral {
    pub(crate) outpoint: OutPoint,
    pub(crate) output: TxOut,
    /// The key path's signers, tweaked.
    pub(crate) keys: KeyAgg,
    fork: Fork,
    release_height: Height,
}

impl Collateral {
    /// `id` is the manifest's, which is too slow to work out twice.
    pub(crate) fn new(manifest: &Manifest, id: InstanceId, outpoint: OutPoint) -> Result<Self> {
        let operator = manifest.terms.keys.collateral;
        let members = manifest.members.iter().map(|member| member.key);
        let keys = KeyAgg::new(&[operator].into_iter().chain(members).collect::<Vec<_>>())?;
        let release_height = manifest.instance.release_height;
        let commitment = leaf_hash(&ScriptBuf::new_op_return(id.0));
        let fork = Fork::new(keys.key(), timed_leaf(release_height, operator), commitment.into());
        let tweak = TapTweakHash::from_key_and_tweak(keys.key(), Some(fork.root));
        let output =
            TxOut { value: manifest.instance.collateral, script_pubkey: fork.script_pubkey() };
        let keys = keys.tweaked(tweak.to_byte_array())?;
        Ok(Self { outpoint, output, keys, fork, release_height })
    }

    /// The operator's Release from T_r on.
    pub(crate) fn release(
        &self,
        operator: &Keypair,
        to: ScriptBuf,
        rate: FeeRate,
    ) -> Result<Transaction> {
        let tx = Transaction { lock_time: self.release_height.lock_time(), ..self.spend(vec![]) };
        sweep(tx, self.output.value, to, rate, |tx, input| {
            self.fork.sign_leaf(tx, input, slice::from_ref(&self.output), operator)
        })
    }

    /// The output of an early Release to `to`.
    pub(crate) fn early_output(&self, to: ScriptBuf, rate: FeeRate) -> Result<TxOut> {
        let blank = |_: &_, _| Ok(Witness::from_slice(&[[0; 64]]));
        Ok(sweep(self.spend(vec![]), self.output.value, to, rate, blank)?.output.remove(0))
    }

    /// What everyone signs for an early Release.
    pub(crate) fn early_digest(&self, output: TxOut) -> Result<[u8; 32]> {
        Ok(sighash(&self.spend(vec![output]), 0, slice::from_ref(&self.output), None)?)
    }

    pub(crate) fn early_release(&self, output: TxOut, signature: &Signature) -> Transaction {
        witnessed(self.spend(vec![output]), [Witness::from_slice(&[signature.serialize()])])
    }

    fn spend(&self, outputs: Vec<TxOut>) -> Transaction {
        frame([(self.outpoint, UNLOCKED)], outputs)
    }
}
