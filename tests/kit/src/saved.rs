//! Data folders as a release left them, which every later release must open.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use arktower_daemon::Endpoint;

use crate::chain::Chain;
use crate::node::own_address;
use crate::{Net, Node};

/// What names one machine or one run, and is made again at a start.
const PASSING: [&str; 11] = [
    "LOG",
    "LOCK",
    "lock",
    "OPTIONS",
    "IDENTITY",
    "endpoint.json",
    "ports.json",
    "token",
    "limited-token",
    ".cookie",
    "kernel-scratch",
];
/// Settings that name one run. They are given again as flags.
const LOCAL_SETTINGS: [&str; 4] = ["url =", "cookie =", "operator =", "listen ="];

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let (entry, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        if PASSING.iter().any(|passing| name.to_string_lossy().starts_with(passing)) {
            continue;
        } else if entry.is_dir() {
            copy(&entry, &to.join(name))?;
        } else if name == "config.toml" {
            let text = fs::read_to_string(entry)?;
            let is_kept = |line: &&str| {
                !line.is_empty()
                    && !line.starts_with('#')
                    && !LOCAL_SETTINGS.iter().any(|key| line.starts_with(key))
            };
            fs::write(
                to.join(name),
                text.lines().filter(is_kept).collect::<Vec<_>>().join("\n") + "\n",
            )?;
        } else {
            fs::copy(entry, to.join(&name))?;
            // Git forgets the mode, and the guard refuses a key that others can read.
            fs::set_permissions(to.join(name), fs::Permissions::from_mode(0o600))?;
        }
    }
    Ok(())
}

impl Net {
    /// Stops the nodes, and copies their folders and the devnet's into `to`. The chain must be a
    /// [process](crate::ChainKind::Process).
    pub fn save(mut self, to: &Path) -> Result<()> {
        for node in self.members.iter_mut().chain([&mut self.operator]) {
            node.stop()?;
            copy(node.folder(), &to.join(node.name().to_lowercase()))?;
        }
        copy(&self.operator.folder().with_file_name("chain"), &to.join("chain"))
    }

    /// Starts the devnet, the operator and the named members from a copy of what was saved.
    ///
    /// Members listen at new ports, so they reach the operator but not each other.
    pub fn resume(exe: &Path, saved: &Path, members: &[&str]) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("arktower-").tempdir()?;
        let root = folder.path();
        copy(saved, root)?;
        let (backend, chain) = Chain::spawn(exe, root)?;
        let mut settings = vec![
            format!("chain.url={}", chain.url()),
            format!("chain.cookie={}", chain.cookie().display()),
        ];
        let open = |name, settings: &[String]| {
            Node::open(exe, root, name, &[settings, &[own_address()]].concat())
        };
        let mut operator = open("Operator", &settings)?;
        operator.wait_until_up()?;
        settings.push(format!("ark.operator={}", Endpoint::read(operator.folder())?.peer));
        let members = members.iter().map(|name| open(name, &settings));
        Self::assemble(members.collect::<Result<_>>()?, operator, (backend, chain), folder)
    }
}
