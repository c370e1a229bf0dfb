//! Signatures that an operator or an accuser might pick to trip the program.

use bitcoin::hex::FromHex;
use bitcoin::secp256k1::constants::{CURVE_ORDER, FIELD_SIZE};
use k256::elliptic_curve::PrimeField;

use super::*;

const LAST: Check = Check::Sum(CHUNKS - 1);
const CHALLENGE: Check = Check::Hash(Hash::Challenge);

/// The true trace with the first signature replaced.
fn with_signature(r: [u8; 32], s: [u8; 32]) -> Trace {
    let mut pair = guilty();
    pair[0].signature = Signature::from_slice(&[r, s].concat()).unwrap();
    PROGRAM.trace(&pair)
}

/// A trace whose sum is right for this s and e, though e is not the challenge.
fn with_scalars(r: [u8; 32], s: [u8; 32], e: [u8; 32]) -> Trace {
    let mut trace = with_signature(r, s);
    trace.set(Value::Of(0, Part::E), &e);
    PROGRAM.tables.fill_sums(&mut trace, 0);
    trace
}

#[test]
fn chosen_nonces_do_not_save_the_operator() {
    // The nonce ½ has an x of 166 bits.
    let nonces = [Scalar::ONE, Scalar::TWO_INV, operator_key()];
    let chosen = nonces.map(|nonce| sign(1, false, nonce));
    let short_s = (1u64..).map(|nonce| sign(1, false, nonce.into()));
    let short_s = short_s.filter(|signed| signed.signature[32] == 0).take(1);
    for signed in chosen.into_iter().chain(short_s) {
        assert_eq!(faults(&PROGRAM.trace(&[signed, guilty()[1]])), []);
    }
}

#[test]
fn an_annex_of_zeros_is_still_an_annex() {
    let mut pair = guilty();
    pair[0].annex = Some([0; 32]);
    assert_eq!(faults(&PROGRAM.trace(&pair)), [LAST]);
}

#[test]
fn innocent_pairs_are_disproved() {
    let [first, second] = guilty();
    let verdict = |pair| disprove(&PROGRAM.trace(&pair));

    let resigned = sign(1, false, scalar([5; 32]));
    assert_eq!(verdict([first, resigned]), Some(leaf(0, Check::Distinct)));

    let mut elsewhere = second;
    elsewhere.id.0[0] ^= 1;
    let expected = leaf(1, Check::Hash(Hash::Annex));
    assert_eq!(verdict([first, elsewhere]), Some(expected));

    let mut unsigned = second;
    unsigned.signature = first.signature;
    assert_eq!(verdict([first, unsigned]), Some(leaf(1, LAST)));
}

#[test]
fn out_of_range_signatures_are_disproved() {
    let trace = true_trace();
    let (r, s) = (trace.word(0, Part::R), trace.word(0, Part::S));
    for r in [[0; 32], FIELD_SIZE, [0xff; 32]] {
        assert_eq!(faults(&with_signature(r, s)), [LAST]);
    }
    for s in [CURVE_ORDER, [0xff; 32]] {
        assert_eq!(faults(&with_signature(r, s)), [Check::Range, LAST]);
    }
    let largest = (-Scalar::ONE).to_bytes().into();
    assert_eq!(faults(&with_signature(r, largest)), [LAST]);
}

#[test]
fn s_must_be_below_the_order_but_e_need_not() {
    let (nonce, r) = even(scalar([9; 32]));
    let s_for = |e| (nonce + scalar(e) * operator_key()).to_bytes().into();
    for e in [[0; 32], [0x7f; 32], [0x80; 32], CURVE_ORDER, [0xff; 32]] {
        assert_eq!(faults(&with_scalars(r, s_for(e), e)), [CHALLENGE]);
    }
    let e = (-nonce * operator_key().invert().unwrap()).to_bytes().into();
    assert_eq!(faults(&with_scalars(r, [0; 32], e)), [CHALLENGE]);
    let wrapped = with_scalars(r, CURVE_ORDER, e);
    assert_eq!(faults(&wrapped), [Check::Range, CHALLENGE]);
}

#[test]
fn an_odd_nonce_and_an_infinite_one_are_disproved() {
    let (nonce, r) = even(scalar([9; 32]));
    let e = [6; 32];
    for nonce in [-nonce, Scalar::ZERO] {
        let s = (nonce + scalar(e) * operator_key()).to_bytes().into();
        assert_eq!(faults(&with_scalars(r, s, e)), [CHALLENGE, LAST]);
    }
}

#[test]
fn script_agrees_with_the_bip_340_vectors() {
    let Some(folder) = std::env::var_os("ARKTOWER_BIP_VECTORS") else {
        return eprintln!("skipping the BIP 340 vectors: ARKTOWER_BIP_VECTORS is not set");
    };
    let path = std::path::Path::new(&folder).join("bip340_test_vectors.csv");
    let mut judged = 0;
    for line in std::fs::read_to_string(path).unwrap().lines().skip(1) {
        let fields: Vec<_> = line.split(',').collect();
        let bytes = |column: usize| Vec::from_hex(fields[column]).unwrap();
        let (message, signature, valid) = (bytes(4), bytes(5), fields[6] == "TRUE");
        // No program exists for a key that is not a point.
        let Ok(key) = XOnlyPublicKey::from_slice(&bytes(2)) else {
            assert!(!valid);
            continue;
        };
        if message.len() != 32 {
            continue;
        }
        let program = Program::new(key);
        let mut trace = Trace::blank();
        trace.set(Value::Of(0, Part::Sighash), &message);
        trace.set(Value::Of(0, Part::R), &signature[..32]);
        trace.set(Value::Of(0, Part::S), &signature[32..]);
        program.complete(&mut trace, 0);
        // The vectors' messages are not sighashes.
        let sighash = [Hash::Plain, Hash::Annex].map(Check::Hash);
        let leaves = Leaf::all().skip(1).filter(|leaf| leaf.signature() == 0);
        let leaves = leaves.filter(|leaf| !sighash.contains(&leaf.check()));
        let passed = satisfiable(&program, &trace, leaves);
        assert_eq!(passed.is_empty(), valid, "vector {}", fields[0]);
        judged += 1;
    }
    assert_eq!(judged, 13);
}
