//! The task that runs the network: it carries out commands and turns the swarm's events into the
//! engine's.

mod broadcasts;
mod links;
mod outlet;
mod requests;
#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc::UnboundedReceiver;
use futures::task::AtomicWaker;
use libp2p::Swarm;
use libp2p::swarm::SwarmEvent;
use tokio::task::coop;
use tokio::time::{Instant, Sleep, sleep_until};

use self::broadcasts::Broadcasts;
use self::links::Links;
use self::outlet::Outlet;
pub(crate) use self::outlet::Sink;
use self::requests::Requests;
use crate::admission::Admission;
use crate::barrier::Barriers;
use crate::codec::Codec;
use crate::peer::{id_of, keypair};
use crate::stack::{self, Stack, StackEvent};
use crate::{Command, Config, Event};

/// The time between rounds of housekeeping. It also bounds how much of a stall can go unnoticed.
const TICK: Duration = Duration::from_millis(50);
/// Commands, and likewise polls of the swarm, in one turn. Neither can starve the other.
const TURN: usize = 64;

pub(crate) struct Driver {
    pub(crate) swarm: Swarm<Stack>,
    outlet: Outlet,
    links: Links,
    broadcasts: Broadcasts,
    requests: Requests,
    barriers: Barriers,
    next_tick: Instant,
}

/// The swarm's waker. A swarm can be pending with work in hand, having asked to be polled again;
/// this tells that from having nothing to do.
#[derive(Default)]
struct Wakeup {
    woken: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::SeqCst);
        self.task.wake();
    }
}

impl Driver {
    pub(crate) fn new(config: &Config, sink: Sink) -> Self {
        let admission = Admission::new(config.operator.as_ref().map(|peer| id_of(peer.key)));
        let (codec, now) = (Codec::new(), Instant::now());
        Self {
            swarm: stack::swarm(&keypair(&config.seed), admission, codec.clone()),
            outlet: Outlet::new(sink),
            links: Links::new(config.operator.as_ref(), now),
            broadcasts: Broadcasts::new(),
            requests: Requests::new(codec),
            barriers: Barriers::default(),
            next_tick: now,
        }
    }

    /// Runs until every sender of `commands` is gone.
    pub(crate) async fn run(mut self, mut commands: UnboundedReceiver<Command>) {
        let wakeup = Arc::new(Wakeup::default());
        let mut timer = pin!(sleep_until(Instant::now()));
        poll_fn(|cx| {
            wakeup.task.register(cx.waker());
            self.poll_timer(timer.as_mut(), cx);
            let mut more = true;
            for _ in 0..TURN {
                match commands.poll_next_unpin(cx) {
                    Poll::Ready(Some(command)) => self.handle_command(command),
                    Poll::Ready(None) => return Poll::Ready(()),
                    Poll::Pending => {
                        more = false;
                        break;
                    }
                }
            }
            more |= !self.drain(&wakeup);

            let next =
                self.barriers.next_timer().map_or(self.next_tick, |at| at.min(self.next_tick));
            // A timer that has fired keeps its time until the next turn has seen how late it was.
            if !timer.is_elapsed() && next < timer.deadline() {
                timer.as_mut().reset(next);
            }
            if timer.as_mut().poll(cx).is_ready() || more {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await;
    }

    fn poll_timer(&mut self, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) {
        if timer.as_mut().poll(cx).is_pending() {
            return;
        }
        let now = Instant::now();
        self.barriers.handle_timer(timer.deadline(), now);
        if self.next_tick <= now {
            self.next_tick = now + TICK;
            self.redial(now);
            self.expire_requests(now);
            self.expire_broadcasts(now);
            self.outlet.report_loss_after_shedding(now);
        }
        timer.reset(self.next_tick);
    }

    /// Takes a turn's worth of events from the swarm, then reports the barriers that may pass.
    /// Returns whether the swarm is drained.
    fn drain(&mut self, wakeup: &Arc<Wakeup>) -> bool {
        let waker = Waker::from(Arc::clone(wakeup));
        let heard_before = self.broadcasts.heard();
        let mut drained = false;
        for _ in 0..TURN {
            wakeup.woken.store(false, Ordering::SeqCst);
            match self.swarm.poll_next_unpin(&mut Context::from_waker(&waker)) {
                Poll::Ready(Some(event)) => self.handle_swarm_event(event),
                // Once the task's budget is spent, sockets pretend to be empty.
                _ if !coop::has_budget_remaining() => break,
                _ if wakeup.woken.load(Ordering::SeqCst) => {}
                _ => {
                    drained = true;
                    break;
                }
            }
        }
        for tag in self.barriers.handle_turn(drained) {
            // Connections take turns, so noise alone hides nothing. A run of broadcasts might.
            if !drained && self.broadcasts.heard() != heard_before {
                self.outlet.note_loss();
            }
            self.outlet.report_loss();
            self.outlet.emit(Event::Barrier { tag });
        }
        drained
    }

    fn handle_command(&mut self, command: Command) {
        let now = Instant::now();
        match command {
            Command::Publish { tag, message } => {
                let result = self.publish(&message, now);
                self.outlet.emit(Event::Published { tag, result });
            }
            Command::Validate { ticket, verdict } => self.validate(ticket, verdict, now),
            Command::Request { tag, to, request } => self.request(tag, id_of(to), &request, now),
            Command::Respond { ticket, response } => self.respond(ticket, &response),
            Command::Barrier { tag, after } => self.barriers.add(tag, after, now),
            Command::SetMembers(members) => self.set_members(&members, now),
        }
    }

    pub(crate) fn handle_swarm_event(&mut self, event: SwarmEvent<StackEvent>) {
        let now = Instant::now();
        match event {
            SwarmEvent::Behaviour(StackEvent::Gate(event)) => self.handle_gossip(event, now),
            SwarmEvent::Behaviour(StackEvent::Requests(event)) => self.handle_exchange(event, now),
            SwarmEvent::Behaviour(StackEvent::Notes((peer, note))) => {
                self.handle_note(peer, &note, now)
            }
            SwarmEvent::Behaviour(StackEvent::Ping(event)) => self.handle_ping(&event),
            SwarmEvent::ConnectionEstablished { peer_id, .. } => self.handle_connected(peer_id),
            SwarmEvent::ConnectionClosed { peer_id, num_established, cause, .. } => {
                tracing::debug!(peer = %peer_id, ?cause, "a connection closed");
                self.handle_closed(peer_id, num_established, now);
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), error, .. } => {
                self.handle_dial_failure(peer, &error, now);
            }
            SwarmEvent::ListenerError { error, .. }
            | SwarmEvent::ListenerClosed { reason: Err(error), .. } => {
                tracing::warn!(%error, "cannot accept connections");
            }
            _ => {}
        }
    }

    fn admission(&mut self) -> &mut Admission {
        &mut self.swarm.behaviour_mut().gate.admission
    }
}
