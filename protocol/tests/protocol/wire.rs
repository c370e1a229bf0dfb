//! The encoding of messages.

use arktower_forge::TIP;
use arktower_protocol::contract::{Claim, Contract, Path, Scripted, Way};
use arktower_protocol::history::{History, Step};
use arktower_protocol::limits::{MAX_CONDITION_BYTES, MAX_PATHS};
use arktower_protocol::limits::{
    MAX_HISTORY_TXS, MAX_INPUTS, MAX_MESSAGE_BYTES, MAX_OUTPUTS, MAX_TREE_PATH, RADIX,
};
use arktower_protocol::messages::member::{Broadcast, Receipt};
use arktower_protocol::messages::operator::RoundStep;
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::round::Joining;
use arktower_protocol::terms::ArkId;
use arktower_protocol::transfer::{Transfer, TransferDraft, TransferInput};
use arktower_protocol::tree::{Branch, PathShape, Sibling, TreePath};
use arktower_protocol::units::Height;
use arktower_protocol::virtual_tx::Cosigned;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::{Signed, VERSION, WireError, decode, encode};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::{OutPoint, Txid};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::*;

fn spec(name: &str, salt: u8, amount: u64) -> VtxoSpec {
    VtxoSpec { owner: named(name), salt: Salt([salt; 32]), amount: sat(amount) }
}

/// A valid payment with nothing random in it.
fn fixed_history(forge: &Forge) -> History {
    let outpoint = OutPoint::new(Txid::from_byte_array([1; 32]), 0);
    let (spec_in, expiry) = (spec("alice", 2, 10_000), Height::new(504));
    let like = Vtxo { outpoint, spec: spec_in, expiry, depth: 0, foreign: false };
    let coin = forge.path(&key("holder"), outpoint, like).unwrap();
    let outputs = [spec("bob", 3, 6_000), spec("alice", 4, 4_000)];
    let draft = TransferDraft::new(forge.terms(), named("alice"), &[coin.vtxo], &outputs).unwrap();
    let signatures = forge.sign(draft.transactions()).unwrap();
    let transfer = draft.complete(forge.terms(), &key("alice"), &signatures).unwrap();
    History(vec![coin.history.tip().step().clone(), Step::Transfer(transfer)])
}

fn announce(history: History) -> Broadcast {
    Broadcast::Payment { history, wants_receipts: true }
}

/// The signatures cover every script and template, so this fails if any of those changes too. Such
/// a change strands the VTXOs that people hold: it needs a new version.
#[test]
fn the_encoding_of_a_payment_is_pinned() {
    let forge = Forge::default();
    let history = fixed_history(&forge);
    let txid = forge.verify(&history).unwrap().tip().txid();
    let bytes = encode(&announce(history.clone()));
    // The version, a payment, two steps, a tree path, and the length of its batch's txid.
    assert_eq!(bytes[..5], [1, 0, 2, 0, 32]);
    assert_eq!(
        (bytes.len(), sha256::Hash::hash(&bytes).to_string(), txid.to_string()),
        (
            703,
            "db17f89fb3c6f9e043bd6d607f0d4e3fd4dfa57b69d8d7f42cf1a4c3dcd3c696".to_owned(),
            "b0d882696e848ede77e1f60d4db9e6276729ee020a85a4f78efc72b33473e5eb".to_owned()
        )
    );
    assert_eq!(decode(&bytes, bytes.len()), Ok(announce(history)));
}

#[test]
fn a_wrong_version_size_or_length_gets_its_reason() {
    let bytes = encode(&announce(fixed_history(&Forge::default())));
    let size = bytes.len();
    let read = |bytes: &[u8], limit| decode::<Broadcast>(bytes, limit).unwrap_err();
    assert_eq!(read(&bytes, size - 1), WireError::TooLarge { size, limit: size - 1 });
    assert_eq!(read(&[&[2], &bytes[1..]].concat(), size), WireError::Version(2));
    assert_eq!(read(&[&bytes[..], &[0]].concat(), size + 1), WireError::Malformed);
    assert!((0..size).all(|cut| read(&bytes[..cut], size) == WireError::Malformed));
    // An unknown kind, and a list that claims 2^56 steps.
    assert_eq!(read(&[VERSION, 99], size), WireError::Malformed);
    let endless = [&[VERSION, 0][..], &[0x80; 8], &[1]].concat();
    assert_eq!(read(&endless, size), WireError::Malformed);
}

