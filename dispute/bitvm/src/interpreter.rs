//! Bitcoin Core's Script interpreter, with every consensus rule and no relay policy.

use bitcoin::consensus::serialize;
use bitcoin::key::{Secp256k1, XOnlyPublicKey};
use bitcoin::taproot::{ControlBlock, LeafVersion, TapNodeHash, TaprootMerkleBranch};
use bitcoin::{Amount, Script, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use bitcoin::{absolute::LockTime, key::TapTweak, transaction::Version};
use bitcoinkernel::{KernelError, PrecomputedTransactionData, ScriptPubkey, ScriptVerifyError};

/// Why an input is not valid. Core does not say which opcode failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejected {
    /// The interpreter could not be run.
    #[error("the transaction is malformed, lacks that input, or needs one prevout an input")]
    Malformed,
    /// The interpreter ran, and the input failed.
    #[error("Bitcoin Core's interpreter rejects the input's script")]
    Script,
}

/// Runs one input of `tx`. `prevouts` are the outputs that all its inputs spend, in order.
pub fn verify_input(tx: &Transaction, input: usize, prevouts: &[TxOut]) -> Result<(), Rejected> {
    let spent = prevouts.get(input).ok_or(Rejected::Malformed)?;
    if prevouts.len() != tx.input.len() {
        return Err(Rejected::Malformed);
    }
    let amount = |out: &TxOut| i64::try_from(out.value.to_sat()).map_err(|_| Rejected::Malformed);
    let script = |out: &TxOut| ScriptPubkey::new(out.script_pubkey.as_bytes()).map_err(rejected);
    let outputs = prevouts
        .iter()
        .map(|out| Ok(bitcoinkernel::TxOut::new(&script(out)?, amount(out)?)))
        .collect::<Result<Vec<_>, Rejected>>()?;
    let tx = bitcoinkernel::Transaction::new(&serialize(tx)).map_err(rejected)?;
    let data = PrecomputedTransactionData::new(&tx, &outputs).map_err(rejected)?;
    let (amount, flags) = (Some(amount(spent)?), Some(bitcoinkernel::VERIFY_ALL));
    bitcoinkernel::verify(&script(spent)?, amount, &tx, input, flags, &data).map_err(rejected)
}

fn rejected(error: KernelError) -> Rejected {
    match error {
        KernelError::ScriptVerify(ScriptVerifyError::Invalid) => Rejected::Script,
        _ => Rejected::Malformed,
    }
}

/// Whether `items` satisfy `script` as the only leaf of a taproot output.
pub fn accepts(script: &Script, items: &[Vec<u8>]) -> bool {
    let internal_key = XOnlyPublicKey::from_slice(&bitcoin::secp256k1::constants::GENERATOR_X)
        .expect("the generator is a point");
    let root = TapNodeHash::from_script(script, LeafVersion::TapScript);
    let (key, output_key_parity) = internal_key.tap_tweak(&Secp256k1::new(), Some(root));
    let control = ControlBlock {
        leaf_version: LeafVersion::TapScript,
        output_key_parity,
        internal_key,
        merkle_branch: TaprootMerkleBranch::default(),
    };
    let mut witness = Witness::from_slice(items);
    witness.push(script);
    witness.push(control.serialize());
    let tx = Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn { witness, ..TxIn::default() }],
        output: vec![TxOut::NULL],
    };
    let spent = TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_p2tr_tweaked(key) };
    verify_input(&tx, 0, &[spent]).is_ok()
}
