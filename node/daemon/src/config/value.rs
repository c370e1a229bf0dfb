//! Reading one value, from TOML or from text, into its clean form.

use std::net::SocketAddr;
use std::path::Path;

use arktower_gossip::{Peer, peer_key, peer_name};
use arktower_protocol::manifest::{MAX_ADDRESS_BYTES, MAX_ADDRESSES};
use axum::http::Uri;
use axum::http::uri::Authority;
use serde_json::Value;
use toml::Value as Toml;
use tracing_subscriber::filter::Targets;

use super::Problem;
use crate::{AmountError, parse_amount, ports, webhook};

const MIN_SECRET_BYTES: usize = 16;

/// The form of a key's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Switch,
    Number,
    FeeRate,
    Amount,
    Text,
    Password,
    Secret,
    Path,
    Url,
    WebUrl,
    Socket,
    Peer,
    LogFormat,
    LogLevel,
    Listen,
    Announce,
    Hosts,
    Events,
}

impl Kind {
    pub(super) fn is_list(self) -> bool {
        matches!(self, Self::Listen | Self::Announce | Self::Hosts | Self::Events)
    }

    /// A relative path starts at `base`.
    pub(super) fn read(self, value: &Toml, base: &Path) -> Result<Value, Problem> {
        let one = |value: &Toml| match (value, self) {
            (Toml::String(text), _) => self.parse(text, base),
            (Toml::Integer(_), Self::Number | Self::FeeRate | Self::Amount)
            | (Toml::Boolean(_), Self::Switch) => self.parse(&value.to_string(), base),
            (Toml::Float(_), Self::Amount) => Err(AmountError::NoUnit.into()),
            _ => Err(self.expected()),
        };
        let items: Result<Vec<_>, _> = match value {
            _ if !self.is_list() => return one(value),
            Toml::Array(items) => items.iter().map(one).collect(),
            Toml::String(text) => {
                let items = text.split(',').map(|item| item.trim_matches(['[', ']', '"', ' ']));
                items.filter(|item| !item.is_empty()).map(|item| self.parse(item, base)).collect()
            }
            _ => return Err(self.expected()),
        };
        match items? {
            items if self == Self::Announce && items.len() > MAX_ADDRESSES => Err(self.expected()),
            items => Ok(items.into()),
        }
    }

    fn parse(self, raw: &str, base: &Path) -> Result<Value, Problem> {
        let text = raw.trim();
        let lower = text.to_lowercase();
        let number = || text.replace('_', "").parse::<u32>().ok();
        let clean = match self {
            Self::Switch => lower.parse::<bool>().ok().map(Value::from),
            Self::Number => number().map(Value::from),
            Self::FeeRate => number().filter(|rate| *rate > 0).map(Value::from),
            Self::Amount => Some(parse_amount(text)?.to_sat().into()),
            Self::Text => Some(text.into()),
            Self::Password => Some(raw.into()),
            Self::Secret => (raw.len() >= MIN_SECRET_BYTES).then(|| raw.into()),
            Self::Path => {
                let home = text.strip_prefix("~/").zip(std::env::home_dir());
                let path = home.map_or_else(|| base.join(text), |(rest, home)| home.join(rest));
                std::path::absolute(path).ok().and_then(|path| Some(path.to_str()?.into()))
            }
            Self::Url if lower.starts_with("https:") => return Err(Problem::Tls),
            Self::Url => is_url(text, &["http"]).then(|| text.into()),
            Self::WebUrl => is_url(text, &["http", "https"]).then(|| text.into()),
            Self::Socket => {
                let socket = lower.replace("localhost", "127.0.0.1").parse::<SocketAddr>();
                socket.ok().map(|socket| socket.to_string().into())
            }
            Self::Peer => (!text.parse::<Peer>()?.addresses.is_empty()).then(|| text.into()),
            Self::LogFormat => matches!(&*lower, "text" | "json").then(|| lower.into()),
            Self::LogLevel => is_log_filter(&lower).then(|| lower.into()),
            Self::Listen => ports::socket(&lower).map(|_| lower.into()),
            Self::Announce => is_reachable(&lower).then(|| lower.into()),
            Self::Hosts => {
                let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
                (!lower.is_empty() && lower.bytes().all(is_name)).then(|| lower.into())
            }
            Self::Events => {
                let is_known = webhook::KINDS.iter().any(|kind| webhook::matches(&lower, kind));
                is_known.then(|| lower.into())
            }
        };
        clean.ok_or(self.expected())
    }

    fn expected(self) -> Problem {
        Problem::Expected(match self {
            Self::Switch => "true or false",
            Self::Number => "a whole number from 0 to 4294967295, without a unit or a comma",
            Self::FeeRate => "a whole number of sat/vB, at least 1",
            Self::Amount => "an amount, like 21000 or \"0.00021 BTC\"",
            Self::Text | Self::Password => "text in quotes",
            Self::Secret => "text of at least 16 characters",
            Self::Path => "a path in quotes",
            Self::WebUrl => "an http:// or https:// URL, with no user or password in it",
            Self::Url => "a URL like http://127.0.0.1:8332, with no user or password in it",
            Self::Socket => "an IP address and a port, like 127.0.0.1:9738",
            Self::Peer => "an address like /ip4/192.0.2.1/tcp/9737/p2p/12D3Koo…",
            Self::LogFormat => "text or json",
            Self::LogLevel => {
                "error, warn, info, debug or trace, or like info,arktower_gossip=debug"
            }
            Self::Listen => "a list of addresses like /ip4/0.0.0.0/tcp/9737",
            Self::Announce => {
                "up to 8 addresses that others can dial, like /dns/example.org/tcp/9737"
            }
            Self::Hosts => "a list of host names, without scheme or port",
            Self::Events => {
                "a list of the event kinds in docs/api.md, like payment.accepted or dispute.*"
            }
        })
    }
}

fn is_url(text: &str, schemes: &[&str]) -> bool {
    let Ok(url) = text.parse::<Uri>() else { return false };
    let is_bare = |host: &Authority| !host.host().is_empty() && !host.as_str().contains('@');
    schemes.contains(&url.scheme_str().unwrap_or_default()) && url.authority().is_some_and(is_bare)
}

/// A filter takes any bare word as a module, so a misspelt level would silence the whole log.
fn is_log_filter(text: &str) -> bool {
    let is_level = |word| matches!(word, "off" | "error" | "warn" | "info" | "debug" | "trace");
    text.split(',').all(|part| part.contains('=') || is_level(part))
        && text.parse::<Targets>().is_ok()
}

fn is_reachable(address: &str) -> bool {
    address.len() <= MAX_ADDRESS_BYTES
        && !address.ends_with("/tcp/0")
        && !ports::socket(address).is_some_and(|socket| socket.ip().is_unspecified())
        && format!("{address}/p2p/{}", peer_name(peer_key(&[0; 32])))
            .parse::<Peer>()
            .is_ok_and(|peer| !peer.addresses.is_empty())
}
