//! Printing for people or for programs, and asking before money moves.

use std::io::Write;

use arktower_api::order::Quote;
use bitcoin::Amount;
use serde::Serialize;

use crate::Context;
use crate::failure::{Code, Failure, Result};

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints `value` as one line of JSON, or else its `text`.
    pub(crate) fn show(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        let printed = match self.json {
            true => serde_json::to_string(value).map_err(std::io::Error::from)?,
            false => text(),
        };
        Ok(writeln!(std::io::stdout(), "{}", printed.trim_end())?)
    }

    /// Says that something without a result is done.
    pub(crate) fn done(self, text: &str) -> Result<()> {
        self.show(&serde_json::json!({ "done": true }), || text.into())
    }
}

impl Context {
    /// Shows what is about to happen, and goes on only with a yes.
    pub(crate) fn confirm(&self, what: &str) -> Result<()> {
        eprintln!("{}", what.trim_end());
        if self.yes {
            return Ok(());
        }
        eprint!("Go on? [y/N] ");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            return Ok(());
        }
        Err(Failure::new(
            Code::Conflict,
            "not confirmed, so nothing was done; answer y, or pass --yes",
        ))
    }
}

/// Text from users or peers, with nothing in it that a terminal would obey.
pub(crate) fn plain(text: &str) -> String {
    let is_active =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let escape =
        |c: char| if is_active(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(escape).collect()
}

pub(crate) fn sat(amount: Amount) -> String {
    format!("{} sat", amount.to_sat())
}

/// The word that JSON has for an enum's value.
pub(crate) fn word(value: impl Serialize) -> String {
    let value = serde_json::to_value(value).unwrap_or_default();
    value.as_str().unwrap_or_default().replace('_', " ")
}

pub(crate) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Aligned columns under a header, or `empty` if there are no rows.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    empty: &str,
) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    if rows.is_empty() {
        return empty.into();
    }
    columns([header.map(str::to_uppercase)].into_iter().chain(rows))
}

/// Names and values, one pair a line. Pairs without a value are left out.
pub(crate) fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    columns(pairs.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])))
}

fn columns<const N: usize>(rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.map(|row| row.map(|cell| plain(&cell))).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub(crate) fn describe(quote: &Quote) -> String {
    let blocks = quote.blocks.get();
    let summary = fields([
        ("Amount", Some(sat(quote.amount_sat))),
        ("Fees", Some(sat(quote.fee_sat))),
        ("Blocks", (blocks > 0).then(|| format!("{blocks} or more"))),
    ]);
    quote.notes.iter().fold(summary, |text, note| text + &plain(note) + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_drive_the_terminal() {
        let rows = [["1".to_owned(), "café\n\u{1b}[2J\u{202e}".to_owned()]];
        assert_eq!(table(["id", "label"], rows, ""), "ID  LABEL\n1   café\\n\\u{1b}[2J\\u{202e}\n");
    }
}
