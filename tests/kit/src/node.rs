//! One member's or operator's process and data folder.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use arktower_api::member::{Activity, ActivityKind};
use arktower_daemon::{Client, Overrides, Role};
use arktower_protocol::keychain::Keychain;
use bitcoin::{Address, Network, ScriptBuf};
use rustix::process::Signal;

use crate::process::{Process, tail};
use crate::wait_for;

/// The setting that keeps a node's port free while the node is down.
pub(crate) fn own_address() -> String {
    format!("gossip.listen=/ip4/{}/tcp/0", arktower_devnet::own_loopback())
}

/// A node. It dereferences to its API client.
pub struct Node {
    name: String,
    exe: PathBuf,
    folder: PathBuf,
    flags: Vec<String>,
    launcher: Vec<String>,
    process: Option<Process>,
    /// The latest process's id.
    pub(crate) pid: Arc<AtomicU32>,
    is_paused: bool,
    client: Client,
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Node {
    /// Makes the data folder and starts the process, without waiting for it.
    pub(crate) fn create<'a>(
        exe: &Path,
        root: &Path,
        (name, role): (&str, Role),
        settings: impl Iterator<Item = &'a String>,
    ) -> Result<Self> {
        let settings = Overrides::new().with(own_address()).with_all(settings);
        let folder = root.join(name.to_lowercase());
        arktower_daemon::init(&folder, role, Network::Regtest, None, &settings)?;
        Self::open(exe, root, name, &[])
    }

    /// Starts the process on a folder that exists, with `settings` as flags.
    pub(crate) fn open(exe: &Path, root: &Path, name: &str, settings: &[String]) -> Result<Self> {
        let mut node = Self {
            name: name.into(),
            exe: exe.into(),
            folder: root.join(name.to_lowercase()),
            flags: settings.iter().map(|setting| format!("--set={setting}")).collect(),
            launcher: Vec::new(),
            process: None,
            pid: Arc::default(),
            is_paused: false,
            client: Client::new("http://127.0.0.1:0", ""),
        };
        node.spawn()?;
        Ok(node)
    }

    fn spawn(&mut self) -> Result<()> {
        let args: Vec<_> =
            ["run"].into_iter().chain(self.flags.iter().map(String::as_str)).collect();
        let process =
            Process::spawn_under(&self.launcher, &self.exe, &self.folder, &args, &self.log())?;
        self.pid.store(process.id(), Ordering::Relaxed);
        self.process = Some(process);
        Ok(())
    }

    pub(crate) fn wait_until_up(&mut self) -> Result<()> {
        let process = self.process.as_mut().context("the node is not started")?;
        self.client = wait_for(&format!("{} to start", self.name), || {
            process.check_alive()?;
            Ok(Client::from_folder(&self.folder).ok().filter(|client| client.terms().is_ok()))
        })?;
        Ok(())
    }

    /// Starts it again after [`Node::stop`] or [`Node::kill`].
    pub fn start(&mut self) -> Result<()> {
        self.kill();
        self.spawn()?;
        self.wait_until_up()
    }

    /// Overrides a setting, as `section.key=value`, from the next start on.
    pub fn set(&mut self, setting: &str) {
        self.flags.push(format!("--set={setting}"));
    }

    /// Runs it under a command such as `env` or `nsenter`, from the next start on.
    pub fn launch_with(&mut self, launcher: &[&str]) {
        self.launcher = launcher.iter().map(|word| (*word).to_owned()).collect();
    }

    /// Shuts it down cleanly.
    pub fn stop(&mut self) -> Result<()> {
        self.process.take().map_or(Ok(()), Process::stop)
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        (self.process, self.is_paused) = (None, false);
        // A stale address could belong to another node by now.
        _ = std::fs::remove_file(self.folder.join("endpoint.json"));
    }

    /// Freezes it, or lets it go on.
    pub fn pause(&mut self, paused: bool) -> Result<()> {
        self.is_paused = paused;
        let process = self.process.as_ref().context("the node is not started")?;
        process.signal(if paused { Signal::STOP } else { Signal::CONT })
    }

    /// Whether it is started and not frozen.
    pub fn is_running(&self) -> bool {
        self.process.is_some() && !self.is_paused
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its data folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Its log file.
    pub fn log(&self) -> PathBuf {
        self.folder.with_extension("log")
    }

    /// Waits until its log holds `text`.
    pub fn logs(&self, text: &str) -> Result<()> {
        wait_for(&format!("{} to log {text:?}", self.name), || {
            Ok(std::fs::read_to_string(self.log())?.contains(text).then_some(()))
        })
    }

    pub(crate) fn log_tail(&self) -> String {
        format!("--- {}\n{}\n", self.name, tail(&self.log()))
    }

    /// Its keys.
    pub fn keychain(&self) -> Result<Keychain> {
        Ok(Keychain::from_mnemonic(
            &arktower_daemon::read_mnemonic(&self.folder)?,
            Network::Regtest,
        )?)
    }

    /// A fresh script of its on-chain wallet.
    pub fn wallet_script(&self) -> Result<ScriptBuf> {
        let address: Address<_> = self.onchain_address()?.parse()?;
        Ok(address.require_network(Network::Regtest)?.script_pubkey())
    }

    /// A member's activities of one kind, oldest first.
    pub fn activities(&self, kind: ActivityKind) -> Result<Vec<Activity>> {
        let mut found = self.history_after(0)?;
        found.retain(|activity| activity.kind == kind);
        Ok(found)
    }

    /// Its transactions with this role that are in a block.
    pub fn confirmed(&self, role: &str) -> Result<Vec<arktower_api::Transaction>> {
        let mut all = self.transactions()?;
        all.retain(|tx| tx.role == role && tx.height.is_some());
        Ok(all)
    }
}
