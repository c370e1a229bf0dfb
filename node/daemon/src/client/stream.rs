//! Listening to a member's events.

use std::io::{BufRead, BufReader, Read};

use arktower_api::member::Event;
use ureq::BodyReader;
use ureq::tls::RootCerts;

use super::{Client, Result, agent, parse};

const MAX_LINE_BYTES: u64 = 1 << 20;

/// Events as they happen. It ends when the node stops; resume with the last id that came.
pub struct EventStream {
    client: Client,
    lines: Option<BufReader<BodyReader<'static>>>,
}

impl Client {
    /// The events with ids above `after`, or those from now on.
    pub fn stream(&self, after: Option<u64>) -> Result<EventStream> {
        let mut request = self.request("GET", "events/stream");
        if let Some(after) = after {
            request = request.header("Last-Event-ID", after);
        }
        let body =
            self.success(self.send(&agent(None, RootCerts::WebPki), request, &[])?)?.into_body();
        Ok(EventStream { client: self.clone(), lines: Some(BufReader::new(body.into_reader())) })
    }
}

impl Iterator for EventStream {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        let mut lines = self.lines.take()?;
        loop {
            let mut line = String::new();
            match lines.by_ref().take(MAX_LINE_BYTES).read_line(&mut line) {
                Ok(0) => return None,
                Ok(_) => {}
                Err(cause) => return Some(Err(self.client.unreachable(cause))),
            }
            if let Some(data) = line.strip_prefix("data:") {
                return Some(parse(data).inspect(|_| self.lines = Some(lines)));
            }
        }
    }
}
