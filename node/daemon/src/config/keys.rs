//! Every key: its form, its default, and the comment that it has in the file.

use bitcoin::Network;
use serde_json::{Value, json};

use super::value::Kind;
use crate::Role;

pub(super) const SECTIONS: [&str; 8] =
    ["ark", "chain", "gossip", "api", "log", "webhook", "member", "operator"];

#[derive(Clone)]
pub(super) struct Key {
    /// As `section.key`.
    pub(super) name: String,
    pub(super) kind: Kind,
    /// Null if it has none.
    pub(super) default: Value,
    pub(super) help: &'static str,
}

impl Key {
    pub(super) fn parts(&self) -> (&str, &str) {
        self.name.split_once('.').unwrap_or_default()
    }

    /// A webhook's URL counts, as many receivers put a secret in its path.
    pub(super) fn is_secret(&self) -> bool {
        matches!(self.kind, Kind::Password | Kind::Secret | Kind::WebUrl)
    }
}

pub(super) fn applies(section: &str, role: Role) -> bool {
    match section {
        "ark" | "webhook" | "member" => role == Role::Member,
        "operator" => role == Role::Operator,
        _ => true,
    }
}

/// The keys of a node, in the order of the file.
pub(super) fn all(role: Role, network: Network) -> Vec<Key> {
    let (rpc_port, cookie, listen, api) = match network {
        Network::Bitcoin => (8332, "", "0.0.0.0/tcp/9737", 9738),
        Network::Signet => (38332, "signet/", "0.0.0.0/tcp/19737", 19738),
        _ => (18443, "regtest/", "127.0.0.1/tcp/0", 0),
    };
    let cookie = std::env::home_dir().unwrap_or_default().join(format!(".bitcoin/{cookie}.cookie"));
    let birthday = (network == Network::Regtest).then_some(0);
    let none = || Value::Null;
    #[rustfmt::skip]
    let shell = [
        ("ark.operator", Kind::Peer, none(), "The operator's address, like /ip4/192.0.2.1/tcp/9737/p2p/12D3Koo... Required."),
        ("chain.url", Kind::Url, json!(format!("http://127.0.0.1:{rpc_port}")), "Bitcoin Core's JSON-RPC."),
        ("chain.cookie", Kind::Path, json!(cookie.to_string_lossy()), "Core's cookie file. A relative path starts at the data folder."),
        ("chain.user", Kind::Text, none(), "Core's RPC user, to log in without the cookie."),
        ("chain.password", Kind::Password, none(), "That user's password."),
        ("chain.max_fee_rate", Kind::FeeRate, json!(500), "The highest fee rate to pay, in sat/vB. A low cap can miss a deadline."),
        ("chain.birthday", Kind::Number, json!(birthday), "The first block that a new node reads. Without it, the node starts at the tip."),
        ("gossip.listen", Kind::Listen, json!([format!("/ip4/{listen}")]), "Where other nodes connect. Port 0 takes a free port once, and keeps it."),
        ("gossip.announce", Kind::Announce, json!([]), "The addresses that other nodes are given, if not those that it listens at."),
        ("api.listen", Kind::Socket, json!(format!("127.0.0.1:{api}")), "Where the HTTP API listens. Port 0 takes a free port at each start."),
        ("api.allow_remote", Kind::Switch, json!(false), "Lets api.listen leave loopback. The token then travels in the clear."),
        ("api.hosts", Kind::Hosts, json!([]), "Host names that the API answers to besides localhost, as behind a proxy."),
        ("log.format", Kind::LogFormat, json!("text"), "text or json."),
        ("log.level", Kind::LogLevel, json!("info"), "error, warn, info, debug or trace; by module, like info,arktower_gossip=debug."),
        ("webhook.url", Kind::WebUrl, none(), "Where to POST each event, over http or https."),
        ("webhook.ca_file", Kind::Path, none(), "PEM certificates to trust for it, in place of the built-in authorities."),
        ("webhook.secret", Kind::Secret, none(), "Signs each delivery. At least 16 characters."),
        ("webhook.events", Kind::Events, json!(["*"]), "The kinds to deliver, like payment.accepted or dispute.*"),
    ];
    let shell = shell.into_iter();
    let mut keys: Vec<_> = shell
        .map(|(name, kind, default, help)| Key { name: name.into(), kind, default, help })
        .filter(|key| applies(key.parts().0, role))
        .collect();
    keys.extend(policy(role, network));
    keys
}

