//! Named attacks on a private regtest Ark.

use arktower_kit::drill::{self, Drill, Outcome};
use clap::Subcommand;

use crate::Context;
use crate::args::example;
use crate::failure::{Code, Failure, Result};
use crate::output::{or_dash, sat, table, word};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the attacks
    #[command(after_help = example("drill list"))]
    List,
    /// Play attacks, each on a new Ark; exit 0 only if every promise held
    #[command(after_help = example("drill run annex forfeit\ndrill run --all"))]
    Run {
        /// The attacks
        #[arg(required_unless_present = "all")]
        names: Vec<String>,
        /// Play every one
        #[arg(long, conflicts_with = "names")]
        all: bool,
    },
}

fn find(name: &str) -> Result<&'static Drill> {
    let unknown = || {
        Failure::new(Code::Input, format!("there is no drill {name:?}; see `arktower drill list`"))
    };
    let found = drill::all().find(|drill| drill.name.eq_ignore_ascii_case(name.trim()));
    let drill = found.ok_or_else(unknown)?;
    lack(drill).map_or(Ok(drill), |lack| Err(Failure::new(Code::Unavailable, lack)))
}

fn lack(drill: &Drill) -> Option<String> {
    drill.lacks().map(|program| format!("{} needs `{program}`; install it", drill.name))
}

fn is_playable(drill: &Drill) -> bool {
    lack(drill).inspect(|lack| eprintln!("Not played: {lack}.")).is_none()
}

pub(crate) fn run(context: &Context, command: Command) -> Result<()> {
    let drills: Vec<_> = match command {
        Command::List => {
            let rows = drill::all()
                .map(|drill| [drill.name, drill.promises, drill.attack].map(String::from));
            let text = || table(["drill", "promises", "the attacker"], rows, "");
            return context.output.show(&drill::all().collect::<Vec<_>>(), text);
        }
        Command::Run { all: true, .. } => drill::all().filter(|drill| is_playable(drill)).collect(),
        Command::Run { names, .. } => names.iter().map(|name| find(name)).collect::<Result<_>>()?,
    };
    let failed = |error| Failure::new(Code::Internal, error);
    arktower_kit::catch_signals().map_err(failed)?;
    let (exe, mut outcomes) = (std::env::current_exe()?, Vec::new());
    for drill in drills {
        eprintln!("{}: the attacker {}.", drill.name, drill.attack);
        let outcome = drill.run(&exe).map_err(failed)?;
        if !context.output.json {
            context.output.show(&(), || describe(drill, &outcome))?;
        }
        outcomes.push(outcome);
    }
    let broken = outcomes.iter().filter(|outcome| !outcome.held).count();
    context
        .output
        .show(&outcomes, || format!("{} held, {broken} did not.", outcomes.len() - broken))?;
    if broken == 0 { Ok(()) } else { Err(Failure::NO) }
}

fn describe(drill: &Drill, outcome: &Outcome) -> String {
    let rows = outcome.parties.iter().map(|party| {
        [
            party.name.clone(),
            sat(party.started_sat),
            sat(party.onchain_sat),
            sat(party.elsewhere_sat),
        ]
    });
    let parties = table(["party", "started with", "on chain", "elsewhere"], rows, "");
    let verdict =
        outcome.failure.as_ref().map_or("held".into(), |failure| format!("BROKEN: {failure}"));
    format!(
        "{parties}Collateral: {}. {}: {verdict}",
        or_dash(outcome.collateral.map(word)),
        drill.promises
    )
}
