//! JSON-RPC over HTTP.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};
use ureq::Agent;
use ureq::http::Uri;

use super::{Call, Refusal, RpcError, Transport};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a Core that has hung gets to show that it is back.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// A block that has timed out gets this many times as long, or one vast block would blind the node
/// for good.
const BLOCK_PATIENCE: u32 = 20;
const PROBE: &str = r#"[{"jsonrpc":"2.0","id":0,"method":"getbestblockhash","params":[]}]"#;
const MAX_COOKIE_BYTES: u64 = 1024;
/// Far above a batch of outputs, or the hex of the largest transaction.
const MAX_ANSWER_BYTES: u64 = 32 << 20;
/// A block with its prevouts is about 12 MB of JSON. One that spends the most outputs, each with
/// the longest script (shown as hex, assembly and descriptor), stays below this.
const MAX_BLOCK_ANSWER_BYTES: u64 = 2 << 30;

/// How to log in to Core. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub enum Auth {
    /// The file that Core writes anew each time it starts.
    Cookie(PathBuf),
    /// `rpcuser` and `rpcpassword`, or an `rpcauth` entry.
    Password {
        /// The user's name.
        user: String,
        /// The user's password.
        password: String,
    },
}

/// Talks to Bitcoin Core over HTTP, and never through a proxy or a redirect.
pub struct HttpTransport {
    agent: Agent,
    url: Uri,
    auth: Auth,
    authorization: RefCell<Option<String>>,
    timeout: Duration,
    timed_out_at: Cell<Option<Instant>>,
    is_block_slow: Cell<bool>,
}

#[derive(Deserialize)]
struct Answer {
    id: usize,
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

impl HttpTransport {
    /// Checks the URL. Core need not be running yet.
    pub fn new(url: &str, auth: Auth) -> Result<Self, RpcError> {
        let url: Uri = url.parse().map_err(|_| RpcError::Url)?;
        let plain_host = url.authority().is_some_and(|host| !host.as_str().contains('@'));
        if url.scheme_str() != Some("http") || !plain_host {
            return Err(RpcError::Url);
        }
        Ok(Self {
            agent: agent(DEFAULT_TIMEOUT),
            url,
            auth,
            authorization: RefCell::default(),
            timeout: DEFAULT_TIMEOUT,
            timed_out_at: Cell::default(),
            is_block_slow: Cell::default(),
        })
    }

    /// Limits each step of a request (connect, send, wait, read) to `timeout` instead of 30 s.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { agent: agent(timeout), timeout, ..self }
    }

    fn authorization(&self) -> Result<String, RpcError> {
        if let Some(cached) = self.authorization.borrow().as_ref() {
            return Ok(cached.clone());
        }
        let credentials = match &self.auth {
            Auth::Cookie(path) => read_cookie(path)?,
            Auth::Password { user, password } => format!("{user}:{password}"),
        };
        let header = format!("Basic {}", STANDARD.encode(credentials));
        self.authorization.replace(Some(header.clone()));
        Ok(header)
    }

    fn post(&self, agent: &Agent, body: &str, limit: u64) -> Result<Vec<u8>, RpcError> {
        agent
            .post(&self.url)
            .header("Authorization", self.authorization()?)
            .content_type("application/json")
            .send(body)
            .and_then(|mut reply| reply.body_mut().with_config().limit(limit).read_to_vec())
            .map_err(|error| match error {
                ureq::Error::StatusCode(401) => RpcError::Unauthorized,
                ureq::Error::StatusCode(status) => RpcError::Http(status),
                ureq::Error::Timeout(_) => RpcError::TimedOut,
                ureq::Error::BodyExceedsLimit(_) => RpcError::TooLarge { limit },
                other => RpcError::Unreachable(other.to_string()),
            })
    }

    fn exchange(&self, body: &str, is_block: bool) -> Result<Vec<u8>, RpcError> {
        // Fail at once for a while, or a hung Core would take all of the engine thread's time.
        if let Some(since) = self.timed_out_at.get() {
            if since.elapsed() < self.timeout {
                return Err(RpcError::TimedOut);
            }
            let hasty = agent(self.timeout.min(PROBE_TIMEOUT));
            let is_hung = self.post(&hasty, PROBE, MAX_ANSWER_BYTES) == Err(RpcError::TimedOut);
            self.timed_out_at.set(is_hung.then(Instant::now));
            if is_hung {
                return Err(RpcError::TimedOut);
            }
        }
        let limit = if is_block { MAX_BLOCK_ANSWER_BYTES } else { MAX_ANSWER_BYTES };
        let patient =
            (is_block && self.is_block_slow.take()).then(|| agent(self.timeout * BLOCK_PATIENCE));
        let agent = patient.as_ref().unwrap_or(&self.agent);
        let mut outcome = self.post(agent, body, limit);
        // A restarted Core has dropped the kept connection and changed its cookie.
        if let Err(RpcError::Unauthorized | RpcError::Unreachable(_)) = outcome {
            self.authorization.take();
            outcome = self.post(agent, body, limit);
        }
        if outcome == Err(RpcError::TimedOut) {
            self.timed_out_at.set(Some(Instant::now()));
            self.is_block_slow.set(is_block || self.is_block_slow.get());
        }
        outcome
    }
}

