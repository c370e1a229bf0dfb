//! Starting points and checks that the stories share.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

pub(crate) use anyhow::Result;
use arktower_api::member::Activity;
pub(crate) use arktower_api::member::{ActivityKind, ActivityStatus as Status};
pub(crate) use arktower_api::order::{Order, Payout, Selection};
pub(crate) use arktower_kit::story::*;
pub(crate) use arktower_kit::{Layout, Net, Node, Puppet, wait_for};
pub(crate) use arktower_protocol::units::Blocks;
use bitcoin::Txid;

pub(crate) const EXE: &str = env!("CARGO_BIN_EXE_arktower");

pub(crate) fn layout(members: usize) -> Layout {
    brief_layout(Path::new(EXE), members)
}

#[track_caller]
pub(crate) fn assert_verdict(activity: &Activity, status: Status, reason: Option<&str>) {
    expect(activity, status, reason).unwrap();
}

/// Waits until a received payment is held back for `reason`.
pub(crate) fn held_back(member: &Node, txid: Txid, reason: &str) -> Result<()> {
    wait_for(reason, || {
        let Some(payment) = member.received(txid)? else { return Ok(None) };
        assert_ne!(payment.status, Status::Accepted);
        Ok(payment.reason.filter(|why| why.code == reason).map(drop))
    })
}

pub(crate) fn events(member: &Node, kind: &str) -> Result<usize> {
    Ok(member.events(0, 1_000)?.iter().filter(|event| event.kind == kind).count())
}

/// Runs the program on a data folder, with `input` on its standard input.
pub(crate) fn run_in(folder: &Path, args: &[&str], input: &str) -> Output {
    let mut command = Command::new(EXE);
    command.arg("--data").arg(folder).args(args);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A verb that reads nothing may have ended already.
    _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    child.wait_with_output().unwrap()
}

/// Checks that a run ended with this exit code, and named `cause`.
#[track_caller]
pub(crate) fn assert_fails(output: &Output, code: i32, cause: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && said.contains(cause), "{output:?}");
}
