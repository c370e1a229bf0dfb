//! A node's settings: defaults, then the file, then the environment, then flags.

mod error;
mod keys;
mod overrides;
mod render;
mod value;

use std::collections::BTreeMap;
use std::fmt;
use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use arktower_chain::{Auth, HttpTransport};
use arktower_gossip::Peer;
use arktower_protocol::units::Height;
use bitcoin::{FeeRate, Network};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use toml::{Table, Value as Toml};
use tracing::subscriber::set_global_default;
use tracing_subscriber::EnvFilter;

pub use self::error::{ConfigError, Problem, Source};
use self::keys::{Key, SECTIONS};
pub use self::overrides::Overrides;
use crate::{Error, files, parse_amount};

const VERSION: i64 = 1;

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// A user of an Ark.
    Member,
    /// The operator of an Ark.
    Operator,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Member { "member" } else { "operator" })
    }
}

/// Reads `regtest`, `signet` or `mainnet`.
pub fn parse_network(text: &str) -> Result<Network, ConfigError> {
    match &*text.trim().to_lowercase() {
        "regtest" => Ok(Network::Regtest),
        "signet" => Ok(Network::Signet),
        "mainnet" | "main" | "bitcoin" => Ok(Network::Bitcoin),
        _ => Err(ConfigError::Network),
    }
}

pub(crate) fn network_name(network: Network) -> String {
    if network == Network::Bitcoin { "mainnet".to_owned() } else { network.to_string() }
}

/// The checked settings of one node.
#[derive(Clone)]
pub struct Config {
    folder: PathBuf,
    role: Role,
    network: Network,
    keys: Vec<Key>,
    /// Clean values, each of its key's kind.
    given: BTreeMap<String, Value>,
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_toml())
    }
}

impl Config {
    /// Reads the config file in `folder`.
    pub fn load(folder: &Path, overrides: &Overrides) -> Result<Self, Error> {
        let text = files::read(&folder.join(files::CONFIG))?;
        let text = text.ok_or_else(|| Error::NotInitialized(folder.to_owned()))?;
        let mut file: Table = text.parse().map_err(|error| syntax(&text, &error))?;
        if file.remove("version") != Some(Toml::Integer(VERSION)) {
            return Err(ConfigError::Version.into());
        }
        let mut word = |key| Some(file.remove(key)?.as_str()?.trim().to_lowercase());
        let role = match word("role").as_deref() {
            Some("member") => Role::Member,
            Some("operator") => Role::Operator,
            _ => return Err(ConfigError::Role.into()),
        };
        let network = parse_network(&word("network").unwrap_or_default())?;
        Ok(Self::assemble(folder, role, network, &file, overrides)?)
    }

    pub(crate) fn new(
        folder: &Path,
        role: Role,
        network: Network,
        overrides: &Overrides,
    ) -> Result<Self, ConfigError> {
        parse_network(&network_name(network))?;
        Self::assemble(folder, role, network, &Table::new(), overrides)
    }

    fn assemble(
        folder: &Path,
        role: Role,
        network: Network,
        file: &Table,
        overrides: &Overrides,
    ) -> Result<Self, ConfigError> {
        let (keys, given) = (keys::all(role, network), BTreeMap::new());
        let mut config = Self { folder: folder.to_owned(), role, network, keys, given };
        for (section, entry) in file {
            let Toml::Table(table) = entry else {
                return Err(config.unknown(section, &Source::File));
            };
            for (field, value) in table {
                config.set(&format!("{section}.{field}"), value, &Source::File)?;
            }
        }
        for (place, setting) in &overrides.0 {
            let (key, value) = setting.split_once('=').ok_or(ConfigError::Override)?;
            if matches!(key.trim(), "version" | "role" | "network") {
                return Err(ConfigError::Fixed(key.trim().to_owned()));
            }
            match config.set(key.trim(), &value.into(), place) {
                // One environment may serve nodes of both roles.
                Err(ConfigError::OtherRole { place: Source::Variable(_), .. }) => {}
                done => done?,
            }
        }
        config.check()?;
        Ok(config)
    }

    fn set(&mut self, name: &str, value: &Toml, place: &Source) -> Result<(), ConfigError> {
        let key = self.keys.iter().find(|key| key.name == name);
        let kind = key.ok_or_else(|| self.unknown(name, place))?.kind;
        if value.as_str().is_some_and(|text| text.trim().is_empty()) {
            self.given.remove(name);
            return Ok(());
        }
        let wrong =
            |problem| ConfigError::Value { key: name.into(), place: place.clone(), problem };
        let base = if *place == Source::File { &self.folder } else { Path::new("") };
        self.given.insert(name.to_owned(), kind.read(value, base).map_err(wrong)?);
        let fits = match self.role {
            Role::Member => self.policy::<arktower_member::Policy>().is_some(),
            Role::Operator => self.policy::<arktower_operator::Policy>().is_some(),
        };
        let is_height = self.birthday().is_none_or(|height| height <= Height::MAX);
        if fits && is_height { Ok(()) } else { Err(wrong(Problem::Range)) }
    }

    fn unknown(&self, name: &str, place: &Source) -> ConfigError {
        let (key, place) = (name.chars().take(64).collect(), place.clone());
        match name.split_once('.') {
            Some((section, _))
                if SECTIONS.contains(&section) && !keys::applies(section, self.role) =>
            {
                ConfigError::OtherRole { key, place, role: self.role }
            }
            _ => ConfigError::Unknown { key, place, suggestion: keys::suggest(&self.keys, name) },
        }
    }

