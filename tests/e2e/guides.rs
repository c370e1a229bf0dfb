//! The commands that the manual shows, run as they stand. Those of Handover are in its own test.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};

use arktower_devnet::own_loopback;
use tempfile::TempDir;

use crate::common::*;

/// However the script ends, it stops what it has started. The last job is the watchdog.
const PREAMBLE: &str = "set -euo pipefail\ntrap 'kill $(jobs -p); wait' EXIT\ntrap 'exit 9' TERM\n\
                        (for s in $(seq 240); do sleep 1; done; kill $$) &\n";

/// A page's shell blocks, less those that build the project.
pub(crate) fn commands(page: &str) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("docs/{page}.md"));
    let text = std::fs::read_to_string(path).unwrap();
    let blocks = text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    blocks.filter(|block| !block.starts_with("make ")).collect::<String>().trim_end().into()
}

/// A reader's Bash, in a home folder of its own.
pub(crate) struct Shell(TempDir);

impl Shell {
    /// Has running nodes' folders under the names that a page gives them.
    pub(crate) fn with(folders: &[(&str, &Path)]) -> Self {
        let home = tempfile::tempdir().unwrap();
        for (name, folder) in folders {
            std::os::unix::fs::symlink(folder, home.path().join(name)).unwrap();
        }
        Self(home)
    }

    #[track_caller]
    pub(crate) fn run(&self, script: &str, expected: &[&str]) {
        let programs = Path::new(EXE).parent().unwrap().display();
        let mut bash = Command::new("bash");
        bash.args(["-c", &format!("{PREAMBLE}{script}")]).stdin(Stdio::null());
        bash.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
        bash.env_remove("ARKTOWER_DATA").env("no_proxy", "*");
        let output = bash.current_dir(&self.0).env("HOME", self.0.path()).output().unwrap();
        let (printed, said) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success(), "{printed}\n{said}");
        for expected in expected {
            assert!(printed.contains(expected), "no {expected:?} in {printed}");
        }
    }
}

/// The pages use the default port, where the developer's own regtest may be.
fn own_devnet() -> String {
    let address = TcpListener::bind((own_loopback(), 0)).unwrap().local_addr().unwrap();
    format!("export ARKTOWER_DEVNET={address} ARKTOWER_CHAIN_URL=http://{address}")
}

#[test]
fn an_operator_and_a_merchant_get_through_their_guides() {
    let script = [own_devnet(), commands("operator"), commands("accepting-payments")].join("\n");
    let expected = ["Status  paid", "Instant   21000 sat", "offboard of", "Two coffees"];
    Shell::with(&[]).run(&script, &expected);
}

#[test]
fn a_member_gets_through_the_pages_on_audits_contracts_and_the_api() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (customer, shop) = (net.members[ALICE].folder(), net.members[BOB].folder());
    let shell = Shell::with(&[
        ("operator", net.operator.folder()),
        ("customer", customer),
        ("shop", shop),
        (".arktower", shop),
    ]);
    shell.run(&commands("dispute"), &["a Slash would burn"]);
    shell.run(&commands("contracts"), &["claim of 21000 sat"]);
    // The stream of events has no end.
    let impatient = r#"curl() { command curl --max-time 3 "$@" || [ $? = 28 ]; }"#;
    shell.run(&format!("{impatient}\n{}", commands("api")), &["Order 17", "bitcoin:"]);
    Ok(())
}

#[test]
fn a_member_is_backed_up_and_encrypted_and_runs_with_overrides() -> Result<()> {
    let mut net = plain_ark(&layout(1), &[ALICE])?;
    net.members[ALICE].kill();
    let shell = Shell::with(&[(".arktower", net.members[ALICE].folder())]);
    let (backups, run) = (commands("backups").replace("/path/to", "~"), commands("configuration"));
    let script = format!(
        "cp ~/.arktower/mnemonic .
        echo correct horse battery >passphrase
        {backups} --yes
        cmp mnemonic restored/mnemonic
        if cmp mnemonic ~/.arktower/mnemonic; then exit 1; fi
        {run} 2>log &
        until arktower balance; do sleep 1; done
        head -1 log | jq -e .level"
    );
    shell.run(&script, &[&format!("{} sat", BOARDED.to_sat())]);
    Ok(())
}

#[test]
fn a_tester_gets_through_the_pages_on_the_devnet_and_drills() {
    let (shell, address) = (Shell::with(&[]), "ADDRESS=bcrt1pfeesnyr2tx".into());
    shell.run(&[own_devnet(), address, commands("devnet")].join("\n"), &["height 118"]);
    shell.run(&commands("drills"), &["2 held, 0 did not"]);
}
