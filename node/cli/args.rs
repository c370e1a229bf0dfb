//! The verbs and their flags.

use std::path::PathBuf;

use arktower_daemon::{parse_amount, parse_network};
use bitcoin::{Amount, Network, OutPoint};
use clap::{Args, Parser, Subcommand};

use crate::failure::EXIT_CODES;

/// Instant, final Bitcoin payments on Ark, backed by collateral that burns if the operator signs
/// twice. This software is unaudited.
#[derive(Parser)]
#[command(name = "arktower", version, after_help = format!("Example:\n  arktower demo\n\n{EXIT_CODES}"))]
pub(crate) struct Cli {
    /// The node's data folder [default: ~/.arktower]
    #[arg(long, global = true, env = "ARKTOWER_DATA", value_name = "FOLDER")]
    pub(crate) data: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Do not ask before spending
    #[arg(long, short, global = true)]
    pub(crate) yes: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

pub(crate) fn example(arguments: &str) -> String {
    let lines = arguments.lines().map(|line| format!("\n  arktower {line}"));
    format!("Example:{}", lines.collect::<String>())
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a member's data folder and keys
    #[command(after_help = example("init --network signet --operator /dns/ark.example/tcp/19737/p2p/12D3Koo..."))]
    Init(InitMember),
    /// Run the member or operator in the data folder, until it is stopped
    #[command(after_help = example("run --set log.format=json"))]
    Run(Run),
    #[command(flatten)]
    View(View),
    #[command(flatten)]
    Order(Order),
    /// Ask for a payment, or look one up
    #[command(after_help = example("invoice 21000 --label \"Two coffees\" --wait"))]
    Invoice(Invoice),
    /// Fund, list or claim VTXOs with several paths, such as hash-time-locked payments
    #[command(subcommand, after_help = example("contract list"))]
    Contract(crate::contract::Command),
    /// Check everything that the node's safety depends on, and say what to do
    #[command(after_help = example("doctor"))]
    Doctor,
    /// Check an instance's published manifest against the chain. The node need not run
    #[command(after_help = example("audit manifest.json"))]
    Audit {
        /// The output of `operator instance manifest ID --json`
        file: PathBuf,
    },
    /// Print the address of the node's web page
    #[command(after_help = example("web"))]
    Web {
        /// Put the API's token in the address. The browser's history will keep it
        #[arg(long)]
        with_token: bool,
    },
    /// List the node's on-chain transactions
    #[command(after_help = example("transactions"))]
    Transactions,
    /// Go on after a reorg deeper than the Ark assumes
    #[command(after_help = example("clear-alarm"))]
    ClearAlarm,
    /// Write an encrypted backup of a member, running or not
    #[command(after_help = example("backup shop-2026-12-20.backup"))]
    Backup {
        /// A new file
        file: PathBuf,
    },
    /// Make a member's data folder from a backup, and its mnemonic on standard input
    #[command(after_help = example("restore shop-2026-12-20.backup < mnemonic"))]
    Restore {
        /// The backup
        file: PathBuf,
    },
    /// Encrypt the mnemonic under the passphrase in the file that ARKTOWER_PASSPHRASE_FILE names
    #[command(after_help = example("encrypt"))]
    Encrypt,
    /// Print the settings in effect, without secrets
    #[command(after_help = example("config"))]
    Config(Settings),
    /// Check or hand in evidence of a double-sign
    #[command(subcommand, after_help = example("evidence check --script evidence.json"))]
    Evidence(crate::evidence::Command),
    /// Export or import the record of what an operator has signed
    #[command(subcommand, after_help = example("guard export 2026-12-20.guard"))]
    Guard(crate::guard::Command),
    /// Run an Ark
    #[command(subcommand, after_help = example("operator status"))]
    Operator(crate::operator::Command),
    /// Run or steer a regtest chain
    #[cfg(feature = "devnet")]
    #[command(after_help = example("devnet --block-interval 10"))]
    Devnet(crate::regtest::Devnet),
    /// Run a whole Ark on regtest, and watch a cheating operator lose its collateral
    #[cfg(feature = "devnet")]
    #[command(after_help = example("demo\ndemo --stay"))]
    Demo {
        /// Leave the honest network running, and print commands to try
        #[arg(long)]
        stay: bool,
    },
    /// Attack a private regtest Ark, and see who ends with what
    #[cfg(feature = "devnet")]
    #[command(subcommand, after_help = example("drill run annex"))]
    Drill(crate::drill::Command),
    /// Print a shell's completion script
    #[command(after_help = example("completions bash > ~/.local/share/bash-completion/completions/arktower"))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct Settings {
    /// A setting that overrides the configuration file
    #[arg(long = "set", value_name = "SECTION.KEY=VALUE")]
    pub(crate) settings: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Init {
    /// regtest, signet or mainnet
    #[arg(long, default_value = "regtest", value_parser = parse_network)]
    pub(crate) network: Network,
    /// Read the mnemonic from standard input, instead of making one
    #[arg(long)]
    pub(crate) mnemonic_stdin: bool,
    #[command(flatten)]
    pub(crate) settings: Settings,
}

#[derive(Args)]
pub(crate) struct InitMember {
    /// The operator's address, as its `operator status` shows it
    #[arg(long, value_name = "MULTIADDRESS")]
    pub(crate) operator: Option<String>,
    #[command(flatten)]
    pub(crate) init: Init,
}

#[derive(Args)]
pub(crate) struct Run {
    /// Run on mainnet, although the software is unaudited and may lose your money
    #[arg(long)]
    pub(crate) accept_unaudited_mainnet: bool,
    #[command(flatten)]
    pub(crate) settings: Settings,
    #[command(flatten)]
    pub(crate) leash: Leash,
}

#[derive(Args)]
pub(crate) struct Leash {
    /// Stop when standard input closes, as it does when a parent process dies
    #[arg(long)]
    pub(crate) until_stdin_closes: bool,
}

#[derive(Subcommand)]
pub(crate) enum View {
    /// Show whether the node can accept payments, and why not
    #[command(after_help = example("status"))]
    Status,
    /// Show the node's Ark address
    #[command(after_help = example("address\naddress --onchain"))]
    Address {
        /// Show a fresh address of the on-chain wallet instead
        #[arg(long)]
        onchain: bool,
    },
    /// Show the money, by how safe it is
    #[command(after_help = example("balance"))]
    Balance,
    /// List payments and other activity
    #[command(after_help = example("history\nhistory --csv > history.csv"))]
    History {
        /// Print CSV that is safe to open in a spreadsheet
        #[arg(long, conflicts_with = "json")]
        csv: bool,
        /// List only what has a higher id
        #[arg(long, default_value_t = 0, value_name = "ID", conflicts_with = "csv")]
        after: u64,
    },
    /// List the VTXOs
    #[command(after_help = example("vtxos"))]
    Vtxos,
    /// List the other members
    #[command(after_help = example("peers"))]
    Peers,
    /// Show this member's disputes, which run by themselves
    #[command(after_help = example("dispute"))]
    Dispute,
    /// Print events as they happen
    #[command(after_help = example("events --after 0"))]
    Events {
        /// Start after this event, instead of now
        #[arg(long, value_name = "ID")]
        after: Option<u64>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Order {
    /// Move on-chain coins into the Ark
    #[command(after_help = example("board 1_000_000"))]
    Board {
        /// Such as 21000, "21_000 sat" or "0.00021 BTC"
        #[arg(value_parser = parse_amount)]
        amount: Amount,
        #[command(flatten)]
        how: How,
    },
    /// Pay an Ark address or an invoice
    #[command(after_help = example("send ratw1q... 21000 --key order-1042"))]
    Send {
        /// The address, or the invoice's URI in quotes
        to: String,
        /// Needed unless the invoice names it
        #[arg(value_parser = parse_amount)]
        amount: Option<Amount>,
        /// A note for the history
        #[arg(long)]
        label: Option<String>,
        #[command(flatten)]
        how: How,
    },
    /// Swap VTXOs for a fresh one in the next round
    #[command(after_help = example("refresh"))]
    Refresh(Vtxos),
    /// Move money from the Ark to a Bitcoin address, through a round
    #[command(after_help = example("offboard bcrt1q... 50000"))]
    Offboard(Payout),
    /// Move VTXOs to the Ark of the operator's successor, without going on chain
    #[command(after_help = example("handover ratw1q..."))]
    Handover {
        /// The address of your running node in that Ark
        to: String,
        #[command(flatten)]
        vtxos: Vtxos,
    },
    /// Take VTXOs on chain without the operator
    #[command(after_help = example("exit --estimate\nexit"))]
    Exit(Vtxos),
    /// Pay from the on-chain wallet
    #[command(after_help = example("withdraw bcrt1q... \"0.01 BTC\""))]
    Withdraw(Payout),
    /// Become a member, to accept payments instantly
    #[command(after_help = example("join"))]
    Join {
        /// The largest bond to post [default: twice the present one]
        #[arg(long, value_parser = parse_amount, value_name = "AMOUNT")]
        max_bond: Option<Amount>,
        #[command(flatten)]
        how: How,
    },
    /// Join no further instance; the bonds return when the present ones end
    #[command(after_help = example("leave"))]
    Leave(How),
}

#[derive(Args)]
pub(crate) struct How {
    /// Only show what it would cost
    #[arg(long)]
    pub(crate) estimate: bool,
    /// An idempotency key: repeating the command with it repeats nothing
    #[arg(long)]
    pub(crate) key: Option<String>,
    /// Wait for the end and show progress [default for payments, and in a terminal]
    #[arg(long, conflicts_with = "no_wait")]
    pub(crate) wait: bool,
    /// Return once the node has stored the order
    #[arg(long)]
    pub(crate) no_wait: bool,
}

pub(crate) fn parse_outpoint(text: &str) -> Result<OutPoint, &'static str> {
    text.trim().parse().map_err(|_| "a VTXO is named TXID:INDEX, as `arktower vtxos` lists it")
}

#[derive(Args)]
pub(crate) struct Vtxos {
    /// The VTXOs [default: all]
    #[arg(value_parser = parse_outpoint)]
    pub(crate) vtxos: Vec<OutPoint>,
    #[command(flatten)]
    pub(crate) how: How,
}

#[derive(Args)]
pub(crate) struct Payout {
    /// The Bitcoin address
    pub(crate) address: String,
    /// What arrives there [default: everything, less fees]
    #[arg(value_parser = parse_amount)]
    pub(crate) amount: Option<Amount>,
    #[command(flatten)]
    pub(crate) how: How,
}

#[derive(Args)]
pub(crate) struct Invoice {
    /// What to ask for [default: the payer chooses]
    #[arg(value_parser = parse_amount)]
    pub(crate) amount: Option<Amount>,
    /// A note that the payer sees
    #[arg(long)]
    pub(crate) label: Option<String>,
    /// Seconds for which it may be paid [default: 3600]
    #[arg(long, value_name = "SECONDS")]
    pub(crate) expires_in: Option<u64>,
    /// Look up this invoice, instead of making one
    #[arg(long, conflicts_with_all = ["amount", "label", "expires_in"])]
    pub(crate) id: Option<String>,
    /// Wait until it is paid in full or has expired
    #[arg(long)]
    pub(crate) wait: bool,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_verb_has_an_example() {
        let mut verbs = vec![super::Cli::command()];
        verbs[0].clone().debug_assert();
        while let Some(verb) = verbs.pop() {
            let help = verb.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.starts_with("Example:"), "{} has no example", verb.get_name());
            verbs.extend(verb.get_subcommands().cloned());
        }
    }
}