/// The engine's policy is the truth about its own fields and defaults.
fn policy(role: Role, network: Network) -> Vec<Key> {
    let (fields, helps) = match role {
        Role::Member => (json!(arktower_member::Policy::recommended(network)), MEMBER),
        Role::Operator => (json!(arktower_operator::Policy::recommended(network)), OPERATOR),
    };
    let mut fields: Vec<_> = fields.as_object().into_iter().flatten().collect();
    let place = |field: &str| helps.iter().position(|(name, _)| *name == field);
    fields.sort_by_key(|(field, _)| place(field).unwrap_or(usize::MAX));
    let key = |(field, default): (&String, &Value)| Key {
        name: format!("{role}.{field}"),
        kind: match default {
            _ if field.ends_with("_sat") => Kind::Amount,
            _ if field == "guard_mirror" => Kind::Path,
            _ if field == "successor" || field == "predecessor" => Kind::Peer,
            Value::Bool(_) => Kind::Switch,
            _ => Kind::Number,
        },
        default: default.clone(),
        help: place(field).and_then(|index| helps.get(index)).map_or("", |(_, help)| help),
    };
    fields.into_iter().map(key).collect()
}

#[rustfmt::skip]
const MEMBER: &[(&str, &str)] = &[
    ("accept_early", "Whether a receipt from every member ends the wait of 2Δ."),
    ("min_delta_ms", "Joins no instance with a shorter Δ."),
    ("quota_sat", "The most exposure that this member holds."),
    ("max_fee_base_sat", "The flat part of the cap on the operator's fee for one round request or payment."),
    ("max_fee_ppm", "The proportional part of that cap, in millionths."),
    ("settle_after_blocks", "Swaps an accepted payment that is this old."),
    ("settle_depth", "Swaps a VTXO that is this many payments deep."),
    ("settle_exposure_percent", "Swaps accepted payments when exposure reaches this share of the capacity."),
    ("tower_budget_sat", "Fees to spend in all on publishing for members who are offline."),
    ("disk_reserve_mb", "Takes no payments with less free disk than this, so that exits and disputes have room."),
];

#[rustfmt::skip]
const OPERATOR: &[(&str, &str)] = &[
    ("confirmations", "k, the depth at which a block counts as final. Fixed at the first start."),
    ("margin", "Blocks within which a transaction at the going rate confirms. Fixed likewise."),
    ("commit_delay", "Blocks within which a commitment confirms. Fixed likewise."),
    ("exit_delay", "t_u, the blocks that a unilateral exit waits. Fixed likewise."),
    ("boarding_delay", "t_b, the blocks until a user can take a boarding output back. Fixed likewise."),
    ("lifetime", "The least life of a batch, in blocks. Fixed likewise."),
    ("depth_limit", "The longest chain of payments. Fixed likewise."),
    ("boarding_fee_sat", "The flat fee for boarding."),
    ("boarding_fee_ppm", "The proportional fee for boarding, in millionths."),
    ("swap_fee_sat", "The flat fee for a batch swap."),
    ("swap_fee_ppm", "The proportional fee for a batch swap, in millionths."),
    ("exit_fee_sat", "The flat fee for a collaborative exit."),
    ("exit_fee_ppm", "The proportional fee for a collaborative exit, in millionths."),
    ("handover_fee_sat", "The flat fee for a handover. It must cover the successor's boarding fee."),
    ("handover_fee_ppm", "The proportional fee for a handover, in millionths."),
    ("payment_fee_sat", "The flat fee for a payment."),
    ("payment_fee_ppm", "The proportional fee for a payment, in millionths."),
    ("round_interval_ms", "A round starts this long after its first request."),
    ("round_size", "The most requests in a round, from 1 to 4096. A full round starts at once."),
    ("round_timeout_ms", "The time for each signing step of a round."),
    ("ban_strikes", "Spoiled attempts at a round that earn a ban."),
    ("ban_seconds", "The length of a ban."),
    ("admit_all", "Whether every applicant that is not refused by hand may join an instance."),
    ("delta_ms", "The default Δ of a new instance."),
    ("instance_blocks", "For how many blocks a new instance covers new batches, by default."),
    ("enrol_timeout_ms", "The time that a member has to post its bond and enrol."),
    ("setup_timeout_ms", "The time for each signing step of a setup."),
    ("rollover", "Whether to set up a successor before an instance's T_r is too near."),
    ("guard_mirror", "A second, synchronous copy of the guard's record, best on another disk."),
    ("successor", "The address of the operator to which users can hand their money over."),
    ("predecessor", "The address of the operator from which this one takes users over."),
];

/// The known key that `key` was most likely meant to be.
pub(super) fn suggest(keys: &[Key], key: &str) -> Option<String> {
    let key: String = key.chars().take(64).collect::<String>().to_lowercase().replace('-', "_");
    let (section, field) = key.rsplit_once('.').unwrap_or(("", &key));
    let score = |known: &Key| {
        let (known_section, known_field) = known.parts();
        let likeness = strsim::normalized_damerau_levenshtein;
        let is_part =
            field.len() > 2 && (known_field.contains(field) || field.contains(known_field));
        let field = likeness(field, known_field).max(if is_part { 0.7 } else { 0.0 });
        (field >= 0.6).then(|| field + likeness(section, known_section) / 2.0)
    };
    let scored = keys.iter().filter_map(|known| Some((score(known)?, known)));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, known)| known.name.clone())
}
