//! The history as CSV that a spreadsheet opens without running any of it.

use std::time::{Duration, UNIX_EPOCH};

use arktower_api::member::Activity;
use arktower_member::Member;
use serde_json::json;

use super::input::MAX_PAGE;
use crate::engine::{Answer, Handle};

/// Without the byte order mark, Excel misreads UTF-8.
const HEADER: &str =
    "\u{feff}id,time,kind,status,amount_sat,fee_sat,settled,wait_ms,invoice,txids,reason,label\r\n";
/// The last second of the year 9999, where RFC 3339 ends.
const LAST_SECOND: u64 = 253_402_300_799;

/// Reads page by page, so that payments get their turns in between.
pub(super) async fn history(member: Handle<Member>) -> Answer<String> {
    let (mut text, mut after) = (HEADER.to_owned(), 0);
    loop {
        let page = member.call(move |member| member.history(after, MAX_PAGE)).await?;
        let Some(last) = page.last() else { return Ok(text) };
        after = last.id;
        text.extend(page.iter().map(row));
    }
}

fn row(activity: &Activity) -> String {
    let Activity { id, kind, status, amount_sat, fee_sat, settled, .. } = activity;
    let time = UNIX_EPOCH + Duration::from_secs(activity.created_at.min(LAST_SECOND));
    let txids: Vec<_> = activity.txids.iter().map(ToString::to_string).collect();
    let cells = [
        id.to_string(),
        humantime::format_rfc3339_seconds(time).to_string(),
        json!(kind).as_str().unwrap_or_default().to_owned(),
        json!(status).as_str().unwrap_or_default().to_owned(),
        amount_sat.to_sat().to_string(),
        fee_sat.to_sat().to_string(),
        settled.to_string(),
        activity.wait_ms.map(|wait| wait.to_string()).unwrap_or_default(),
        activity.invoice.clone().unwrap_or_default(),
        txids.join(" "),
        activity.reason.as_ref().map(|why| text_cell(&why.message)).unwrap_or_default(),
        activity.label.as_deref().map(text_cell).unwrap_or_default(),
    ];
    cells.join(",") + "\r\n"
}

/// Quotes `text`, with an apostrophe before whatever could start a formula. A spreadsheet that
/// splits at semicolons or tabs does not see the quotes, so a cell may start after those too.
fn text_cell(text: &str) -> String {
    let (mut cell, mut at_start) = (String::from('"'), true);
    for character in text.chars() {
        if at_start && "=+-@＝＋－＠".contains(character) {
            cell.push('\'');
        }
        if character == '"' {
            cell.push('"');
        }
        cell.push(character);
        let is_skipped = character.is_whitespace() || character.is_control() || character == '"';
        at_start = ";\t\r\n".contains(character) || (at_start && is_skipped);
    }
    cell + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        for (text, cell) in [
            ("tea, \"green\" - 2+2", r#""tea, ""green"" - 2+2""#),
            ("=1+1", "\"'=1+1\""),
            ("  @SUM(A1)", "\"  '@SUM(A1)\""),
            ("\t-1", "\"\t'-1\""),
            ("a;=1\n+2", "\"a;'=1\n'+2\""),
            ("a;\"=1", "\"a;\"\"'=1\""),
            ("＝1", "\"'＝1\""),
        ] {
            assert_eq!(text_cell(text), cell);
        }
    }
}
