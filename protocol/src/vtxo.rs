//! VTXOs and their reset outputs.

use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::taproot::TapNodeHash;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut, Witness, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::bonded::LeafId;
use crate::crypto::{Purpose, SECP, Salt};
use crate::error::require;
use crate::output::{Lock, NUMS, collaborative_leaf, delayed_leaf, leaf_hash};
use crate::terms::Terms;
use crate::units::Height;
use crate::virtual_tx::{Accountable, VirtualTx};

/// All that a VTXO's script and value depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VtxoSpec {
    /// The owner's key. A contract has [`NUMS`], which is nobody's.
    #[serde(deserialize_with = "crate::keys::recurring")]
    pub owner: XOnlyPublicKey,
    /// Makes its leaves unlike any other output's. A contract has the root of its leaves here.
    pub salt: Salt,
    /// Its value.
    pub amount: Amount,
}

impl VtxoSpec {
    /// An output of `amount` for `owner`, with a fresh salt.
    pub fn fresh(owner: XOnlyPublicKey, amount: Amount) -> Self {
        Self { owner, salt: Salt::random(), amount }
    }

    /// Whether it is a [contract](crate::contract).
    pub fn is_contract(&self) -> bool {
        self.owner == *NUMS
    }

    fn lock(&self, terms: &Terms) -> Result<(XOnlyPublicKey, Lock), Invalid> {
        require(!self.is_contract(), "the VTXO is a contract; claim it through one of its paths")?;
        let holder = Purpose::Vtxo.key(self.owner, &self.salt)?;
        let exit = delayed_leaf(terms.timing.exit_delay, holder);
        Ok((holder, Lock::new(collaborative_leaf(terms.keys.bonded, holder), exit)))
    }

    /// The output itself.
    pub fn output(&self, terms: &Terms) -> Result<TxOut, Invalid> {
        let script_pubkey = match self.is_contract() {
            true => {
                ScriptBuf::new_p2tr(&SECP, *NUMS, Some(TapNodeHash::from_byte_array(self.salt.0)))
            }
            false => self.lock(terms)?.1.script_pubkey(),
        };
        Ok(TxOut { value: self.amount, script_pubkey })
    }

    /// The holder's keys for the VTXO and for its reset output.
    pub fn holders(&self, owner: &Keypair) -> Result<[Keypair; 2], Invalid> {
        Ok([Purpose::Vtxo.keypair(owner, &self.salt)?, Purpose::Reset.keypair(owner, &self.salt)?])
    }

    /// The ids of the VTXO's collaborative leaf and of its reset output's.
    ///
    /// The operator reserves both at once, so that a later collision cannot strand the VTXO.
    pub fn leaf_ids(&self, terms: &Terms) -> Result<[LeafId; 2], Invalid> {
        let id = |purpose: Purpose| {
            let holder = purpose.key(self.owner, &self.salt)?;
            Ok(LeafId::of(leaf_hash(&collaborative_leaf(terms.keys.bonded, holder))))
        };
        Ok([id(Purpose::Vtxo)?, id(Purpose::Reset)?])
    }
}

/// A VTXO, with what follows from its history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vtxo {
    /// Where it is.
    pub outpoint: OutPoint,
    /// Its owner, salt and value.
    pub spec: VtxoSpec,
    /// The earliest expiry among its ancestors.
    pub expiry: Height,
    /// Payments on the longest way back to a batch.
    pub depth: u16,
    /// Whether anyone but its owner has owned an ancestor, and so could double-spend it.
    pub foreign: bool,
}

impl Vtxo {
    /// The VTXO as an input.
    pub fn accountable(&self, terms: &Terms) -> Result<Accountable, Invalid> {
        let (holder, lock) = self.spec.lock(terms)?;
        Ok(Accountable { outpoint: self.outpoint, amount: self.spec.amount, holder, lock })
    }

    /// The VTXO's one possible reset transaction, and the output that it makes.
    pub fn reset(&self, terms: &Terms) -> Result<(VirtualTx, Accountable), Invalid> {
        self.reset_of(terms, self.accountable(terms)?, &self.spec, Height::default())
    }

    /// The reset that spends this VTXO as `input` from `lock_time` on, to the keys of `signer`.
    pub(crate) fn reset_of(
        &self,
        terms: &Terms,
        input: Accountable,
        signer: &VtxoSpec,
        lock_time: Height,
    ) -> Result<(VirtualTx, Accountable), Invalid> {
        let holder = Purpose::Reset.key(signer.owner, &signer.salt)?;
        let lock = Lock::expiring(terms, holder, self.expiry);
        let amount = self.spec.amount;
        let output = TxOut { value: amount, script_pubkey: lock.script_pubkey() };
        let reset = VirtualTx::new(vec![input], vec![output]).not_before(lock_time);
        let outpoint = OutPoint::new(reset.txid(), 0);
        Ok((reset, Accountable { outpoint, amount, holder, lock }))
    }

    /// Signs `input` of `tx` through the exit leaf. The input's sequence must be the exit delay.
    pub fn sign_exit(
        &self,
        terms: &Terms,
        owner: &Keypair,
        tx: &Transaction,
        input: usize,
        prevouts: &[TxOut],
    ) -> Result<Witness, Invalid> {
        let holder = Purpose::Vtxo.keypair(owner, &self.spec.salt)?;
        self.spec.lock(terms)?.1.sign_alone(tx, input, prevouts, &holder)
    }
}
