//! The commands that the guides show, run as they stand.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};

use arktower_devnet::own_loopback;

use crate::common::EXE;

/// However the script ends, it stops what it has started. The last job is the watchdog.
const PREAMBLE: &str = "set -euo pipefail\ntrap 'kill $(jobs -p); wait' EXIT\ntrap 'exit 9' TERM\n\
                        (for s in $(seq 240); do sleep 1; done; kill $$) &\n";

fn commands(page: &str) -> String {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

#[test]
fn an_operator_and_a_merchant_get_through_their_guides() {
    let dir = tempfile::tempdir().unwrap();
    // The guides use the default port, where the developer's own regtest may be.
    let address = TcpListener::bind((own_loopback(), 0)).unwrap().local_addr().unwrap();
    let path = format!(
        "{}:{}",
        Path::new(EXE).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let script = [PREAMBLE, &commands("docs/operator.md"), &commands("docs/accepting-payments.md")];
    let mut bash = Command::new("bash");
    bash.args(["-c", &script.concat()]).current_dir(dir.path()).stdin(Stdio::null());
    bash.env("PATH", path).env("ARKTOWER_DEVNET", address.to_string());
    let output = bash.env("ARKTOWER_CHAIN_URL", format!("http://{address}")).output().unwrap();
    let (printed, said) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{printed}\n{said}");
    for expected in ["Status  paid", "Instant   21000 sat", "offboard of", "Two coffees"] {
        assert!(printed.contains(expected), "no {expected:?} in {printed}");
    }
}
