//! Signed delivery of a member's events: in order, and at least once.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arktower_api::member::Event;
use arktower_member::{Member, Now};
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, parse_pem};
use zeroize::Zeroizing;

use crate::engine::Handle;
use crate::{Config, Error, client, files};

const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const PAGE: usize = 100;

/// A filter that matches none of these is a typing mistake, which would lose events in silence.
pub(crate) const KINDS: &[&str] = &[
    "payment.received",
    "payment.accepted",
    "payment.pending",
    "payment.rejected",
    "payment.settled",
    "payment.lost",
    "payment.resumed",
    "activity.done",
    "activity.failed",
    "activity.lost",
    "activity.resumed",
    "vtxo.lost",
    "vtxo.recovered",
    "activity.pending",
    "exit.started",
    "contract.funded",
    "contract.spent",
    "instance.joined",
    "double_sign.detected",
    "dispute.started",
    "dispute.claim",
    "dispute.assert",
    "dispute.disprove",
    "dispute.slash",
    "dispute.release",
    "dispute.take_back",
    "deadline.near",
    "chain.alarm",
    "fee_reserve.short",
];

pub(crate) fn matches(pattern: &str, kind: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == kind, |prefix| kind.starts_with(prefix))
}

/// The `v1` of a delivery's `Arktower-Signature: t=TIMESTAMP,v1=HEX` header: HMAC-SHA256 over the
/// time stamp, a full stop and the body. Compare it in constant time.
pub fn webhook_signature(secret: &str, timestamp: u64, body: &[u8]) -> String {
    let mut engine = HmacEngine::<sha256::Hash>::new(secret.as_bytes());
    engine.input(format!("{timestamp}.").as_bytes());
    engine.input(body);
    Hmac::from_engine(engine).to_string()
}

#[derive(Default, Serialize, Deserialize)]
struct Cursor {
    /// Every event up to this id was delivered or filtered out.
    delivered: u64,
}

/// How the deliveries stand, for the metrics.
#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) delivered: AtomicU64,
    pub(crate) failures: AtomicU64,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the receiver answered {0}, and only 2xx counts")]
    Status(u16),
    #[error("the receiver cannot be reached: {0}")]
    Io(std::io::Error),
    /// The client's own message may quote the URL.
    #[error("the receiver gave no HTTP answer in time")]
    Silent,
}

pub(crate) struct Webhook {
    agent: Agent,
    url: String,
    secret: Zeroizing<String>,
    patterns: Vec<String>,
    cursor: PathBuf,
    progress: Arc<Progress>,
}

impl Webhook {
    pub(crate) fn open(config: &Config) -> Result<Option<Self>, Error> {
        let Some((url, secret)) = config.text("webhook.url").zip(config.text("webhook.secret"))
        else {
            return Ok(None);
        };
        let cursor = config.folder().join(files::CURSOR);
        let Cursor { delivered } = files::load(&cursor, "delete it to deliver every event again")?;
        Ok(Some(Self {
            agent: client::agent(Some(TIMEOUT), roots(config)?),
            url: url.to_owned(),
            secret: Zeroizing::new(secret.to_owned()),
            patterns: config.list("webhook.events"),
            progress: Arc::new(Progress { delivered: delivered.into(), ..Progress::default() }),
            cursor,
        }))
    }

    pub(crate) fn progress(&self) -> Arc<Progress> {
        self.progress.clone()
    }

    /// Delivers until the engine stops.
    pub(crate) async fn run(self, mut member: Handle<Member>) {
        let this = Arc::new(self);
        let delivered = &this.progress.delivered;
        if let Ok(latest) = member.call(|member| Ok(member.last_event())).await
            && delivered.load(Relaxed) > latest
        {
            tracing::warn!(
                "the webhook is ahead of the events, as after a restore; ids will repeat"
            );
            this.advance(latest).await;
        }
        while member.wait_for_event(delivered.load(Relaxed)).await {
            let after = delivered.load(Relaxed);
            let events = member.call(move |member| member.events(after, PAGE)).await;
            let events = events.unwrap_or_default();
            if events.is_empty() {
                sleep(FIRST_PAUSE).await;
            }
            for event in events {
                let id = event.id;
                if this.patterns.iter().any(|pattern| matches(pattern, &event.kind)) {
                    this.deliver(event).await;
                    this.advance(id).await;
                }
                delivered.store(id, Relaxed);
            }
        }
    }

    async fn deliver(self: &Arc<Self>, event: Event) {
        let mut pause = FIRST_PAUSE;
        loop {
            let (this, copy) = (self.clone(), event.clone());
            let sent = spawn_blocking(move || this.post(&copy)).await;
            let Err(cause) = sent.unwrap_or(Err(Failure::Silent)) else { return };
            self.progress.failures.fetch_add(1, Relaxed);
            tracing::warn!(event = event.id, %cause, retry_in = ?pause, "a webhook failed");
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    fn post(&self, event: &Event) -> Result<(), Failure> {
        let (body, now) = (serde_json::json!(event).to_string(), Now::system().unix);
        let signature = webhook_signature(&self.secret, now, body.as_bytes());
        let request = self.agent.post(&self.url).content_type("application/json");
        match request.header("Arktower-Signature", format!("t={now},v1={signature}")).send(&body) {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(Failure::Status(response.status().as_u16())),
            Err(ureq::Error::Io(error)) => Err(Failure::Io(error)),
            Err(ureq::Error::Rustls(error)) => Err(Failure::Io(std::io::Error::other(error))),
            Err(_) => Err(Failure::Silent),
        }
    }

    /// A cursor that is not saved costs only repeats, which receivers must bear anyway.
    async fn advance(&self, delivered: u64) {
        let path = self.cursor.clone();
        if let Ok(Err(error)) =
            spawn_blocking(move || files::save(&path, &Cursor { delivered })).await
        {
            tracing::error!(%error, "the webhook's place is not saved");
        }
        self.progress.delivered.store(delivered, Relaxed);
    }
}

/// The authorities that may vouch for an `https` receiver.
fn roots(config: &Config) -> Result<RootCerts, Error> {
    let Some(path) = config.text("webhook.ca_file").map(Path::new) else {
        return Ok(RootCerts::WebPki);
    };
    let pem = std::fs::read(path).map_err(Error::file(path))?;
    let certificate = |item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    };
    let certificates: Vec<_> = parse_pem(&pem).filter_map(certificate).collect();
    if certificates.is_empty() {
        let remedy = "webhook.ca_file must hold certificates in PEM form";
        return Err(Error::Damaged { path: path.to_owned(), remedy });
    }
    Ok(RootCerts::new_with_certs(&certificates))
}
