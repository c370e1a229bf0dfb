//! A blocking, typed client of the API.

mod member;
mod operator;
mod stream;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arktower_api::{ErrorKind, Transaction};
use arktower_protocol::terms::Terms;
use arktower_protocol::wire;
use bitcoin::hex::FromHex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::http::{Request, Response, StatusCode, request};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Body};
use zeroize::Zeroizing;

pub use self::operator::OperatorClient;
pub use self::stream::EventStream;
use crate::http::bodies::{Done, EncodedTerms, OnchainAddress};
use crate::{Endpoint, Error, Health, Info, files, folder};

/// An engine that is proving or checking a dispute answers only afterwards.
const TIMEOUT: Duration = Duration::from_secs(300);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 1 << 30;

type Result<T, E = ClientError> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The node refused it.
    #[error(transparent)]
    Api(#[from] arktower_api::Error),
    /// No node runs on this data folder.
    #[error("no node is running on {}; start it with `arktower run`, or name its folder with --data", .0.display())]
    NotRunning(PathBuf),
    /// No answer came. An order may have taken effect: repeat it with its idempotency key.
    #[error("no answer from {url}: {cause}; check that the node is running")]
    Unreachable {
        /// The API's URL.
        url: String,
        /// The reason.
        cause: String,
    },
    /// The answer is not what the API defines.
    #[error("the answer is not an arktower node's ({0}); check the URL and the node's version")]
    Malformed(String),
    /// The data folder cannot be read.
    #[error(transparent)]
    Folder(Box<Error>),
}

impl ClientError {
    /// What the caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Api(error) => error.kind,
            Self::NotRunning(_) | Self::Unreachable { .. } => ErrorKind::Unavailable,
            Self::Malformed(_) => ErrorKind::Internal,
            Self::Folder(_) => ErrorKind::Invalid,
        }
    }
}

impl From<Error> for ClientError {
    fn from(error: Error) -> Self {
        Self::Folder(Box::new(error))
    }
}

/// An HTTP client that follows no redirect and uses no proxy, so that secrets go nowhere else.
pub(crate) fn agent(body_timeout: Option<Duration>, roots: RootCerts) -> Agent {
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but libp2p builds it anyway")]
    let ring = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(ring).root_certs(roots);
    let timeout = body_timeout.or(Some(TIMEOUT));
    let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    let config = config
        .tls_config(tls.build())
        .timeout_connect(Some(CONNECT_TIMEOUT))
        .timeout_send_body(timeout);
    config.timeout_recv_response(timeout).timeout_recv_body(body_timeout).build().new_agent()
}

/// A client of one node. The member's calls are its own methods, and the operator's are under
/// [`Client::operator`].
#[derive(Clone)]
pub struct Client {
    agent: Agent,
    url: String,
    token: Zeroizing<String>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("url", &self.url).finish_non_exhaustive()
    }
}

impl Client {
    /// A client of the node at `url`, such as `http://127.0.0.1:9738`.
    pub fn new(url: &str, token: &str) -> Self {
        let url = url.trim().trim_end_matches('/').to_owned();
        Self {
            agent: agent(Some(TIMEOUT), RootCerts::WebPki),
            url,
            token: Zeroizing::new(token.trim().to_owned()),
        }
    }

    /// A client of the node that runs on `folder`.
    pub fn from_folder(folder: &Path) -> Result<Self> {
        let endpoint = Endpoint::read(folder)?;
        let remedy = "restart the node, which then makes a new token";
        let missing = Error::Damaged { path: folder.join(files::TOKEN), remedy };
        Ok(Self::new(&endpoint.api, &folder::read_token(folder, files::TOKEN)?.ok_or(missing)?))
    }

    /// The API's URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// What the node is.
    pub fn info(&self) -> Result<Info> {
        self.get("info")
    }

    /// Whether the node needs a person.
    pub fn health(&self) -> Result<Health> {
        let response = self.send(&self.agent, self.request("GET", "health"), &[])?;
        let is_report = response.status() == StatusCode::SERVICE_UNAVAILABLE;
        parse(&self.text(if is_report { response } else { self.success(response)? })?)
    }

    /// The metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String> {
        self.get_text("metrics")
    }

    /// The OpenAPI document.
    pub fn openapi(&self) -> Result<Value> {
        self.get("openapi.json")
    }

    /// The operator's terms.
    pub fn terms(&self) -> Result<Terms> {
        let bytes = Vec::from_hex(&self.get::<EncodedTerms>("terms")?.hex).map_err(malformed)?;
        wire::decode(&bytes, bytes.len()).map_err(malformed)
    }

    /// A fresh address of the on-chain wallet.
    pub fn onchain_address(&self) -> Result<String> {
        Ok(self.post::<OnchainAddress>("onchain-address", &Done {}, None)?.address)
    }

    /// The transactions that the node broadcasts.
    pub fn transactions(&self) -> Result<Vec<Transaction>> {
        self.get("transactions")
    }

    /// Carries on after a deep reorg.
    pub fn clear_alarm(&self) -> Result<()> {
        self.tell("alarm/clear", &Done {})
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        parse(&self.get_text(path)?)
    }

    fn get_text(&self, path: &str) -> Result<String> {
        self.exchange(self.request("GET", path), &[])
    }

    fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
        key: Option<&str>,
    ) -> Result<T> {
        let mut request = self.request("POST", path).header("Content-Type", "application/json");
        if let Some(key) = key {
            request = request.header("Idempotency-Key", key);
        }
        parse(&self.exchange(request, json!(body).to_string().as_bytes())?)
    }

    fn tell(&self, path: &str, body: &impl Serialize) -> Result<()> {
        self.post(path, body, None).map(|Done {}| ())
    }

    fn request(&self, method: &str, path: &str) -> request::Builder {
        let request = Request::builder().method(method).uri(format!("{}/v1/{path}", self.url));
        request.header("Authorization", format!("Bearer {}", *self.token))
    }

    fn exchange(&self, request: request::Builder, body: &[u8]) -> Result<String> {
        self.text(self.success(self.send(&self.agent, request, body)?)?)
    }

    fn send(
        &self,
        agent: &Agent,
        request: request::Builder,
        body: &[u8],
    ) -> Result<Response<Body>> {
        let sent = match body {
            [] => request.body(()).map(|request| agent.run(request)),
            _ => request.body(body).map(|request| agent.run(request)),
        };
        let message = "the URL must look like http://127.0.0.1:9738, and the token and the idempotency key must each be one line";
        let sent = sent.map_err(|_| arktower_api::Error::new(ErrorKind::Invalid, message))?;
        sent.map_err(|cause| self.unreachable(cause))
    }

    fn success(&self, response: Response<Body>) -> Result<Response<Body>> {
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let error = serde_json::from_str(&self.text(response)?);
        Err(error.map_or_else(|_| malformed(status), ClientError::Api))
    }

    fn text(&self, response: Response<Body>) -> Result<String> {
        let body = response.into_body().into_with_config().limit(MAX_ANSWER_BYTES);
        body.read_to_string().map_err(|cause| self.unreachable(cause))
    }

    fn unreachable(&self, cause: impl ToString) -> ClientError {
        ClientError::Unreachable { url: self.url.clone(), cause: cause.to_string() }
    }
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(malformed)
}

fn malformed(cause: impl ToString) -> ClientError {
    ClientError::Malformed(cause.to_string())
}

/// An id as one segment of a path, whatever was typed.
fn segment(id: &str) -> String {
    utf8_percent_encode(id, NON_ALPHANUMERIC).to_string()
}
