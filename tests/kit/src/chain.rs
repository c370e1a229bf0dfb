//! The regtest chain under a [`Net`](crate::Net).

use std::path::Path;

use anyhow::{Result, bail};
use arktower_devnet::{Control, Options, Regtest};

use crate::process::Process;
use crate::wait_for;

/// Where the devnet runs. With `BITCOIND_EXE` set, that daemon runs instead in either case.
#[derive(Clone, Copy, Debug)]
pub enum ChainKind {
    /// In a process of its own.
    Process,
    /// In this process, where it can be stopped and started.
    Embedded(Options),
}

pub(crate) enum Chain {
    Process { _process: Process },
    Regtest(Box<Regtest>),
}

impl Chain {
    pub(crate) fn start(kind: ChainKind, exe: &Path, root: &Path) -> Result<(Self, Control)> {
        let options = match kind {
            ChainKind::Embedded(options) => options,
            ChainKind::Process if std::env::var_os("BITCOIND_EXE").is_some() => Options::default(),
            ChainKind::Process => return Self::spawn(exe, root),
        };
        let regtest = Regtest::start_with(options)?;
        let control = regtest.control();
        Ok((Self::Regtest(Box::new(regtest)), control))
    }

    pub(crate) fn spawn(exe: &Path, root: &Path) -> Result<(Self, Control)> {
        let (folder, log) = (root.join("chain"), root.join("chain.log"));
        let args = ["devnet", "--listen", "127.0.0.1:0"];
        let mut process = Process::spawn(exe, &folder, &args, &log)?;
        let url = wait_for("the devnet", || {
            process.check_alive()?;
            let printed = std::fs::read_to_string(&log)?;
            let lines = printed.split_inclusive('\n').filter(|line| line.ends_with('\n'));
            let mut words = lines.flat_map(str::split_whitespace);
            Ok(words.find(|word| word.starts_with("http://")).map(str::to_owned))
        })?;
        let control = Control::new(&url, &folder.join("devnet/.cookie"));
        Ok((Self::Process { _process: process }, control))
    }

    pub(crate) fn regtest(&mut self) -> Result<&mut Regtest> {
        match self {
            Self::Regtest(regtest) => Ok(regtest),
            Self::Process { .. } => bail!("only an embedded chain can be stopped and started"),
        }
    }
}
