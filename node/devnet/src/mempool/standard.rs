//! What Core calls a standard transaction.

use bitcoin::opcodes::all::OP_PUSHNUM_3;
use bitcoin::opcodes::{Class, ClassifyContext};
use bitcoin::taproot::{TAPROOT_ANNEX_PREFIX, TAPROOT_LEAF_MASK, TAPROOT_LEAF_TAPSCRIPT};
use bitcoin::{Script, Transaction, TxIn, TxOut, WitnessVersion};

use crate::chain::failing_input;
use crate::reject::{Reject, require};

pub(crate) const MAX_DATA_BYTES: usize = 100_000;
const MIN_BASE_BYTES: usize = 65;
const MAX_SCRIPT_SIG_BYTES: usize = 1_650;
const MAX_ITEM_BYTES: usize = 80;
const MAX_P2WSH_ITEMS: usize = 100;
const MAX_P2WSH_SCRIPT_BYTES: usize = 3_600;
const MAX_P2SH_SIGOPS: usize = 15;
const MAX_LEGACY_SIGOPS: usize = 2_500;
const ANCHOR: [u8; 4] = [0x51, 0x02, 0x4e, 0x73];

pub(super) fn is_dust(output: &TxOut) -> bool {
    output.value < output.script_pubkey.minimal_non_dust()
}

/// The rules that need no prevouts.
pub(super) fn check_transaction(tx: &Transaction) -> Result<(), Reject> {
    require((1..=3).contains(&tx.version.0), "version")?;
    require(tx.weight() <= Transaction::MAX_STANDARD_WEIGHT, "tx-size")?;
    for input in &tx.input {
        require(input.script_sig.len() <= MAX_SCRIPT_SIG_BYTES, "scriptsig-size")?;
        require(input.script_sig.is_push_only(), "scriptsig-not-pushonly")?;
    }
    // The weight limit already keeps data outputs within `MAX_DATA_BYTES`.
    require(tx.output.iter().all(|output| is_payable(&output.script_pubkey)), "scriptpubkey")?;
    require(tx.output.iter().filter(|output| is_dust(output)).count() <= 1, "dust")?;
    require(tx.base_size() >= MIN_BASE_BYTES, "tx-size-small")
}

pub(super) fn check_inputs(tx: &Transaction, prevouts: &[TxOut]) -> Result<(), Reject> {
    let inputs = || tx.input.iter().zip(prevouts.iter().map(|output| &*output.script_pubkey));
    let mut sigops = 0;
    for (input, script) in inputs() {
        let inner = unwrap_p2sh(input, script).map(Script::count_sigops);
        sigops += input.script_sig.count_sigops() + inner.unwrap_or(0);
        let is_known = match script.is_p2sh() {
            true => inner.is_some_and(|sigops| sigops <= MAX_P2SH_SIGOPS),
            false => is_defined(script),
        };
        require(is_known && sigops <= MAX_LEGACY_SIGOPS, "bad-txns-nonstandard-inputs")?;
    }
    let witnesses = inputs().all(|(input, script)| has_standard_witness(input, script));
    require(witnesses, "bad-witness-nonstandard")
}

/// Runs the scripts in the kernel, and refuses the tapscripts that are kept for soft forks.
pub(super) fn check_scripts(tx: &Transaction, prevouts: &[TxOut]) -> Result<(), Reject> {
    if let Some(index) = failing_input(tx, prevouts) {
        return Err(Reject::Script(index, "Script failed under the consensus rules"));
    }
    for (index, (input, spent)) in tx.input.iter().zip(prevouts).enumerate() {
        let items: Vec<_> = input.witness.iter().collect();
        let (true, [.., leaf, control]) = (spent.script_pubkey.is_p2tr(), &items[..]) else {
            continue;
        };
        if !is_tapscript(control) {
            return Err(Reject::Script(index, "Taproot version reserved for soft-fork upgrades"));
        }
        if has_op_success(Script::from_bytes(leaf)) {
            return Err(Reject::Script(index, "OP_SUCCESSx reserved for soft-fork upgrades"));
        }
    }
    Ok(())
}

fn has_op_success(leaf: &Script) -> bool {
    let mut opcodes = leaf.instructions().flatten().filter_map(|step| step.opcode());
    opcodes.any(|opcode| opcode.classify(ClassifyContext::TapScript) == Class::SuccessOp)
}

fn is_tapscript(control: &[u8]) -> bool {
    control.first().is_some_and(|byte| byte & TAPROOT_LEAF_MASK == TAPROOT_LEAF_TAPSCRIPT)
}

/// Whether the script is of a kind whose spending rules exist today.
fn is_defined(script: &Script) -> bool {
    script.is_p2tr()
        || script.is_p2wpkh()
        || script.is_p2wsh()
        || script.as_bytes() == ANCHOR
        || script.is_p2sh()
        || script.is_p2pkh()
        || script.is_p2pk()
        || script.is_multisig()
}

fn is_payable(script: &Script) -> bool {
    match script.as_bytes() {
        [_, data @ ..] if script.is_op_return() => Script::from_bytes(data).is_push_only(),
        [.., keys, _] if script.is_multisig() => *keys <= OP_PUSHNUM_3.to_u8(),
        _ => is_defined(script) || script.witness_version() > Some(WitnessVersion::V0),
    }
}

/// The redeem script if `script` is P2SH, and otherwise `script` itself.
fn unwrap_p2sh<'a>(input: &'a TxIn, script: &'a Script) -> Option<&'a Script> {
    if script.is_p2sh() { input.script_sig.redeem_script() } else { Some(script) }
}

fn has_standard_witness(input: &TxIn, script: &Script) -> bool {
    let items: Vec<_> = input.witness.iter().collect();
    let Some((last, rest)) = items.split_last() else { return true };
    let are_small = |items: &[&[u8]]| items.iter().all(|item| item.len() <= MAX_ITEM_BYTES);
    if script.is_p2tr() {
        let Some((_leaf, stack)) = rest.split_last() else { return true };
        return last.first().is_some_and(|&byte| byte != TAPROOT_ANNEX_PREFIX)
            && (!is_tapscript(last) || are_small(stack));
    }
    match unwrap_p2sh(input, script) {
        Some(program) if program.is_p2wsh() => {
            last.len() <= MAX_P2WSH_SCRIPT_BYTES && rest.len() <= MAX_P2WSH_ITEMS && are_small(rest)
        }
        Some(program) => program.is_witness_program() && script.as_bytes() != ANCHOR,
        None => false,
    }
}
