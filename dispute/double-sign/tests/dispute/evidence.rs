//! Evidence files: both verdicts on every fixture, and files that are untidy or broken.

use arktower_dispute::evidence::*;
use arktower_dispute::program::LEAF_COUNT;
use arktower_protocol::bonded::{Innocent, NotBonded};
use serde_json::{Value, json};

use crate::world::fixture;

#[test]
fn both_verdicts_find_every_double_sign() {
    for name in ["annex", "nonce-one", "padded-with-inputs", "plain", "short-s"] {
        let evidence = Evidence::parse(&fixture(&format!("guilty-{name}"))).unwrap();
        assert_eq!(evidence.verdict().err(), None, "{name}");
        let verdict = evidence.script_verdict();
        assert_eq!(verdict, Ok(ScriptVerdict::DoubleSign { leaves: LEAF_COUNT }), "{name}");
    }
}

#[test]
fn both_verdicts_acquit_with_a_reason() {
    let cases = [
        ("bad-s", Innocent::BadSignature(1).into(), "signature 2: sum"),
        ("other-operator", NoDoubleSign::NotBonded(0, NotBonded::OtherLeaf), "signature 1: sum"),
        ("signed-again", Innocent::SameSighash.into(), "distinct sighashes"),
        ("sweep", NoDoubleSign::NotBonded(1, NotBonded::OtherLeaf), "signature 2: sighash"),
        ("two-outputs", Innocent::DifferentLeaves.into(), "signature 2: sighash"),
    ];
    for (name, reason, refuted) in cases {
        let evidence = Evidence::parse(&fixture(&format!("innocent-{name}"))).unwrap();
        assert_eq!(evidence.verdict(), Err(reason), "{name}");
        let Ok(ScriptVerdict::Disproved { leaf }) = evidence.script_verdict() else {
            panic!("{name}")
        };
        assert!(leaf.to_string().starts_with(refuted), "{name}: {leaf}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let evidence = Evidence::parse(&fixture("guilty-plain")).unwrap();
    let (text, key) = (evidence.to_json(), evidence.bonded_key.to_string());
    let untidy = text.replacen(&key, &format!(" {} ", key.to_uppercase()), 1).replace('\n', "\r\n");
    let mut files = vec![text.into_bytes()];
    for bom in ["", "\u{feff}"] {
        let text = format!("{bom}  {untidy}");
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.into_bytes());
    }
    for file in files {
        assert_eq!(Evidence::parse(&file).as_ref(), Ok(&evidence));
    }
}

#[test]
fn a_malformed_field_is_named() {
    let good: Value = serde_json::from_slice(&fixture("guilty-plain")).unwrap();
    let run_on = format!("{}00", good["spends"][0]["tx"].as_str().unwrap());
    let cases = [
        ("", json!([]), "the file must be a JSON object"),
        ("", json!({}), "bonded_key is missing"),
        ("/bonded_key", json!("ff".repeat(32)), "bonded_key must be an x-only public key"),
        ("/bonded_key", json!("0x12"), "bonded_key must be a string of hex digits"),
        ("/spends", json!([good["spends"][0]]), "spends must be a list of exactly two"),
        ("/spends/0/tx", json!(run_on), "spends[0].tx must be one whole raw transaction"),
        ("/spends/1/input", json!(-1), "spends[1].input must be a whole number"),
        ("/spends/1/input", json!(1), "spends[1].input is out of range"),
        ("/spends/1/prevouts", json!([]), "spends[1].prevouts must list the output spent"),
        ("/spends/0/prevouts/0/value", json!(0.5), "spends[0].prevouts[0].value must be"),
        ("/spends/0/prevouts/0/value", json!(u64::MAX), "spends[0].prevouts[0].value must be"),
    ];
    for (pointer, value, message) in cases {
        let mut file = good.clone();
        *file.pointer_mut(pointer).unwrap() = value;
        let error = Evidence::parse(file.to_string().as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn bytes_that_are_no_json_are_refused() {
    let cut = Evidence::parse(&fixture("guilty-plain")[..100]);
    assert_eq!(cut, Err(Malformed::Json { line: 1, column: 100 }));
    assert!(matches!(Evidence::parse(b""), Err(Malformed::Json { .. })));
    assert!(matches!(Evidence::parse(&[b'['; 100_000]), Err(Malformed::Json { .. })));
    assert_eq!(Evidence::parse(b"{\"\xc3\x28\"}"), Err(Malformed::Encoding));
    assert_eq!(Evidence::parse(b"\xff\xfe{"), Err(Malformed::Encoding));
    assert_eq!(Evidence::parse(&vec![b' '; MAX_FILE_BYTES + 1]), Err(Malformed::TooLarge));
}
