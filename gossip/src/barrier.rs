//! When a barrier may be reported. Time is an argument.
//!
//! A timer that has fired says nothing about the sockets, so a barrier passes three stages:
//!
//! 1. It waits until it is due.
//! 2. It waits for a second timer. The runtime looks at the sockets before it fires timers, so it
//!    has then looked at them after the due time. After a stall this stage lasts half as long as
//!    the stall did, for peers to send what flow control held back.
//! 3. It waits until the connections have nothing more to give.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::Tag;

/// The runtime's finest timer.
const MOMENT: Duration = Duration::from_millis(1);
/// A timer this late means that the process was paused or starved.
const STALL: Duration = Duration::from_millis(50);
/// The longest hold after one stall. A longer stall has cost the node its connections.
const MAX_HOLD: Duration = Duration::from_secs(5);
/// Stalls in a row that start a hold. Without a bound, a slow machine would never pass a barrier.
const MAX_STALLS: u32 = 8;
/// Turns of the driver in stage 3, after which a flood holds a barrier back no longer.
const MAX_TURNS: u32 = 64;
/// Keeps a due time within what a clock can hold.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Default)]
pub(crate) struct Barriers {
    /// By due time, then by the order of asking.
    waiting: BTreeSet<(Instant, u64, Tag)>,
    asked: u64,
    /// Each with the time of its second timer.
    due: VecDeque<(Instant, Tag)>,
    /// Each with the turns that it has waited.
    draining: VecDeque<(u32, Tag)>,
    hold_until: Option<Instant>,
    stalls: u32,
}

impl Barriers {
    pub(crate) fn add(&mut self, tag: Tag, after: Duration, now: Instant) {
        self.asked += 1;
        self.waiting.insert((now + after.min(FOREVER), self.asked, tag));
    }

    /// When [`Barriers::handle_timer`] is next needed.
    pub(crate) fn next_timer(&self) -> Option<Instant> {
        let second = self.due.front().map(|(at, _)| self.held(*at));
        self.waiting.first().map(|(at, ..)| *at).into_iter().chain(second).min()
    }

    /// Takes note that a timer set for `planned` has fired. Every timer counts, whatever it was
    /// for, so that a stall which ends just before a barrier is due holds that barrier too.
    pub(crate) fn handle_timer(&mut self, planned: Instant, now: Instant) {
        let late = now.saturating_duration_since(planned);
        if late < STALL {
            self.stalls = 0;
        } else if self.stalls < MAX_STALLS {
            self.stalls += 1;
            self.hold_until = Some(self.held(now + (late / 2).min(MAX_HOLD)));
        }
        while let Some(&(at, tag)) = self.due.front()
            && self.held(at) <= planned
        {
            self.due.pop_front();
            self.draining.push_back((0, tag));
        }
        while let Some(&(at, _, tag)) = self.waiting.first()
            && at <= now
        {
            self.waiting.pop_first();
            self.due.push_back((now + MOMENT, tag));
        }
    }

    /// The barriers that pass after a turn of the driver, which left the connections `drained` or
    /// not.
    pub(crate) fn handle_turn(&mut self, drained: bool) -> Vec<Tag> {
        self.draining.iter_mut().for_each(|(turns, _)| *turns += 1);
        let passing = self.draining.iter().take_while(|(turns, _)| drained || *turns >= MAX_TURNS);
        self.draining.drain(..passing.count()).map(|(_, tag)| tag).collect()
    }

    fn held(&self, at: Instant) -> Instant {
        self.hold_until.map_or(at, |hold| hold.max(at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Fires each timer `late`, until some barrier passes.
    fn run(barriers: &mut Barriers, late: Duration) -> (Instant, Vec<Tag>) {
        for _ in 0..100 {
            let planned = barriers.next_timer().unwrap();
            barriers.handle_timer(planned, planned + late);
            let passed = barriers.handle_turn(true);
            if !passed.is_empty() {
                return (planned + late, passed);
            }
        }
        panic!("no barrier passed");
    }

    #[test]
    fn barriers_pass_in_order_a_moment_after_they_are_due() {
        let (mut barriers, start) = (Barriers::default(), Instant::now());
        for (tag, after) in [(4, Duration::MAX), (3, ms(200)), (2, ms(100)), (1, ms(100))] {
            barriers.add(Tag(tag), after, start);
        }
        assert_eq!(run(&mut barriers, ms(0)), (start + ms(101), vec![Tag(2), Tag(1)]));
        assert_eq!(run(&mut barriers, ms(0)), (start + ms(201), vec![Tag(3)]));
    }

    #[test]
    fn a_stall_holds_barriers_in_proportion() {
        // The second barrier falls due only after the stall.
        for (due, stall, passes) in [(100, 400, 700), (510, 400, 700), (100, 60_000, 65_100)] {
            let (mut barriers, start) = (Barriers::default(), Instant::now());
            barriers.add(Tag(1), ms(due), start);
            barriers.handle_timer(start + ms(100), start + ms(100 + stall));
            assert_eq!(barriers.handle_turn(true), []);
            assert_eq!(run(&mut barriers, ms(0)), (start + ms(passes), vec![Tag(1)]));
        }
    }

    #[test]
    fn a_machine_that_is_always_late_still_passes_barriers() {
        let (mut barriers, start) = (Barriers::default(), Instant::now());
        barriers.add(Tag(1), ms(0), start);
        assert_eq!(run(&mut barriers, STALL).0, start + (STALL + STALL / 2) * MAX_STALLS + STALL);
    }

    #[test]
    fn unread_messages_hold_a_barrier_for_a_bounded_number_of_turns() {
        let (mut barriers, start) = (Barriers::default(), Instant::now());
        barriers.add(Tag(1), ms(0), start);
        barriers.handle_timer(start, start);
        barriers.handle_timer(start + MOMENT, start + MOMENT);
        assert!((1..MAX_TURNS).all(|_| barriers.handle_turn(false).is_empty()));
        assert_eq!(barriers.handle_turn(false), [Tag(1)]);
    }
}
