//! The `arktower` command.

mod args;
mod audit;
mod contract;
mod doctor;
#[cfg(feature = "devnet")]
mod drill;
mod evidence;
mod failure;
mod guard;
mod input;
mod member;
mod node;
mod operator;
mod orders;
mod output;
#[cfg(feature = "devnet")]
mod regtest;

use std::path::PathBuf;
use std::process::ExitCode;

use arktower_daemon::Client;
use clap::{CommandFactory, Parser};

use args::{Cli, Command};
use failure::{Code, Failure, Result};
use output::Output;

/// What every verb needs.
struct Context {
    folder: Option<PathBuf>,
    output: Output,
    yes: bool,
}

impl Context {
    fn folder(&self) -> Result<PathBuf> {
        let folder = self.folder.clone().or_else(arktower_daemon::default_folder);
        folder.ok_or_else(|| Failure::new(Code::Input, "there is no home folder; pass --data"))
    }

    fn client(&self) -> Result<Client> {
        Ok(Client::from_folder(&self.folder()?)?)
    }
}

fn main() -> ExitCode {
    let Cli { data, json, yes, command } = Cli::parse();
    let context = Context { folder: data, output: Output { json }, yes };
    match dispatch(&context, command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(context.output),
    }
}

fn dispatch(context: &Context, command: Command) -> Result<()> {
    match command {
        Command::Init(init) => node::init_member(context, init),
        Command::Run(run) => node::run(context, &run),
        Command::Backup { file } => node::back_up(context, &file),
        Command::Restore { file } => node::restore(context, &file),
        Command::Encrypt => node::encrypt(context),
        Command::Config(settings) => node::config(context, &settings),
        Command::View(view) => member::show(context, view),
        Command::Order(order) => orders::give(context, order),
        Command::Contract(command) => contract::run(context, command),
        Command::Invoice(invoice) => member::invoice(context, invoice),
        Command::Audit { file } => audit::audit(context, &file),
        Command::Doctor => doctor::examine(context),
        Command::Web { with_token } => node::web(context, with_token),
        Command::Transactions => node::transactions(context),
        Command::ClearAlarm => node::clear_alarm(context),
        Command::Evidence(command) => evidence::run(context, command),
        Command::Guard(command) => guard::run(context, command),
        Command::Operator(command) => operator::run(context, command),
        #[cfg(feature = "devnet")]
        Command::Devnet(devnet) => regtest::devnet(context, devnet),
        #[cfg(feature = "devnet")]
        Command::Demo { stay } => regtest::demo(context, stay),
        #[cfg(feature = "devnet")]
        Command::Drill(command) => drill::run(context, command),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "arktower", &mut script);
            let script = String::from_utf8_lossy(&script);
            context.output.show(&serde_json::json!({ "script": script }), || script.to_string())
        }
    }
}
