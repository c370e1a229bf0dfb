//! Faults of the network, the machines and the chain. Each ends by itself.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use arktower_store::memory::Failure;

use crate::world::{DELTA, Id, Millis, OPERATOR, World};

/// Of a hundred faults, how many stop a process. A restart costs as much as ten short runs.
const CRASHES: u32 = 2;
/// In rough weather, the chance of a fault with each block that a story waits for.
const GUSTS: u32 = 15;

pub(crate) struct Weather {
    /// The longest that a message takes on a sound link.
    pub(crate) latency: Millis,
    pub(crate) is_rough: bool,
    /// Whether every message between honest nodes has arrived within Δ.
    pub(crate) is_timely: bool,
    lossy_spells: u32,
    /// Faults that have yet to begin or to end.
    unsettled: u32,
}

impl Default for Weather {
    fn default() -> Self {
        Self { latency: 10, is_rough: false, is_timely: true, lossy_spells: 0, unsettled: 0 }
    }
}

impl Weather {
    pub(crate) fn is_settled(&self) -> bool {
        self.unsettled == 0
    }
}

impl World {
    /// The puppet has the best connections.
    pub(crate) fn latency(&mut self, from: Id, to: Id) -> Millis {
        let is_puppets = self.puppet.as_ref().is_some_and(|it| [from, to].contains(&it.id));
        self.pick(1..if is_puppets { 5 } else { self.weather.latency + 1 })
    }

    pub(crate) fn is_lost(&mut self) -> bool {
        let is_lost = self.weather.lossy_spells > 0 && self.chance(25);
        if is_lost {
            self.count("fault: message lost");
        }
        is_lost
    }

    /// Schedules something that the checks must wait for.
    pub(crate) fn spell(&mut self, lasting: Range<Millis>, then: impl FnOnce(&mut Self) + 'static) {
        self.weather.unsettled += 1;
        self.sometime(lasting, |world| {
            world.weather.unsettled -= 1;
            then(world);
        });
    }

    /// Plans a few faults for the time in which a story's first moves happen.
    pub(crate) fn roughen(&mut self) {
        self.weather.is_rough = true;
        for _ in 0..self.pick(1..4) {
            let is_at_once = self.chance(40);
            self.spell(0..if is_at_once { 1 } else { 4 * DELTA }, Self::strike);
        }
    }

    pub(crate) fn gust(&mut self) {
        // Faults that pile up could hold a node back for longer than the terms assume.
        if self.weather.is_rough && self.weather.is_settled() && self.chance(GUSTS) {
            self.spell(0..DELTA, Self::strike);
        }
    }

    fn strike(&mut self) {
        let id = self.choose(&[&[OPERATOR], &self.honest()[..]].concat());
        if self.chance(CRASHES) {
            return self.break_machine(id);
        }
        match self.pick(0..10) {
            0..3 => self.partition(id),
            3..5 => {
                self.weather.is_timely = false;
                self.weather.lossy_spells += 1;
                self.spell(DELTA..5 * DELTA, |world| world.weather.lossy_spells -= 1);
            }
            5 => self.pause(id),
            6 => {
                self.count("fault: chain unreachable");
                self.weather.is_timely = false;
                self.nodes[id].is_blind.store(true, Relaxed);
                self.spell(DELTA..6 * DELTA, move |it| it.nodes[id].is_blind.store(false, Relaxed));
            }
            7 => self.chain.mine(),
            _ => self.reorg(|world| world.chain.mine_only([]).unwrap()),
        }
    }

    /// Replaces fewer than k blocks with a longer branch, of which `first` mines the first block.
    pub(crate) fn reorg(&mut self, first: impl FnOnce(&mut Self)) {
        self.count("fault: reorg");
        let (tip, k) = (self.chain.tip(), self.terms().timing.confirmations.get());
        let depth = self.pick(1..k.into());
        self.chain.undo(depth as usize);
        first(self);
        while self.chain.tip() <= tip {
            self.chain.mine();
        }
    }

    fn break_machine(&mut self, id: Id) {
        if self.chance(25) {
            return self.crash(id);
        }
        let failure = self.choose(&[Failure::CrashBefore, Failure::CrashAfter, Failure::Full]);
        let writes = self.pick(0..3);
        self.nodes[id].disk.fail_after(writes, failure);
        self.spell(4 * DELTA..5 * DELTA, move |world| {
            let disk = &world.nodes[id].disk;
            if disk.failure().is_none() {
                disk.mend();
            }
        });
    }

    /// Silences the links between `id` and some others. Either what they hold arrives late, or they
    /// break and lose it. The puppet reaches both sides.
    fn partition(&mut self, id: Id) {
        self.weather.is_timely = false;
        let mut others = [&[OPERATOR], &self.honest()[..]].concat();
        others.retain(|other| *other != id && self.chance(80));
        let silence = self.pick(0..8 * DELTA);
        for &other in &others {
            let link = self.network.link(id, other);
            link.stalled_until = link.stalled_until.max(self.now + silence + 1);
        }
        let breaks = self.chance(50);
        self.count(if breaks { "fault: partition" } else { "fault: links stalled" });
        self.spell(silence..silence + 1, move |world| {
            if breaks {
                others.iter().for_each(|other| world.network.link(id, *other).cuts += 1);
                world.relink();
                world.spell(0..4 * DELTA, move |world| {
                    others.iter().for_each(|other| world.network.link(id, *other).cuts -= 1);
                    world.relink();
                });
            }
        });
    }

    fn pause(&mut self, id: Id) {
        self.count("fault: process paused");
        self.weather.is_timely = false;
        let life = self.nodes[id].life;
        if self.nodes[id].is_up() {
            self.nodes[id].backlog.get_or_insert_with(VecDeque::new);
        }
        self.spell(DELTA..6 * DELTA, move |world| {
            for event in world.nodes[id].backlog.take().into_iter().flatten() {
                if world.nodes[id].life == life {
                    world.deliver(id, event);
                }
            }
        });
    }
}
