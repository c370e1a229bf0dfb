//! Bitcoin Core as a child process, with no peers.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::error::{Error, Result};
use crate::mempool::MAX_DATA_BYTES;
use crate::{Control, Options};

const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(20);
const FLAGS: &[&str] = &[
    "-regtest",
    "-listen=0",
    "-connect=0",
    "-dnsseed=0",
    "-networkactive=0",
    "-natpmp=0",
    "-rpcallowip=127.0.0.0/8",
    "-rpcworkqueue=256",
    "-disablewallet",
    "-printtoconsole=0",
    "-par=1",
    "-dbcache=16",
    // Regtest turns on self-checks that take time in proportion to the chain and the mempool.
    "-checkblockindex=0",
    "-checkmempool=0",
];

/// Kills its child when dropped.
pub(super) struct Daemon(Child);

impl Daemon {
    /// Starts `program`, and waits until it answers `control`.
    pub(super) fn start(
        program: &Path,
        folder: &Path,
        address: SocketAddr,
        options: Options,
        control: &Control,
    ) -> Result<Self> {
        let log = folder.join("stderr.log");
        let child = Command::new(program)
            .args(FLAGS)
            .arg(format!("-datadir={}", folder.display()))
            .arg(format!("-rpccookiefile={}", control.cookie().display()))
            .arg(format!("-rpcbind={}", address.ip()))
            .arg(format!("-rpcport={}", address.port()))
            .arg(format!("-maxmempool={}", options.mempool_mb))
            .arg(format!("-blockmaxweight={}", options.block_weight.to_wu()))
            .arg(format!("-datacarriersize={MAX_DATA_BYTES}"))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log).map_err(Error::file(&log))?)
            .spawn();
        let mut daemon = Self(child.map_err(Error::file(program))?);
        // Core writes its cookie once it has the port, so no call goes out before then.
        let is_ready =
            || control.call("getmempoolinfo", json!([])).is_ok_and(|info| info["loaded"] == true);
        match daemon.run_until(is_ready) {
            true => Ok(daemon),
            false => Err(Error::Daemon(fs::read_to_string(log).unwrap_or_default())),
        }
    }

    /// Lets Core save its chain and its mempool.
    pub(super) fn stop(mut self, control: &Control) -> Result<()> {
        if self.is_running() {
            control.call("stop", json!([]))?;
            self.run_until(|| false);
        }
        Ok(())
    }

    fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Whether the condition came to hold before the child exited or patience ran out.
    fn run_until(&mut self, condition: impl Fn() -> bool) -> bool {
        let started = Instant::now();
        while self.is_running() && started.elapsed() < PATIENCE {
            if condition() {
                return true;
            }
            sleep(POLL);
        }
        false
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Err(error) = self.0.kill().and_then(|()| self.0.wait()) {
            tracing::warn!(%error, "could not end bitcoind");
        }
    }
}
