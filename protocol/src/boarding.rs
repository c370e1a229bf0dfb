//! Boarding outputs: on-chain coins on their way into a batch.

use bitcoin::key::Keypair;
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_CHECKSIGVERIFY};
use bitcoin::script::Builder;
use bitcoin::{Amount, OutPoint, Transaction, TxOut, Witness, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::crypto::{Purpose, Salt};
use crate::output::{Lock, delayed_leaf};
use crate::terms::Terms;

/// An output that the owner and the operator's boarding key spend together, or the owner alone
/// after the boarding delay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Boarding {
    /// Where it is.
    pub outpoint: OutPoint,
    /// Makes its script unlike any other.
    pub salt: Salt,
    /// Its value.
    pub amount: Amount,
}

impl Boarding {
    /// The leaves of `owner`'s boarding output with this `salt`.
    pub fn lock(terms: &Terms, owner: XOnlyPublicKey, salt: &Salt) -> Result<Lock, Invalid> {
        let holder = Purpose::Boarding.key(owner, salt)?;
        let together = Builder::new()
            .push_x_only_key(&terms.keys.boarding)
            .push_opcode(OP_CHECKSIGVERIFY)
            .push_x_only_key(&holder)
            .push_opcode(OP_CHECKSIG);
        Ok(Lock::new(together.into_script(), delayed_leaf(terms.timing.boarding_delay, holder)))
    }

    /// The output that the chain must show at the outpoint.
    pub fn output(&self, terms: &Terms, owner: XOnlyPublicKey) -> Result<TxOut, Invalid> {
        Ok(TxOut {
            value: self.amount,
            script_pubkey: Self::lock(terms, owner, &self.salt)?.script_pubkey(),
        })
    }

    /// Signs `input` of `tx` through the time-out leaf. Its sequence must be the boarding delay.
    pub fn sign_recovery(
        &self,
        terms: &Terms,
        owner: &Keypair,
        tx: &Transaction,
        input: usize,
        prevouts: &[TxOut],
    ) -> Result<Witness, Invalid> {
        let holder = Purpose::Boarding.keypair(owner, &self.salt)?;
        Self::lock(terms, crate::crypto::public(owner), &self.salt)?
            .sign_alone(tx, input, prevouts, &holder)
    }
}
