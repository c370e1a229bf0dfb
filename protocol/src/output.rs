//! Taproot outputs with no key path, and the leaves of accountable outputs.

use std::sync::LazyLock;

use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, TapTweak, TweakedPublicKey};
use bitcoin::opcodes::all::{
    OP_CHECKSIG, OP_CHECKSIGVERIFY, OP_CLTV, OP_CSV, OP_DROP, OP_EQUALVERIFY, OP_SIZE,
};
use bitcoin::script::Builder;
use bitcoin::secp256k1::Parity;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::{LeafVersion, TapLeafHash, TapNodeHash};
use bitcoin::{Script, ScriptBuf, TapSighashType, Transaction, TxOut, Witness, XOnlyPublicKey};

use crate::Invalid;
use crate::bonded::LeafId;
use crate::contract::Preimage;
use crate::crypto::{SECP, Signature, sign};
use crate::terms::Terms;
use crate::units::{Blocks, Height};

/// The point of unknown logarithm from BIP 341. As an internal key it disables the key path.
#[expect(clippy::expect_used, reason = "a constant that every test exercises")]
pub static NUMS: LazyLock<XOnlyPublicKey> = LazyLock::new(|| {
    "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0"
        .parse()
        .expect("on the curve")
});

/// The leaf that the operator and the holder sign together.
///
/// The size check leaves the operator no sighash type but the default, which the dispute program
/// relies on.
pub fn collaborative_leaf(bonded: XOnlyPublicKey, holder: XOnlyPublicKey) -> ScriptBuf {
    bonded_check(bonded).push_x_only_key(&holder).push_opcode(OP_CHECKSIG).into_script()
}

pub(crate) fn bonded_check(bonded: XOnlyPublicKey) -> Builder {
    Builder::new()
        .push_opcode(OP_SIZE)
        .push_int(64)
        .push_opcode(OP_EQUALVERIFY)
        .push_x_only_key(&bonded)
        .push_opcode(OP_CHECKSIGVERIFY)
}

/// A leaf that `key` can spend once the output is `delay` deep.
pub fn delayed_leaf(delay: Blocks, key: XOnlyPublicKey) -> ScriptBuf {
    then_signed(Builder::new().push_sequence(delay.sequence()).push_opcode(OP_CSV), key)
}

/// A leaf that `key` can spend from `height` on.
pub fn timed_leaf(height: Height, key: XOnlyPublicKey) -> ScriptBuf {
    then_signed(Builder::new().push_lock_time(height.lock_time()).push_opcode(OP_CLTV), key)
}

fn then_signed(lock: Builder, key: XOnlyPublicKey) -> ScriptBuf {
    lock.push_opcode(OP_DROP).push_x_only_key(&key).push_opcode(OP_CHECKSIG).into_script()
}

/// The tapscript leaf hash of `script`.
pub fn leaf_hash(script: &Script) -> TapLeafHash {
    TapLeafHash::from_script(script, LeafVersion::TapScript)
}

/// The default-type sighash of one input: for `leaf`, or for the key path if there is none.
pub fn sighash(
    tx: &Transaction,
    input: usize,
    prevouts: &[TxOut],
    leaf: Option<TapLeafHash>,
) -> Result<[u8; 32], Invalid> {
    let leaf = leaf.map(|hash| (hash, u32::MAX));
    SighashCache::new(tx)
        .taproot_signature_hash(
            input,
            &Prevouts::All(prevouts),
            None,
            leaf,
            TapSighashType::Default,
        )
        .map(Hash::to_byte_array)
        .map_err(|_| Invalid::Template("the prevouts do not match the transaction's inputs"))
}

/// An output with a leaf that two parties sign together, and a time-locked one for one of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
    together: ScriptBuf,
    rest: Rest,
    key: TweakedPublicKey,
    parity: Parity,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Rest {
    Alone(ScriptBuf),
    /// The output is a contract, seen from one of its collaborative leaves.
    Contract {
        siblings: Vec<TapNodeHash>,
        preimages: Vec<Preimage>,
    },
}

pub(crate) fn control_block(parity: Parity, siblings: &[TapNodeHash]) -> Vec<u8> {
    let header = LeafVersion::TapScript.to_consensus() | parity.to_u8();
    let path = siblings.iter().flat_map(|sibling| sibling.to_byte_array());
    [header].into_iter().chain(NUMS.serialize()).chain(path).collect()
}

impl Lock {
    /// The output with these two leaves under the internal key [`NUMS`].
    pub fn new(together: ScriptBuf, alone: ScriptBuf) -> Self {
        let root =
            TapNodeHash::from_node_hashes(leaf_hash(&together).into(), leaf_hash(&alone).into());
        let (key, parity) = NUMS.tap_tweak(&SECP, Some(root));
        Self { together, rest: Rest::Alone(alone), key, parity }
    }

    pub(crate) fn of_contract(
        together: ScriptBuf,
        root: TapNodeHash,
        siblings: Vec<TapNodeHash>,
        preimages: Vec<Preimage>,
    ) -> Self {
        let (key, parity) = NUMS.tap_tweak(&SECP, Some(root));
        Self { together, rest: Rest::Contract { siblings, preimages }, key, parity }
    }

    /// A batch, tree or reset output, which the operator sweeps at `expiry`.
    pub fn expiring(terms: &Terms, holder: XOnlyPublicKey, expiry: Height) -> Self {
        Self::new(
            collaborative_leaf(terms.keys.bonded, holder),
            timed_leaf(expiry, terms.keys.sweep),
        )
    }

    /// The output script.
    pub fn script_pubkey(&self) -> ScriptBuf {
        ScriptBuf::new_p2tr_tweaked(self.key)
    }

    pub(crate) fn output_key(&self) -> [u8; 32] {
        self.key.serialize()
    }

    /// The leaf that both parties sign.
    pub fn together(&self) -> &Script {
        &self.together
    }

    /// The id of that leaf.
    pub fn id(&self) -> LeafId {
        LeafId::of(leaf_hash(&self.together))
    }

    /// The witness that spends the shared leaf.
    pub fn witness_together(&self, operator: &Signature, holder: &Signature) -> Witness {
        let (siblings, preimages) = match &self.rest {
            Rest::Alone(alone) => (&[leaf_hash(alone).into()][..], &[][..]),
            Rest::Contract { siblings, preimages } => (&siblings[..], &preimages[..]),
        };
        let mut witness = Witness::from_slice(&[holder.serialize()]);
        preimages.iter().rev().for_each(|preimage| witness.push(preimage));
        witness.push(operator.serialize());
        witness.push(&self.together);
        witness.push(control_block(self.parity, siblings));
        witness
    }

    /// Signs `input` of `tx` through the time-locked leaf. The transaction must carry the lock.
    pub fn sign_alone(
        &self,
        tx: &Transaction,
        input: usize,
        prevouts: &[TxOut],
        keypair: &Keypair,
    ) -> Result<Witness, Invalid> {
        let Rest::Alone(alone) = &self.rest else {
            return Err(Invalid::Template("a contract is spent alone through one of its paths"));
        };
        let signature = sign(keypair, sighash(tx, input, prevouts, Some(leaf_hash(alone)))?);
        let control = control_block(self.parity, &[leaf_hash(&self.together).into()]);
        Ok(Witness::from_slice(&[&signature.serialize()[..], alone.as_bytes(), &control]))
    }
}