#[test]
fn random_bytes_never_panic_and_what_decodes_encodes_again() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut decoded = 0;
    for _ in 0..20_000 {
        // Small bytes are tags and short lengths, which lead deepest into the decoders.
        let top = if random.random() { 4 } else { 255 };
        let mut bytes = vec![VERSION];
        bytes.extend((0..random.random_range(0..48)).map(|_| random.random_range(0..=top)));
        let _ = (decode::<Broadcast>(&bytes, 64), decode::<Response>(&bytes, 64));
        if let Ok(request) = decode::<Request>(&bytes, 64) {
            assert_eq!(decode(&encode(&request), 64), Ok(request));
            decoded += 1;
        }
    }
    assert!(decoded > 0);
}

#[test]
fn no_damaged_byte_of_a_history_goes_unnoticed() {
    let forge = Forge::default();
    let history = fixed_history(&forge);
    let (good, mut random) = (encode(&history), ChaCha8Rng::seed_from_u64(2));
    for position in 0..good.len() {
        let mut bytes = good.clone();
        bytes[position] ^= random.random_range(1..=255);
        if let Ok(damaged) = decode::<History>(&bytes, bytes.len()) {
            assert!(forge.verify(&damaged).is_err(), "byte {position}");
        }
    }
}

#[test]
fn a_damaged_proposal_never_panics() {
    let forge = Forge::default();
    let users = two_users(&forge);
    let attempt = forge.attempt(users.iter().map(|user| user.1.clone()).collect()).unwrap();
    let good = encode(&RoundStep::Propose(Box::new(attempt.proposal(0).unwrap())));
    let (mut random, mut refusals) = (ChaCha8Rng::seed_from_u64(3), 0);
    for _ in 0..500 {
        let mut bytes = good.clone();
        bytes[random.random_range(0..good.len())] = random.random();
        if let Ok(RoundStep::Propose(proposal)) = decode(&bytes, bytes.len()) {
            let joined = Joining::new(forge.terms(), &users[0].0, &users[0].1, TIP, *proposal);
            refusals += usize::from(joined.is_err());
        }
    }
    assert!(refusals > 0);
}

#[test]
fn a_signed_statement_holds_only_for_its_ark_and_its_content() {
    let (ark, (_, history)) = (ArkId([1; 32]), History(vec![]).digests());
    let receipt = Receipt { payment: Txid::all_zeros(), history };
    let signed = Signed::new(ark, &key("alice"), receipt);
    assert_eq!(signed.verify(ark), Ok((named("alice"), &receipt)));
    refused(signed.verify(ArkId([2; 32])), "sender's signature is invalid");
    let mut bytes = encode(&signed);
    bytes[40] ^= 1;
    let altered: Signed<Receipt> = decode(&bytes, bytes.len()).unwrap();
    assert_ne!(*altered.unverified(), receipt);
    refused(altered.verify(ark), "sender's signature is invalid");
}

/// No history is larger than one made only of the step with the most bytes a transaction. Every
/// field here is as long as verification lets it be.
#[test]
fn the_largest_valid_history_leaves_room_in_a_message() {
    let signature = Forge::default().sign_digest([0; 32]);
    let pair = Cosigned { operator: signature, holder: signature };
    let vtxo = spec("alice", 0, Amount::MAX_MONEY.to_sat());
    let paths = (1..=MAX_TREE_PATH).map(|length| {
        let siblings = vec![Sibling { key: [0; 32], amount: vtxo.amount }; RADIX - 1];
        let branches = vec![Branch { holder: vtxo.owner, siblings, index: 0 }; length];
        let shape = PathShape { batch: OutPoint::null(), expiry: Height::MAX, branches, vtxo };
        Step::Tree(TreePath { shape, signatures: vec![pair; length] })
    });
    let condition = bitcoin::ScriptBuf::from(vec![0; MAX_CONDITION_BYTES / MAX_PATHS]);
    let paths_of_contract = vec![Path::new(Way::Unilateral, vtxo.owner, condition); MAX_PATHS];
    let contract = Contract { salt: vtxo.salt, paths: paths_of_contract };
    // No hash lock is shorter than 27 bytes.
    let preimages = vec![[0; 32]; MAX_CONDITION_BYTES / 27];
    let largest = Scripted::Claims(Claim { contract, path: 0, preimages });
    let payments = (1..=MAX_INPUTS).map(|count| {
        let input = TransferInput { vtxo: OutPoint::null(), reset: pair, ark: pair };
        let (inputs, outputs) = (vec![input; count], vec![vtxo; MAX_OUTPUTS]);
        Step::Transfer(Transfer { inputs, outputs, scripted: Some(Box::new(largest.clone())) })
    });
    for step in paths.chain(payments) {
        let copies = MAX_HISTORY_TXS.div_ceil(step.transaction_count());
        let size = encode(&announce(History(vec![step; copies]))).len();
        assert!(size < MAX_MESSAGE_BYTES * 3 / 4, "{size} bytes");
    }
}
