//! Verbs for VTXOs with scripts of the user's own.

use std::path::PathBuf;

use arktower_api::order::{Claim, Htlc, NewContract, Order};
use arktower_daemon::parse_amount;
use arktower_protocol::units::Height;
use bitcoin::{Amount, OutPoint};

use crate::Context;
use crate::args::{How, example, parse_outpoint};
use crate::failure::Result;
use crate::input::read_json;
use crate::orders::place;
use crate::output::{plain, sat, table, word};

const MAX_FILE: usize = 64 << 10;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the contracts in which this node has a path
    #[command(after_help = example("contract list"))]
    List,
    /// Pay for a secret, and take the money back at a height if it is not shown
    #[command(after_help = example("contract htlc ratw1q... 21000 --hash 66687a... --timeout 900"))]
    Htlc {
        /// The payee's Ark address
        to: String,
        /// Such as 21000, "21_000 sat" or "0.00021 BTC"
        #[arg(value_parser = parse_amount)]
        amount: Amount,
        /// The SHA-256 of the secret's 32 bytes, in hex
        #[arg(long)]
        hash: String,
        /// The height from which the money returns
        #[arg(long, value_name = "HEIGHT")]
        timeout: u32,
        /// A note for the history
        #[arg(long)]
        label: Option<String>,
        #[command(flatten)]
        how: How,
    },
    /// Put money under the paths that a JSON file describes
    #[command(after_help = example("contract fund escrow.json"))]
    Fund {
        /// The body of POST /v1/contracts
        file: PathBuf,
        #[command(flatten)]
        how: How,
    },
    /// Take a contract's money through one of this node's paths
    #[command(after_help = example("contract claim 5e1f...:0 0000...0000"))]
    Claim {
        /// The contract, as `contract list` names it
        #[arg(value_parser = parse_outpoint)]
        vtxo: OutPoint,
        /// What the path's condition takes, in hex, such as a preimage
        witness: Vec<String>,
        /// The path's index [default: one that the witness opens, off chain if possible]
        #[arg(long, value_name = "INDEX")]
        path: Option<u8>,
        #[command(flatten)]
        how: How,
    },
}

pub(crate) fn run(context: &Context, command: Command) -> Result<()> {
    match command {
        Command::List => list(context),
        Command::Htlc { to, amount, hash, timeout, label, how } => {
            let title = format!("Pay {} for a secret.", plain(to.trim()));
            let htlc = Htlc { to, amount_sat: amount, hash, timeout: Height::new(timeout), label };
            place(context, &Order::Htlc(htlc), &how, &title)
        }
        Command::Fund { file, how } => {
            let contract: NewContract =
                read_json(&file, MAX_FILE, "docs/contracts.md shows the form")?;
            place(context, &Order::Contract(contract), &how, "Fund a contract.")
        }
        Command::Claim { vtxo, witness, path, how } => {
            place(context, &Order::Claim(Claim { vtxo, witness, path }), &how, "Claim a contract.")
        }
    }
}

fn list(context: &Context) -> Result<()> {
    let contracts = context.client()?.contracts()?;
    let rows = contracts.iter().map(|it| {
        let (at, expiry) = (it.vtxo.to_string(), it.expiry.to_string());
        [at, sat(it.amount_sat), word(it.state), expiry, it.preimages.join(" ")]
    });
    let header = ["contract", "amount", "state", "expiry", "revealed"];
    context.output.show(&contracts, || table(header, rows, "There are no contracts."))
}
