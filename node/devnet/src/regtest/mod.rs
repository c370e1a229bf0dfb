//! A throwaway chain for tests and the demo.

mod daemon;

use std::env;
use std::net::{SocketAddr, TcpListener};
use std::ops::Deref;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::error::{Error, Result};
use crate::server::COOKIE_FILE;
use crate::{Control, Options, Server, own_loopback};
use daemon::Daemon;

/// Core cannot choose a port itself, and another process may take the one found for it.
const PORT_TRIES: usize = 3;

/// A regtest chain in a temporary folder, with a full faucet: the daemon that `BITCOIND_EXE`
/// names if that is set, and otherwise the devnet in a thread. It ends when it is dropped.
pub struct Regtest {
    running: Option<Running>,
    program: Option<PathBuf>,
    address: SocketAddr,
    options: Options,
    control: Control,
    folder: TempDir,
}

enum Running {
    Devnet(Server),
    Core(Daemon),
}

fn control_of(address: SocketAddr, folder: &Path) -> Control {
    Control::new(&format!("http://{address}"), &folder.join(COOKIE_FILE))
}

impl Regtest {
    /// Starts a chain with Core's default limits.
    pub fn start() -> Result<Self> {
        Self::start_with(Options::default())
    }

    /// Starts a chain with the given limits.
    pub fn start_with(options: Options) -> Result<Self> {
        options.check()?;
        let folder = TempDir::with_prefix("arktower-regtest-");
        let folder = folder.map_err(Error::file(&env::temp_dir()))?;
        let program = env::var_os("BITCOIND_EXE").filter(|it| !it.is_empty()).map(PathBuf::from);
        let mut tries = 1;
        let (running, address) = loop {
            match launch(program.as_deref(), folder.path(), (own_loopback(), 0).into(), options) {
                Err(Error::Daemon(_)) if tries < PORT_TRIES => tries += 1,
                other => break other?,
            }
        };
        let control = control_of(address, folder.path());
        let regtest = Self { running: Some(running), program, address, options, control, folder };
        regtest.fill_faucet()?;
        Ok(regtest)
    }

    /// Whether this is Bitcoin Core itself.
    pub fn is_core(&self) -> bool {
        self.program.is_some()
    }

    /// A handle for another thread.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// Shuts the chain down cleanly, and keeps its folder.
    pub fn stop(&mut self) -> Result<()> {
        match self.running.take() {
            Some(Running::Core(daemon)) => daemon.stop(&self.control)?,
            Some(Running::Devnet(server)) => drop(server),
            None => {}
        }
        Ok(())
    }

    /// Stops the chain if it is running, and starts it on the same port with a new cookie.
    pub fn restart(&mut self) -> Result<()> {
        self.stop()?;
        let program = self.program.as_deref();
        self.running = Some(launch(program, self.folder.path(), self.address, self.options)?.0);
        Ok(())
    }
}

impl Deref for Regtest {
    type Target = Control;

    fn deref(&self) -> &Control {
        &self.control
    }
}

fn launch(
    program: Option<&Path>,
    folder: &Path,
    listen: SocketAddr,
    options: Options,
) -> Result<(Running, SocketAddr)> {
    let Some(program) = program else {
        let server = Server::start(folder, listen, options, None)?;
        let address = server.address();
        return Ok((Running::Devnet(server), address));
    };
    let address = TcpListener::bind(listen).and_then(|probe| probe.local_addr());
    let address = address.map_err(|cause| Error::Listen(listen, cause))?;
    let daemon = Daemon::start(program, folder, address, options, &control_of(address, folder))?;
    Ok((Running::Core(daemon), address))
}
