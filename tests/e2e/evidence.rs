//! `arktower evidence check`.

use std::path::Path;

use crate::common::{assert_fails, run_in};

fn run(args: &[&str]) -> std::process::Output {
    run_in(Path::new("no-node-is-needed"), args, "")
}

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/evidence");

#[test]
fn both_verdicts_are_right_for_every_fixture() {
    let files = std::fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|e| e == "json")).collect();
    assert_eq!(files.len(), 10);
    for path in files {
        let is_guilty = path.file_name().unwrap().to_str().unwrap().starts_with("guilty");
        for flags in [&[][..], &["--script"]] {
            let output =
                run(&[&["evidence", "check", "--json", path.to_str().unwrap()], flags].concat());
            assert_eq!(output.status.code(), Some(i32::from(!is_guilty)), "{path:?} {output:?}");
            let result: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
            assert_eq!(result["double_sign"], is_guilty);
            assert_eq!(result["reason"].is_string(), !is_guilty);
            assert_eq!(result["script"].is_string(), !flags.is_empty());
        }
    }
}

#[test]
fn a_malformed_or_missing_file_exits_with_2_and_names_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let good = std::fs::read_to_string(Path::new(FIXTURES).join("guilty-plain.json")).unwrap();
    let cases = [(Some(good.replace("\"spends\"", "\"spend\"")), "spends"), (None, "cannot read")];
    for (index, (text, cause)) in cases.into_iter().enumerate() {
        let path = dir.path().join(index.to_string());
        text.into_iter().for_each(|text| std::fs::write(&path, text).unwrap());
        let output = run(&["evidence", "check", path.to_str().unwrap()]);
        assert_fails(&output, 2, cause);
    }
}
