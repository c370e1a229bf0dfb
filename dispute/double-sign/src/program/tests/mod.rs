//! Bitcoin Core's interpreter judges every leaf here, and the native verdict must agree with it.

mod encoding;
mod mutations;
mod signatures;
mod soundness;
mod weights;

use std::sync::LazyLock;

use arktower_bitvm::interpreter::accepts;
use arktower_protocol::bonded::LeafId;
use bitcoin::script::read_scriptint;
use bitcoin::secp256k1::schnorr::Signature;
use k256::elliptic_curve::ops::Reduce;
use k256::elliptic_curve::point::AffineCoordinates;
use k256::{ProjectivePoint, Scalar, U256};
use sha2::{Digest, Sha256};

use super::hashing::Hash;
use super::multiply::CHUNKS;
use super::*;

static KEYS: LazyLock<OneTimeKeys> = LazyLock::new(|| secret().public_keys());
static PROGRAM: LazyLock<Program> =
    LazyLock::new(|| Program::new(XOnlyPublicKey::from_slice(&even(operator_key()).1).unwrap()));

fn secret() -> OneTimeSecret {
    OneTimeSecret::from_seed([7; 32])
}

fn scalar(bytes: [u8; 32]) -> Scalar {
    <Scalar as Reduce<U256>>::reduce_bytes(&bytes.into())
}

/// `k` or its negative, whichever gives a point with an even y, and that point's x.
fn even(k: Scalar) -> (Scalar, [u8; 32]) {
    let point = (ProjectivePoint::GENERATOR * k).to_affine();
    let odd = bool::from(point.y_is_odd());
    (if odd { -k } else { k }, point.x().into())
}

fn operator_key() -> Scalar {
    even(scalar([0x42; 32])).0
}

/// A valid signature with a nonce of the operator's choice. `message` stands for the transaction.
fn sign(message: u8, annex: bool, nonce: Scalar) -> BondedSignature {
    let noise = |salt: u8| <[u8; 32]>::from(Sha256::digest([message, salt]));
    let mut signed = BondedSignature {
        id: LeafId(*b"one leaf's id \xff"),
        midstate: noise(0),
        annex: annex.then(|| noise(1)),
        signature: Signature::from_slice(&[0; 64]).unwrap(),
    };
    let (nonce, r) = even(nonce);
    let tag = Sha256::digest("BIP0340/challenge").into();
    let challenge = [tag, tag, r, PROGRAM.bonded.serialize(), signed.sighash()].concat();
    let s = nonce + scalar(Sha256::digest(challenge).into()) * operator_key();
    signed.signature = Signature::from_slice(&[r, s.to_bytes().into()].concat()).unwrap();
    assert!(signed.is_valid(PROGRAM.bonded));
    signed
}

/// A double-sign: first without an annex, then with one.
fn guilty() -> [BondedSignature; 2] {
    [sign(1, false, scalar([3; 32])), sign(2, true, scalar([4; 32]))]
}

fn true_trace() -> Trace {
    PROGRAM.trace(&guilty())
}

fn publish(trace: &Trace) -> SignedTrace {
    SignedTrace::new(secret().sign(trace)).unwrap()
}

/// `trace` with the lowest bit of one byte of `value` flipped.
fn flipped(trace: &Trace, value: Value, byte: usize) -> Trace {
    let mut values = trace.values().to_vec();
    values[value.index()][byte] ^= 1;
    Trace::from_values(values).unwrap()
}

fn leaf(signature: usize, check: Check) -> Leaf {
    let mut leaves = Leaf::all();
    (leaves.find(|leaf| (leaf.signature(), leaf.check()) == (signature, check))).unwrap()
}

/// Those of `leaves` that Core lets through.
fn satisfiable(program: &Program, trace: &Trace, leaves: impl Iterator<Item = Leaf>) -> Vec<Leaf> {
    let signed = publish(trace);
    let passes = |&leaf: &Leaf| {
        let items = program.disprove_witness(leaf, &signed);
        let passes = accepts(&program.disprove_script(leaf, &KEYS), &items);
        assert_eq!(passes, leaf.refutes(program, trace), "{leaf}");
        passes
    };
    leaves.filter(passes).collect()
}

/// The checks on the first signature that Core lets through.
fn faults(trace: &Trace) -> Vec<Check> {
    let leaves = Leaf::all().filter(|leaf| leaf.signature() == 0);
    let passed = satisfiable(&PROGRAM, trace, leaves);
    passed.into_iter().map(Leaf::check).collect()
}

/// Goes the operator's way, from the Assert's items to a Disprove that Core accepts.
fn disprove(trace: &Trace) -> Option<Leaf> {
    let inputs = PROGRAM.assert_witnesses(&secret(), trace);
    let signed = PROGRAM.read_assert(&KEYS, &inputs).unwrap();
    assert_eq!(signed.trace(), trace);
    let (leaf, items) = PROGRAM.find_disprove(&signed)?;
    assert!(accepts(&PROGRAM.disprove_script(leaf, &KEYS), &items), "{leaf}");
    assert!(items.iter().all(|item| item.len() == 20 || read_scriptint(item).is_ok()));
    let size: usize = items.iter().map(|item| 1 + item.len()).sum();
    assert!(size <= PROGRAM.max_disprove_witness_size(leaf));
    Some(leaf)
}

/// The same number in `len` bytes. Anything that long already stays as it is.
fn padded(number: &[u8], len: usize) -> Vec<u8> {
    let mut bytes = number.to_vec();
    if bytes.len() < len {
        let sign = bytes.last().map_or(0, |last| last & 0x80);
        bytes.iter_mut().rev().take(1).for_each(|last| *last &= 0x7f);
        bytes.resize(len, 0);
        bytes[len - 1] = sign;
    }
    bytes
}
