//! Shows that the checks have teeth. A temporary copy of the sources gets a switch on each
//! safeguard, and the tests run with one switched off at a time.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

const SOURCES: [&str; 9] = [
    "Cargo.toml",
    "Cargo.lock",
    "protocol",
    "dispute",
    "ledger",
    "gossip",
    "node",
    "tests",
    "examples",
];

/// Each mutant, and the switches that make it. Those of the rules are named as their reasons are.
const MUTANTS: [(&str, &str); 9] = [
    ("rule 1", "NoBatch ShallowBatch OutsideSender Contract"),
    ("rule 2", "Conflict Unrolled Locked"),
    ("rule 3", "NotBroadcast TooEarly"),
    ("rule 4", "NoQuorum NotCaughtUp"),
    ("rule 5", "OverCapacity OverQuota"),
    ("rule 6", "ExpiresTooSoon OutlivesCollateral"),
    ("rule 7", "OperatorCheated NoCollateral NoBond NoFeeReserve"),
    ("the 2Δ wait", "TooEarly Wait"),
    ("the guard", "Guard"),
];

const SWITCH: &str = r#"
fn is_off(name: &str) -> bool {
    std::env::var("SWITCHED_OFF").is_ok_and(|all| all.split(' ').any(|off| off == name))
}
"#;

/// A file, and what to replace in it.
const PATCHES: [(&str, &[(&str, &str)]); 3] = [
    (
        "ledger/src/acceptance.rs",
        &[(
            "|(_, holds)| !holds",
            r#"|(reason, holds)| !holds && !is_off(&format!("{reason:?}"))"#,
        )],
    ),
    (
        "node/member/src/receive.rs",
        &[("after: 2 * delta", r#"after: 2 * delta * u32::from(!is_off("Wait"))"#)],
    ),
    (
        "node/operator/src/guard/mod.rs",
        &[
            (
                "Some(_) => return Err(Denied::Seen(id))",
                r#"Some(_) if is_off("Guard") => {} Some(_) => return Err(Denied::Seen(id))"#,
            ),
            (
                "Some(_) => return Err(Denied::Signed(id))",
                r#"Some(_) if is_off("Guard") => {} Some(_) => return Err(Denied::Signed(id))"#,
            ),
            ("!= Some(*sighash) {", r#"!= Some(*sighash) && !is_off("Guard") {"#),
        ],
    ),
];

/// Builds the patched copy, and returns its test programs by name.
fn build(copy: &Path) -> Result<BTreeMap<String, PathBuf>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let copied = Command::new("cp").current_dir(root).arg("-a").args(SOURCES).arg(copy).status()?;
    ensure!(copied.success(), "cannot copy the sources");
    for (file, edits) in PATCHES {
        let mut text = fs::read_to_string(copy.join(file))?;
        for (old, new) in edits {
            ensure!(text.contains(old), "{file} no longer has `{old}`; update mutants.rs");
            text = text.replace(old, new);
        }
        fs::write(copy.join(file), text + SWITCH)?;
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(copy).args(["test", "--no-run", "--message-format=json-render-diagnostics"]);
    cargo
        .arg("--target-dir")
        .arg(Path::new(env!("CARGO_TARGET_TMPDIR")).parent().context("a folder")?);
    cargo.args(["--test", "sim", "--test", "ledger"]);
    cargo.args(["-p", "arktower", "-p", "arktower-sim", "-p", "arktower-ledger"]);
    // The dependencies' build is shared. A profile of their own gives the patched crates other file
    // names in it, so that no honest build can take a mutant for up to date.
    for name in ["ledger", "member", "operator", "sim"] {
        cargo.arg("--config").arg(format!("profile.dev.package.arktower-{name}.codegen-units=99"));
    }
    let built = cargo.stderr(Stdio::inherit()).output()?;
    ensure!(built.status.success(), "the patched copy does not build");
    let messages =
        serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>().flatten();
    let program = |it: Value| {
        Some((it["target"]["name"].as_str()?.into(), it["executable"].as_str()?.into()))
    };
    Ok(messages.filter_map(program).collect())
}

/// What fails with these switches off: each of the simulator's checks with its first seed, and the
/// ledger's tests.
fn failures(programs: &BTreeMap<String, PathBuf>, switches: &str) -> Result<Vec<String>> {
    let run = |name: &str, arguments: &[&str]| {
        let output =
            Command::new(&programs[name]).args(arguments).env("SWITCHED_OFF", switches).output()?;
        let text = String::from_utf8(output.stdout)?;
        ensure!(text.contains(" failed"), "the tests of {name} did not run to their end");
        Ok(text)
    };
    let (mut checks, mut seed) = (BTreeMap::new(), "");
    let simulated = run("sim", &["promises_hold"])?;
    for line in simulated.lines() {
        if let Some((_, rest)) = line.split_once("SIM=\"replay ") {
            seed = rest.trim_end_matches('"');
        } else if let Some((check, _)) =
            line.strip_prefix("    broke ").and_then(|it| it.split_once(':'))
        {
            checks.entry(check).or_insert(seed);
        }
    }
    let checks = checks.iter().map(|(check, seed)| format!("simulator: {check}, at seed {seed}"));
    let tested = run("ledger", &["acceptance"])?;
    let tests =
        tested.lines().filter_map(|it| it.strip_prefix("test ")?.strip_suffix(" ... FAILED"));
    Ok(checks.chain(tests.map(|test| format!("ledger: {test}"))).collect())
}

/// Tries each mutant whose name contains `filter`.
pub(crate) fn run(filter: &str) -> Result<()> {
    let copy = tempfile::TempDir::with_prefix("arktower-mutants-")?;
    let programs = build(copy.path())?;
    let unprovoked = failures(&programs, "")?;
    ensure!(unprovoked.is_empty(), "tests fail with nothing switched off: {unprovoked:?}");
    let mut survivors = Vec::new();
    for (mutant, switches) in MUTANTS.into_iter().filter(|(name, _)| name.contains(filter)) {
        let failures = failures(&programs, switches)?;
        println!("without {mutant}");
        failures.iter().for_each(|failure| println!("    {failure}"));
        survivors.extend(failures.is_empty().then_some(mutant));
    }
    ensure!(survivors.is_empty(), "no test fails without {survivors:?}");
    Ok(())
}
