//! Calls over HTTP, to a regtest chain and no other.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use ureq::Agent;

use crate::error::{Error, Result};

/// Long enough to mine thousands of blocks on a loaded machine.
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(300));
const MAX_ANSWER_BYTES: u64 = 256 << 20;

pub(super) struct Client {
    pub(super) url: String,
    pub(super) cookie: PathBuf,
    agent: Agent,
    is_regtest: AtomicBool,
}

pub(crate) fn authorization(cookie: &str) -> String {
    format!("Basic {}", STANDARD.encode(cookie.trim_end()))
}

impl Client {
    pub(super) fn new(url: &str, cookie: &Path) -> Self {
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(TIMEOUT)
            .timeout_recv_response(TIMEOUT)
            .timeout_recv_body(TIMEOUT)
            .build();
        let (url, cookie) = (url.to_owned(), cookie.to_owned());
        Self { url, cookie, agent: config.new_agent(), is_regtest: AtomicBool::new(false) }
    }

    pub(super) fn call(&self, method: &str, params: Value) -> Result<Value> {
        if !self.is_regtest.load(Ordering::Relaxed) {
            match self.post("getblockchaininfo", json!([]))?["chain"].as_str() {
                Some("regtest") => self.is_regtest.store(true, Ordering::Relaxed),
                other => return Err(Error::NotRegtest(other.unwrap_or("unknown").to_owned())),
            }
        }
        self.post(method, params)
    }

    fn post(&self, method: &str, params: Value) -> Result<Value> {
        // Read each time, as a restart changes it.
        let cookie = fs::read_to_string(&self.cookie).map_err(Error::file(&self.cookie))?;
        let mut request = json!({"jsonrpc": "2.0", "id": 0, "method": method});
        request["params"] = params;
        let mut response = (self.agent.post(&self.url))
            .header("Authorization", authorization(&cookie))
            .content_type("application/json")
            .send(request.to_string())?;
        let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec()?;
        let malformed = |_| Error::Malformed(method.to_owned());
        let mut reply: serde_json::Map<_, _> = serde_json::from_slice(&body).map_err(malformed)?;
        match reply.remove("error").filter(|error| !error.is_null()) {
            Some(error) => Err(Error::Rpc(serde_json::from_value(error).map_err(malformed)?)),
            None => Ok(reply.remove("result").unwrap_or_default()),
        }
    }
}
