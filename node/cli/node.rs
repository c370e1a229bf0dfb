//! Verbs that members and operators share.

use std::io::{IsTerminal, Read};
use std::path::Path;

use arktower_daemon::{Config, Mainnet, Overrides, Role};
use arktower_dispute::evidence::decode_text;
use rustix::process::{Signal, getpid, kill_process};
use serde_json::json;
use zeroize::Zeroizing;

use crate::Context;
use crate::args::{Init, InitMember, Leash, Run, Settings};
use crate::failure::{Code, Failure, Result};
use crate::output::{or_dash, sat, table};

/// Bytes of a mnemonic, with room for any spacing.
const MAX_MNEMONIC: u64 = 4_096;

fn read_words() -> Result<Zeroizing<String>> {
    if std::io::stdin().is_terminal() {
        eprintln!("Type the mnemonic, then Enter and Ctrl-D.");
    }
    let mut bytes = Zeroizing::new(Vec::new());
    std::io::stdin().take(MAX_MNEMONIC).read_to_end(&mut bytes)?;
    let not_text = || Failure::new(Code::Input, "the mnemonic is not text; save it as UTF-8");
    Ok(Zeroizing::new(decode_text(&bytes).ok_or_else(not_text)?.to_string()))
}

pub(crate) fn init_member(
    context: &Context,
    InitMember { operator, mut init }: InitMember,
) -> Result<()> {
    init.settings
        .settings
        .extend(operator.map(|address| format!("ark.operator={}", address.trim())));
    self::init(context, Role::Member, &init)
}

pub(crate) fn init(context: &Context, role: Role, init: &Init) -> Result<()> {
    let words = init.mnemonic_stdin.then(read_words).transpose()?;
    let given = words.as_ref().map(|words| words.as_str());
    let settings = Overrides::new().with_all(&init.settings.settings);
    let folder = context.folder()?;
    let made = arktower_daemon::init(&folder, role, init.network, given, &settings)?;
    // The words stay in their file: output ends up in logs and scrollback.
    let mnemonic = folder.join("mnemonic");
    let result = json!({ "role": role, "config": made.config, "mnemonic_file": mnemonic, "peer_id": made.peer_id });
    let has_operator =
        init.settings.settings.iter().any(|it| it.trim().starts_with("ark.operator"));
    let (advice, first) = match role {
        Role::Operator => ("They do not hold the bonded key, so set operator.guard_mirror too", ""),
        Role::Member => (
            "With them alone, money in the Ark depends on the operator, so use `arktower backup` too",
            if has_operator { "" } else { "Set ark.operator in the settings. " },
        ),
    };
    context.output.show(&result, || {
        format!(
            "The {role}'s settings are in {}.\nIts mnemonic is in {}: write the words down. \
             {advice}.\n{first}Start it with `arktower run`.",
            made.config.display(),
            mnemonic.display()
        )
    })
}

fn load(context: &Context, settings: &Settings) -> Result<Config> {
    Ok(Config::load(&context.folder()?, &Overrides::from_env().with_all(&settings.settings))?)
}

pub(crate) fn run(context: &Context, run: &Run) -> Result<()> {
    let config = load(context, &run.settings)?;
    config.init_logging();
    let mainnet =
        if run.accept_unaudited_mainnet { Mainnet::AcceptUnaudited } else { Mainnet::Refuse };
    let node = arktower_daemon::Node::start_with_signals(config, mainnet)?;
    run.leash.hold();
    let endpoint = node.endpoint();
    let text = || format!("Running. API: {} Peer: {}", endpoint.api, endpoint.peer);
    context.output.show(&json!({ "api": endpoint.api, "peer": endpoint.peer }), text)?;
    Ok(node.wait()?)
}

impl Leash {
    pub(crate) fn hold(&self) {
        if self.until_stdin_closes {
            std::thread::spawn(|| {
                // An error on the pipe means the same as its end.
                _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
                _ = kill_process(getpid(), Signal::TERM);
            });
        }
    }
}

pub(crate) fn config(context: &Context, settings: &Settings) -> Result<()> {
    let text = load(context, settings)?.to_toml();
    let value: toml::Table = text.parse().map_err(std::io::Error::other)?;
    context.output.show(&value, || text)
}

pub(crate) fn back_up(context: &Context, file: &Path) -> Result<()> {
    arktower_daemon::back_up(&load(context, &Settings { settings: Vec::new() })?, file)?;
    context.output.done("The backup is written. Only the mnemonic opens it.")
}

pub(crate) fn restore(context: &Context, file: &Path) -> Result<()> {
    arktower_daemon::restore(&context.folder()?, file, &read_words()?)?;
    context.output.done("The node is restored. Make sure that no other copy runs, and start it.")
}

pub(crate) fn encrypt(context: &Context) -> Result<()> {
    context.confirm("The file will no longer show the words. Write them down first.")?;
    arktower_daemon::encrypt_mnemonic(&context.folder()?)?;
    context
        .output
        .done("The mnemonic is encrypted. `run` and `backup` now need the passphrase too.")
}

pub(crate) fn web(context: &Context, with_token: bool) -> Result<()> {
    let (client, token) = (context.client()?, context.folder()?.join("token"));
    client.info()?;
    let mut url = format!("{}/", client.url());
    match with_token {
        true => url += &format!("#token={}", std::fs::read_to_string(token)?.trim()),
        false => eprintln!("The page asks for the token in {}.", token.display()),
    }
    context.output.show(&json!({ "url": url }), || url.clone())
}

pub(crate) fn transactions(context: &Context) -> Result<()> {
    let all = context.client()?.transactions()?;
    let rows = all.iter().map(|tx| {
        let (height, deadline) = (or_dash(tx.height), or_dash(tx.deadline));
        let note = tx.error.clone().unwrap_or_default();
        [
            tx.txid.to_string(),
            tx.role.clone(),
            tx.state.clone(),
            height,
            deadline,
            sat(tx.fee_sat),
            note,
        ]
    });
    let header = ["txid", "role", "state", "height", "deadline", "fee", "note"];
    context.output.show(&all, || table(header, rows, "The node has broadcast nothing."))
}

pub(crate) fn clear_alarm(context: &Context) -> Result<()> {
    let client = context.client()?;
    context.confirm(
        "A reorg was deeper than the Ark assumes, so a batch or the collateral may be gone. Go on \
         only if the chain has been stable since.",
    )?;
    client.clear_alarm()?;
    context.output.done("The alarm is cleared.")
}
