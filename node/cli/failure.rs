//! Errors and the exit codes that they stand for.

use std::fmt::Display;
use std::process::ExitCode;

use arktower_api::ErrorKind;
use arktower_daemon::ClientError;

use crate::output::{Output, plain};

pub(crate) const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  the answer is no, or the work failed
  2  the input is wrong
  3  the node is not running, or not ready
  4  there is too little money
  5  the node's state forbids it, or it was not confirmed
  6  the node or this program has a fault";

#[derive(Clone, Copy, Debug, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    No = 1,
    #[serde(rename = "invalid")]
    Input = 2,
    Unavailable = 3,
    #[serde(rename = "insufficient_funds")]
    Funds = 4,
    Conflict = 5,
    Internal = 6,
}

#[derive(Debug)]
pub(crate) struct Failure {
    code: Code,
    /// Absent if the verb's own output has said it all.
    message: Option<String>,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    /// The answer that has been printed is a negative one.
    pub(crate) const NO: Self = Self::silent(Code::No);

    pub(crate) const fn silent(code: Code) -> Self {
        Self { code, message: None }
    }

    pub(crate) fn new(code: Code, message: impl Display) -> Self {
        Self { code, message: Some(format!("{message:#}")) }
    }

    pub(crate) fn report(self, output: Output) -> ExitCode {
        if let Some(message) = &self.message {
            eprintln!("error: {}", message.lines().map(plain).collect::<Vec<_>>().join("\n"));
            if output.json {
                let error =
                    serde_json::json!({ "error": { "kind": self.code, "message": message } });
                _ = output.show(&error, String::new);
            }
        }
        ExitCode::from(self.code as u8)
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        let code = match error.kind() {
            ErrorKind::Invalid | ErrorKind::NotFound | ErrorKind::Unauthorized => Code::Input,
            ErrorKind::InsufficientFunds => Code::Funds,
            ErrorKind::Conflict => Code::Conflict,
            ErrorKind::Unavailable => Code::Unavailable,
            _ => Code::Internal,
        };
        Self::new(code, error)
    }
}

impl From<arktower_daemon::Error> for Failure {
    fn from(error: arktower_daemon::Error) -> Self {
        let code = match error {
            arktower_daemon::Error::Locked(_) => Code::Conflict,
            _ if error.is_input() => Code::Input,
            _ => Code::Internal,
        };
        Self::new(code, error)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            // The reader, such as `head`, has all that it wants.
            std::io::ErrorKind::BrokenPipe => Self::NO,
            _ => Self::new(Code::Internal, error),
        }
    }
}
