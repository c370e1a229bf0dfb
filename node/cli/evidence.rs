//! Evidence files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use arktower_dispute::evidence::{Evidence, MAX_FILE_BYTES, ScriptVerdict};
use clap::Subcommand;
use serde_json::json;

use crate::Context;
use crate::args::example;
use crate::failure::{Code, Failure, Result};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Tell whether a file shows a double-sign: exit 0 if so, 1 if not, 2 if it is malformed
    #[command(after_help = example("evidence check --script evidence.json"))]
    Check {
        /// The evidence file
        file: PathBuf,
        /// Let Script decide: assert the trace, and try every disprove leaf in Core's interpreter
        #[arg(long)]
        script: bool,
    },
    /// Give a double-sign to the running member, which then accuses the operator
    #[command(after_help = example("evidence submit evidence.json"))]
    Submit {
        /// The evidence file
        file: PathBuf,
    },
}

fn read(path: &Path) -> Result<(Vec<u8>, Evidence)> {
    let mut bytes = Vec::new();
    let limit = MAX_FILE_BYTES as u64 + 1;
    File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)).map_err(
        |error| {
            Failure::new(
                Code::Input,
                format!("cannot read {}: {error}; check the path", path.display()),
            )
        },
    )?;
    let evidence = Evidence::parse(&bytes).map_err(|error| Failure::new(Code::Input, error))?;
    Ok((bytes, evidence))
}

pub(crate) fn run(context: &Context, command: Command) -> Result<()> {
    match command {
        Command::Check { file, script } => check(context, &read(&file)?.1, script),
        Command::Submit { file } => {
            let (bytes, evidence) = read(&file)?;
            evidence.verdict().map_err(|reason| Failure::new(Code::No, reason))?;
            let client = context.client()?;
            context.confirm(
                "Every member will stop accepting payments and leave the Ark. This node will spend \
                 its bond and its fee reserve to burn the collateral.",
            )?;
            client.submit_evidence(&bytes)?;
            context.output.done("The node has the evidence; see `arktower dispute`.")
        }
    }
}

fn check(context: &Context, evidence: &Evidence, by_script: bool) -> Result<()> {
    let native = evidence.verdict();
    let reason = native.as_ref().err().map(ToString::to_string);
    let (is_guilty, script) = match by_script {
        false => (native.is_ok(), None),
        true => {
            let verdict = evidence.script_verdict().map_err(|e| Failure::new(Code::Internal, e))?;
            (matches!(verdict, ScriptVerdict::DoubleSign { .. }), Some(verdict.to_string()))
        }
    };
    let leaf = native.ok().map(|double_sign| double_sign.id().to_string());
    let result =
        json!({ "double_sign": is_guilty, "leaf": leaf, "reason": reason, "script": script });
    context.output.show(&result, || {
        let found =
            leaf.as_ref().map(|leaf| format!("the bonded key signed leaf {leaf} for two spends"));
        let head = if is_guilty { "Double-sign" } else { "No double-sign" };
        let script =
            script.as_ref().map(|verdict| format!("\nScript: {verdict}")).unwrap_or_default();
        format!("{head}: {}.{script}", found.or(reason.clone()).unwrap_or_default())
    })?;
    if is_guilty { Ok(()) } else { Err(Failure::NO) }
}
