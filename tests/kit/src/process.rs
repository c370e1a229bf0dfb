//! A child process that cannot outlive its owner.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};

pub(crate) struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Runs `arktower --data FOLDER ARGS`, appending its output to `log`.
    pub(crate) fn spawn(exe: &Path, folder: &Path, args: &[&str], log: &Path) -> Result<Self> {
        Self::spawn_under(&[], exe, folder, args, log)
    }

    /// Likewise, through a `launcher` that replaces itself with the program.
    pub(crate) fn spawn_under(
        launcher: &[String],
        exe: &Path,
        folder: &Path,
        args: &[&str],
        log: &Path,
    ) -> Result<Self> {
        let output = File::options().create(true).append(true).open(log)?;
        let mut words = launcher.iter().map(OsStr::new).chain([exe.as_os_str()]);
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words);
        // The pipe closes however the owner dies, and the child then stops by itself.
        command.arg("--data").arg(folder).args(args).arg("--until-stdin-closes");
        command.stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output);
        // The user's own settings must not point a child at a real node.
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("ARKTOWER_") && name != "ARKTOWER_LOG_LEVEL" {
                command.env_remove(name);
            }
        }
        let child = command.spawn().with_context(|| format!("cannot run {}", exe.display()))?;
        Ok(Self { child, log: log.to_owned() })
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn check_alive(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("a process ended with {status}:\n{}", tail(&self.log)),
            None => Ok(()),
        }
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Asks it to stop, and waits until it has done so cleanly.
    pub(crate) fn stop(mut self) -> Result<()> {
        self.signal(Signal::TERM)?;
        let status = crate::wait_for("a process to stop", || Ok(self.child.try_wait()?))?;
        if !status.success() {
            bail!("a process stopped with {status}:\n{}", tail(&self.log));
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// The last lines of a log.
pub(crate) fn tail(log: &Path) -> String {
    let text = std::fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(25)..].join("\n")
}