impl Transport for HttpTransport {
    fn call(&self, batch: &[Call]) -> Result<Vec<Result<Value, Refusal>>, RpcError> {
        let Some(first) = batch.first() else {
            return Ok(Vec::new());
        };
        let requests = batch.iter().enumerate().map(|(id, call)| {
            json!({"jsonrpc": "2.0", "id": id, "method": call.method, "params": call.params})
        });
        let is_block = first.method == "getblock";
        let body = self.exchange(&requests.collect::<Value>().to_string(), is_block)?;

        let malformed = || RpcError::Malformed(first.method);
        let mut answers: Vec<Answer> = serde_json::from_slice(&body).map_err(|_| malformed())?;
        answers.sort_by_key(|answer| answer.id);
        if !answers.iter().map(|answer| answer.id).eq(0..batch.len()) {
            return Err(malformed());
        }
        Ok(answers.into_iter().map(|answer| answer.error.map_or(Ok(answer.result), Err)).collect())
    }
}

fn agent(timeout: Duration) -> Agent {
    // No overall limit: it would cover name resolution, for which `ureq` starts a thread a request.
    Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .timeout_connect(Some(timeout))
        .timeout_send_request(Some(timeout))
        .timeout_send_body(Some(timeout))
        .timeout_recv_response(Some(timeout))
        .timeout_recv_body(Some(timeout))
        .build()
        .new_agent()
}

fn read_cookie(path: &Path) -> Result<String, RpcError> {
    let mut cookie = String::new();
    File::open(path)
        .and_then(|file| file.take(MAX_COOKIE_BYTES).read_to_string(&mut cookie))
        .map_err(|error| RpcError::Cookie { path: path.to_owned(), cause: error.kind() })?;
    Ok(cookie.trim_end().to_owned())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;
    use std::thread;

    use super::*;

    /// Asks a server on loopback that gives `reply`, and then keeps the connection open.
    fn ask(reply: String, timeout: Duration) -> Result<Vec<Result<Value, Refusal>>, RpcError> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            let mut stream = BufReader::new(listener.accept()?.0);
            stream.read_line(&mut String::new())?;
            stream.get_mut().write_all(reply.as_bytes())?;
            std::io::copy(&mut stream, &mut std::io::sink())
        });
        let auth = Auth::Password { user: "user".into(), password: "password".into() };
        let call = Call { method: "getbestblockhash", params: json!([]) };
        HttpTransport::new(&url, auth).unwrap().with_timeout(timeout).call(&[call.clone(), call])
    }

    fn answered(body: &str) -> Result<Vec<Result<Value, Refusal>>, RpcError> {
        let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        ask(reply, DEFAULT_TIMEOUT)
    }

    #[test]
    fn answers_are_matched_to_calls_by_id() {
        let body = r#"[{"id":1,"error":{"code":-5,"message":"no"}},{"id":0,"result":7}]"#;
        let refusal = Refusal { code: -5, message: "no".into() };
        assert_eq!(answered(body), Ok(vec![Ok(json!(7)), Err(refusal)]));
    }

    #[test]
    fn a_core_that_has_hung_gets_only_a_short_probe() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server = thread::spawn(move || {
            let requests = listener.incoming().map(|it| std::io::read_to_string(it.unwrap()));
            requests.flatten().find(|request| request.contains("method")).unwrap()
        });
        let auth = Auth::Password { user: "user".into(), password: "password".into() };
        let http = HttpTransport::new(&url, auth).unwrap().with_timeout(Duration::from_millis(50));
        http.timed_out_at.set(Some(Instant::now()));
        while !server.is_finished() {
            let call = Call { method: "getblock", params: json!([]) };
            http.call(&[call]).unwrap_err();
            thread::sleep(Duration::from_millis(5));
        }
        assert!(server.join().unwrap().ends_with(PROBE));
    }

    #[test]
    fn a_block_that_always_outlasts_the_time_out_is_read_in_the_end() {
        const TIMEOUT: Duration = Duration::from_millis(50);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            // The first call is never answered, as a busy client could miss a mere delay.
            let _first = listener.accept();
            for mut stream in listener.incoming().flatten() {
                let mut request = Vec::new();
                _ = BufReader::new(&stream).read_until(b']', &mut request);
                if !String::from_utf8_lossy(&request).contains("getbestblockhash") {
                    thread::sleep(TIMEOUT * 3);
                }
                let head = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 21\r\n\r\n";
                _ = write!(stream, r#"{head}[{{"id":0,"result":7}}]"#);
                _ = std::io::copy(&mut stream, &mut std::io::sink());
            }
        });
        let auth = Auth::Password { user: "user".into(), password: "password".into() };
        let http = HttpTransport::new(&url, auth).unwrap().with_timeout(TIMEOUT);
        let mut answers = (0..200).map(|_| {
            thread::sleep(TIMEOUT);
            http.call(&[Call { method: "getblock", params: json!([]) }])
        });
        assert_eq!(answers.next(), Some(Err(RpcError::TimedOut)));
        assert_eq!(answers.find_map(Result::ok), Some(vec![Ok(json!(7))]));
    }

    #[test]
    fn a_server_that_is_not_core_is_named_as_such() {
        for body in ["<html>", "[]", r#"[{"id":0},{"id":0}]"#] {
            assert_eq!(answered(body), Err(RpcError::Malformed("getbestblockhash")), "{body}");
        }
        let endless = " ".repeat(MAX_ANSWER_BYTES as usize + 1);
        assert_eq!(answered(&endless), Err(RpcError::TooLarge { limit: MAX_ANSWER_BYTES }));
        assert_eq!(ask(String::new(), Duration::from_millis(50)), Err(RpcError::TimedOut));
    }
}
