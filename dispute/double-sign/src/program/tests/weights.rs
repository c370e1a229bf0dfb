//! Sizes, relay rules, and the scripts themselves, all pinned.

use bitcoin::hex::DisplayHex;
use bitcoin::opcodes::{Class, ClassifyContext};
use bitcoin::script::Instruction;

use super::*;
use crate::Blueprint;

/// Relay allows 400,000 WU, and a fee child needs room in the same cluster.
const LIMIT: u64 = 396_000;

fn all_scripts() -> Vec<ScriptBuf> {
    let disproves = Leaf::all().map(|leaf| PROGRAM.disprove_script(leaf, &KEYS));
    let asserts = PROGRAM.assert_scripts(&KEYS);
    asserts.into_iter().chain(disproves).collect()
}

fn disprove_weight(program: &Program, leaf: Leaf) -> usize {
    program.disprove_script(leaf, &KEYS).len() + program.max_disprove_witness_size(leaf)
}

#[test]
fn weights_are_exact() {
    let scripts: usize = PROGRAM.assert_scripts(&KEYS).iter().map(|s| s.len()).sum();
    let items: usize = PROGRAM.max_assert_witness_size().iter().sum();
    println!("assert: {scripts} of script, {items} of items");
    for leaf in Leaf::all().filter(|leaf| leaf.signature() == 0) {
        let body = &PROGRAM.bodies[&leaf.check()];
        let (weight, hints) = (disprove_weight(&PROGRAM, leaf), body.hints().len());
        println!("{leaf}: {weight} WU, {hints} hints, peak {}", body.peak());
        // The peak covers both sides of every branch, which no one run does.
        assert!(body.peak() <= 1000, "{leaf}");
    }
    let weights = Leaf::all().map(|leaf| disprove_weight(&PROGRAM, leaf));
    assert_eq!((scripts + items, weights.max().unwrap()), (132_618, 392_127));
}

/// The tables' constants differ in length, so the weights vary a little with the key.
#[test]
fn whole_transactions_are_standard_for_other_keys_too() {
    for key in [operator_key(), Scalar::ONE, 2u64.into(), scalar([1; 32]), scalar([2; 32])] {
        let weights = Blueprint::new(XOnlyPublicKey::from_slice(&even(key).1).unwrap()).weights();
        let (assert, disprove) = (weights.assert_wu(), weights.disprove_wu());
        println!("whole Assert: {assert} WU, heaviest whole Disprove: {disprove} WU");
        assert!(assert <= LIMIT && disprove <= LIMIT);
    }
}

#[test]
fn scripts_have_minimal_pushes_and_no_op_success() {
    for script in all_scripts() {
        for instruction in script.instructions_minimal() {
            if let Instruction::Op(op) = instruction.unwrap() {
                let class = op.classify(ClassifyContext::TapScript);
                assert!(
                    !matches!(class, Class::SuccessOp | Class::IllegalOp | Class::ReturnOp),
                    "{op}"
                );
            }
        }
    }
}

/// Funded instances commit to these scripts. If this fails, the change needs a new version.
#[test]
fn version_1_is_frozen() {
    let digests = all_scripts().into_iter().map(|s| Sha256::digest(s.as_bytes()));
    let digest = Sha256::digest(digests.flatten().collect::<Vec<_>>());
    let expected = "f2fda0a16538691a05910a78d22a6602985d14e1548628596bbdabca4d0b689e";
    assert_eq!((PROGRAM_VERSION, digest.as_hex().to_string()), (1, expected.into()));
}
