//! `arktower demo`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use bitcoin::Transaction;
use bitcoin::consensus::encode::deserialize_hex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::{EXE, wait_for};

#[test]
fn the_demo_reports_accepted_and_rejected_payments_and_the_burn() {
    let scratch = tempfile::tempdir().unwrap();
    let output =
        Command::new(EXE).args(["demo", "--json"]).env("TMPDIR", scratch.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();

    let payments = report["payments"].as_array().unwrap();
    let statuses: Vec<_> =
        payments.iter().map(|payment| payment["status"].as_str().unwrap()).collect();
    assert_eq!(statuses, ["accepted", "accepted", "accepted", "rejected", "rejected"]);
    let window = 2 * report["delta_ms"].as_u64().unwrap();
    assert!(payments[..3].iter().all(|payment| payment["wait_ms"].as_u64().unwrap() >= window));

    let with_role = |role: &str| -> Vec<Transaction> {
        let all = report["transactions"].as_array().unwrap().iter().filter(|tx| tx["role"] == role);
        all.map(|tx| deserialize_hex(tx["hex"].as_str().unwrap()).unwrap()).collect()
    };
    let spends = |child: &Transaction, role| {
        let parents: Vec<_> = with_role(role).iter().map(Transaction::compute_txid).collect();
        child.input.iter().any(|input| parents.contains(&input.previous_output.txid))
    };
    let (slash, disprove) = (&with_role("slash")[0], &with_role("disprove")[0]);
    assert!(spends(slash, "collateral") && spends(slash, "assert") && spends(disprove, "assert"));
    assert!(with_role("assert").iter().all(|assert| spends(assert, "claim")));
    assert!(!with_role("commitment").is_empty());
    let burned = slash.output.iter().filter(|output| output.script_pubkey.is_op_return());
    assert_eq!(report["capacity_sat"], burned.map(|output| output.value.to_sat()).sum::<u64>());
}

#[test]
fn the_commands_that_a_staying_demo_prints_work_and_a_signal_cleans_up() {
    let scratch = tempfile::tempdir().unwrap();
    let mut command = Command::new(EXE);
    command.args(["demo", "--stay"]).env("TMPDIR", scratch.path()).stdout(Stdio::piped());
    let mut demo = command.spawn().unwrap();
    let mut outputs = Vec::new();
    for line in BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap) {
        if let Some(arguments) = line.trim().strip_prefix(EXE) {
            let run = || Command::new(EXE).args(arguments.split_whitespace()).output().unwrap();
            let mut output = run();
            // On a busy machine the doctor is right to find one round trip too slow.
            if line.ends_with("doctor") && !output.status.success() {
                let healthy = || Ok(Some(run()).filter(|it| it.status.success()));
                output = wait_for("a healthy node", healthy).unwrap_or(output);
            }
            outputs.push((line.clone(), output));
        }
        if line.contains("devnet mine") {
            break;
        }
    }
    kill_process(Pid::from_child(&demo), Signal::TERM).unwrap();
    assert!(demo.wait().unwrap().success());
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    assert_eq!(outputs.len(), 8);
    for (line, output) in outputs {
        assert!(output.status.success(), "{line}: {output:?}");
    }
}
