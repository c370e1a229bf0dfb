//! The record of an operator's guard, as a file.

use std::path::PathBuf;

use arktower_operator::{ArchiveError, Halt, export_guard, import_guard};
use clap::Subcommand;
use serde_json::json;

use crate::Context;
use crate::args::example;
use crate::failure::{Code, Failure, Result};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write all that the bonded key has signed to a file. Stop the operator first
    #[command(after_help = example("guard export 2026-12-20.guard"))]
    Export {
        /// A new file
        file: PathBuf,
    },
    /// Add an export to the record. Stop the operator first, unless its guard has halted
    #[command(after_help = example("guard import 2026-12-20.guard"))]
    Import {
        /// The export
        file: PathBuf,
    },
}

fn failure(error: ArchiveError) -> Failure {
    let code = match error {
        ArchiveError::Guard(Halt::File { .. }) => Code::Input,
        ArchiveError::Guard(_) | ArchiveError::Conflict(_) => Code::Conflict,
        _ => Code::Input,
    };
    Failure::new(code, error)
}

pub(crate) fn run(context: &Context, command: Command) -> Result<()> {
    let folder = context.folder()?;
    match command {
        Command::Export { file } => {
            let leaves = export_guard(&folder, &file).map_err(failure)?;
            context.output.show(&json!({ "leaves": leaves }), || {
                format!(
                    "{leaves} leaves are exported. The file is stale once the guard signs again."
                )
            })
        }
        Command::Import { file } => {
            let imported = import_guard(&folder, &file).map_err(failure)?;
            context.output.show(&imported, || match imported.was_behind {
                false => "The record already holds all that the file does.".to_owned(),
                true => format!(
                    "{} of {} leaves were added. The guard now signs nothing. If no copy of it has \
                     signed since this export, run the operator and `arktower operator vouch`.",
                    imported.added, imported.leaves
                ),
            })
        }
    }
}