    /// The rules that span several keys.
    fn check(&self) -> Result<(), ConfigError> {
        let has = |key| self.text(key).is_some();
        let is_exposed = !self.api_listen().ip().is_loopback() && !self.is_on("api.allow_remote");
        let (key, because) = if has("chain.user") && !has("chain.password") {
            ("chain.password", "chain.user is set, and needs it")
        } else if has("chain.password") && !has("chain.user") {
            ("chain.user", "chain.password is set, and needs it")
        } else if has("webhook.url") && !has("webhook.secret") {
            ("webhook.secret", "without a signature, anyone could tell your shop that it was paid")
        } else if is_exposed {
            (
                "api.allow_remote",
                "api.listen is not on loopback, so the token, which can spend, would cross the network in the clear",
            )
        } else if self.role == Role::Operator && self.list("gossip.listen").is_empty() {
            ("gossip.listen", "users must be able to reach an operator")
        } else {
            return Ok(());
        };
        Err(ConfigError::Missing { key, because })
    }

    /// What the node is.
    pub fn role(&self) -> Role {
        self.role
    }

    /// The chain that it lives on.
    pub fn network(&self) -> Network {
        self.network
    }

    /// Its data folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Its way to Bitcoin Core.
    pub fn chain(&self) -> Result<arktower_chain::Config, Error> {
        let auth = match self.text("chain.user").zip(self.text("chain.password")) {
            Some((user, password)) => {
                Auth::Password { user: user.into(), password: password.into() }
            }
            None => Auth::Cookie(self.text("chain.cookie").unwrap_or_default().into()),
        };
        let because = "it must look like http://127.0.0.1:8332";
        let transport = HttpTransport::new(self.text("chain.url").unwrap_or_default(), auth)
            .map_err(|_| ConfigError::Missing { key: "chain.url", because })?;
        let mut chain = arktower_chain::Config::new(transport);
        let cap = self.value("chain.max_fee_rate").as_u64().and_then(FeeRate::from_sat_per_vb);
        chain.max_fee_rate = cap.unwrap_or(chain.max_fee_rate);
        chain.birthday = self.birthday();
        Ok(chain)
    }

    /// Sends this process's log to standard error, unless it goes somewhere already.
    pub fn init_logging(&self) {
        let filter = EnvFilter::new(self.text("log.level").unwrap_or_default());
        let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        // Records of the `log` crate stay out: the HTTP client traces its headers there.
        _ = if self.text("log.format") == Some("json") {
            set_global_default(log.json().flatten_event(true).finish())
        } else {
            set_global_default(log.with_ansi(std::io::stderr().is_terminal()).finish())
        };
    }

    pub(crate) fn operator(&self) -> Result<Peer, ConfigError> {
        let because =
            "a member needs its operator's address, like /ip4/192.0.2.1/tcp/9737/p2p/12D3Koo…";
        let peer = self.text("ark.operator").and_then(|text| text.parse().ok());
        peer.ok_or(ConfigError::Missing { key: "ark.operator", because })
    }

    pub(crate) fn birthday(&self) -> Option<Height> {
        Some(Height::new(self.value("chain.birthday").as_u64()?.try_into().ok()?))
    }

    pub(crate) fn api_listen(&self) -> SocketAddr {
        let socket = self.text("api.listen").and_then(|text| text.parse().ok());
        socket.unwrap_or((Ipv4Addr::LOCALHOST, 0).into())
    }

    /// The section named after the role, as the engine's own type.
    pub(crate) fn policy<P: DeserializeOwned>(&self) -> Option<P> {
        let role = self.role.to_string();
        let keys = self.keys.iter().filter(|key| key.parts().0 == role);
        let fields = keys.map(|key| (key.parts().1, self.value(&key.name).clone()));
        serde_json::from_value(fields.collect()).ok()
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.value(name).as_str()
    }

    pub(crate) fn is_on(&self, name: &str) -> bool {
        self.value(name) == true
    }

    pub(crate) fn list(&self, name: &str) -> Vec<String> {
        let items = self.value(name).as_array().into_iter().flatten();
        items.filter_map(Value::as_str).map(str::to_owned).collect()
    }

    fn value(&self, name: &str) -> &Value {
        let default = || self.keys.iter().find(|key| key.name == name).map(|key| &key.default);
        self.given.get(name).or_else(default).unwrap_or(&Value::Null)
    }
}

/// The parser's own message would quote the line, which may hold a password.
fn syntax(text: &str, error: &toml::de::Error) -> ConfigError {
    let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
    let index = before.matches('\n').count();
    let setting = text.lines().nth(index).and_then(|line| line.split('#').next()?.split_once('='));
    let hint = match setting.filter(|(key, _)| key.trim().ends_with("_sat")) {
        Some((_, value)) => match parse_amount(value) {
            Ok(_) => "an amount with a unit needs quotes around it".to_owned(),
            Err(cause) => cause.to_string(),
        },
        None => "give each key once, and put text in straight quotes".to_owned(),
    };
    ConfigError::Syntax { line: index + 1, cause: error.message().to_owned(), hint }
}
