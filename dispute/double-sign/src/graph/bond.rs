//! The bond: an output of the member's own, at which its only road to a Slash begins.

use arktower_protocol::crypto::{SECP, public, sign};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::InstanceTerms;
use arktower_protocol::output::{leaf_hash, sighash};
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::taproot::TapNodeHash;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Witness, XOnlyPublicKey};

use super::spend::{UNLOCKED, frame, sweep};
use crate::error::Result;

/// An unspendable leaf. It sets a bond apart from the member's other outputs, so that nothing
/// which gathers those can spend it by mistake.
fn label() -> Option<TapNodeHash> {
    Some(leaf_hash(&ScriptBuf::new_op_return(b"arktower/bond")).into())
}

pub(super) fn output(value: Amount, member: XOnlyPublicKey) -> TxOut {
    TxOut { value, script_pubkey: bond_script(member) }
}

/// The script of every bond of `member`'s.
pub fn bond_script(member: XOnlyPublicKey) -> ScriptBuf {
    ScriptBuf::new_p2tr(&SECP, member, label())
}

/// The output that `member` must fund before it enrols.
pub fn bond_output(instance: &InstanceTerms, member: XOnlyPublicKey) -> TxOut {
    output(instance.bond, member)
}

/// Signs a transaction whose only input is a bond of `value`.
pub(super) fn witness(tx: &Transaction, value: Amount, member: &Keypair) -> Result<Witness> {
    let digest = sighash(tx, 0, &[output(value, public(member))], None)?;
    let signature = sign(&member.tap_tweak(&SECP, label()).to_keypair(), digest);
    Ok(Witness::from_slice(&[signature.serialize()]))
}

/// Spends a bond of `value` to `to`. The member leaves its instance by that, and can no longer slash.
pub fn take_back_bond(
    keychain: &Keychain,
    bond: OutPoint,
    value: Amount,
    to: ScriptBuf,
    fee_rate: FeeRate,
) -> Result<Transaction> {
    let member = keychain.keypair(KeyRole::User)?;
    sweep(frame([(bond, UNLOCKED)], vec![]), value, to, fee_rate, |tx, _| {
        witness(tx, value, &member)
    })
}
