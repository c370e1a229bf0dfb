//! The devnet and the demo. A production build leaves them out.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use arktower_daemon::parse_amount;
use arktower_devnet::{Control, Options, Server};
use arktower_kit::Net;
use arktower_kit::demo::Demo;
use arktower_protocol::units::Blocks;
use bitcoin::{Address, Amount, Network};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::Context;
use crate::args::{Leash, example};
use crate::failure::{Code, Failure, Result};

#[derive(Args)]
pub(crate) struct Devnet {
    /// Where the chain serves Core's RPC; loopback only
    #[arg(
        long,
        global = true,
        env = "ARKTOWER_DEVNET",
        default_value = "127.0.0.1:18443",
        value_name = "IP:PORT"
    )]
    listen: SocketAddr,
    /// The cookie of the chain to steer [default: devnet/.cookie in the data folder]
    #[arg(long, global = true, value_name = "FILE")]
    cookie: Option<PathBuf>,
    /// Mine a block this often
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    block_interval: Option<u64>,
    #[command(flatten)]
    leash: Leash,
    #[command(subcommand)]
    steer: Option<Steer>,
}

#[derive(Subcommand)]
enum Steer {
    /// Mine blocks
    #[command(after_help = example("devnet mine 6"))]
    Mine {
        /// How many
        #[arg(default_value_t = 1)]
        blocks: u32,
    },
    /// Pay an address from the faucet, and confirm it
    #[command(after_help = example("devnet fund bcrt1p... \"0.5 BTC\""))]
    Fund {
        /// A regtest address
        address: String,
        /// How much
        #[arg(value_parser = parse_amount)]
        amount: Amount,
    },
    /// Replace the last blocks with a longer branch of empty ones
    #[command(after_help = example("devnet reorg 2"))]
    Reorg {
        /// How many to replace
        blocks: u32,
    },
}

pub(crate) fn devnet(context: &Context, args: Devnet) -> Result<()> {
    let folder = context.folder()?.join("devnet");
    let failed = |error| Failure::new(Code::Unavailable, error);
    let Some(steer) = args.steer else {
        let interval = args.block_interval.map(Duration::from_secs);
        let server =
            Server::start(&folder, args.listen, Options::default(), interval).map_err(failed)?;
        args.leash.hold();
        let (url, cookie) = (server.url(), server.cookie());
        let text = || format!("A regtest chain is at {url} with the cookie {}", cookie.display());
        context.output.show(&json!({ "url": url, "cookie": cookie }), text)?;
        return server.wait().map_err(failed);
    };
    let cookie = args.cookie.unwrap_or(folder.join(".cookie"));
    if !cookie.exists() {
        let remedy = "start `arktower devnet` with the same --data, or pass --cookie";
        return Err(Failure::new(
            Code::Unavailable,
            format!("{} is missing; {remedy}", cookie.display()),
        ));
    }
    let control = Control::new(&format!("http://{}", args.listen), &cookie);
    let height = match steer {
        Steer::Mine { blocks } => control.mine(Blocks::new(blocks)),
        Steer::Reorg { blocks } => control.reorg(Blocks::new(blocks), &[]),
        Steer::Fund { address, amount } => {
            let address = address.trim().parse::<Address<_>>().ok();
            let address =
                address.and_then(|address| address.require_network(Network::Regtest).ok());
            let hint = "this is not a regtest address; get one with `arktower address --onchain`";
            let script = address.ok_or(Failure::new(Code::Input, hint))?.script_pubkey();
            control.fund(&script, amount).and_then(|_| control.height())
        }
    };
    let height = height.map_err(failed)?;
    context.output.show(&json!({ "height": height }), || format!("The tip is at height {height}."))
}

pub(crate) fn demo(context: &Context, stay: bool) -> Result<()> {
    let failed = |error: anyhow::Error| Failure::new(Code::No, error);
    let output = context.output;
    // With --json, standard output holds the report and nothing else.
    let say = |line: &str| match output.json {
        true => eprintln!("{line}"),
        false => drop(output.show(&(), || line.into())),
    };
    let exe = std::env::current_exe()?;
    let mut narrate = say;
    let mut demo = Demo::start(&exe, &mut narrate).map_err(failed)?;
    demo.play_honest().map_err(failed)?;
    if stay {
        say(&suggestions(demo.net(), &exe.display().to_string())?);
    } else {
        demo.play_cheats().map_err(failed)?;
    }
    if output.json {
        output.show(&demo.report().map_err(failed)?, String::new)?;
    }
    if stay { demo.stay().map_err(failed) } else { Ok(()) }
}

fn suggestions(net: &Net, exe: &str) -> Result<String> {
    let on = |node: &arktower_kit::Node| format!("{exe} --data {}", node.folder().display());
    let (alice, bob, operator) = (on(&net.members[0]), on(&net.members[1]), on(&net.operator));
    let address = net.members[1].status()?.address.unwrap_or_default();
    let (listen, cookie) =
        (net.chain.url().trim_start_matches("http://"), net.chain.cookie().display());
    Ok(format!(
        "\nThe network stays up until Ctrl-C, and mines whatever is broadcast. In another terminal:\n
  {alice} balance
  {alice} send {address} 21000 --yes
  {bob} history
  {bob} invoice 5000 --label Coffee
  {bob} doctor
  {alice} exit --estimate
  {operator} operator liquidity
  {exe} devnet mine 10 --listen {listen} --cookie {cookie}"
    ))
}
