//! Events as a stream. Each listener reads the stored events at its own pace, so none is skipped.

use std::collections::VecDeque;

use arktower_api::member::Event;
use arktower_member::Member;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures::{StreamExt, stream};

use super::input::Resume;
use super::invalid;
use crate::engine::{Answer, Handle};

const PAGE: usize = 100;

struct Listener {
    member: Handle<Member>,
    after: u64,
    page: VecDeque<Event>,
}

impl Listener {
    /// `None` if the engine stops or is busy. The caller then resumes.
    async fn next(mut self) -> Option<(Event, Self)> {
        if self.page.is_empty() && self.member.wait_for_event(self.after).await {
            let after = self.after;
            self.page =
                self.member.call(move |member| member.events(after, PAGE)).await.ok()?.into();
        }
        let event = self.page.pop_front()?;
        self.after = event.id;
        Some((event, self))
    }
}

pub(super) async fn open(
    member: Handle<Member>,
    Resume(after): Resume,
) -> Answer<impl IntoResponse> {
    let latest = member.call(|member| Ok(member.last_event())).await?;
    let after = after.unwrap_or(latest);
    if after > latest {
        return Err(invalid(format!(
            "this node's latest event is {latest}; resume from no later one"
        )));
    }
    // An id without data is no event, but lets a listener resume before it has had one.
    let start = sse::Event::default().id(after.to_string());
    let events = stream::unfold(Listener { member, after, page: VecDeque::new() }, Listener::next);
    let events =
        events.map(|event| sse::Event::default().id(event.id.to_string()).json_data(&event));
    Ok(Sse::new(stream::iter([Ok(start)]).chain(events)).keep_alive(KeepAlive::default()))
}
