//! The way to the engine, and what happens when the engine falls behind.

use tokio::time::Instant;

use crate::limits::SHED;
use crate::{Event, Ticket};

pub(crate) type Sink = Box<dyn FnMut(Event) -> bool + Send>;

pub(super) struct Outlet {
    sink: Sink,
    tickets: u64,
    shed_until: Option<Instant>,
    /// Whether a broadcast was dropped since the last [`Event::Overflow`].
    lost: bool,
}

impl Outlet {
    pub(super) fn new(sink: Sink) -> Self {
        Self { sink, tickets: 0, shed_until: None, lost: false }
    }

    pub(super) fn emit(&mut self, event: Event) {
        if !(self.sink)(event) {
            self.shed_until = Some(Instant::now() + SHED);
        }
    }

    pub(super) fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }

    pub(super) fn is_shedding(&self, now: Instant) -> bool {
        self.shed_until.is_some_and(|until| now < until)
    }

    pub(super) fn note_loss(&mut self) {
        self.lost = true;
    }

    pub(super) fn report_loss(&mut self) {
        if std::mem::take(&mut self.lost) {
            self.emit(Event::Overflow);
        }
    }

    /// Catching up is of use only once the losses have stopped.
    pub(super) fn report_loss_after_shedding(&mut self, now: Instant) {
        if !self.is_shedding(now) {
            self.report_loss();
        }
    }
}
