//! One tab of headless Chromium, driven over the DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arktower_kit::wait_for;
use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A name that the browser resolves to loopback. It resolves no other.
pub(super) const OTHER_NAME: &str = "other.test";
const NAMES: [&str; 4] = ["chromium", "chromium-browser", "google-chrome", "chrome"];
const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
    --no-first-run --disable-background-networking --disable-component-update --disable-sync \
    --disable-extensions --disable-dev-shm-usage --no-proxy-server --hide-scrollbars";
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Browser {
    child: Child,
    commands: Option<ChildStdin>,
    messages: Receiver<Value>,
    session: Option<Value>,
    last_id: u64,
    /// Uncaught exceptions, and what the page's policy has blocked.
    pub(super) faults: Vec<Value>,
    /// Every URL that the tab has asked for, without its fragment.
    pub(super) requests: Vec<String>,
    profile: TempDir,
}

fn program() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut places = std::env::split_paths(&path).flat_map(|dir| NAMES.map(|name| dir.join(name)));
    let named = std::env::var_os("CHROMIUM_EXE").map(PathBuf::from);
    named
        .or_else(|| places.find(|place| place.is_file()))
        .context("Chromium is not on PATH; install it, or name it in CHROMIUM_EXE")
}

impl Browser {
    pub(super) fn start() -> Result<Self> {
        let profile = tempfile::tempdir()?;
        // Chromium wants the pipe as descriptors 3 and 4, and ends when it closes.
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >&2"#]).arg(program()?);
        command.args(FLAGS.split(' ')).arg(format!("--user-data-dir={}", profile.path().display()));
        command.arg(format!(
            "--host-resolver-rules=MAP {OTHER_NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        ));
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command.stderr(std::fs::File::create(profile.path().join("log"))?);
        let mut child =
            command.arg("about:blank").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().unwrap());
        let (sender, messages) = channel();
        std::thread::spawn(move || {
            let mut frames = output.split(0).map_while(Result::ok);
            frames.try_for_each(|frame| sender.send(serde_json::from_slice(&frame).ok()?).ok())
        });
        let (commands, faults, requests) = (child.stdin.take(), Vec::new(), Vec::new());
        let mut this = Self {
            child,
            commands,
            messages,
            session: None,
            last_id: 0,
            faults,
            requests,
            profile,
        };
        let tab = this.call("Target.createTarget", json!({ "url": "about:blank" }))?;
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        this.session = Some(this.call("Target.attachToTarget", attach)?["sessionId"].take());
        for domain in ["Log", "Network", "Runtime"] {
            this.call(&format!("{domain}.enable"), json!({}))?;
        }
        this.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }))?;
        this.resize(1200, "light")?;
        Ok(this)
    }

    pub(super) fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.last_id += 1;
        let mut command = json!({ "id": self.last_id, "method": method, "params": params });
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        self.commands.as_mut().unwrap().write_all(format!("{command}\0").as_bytes())?;
        loop {
            let mut message = self.messages.recv_timeout(PATIENCE).with_context(|| {
                let log = std::fs::read_to_string(self.profile.path().join("log"));
                format!("Chromium did not answer {method}:\n{}", log.unwrap_or_default())
            })?;
            if message["id"] == self.last_id {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            let event = message["params"].take();
            if message["method"] == "Network.requestWillBeSent" {
                self.requests.extend(event["request"]["url"].as_str().map(str::to_owned));
            } else if message["method"] == "Runtime.exceptionThrown"
                || event["entry"]["source"] == "security"
            {
                self.faults.push(event);
            }
        }
    }

    /// Loads `url` afresh.
    pub(super) fn open(&mut self, url: &str) -> Result<()> {
        for url in ["about:blank", url] {
            let opened = self.call("Page.navigate", json!({ "url": url }))?;
            ensure!(opened["errorText"].is_null(), "{}", opened["errorText"]);
        }
        self.wait_until("document.URL != 'about:blank' && document.readyState == 'complete'")
    }

    pub(super) fn eval(&mut self, script: &str) -> Result<Value> {
        let params = json!({ "expression": script, "awaitPromise": true, "returnByValue": true });
        let mut answer = self.call("Runtime.evaluate", params)?;
        ensure!(answer["exceptionDetails"].is_null(), "{script}: {}", answer["exceptionDetails"]);
        Ok(answer["result"]["value"].take())
    }

    /// The script may fail at first, while a page loads.
    pub(super) fn wait_until(&mut self, script: &str) -> Result<()> {
        let script = format!("Boolean({script})");
        let found = wait_for(&script, || Ok(self.eval(&script).ok().filter(|is| is == true)));
        found.map(drop).with_context(|| format!("{:?}\n{:?}", self.text("body"), self.faults))
    }

    /// What an element shows, with plain spaces.
    pub(super) fn text(&mut self, selector: &str) -> Result<String> {
        Ok(serde_json::from_value(self.eval(&visible_text(selector))?)?)
    }

    pub(super) fn see(&mut self, selector: &str, text: &str) -> Result<()> {
        self.wait_until(&format!("{}.includes({text:?})", visible_text(selector)))
    }

    pub(super) fn click(&mut self, selector: &str) -> Result<()> {
        self.wait_until(&format!("document.querySelector({selector:?}).checkVisibility()"))?;
        self.eval(&format!("document.querySelector({selector:?}).click()")).map(drop)
    }

    pub(super) fn type_in(&mut self, selector: &str, text: &str) -> Result<()> {
        let input = format!("document.querySelector({selector:?})");
        self.wait_until(&format!("{input}.checkVisibility()"))?;
        self.eval(&format!("{input}.value = ''; {input}.focus()"))?;
        self.call("Input.insertText", json!({ "text": text })).map(drop)
    }

    pub(super) fn resize(&mut self, width: u32, scheme: &str) -> Result<()> {
        let size =
            json!({ "width": width, "height": 720, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size)?;
        let features = json!([
            { "name": "prefers-color-scheme", "value": scheme },
            { "name": "prefers-reduced-motion", "value": "reduce" },
        ]);
        self.call("Emulation.setEmulatedMedia", json!({ "features": features })).map(drop)
    }

    /// The whole page as a PNG.
    pub(super) fn screenshot(&mut self) -> Result<Vec<u8>> {
        let shot = self.call("Page.captureScreenshot", json!({ "captureBeyondViewport": true }))?;
        Ok(BASE64_STANDARD.decode(shot["data"].as_str().unwrap())?)
    }
}

fn visible_text(selector: &str) -> String {
    format!(
        "[...document.querySelectorAll({selector:?})].filter(e => e.checkVisibility())
            .map(e => e.innerText).join(' ').replace(/\\s+/g, ' ').trim()"
    )
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.commands = None;
        if wait_for("Chromium to end", || Ok(self.child.try_wait()?)).is_err() {
            _ = self.child.kill();
            _ = self.child.wait();
        }
    }
}
