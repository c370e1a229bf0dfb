//! The wallet vectors of BIP 341, by that BIP's authors, through this crate's taproot code.

use arktower_protocol::crypto::{self, tagged_hash};
use arktower_protocol::output::{Lock, NUMS, leaf_hash, sighash};
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::hashes::Hash;
use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::key::TapTweak;
use bitcoin::secp256k1::Scalar;
use bitcoin::taproot::TapNodeHash;
use serde_json::Value;

use crate::*;

fn vectors(section: &str) -> Option<Vec<Value>> {
    let Some(folder) = std::env::var_os("ARKTOWER_BIP_VECTORS") else {
        eprintln!("skipped: ARKTOWER_BIP_VECTORS does not name a folder with the BIP vectors");
        return None;
    };
    let file = std::fs::read(std::path::Path::new(&folder).join("bip341_wallet_vectors.json"));
    let all: Value = serde_json::from_slice(&file.unwrap()).unwrap();
    Some(all[section].as_array().unwrap().clone())
}

fn bytes(hex: &Value) -> Vec<u8> {
    Vec::from_hex(hex.as_str().unwrap()).unwrap()
}

fn leaves(tree: &Value) -> Vec<&Value> {
    match tree {
        Value::Null => vec![],
        Value::Array(children) => children.iter().flat_map(leaves).collect(),
        leaf => vec![leaf],
    }
}

fn tweaked(internal: XOnlyPublicKey, root: &[u8]) -> (XOnlyPublicKey, u8) {
    let tweak = tagged_hash("TapTweak", &[&internal.serialize(), root]);
    let (key, parity) = internal.add_tweak(&SECP, &Scalar::from_be_bytes(tweak).unwrap()).unwrap();
    (key, parity.to_u8())
}

#[test]
fn leaf_hashes_and_tweaks_match() {
    let Some(vectors) = vectors("scriptPubKey") else { return };
    let mut hashed = 0;
    for vector in &vectors {
        let (given, steps) = (&vector["given"], &vector["intermediary"]);
        for leaf in leaves(&given["scriptTree"]).iter().filter(|leaf| leaf["leafVersion"] == 0xc0) {
            let hash = leaf_hash(&ScriptBuf::from(bytes(&leaf["script"])));
            let expected = &steps["leafHashes"][leaf["id"].as_u64().unwrap() as usize];
            assert_eq!(hash.to_byte_array()[..], bytes(expected));
            hashed += 1;
        }
        let internal = XOnlyPublicKey::from_slice(&bytes(&given["internalPubkey"])).unwrap();
        let root = if steps["merkleRoot"].is_null() { vec![] } else { bytes(&steps["merkleRoot"]) };
        assert_eq!(tweaked(internal, &root).0.serialize()[..], bytes(&steps["tweakedPubkey"]));
    }
    assert_eq!((vectors.len(), hashed), (7, 11));
}

/// A lock has no internal key but NUMS, so it must equal the vector with that key swapped in.
#[test]
fn a_lock_has_the_root_and_control_block_of_the_two_leaf_vector() {
    let Some(vectors) = vectors("scriptPubKey") else { return };
    let vector = &vectors[4];
    let script = |index: usize| bytes(&vector["given"]["scriptTree"][index]["script"]).into();
    let (output_key, parity) = tweaked(*NUMS, &bytes(&vector["intermediary"]["merkleRoot"]));
    for index in [0, 1] {
        let lock = Lock::new(script(index), script(1 - index));
        assert_eq!(lock.script_pubkey().as_bytes()[2..], output_key.serialize());

        let mut control = bytes(&vector["expected"]["scriptPathControlBlocks"][index]);
        control[0] = 0xc0 | parity;
        control[1..33].copy_from_slice(&NUMS.serialize());
        let filler = crypto::sign(&key("filler"), [0; 32]);
        assert_eq!(lock.witness_together(&filler, &filler).last(), Some(&control[..]));
    }
}

/// The other inputs of the vector use sighash types that this crate never makes.
#[test]
fn the_default_sighash_and_its_signature_match() {
    let Some(vectors) = vectors("keyPathSpending") else { return };
    let given = &vectors[0]["given"];
    let tx = deserialize_hex(given["rawUnsignedTx"].as_str().unwrap()).unwrap();
    let prevouts: Vec<_> = (given["utxosSpent"].as_array().unwrap().iter())
        .map(|spent| TxOut {
            value: sat(spent["amountSats"].as_u64().unwrap()),
            script_pubkey: bytes(&spent["scriptPubKey"]).into(),
        })
        .collect();
    let inputs = vectors[0]["inputSpending"].as_array().unwrap();
    let input = inputs.iter().find(|input| input["given"]["hashType"] == 0).unwrap();

    let index = input["given"]["txinIndex"].as_u64().unwrap() as usize;
    let digest = sighash(&tx, index, &prevouts, None).unwrap();
    assert_eq!(input["intermediary"]["sigHash"], digest.to_lower_hex_string());
    let internal = Keypair::from_seckey_slice(&SECP, &bytes(&input["given"]["internalPrivkey"]));
    let root = TapNodeHash::from_slice(&bytes(&input["given"]["merkleRoot"])).unwrap();
    let signer = internal.unwrap().tap_tweak(&SECP, Some(root)).to_keypair();
    assert_eq!(
        crypto::sign(&signer, digest).serialize()[..],
        bytes(&input["expected"]["witness"][0])
    );
}

#[test]
fn the_internal_key_is_the_hash_of_the_generator() {
    use bitcoin::secp256k1::constants::{GENERATOR_X, GENERATOR_Y};
    let generator = [&[4][..], &GENERATOR_X, &GENERATOR_Y].concat();
    assert_eq!(NUMS.serialize(), bitcoin::hashes::sha256::Hash::hash(&generator).to_byte_array());
}
