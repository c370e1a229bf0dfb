//! The scheduler: a queue of tasks in virtual time.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use arktower_member::Now;
use arktower_protocol::crypto::tagged_hash;
use arktower_protocol::manifest::Manifest;
use arktower_protocol::terms::Terms;
use bitcoin::OutPoint;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use crate::books::Books;
use crate::chain::Chain;
use crate::network::Network;
use crate::node::Node;
use crate::puppet::Puppet;
use crate::user::Wish;
use crate::weather::Weather;
use crate::witness::Witness;

/// Virtual milliseconds.
pub(crate) type Millis = u64;
/// A node's place in [`World::nodes`].
pub(crate) type Id = usize;

pub(crate) const OPERATOR: Id = 0;
pub(crate) const DELTA: Millis = 100;
/// The time between blocks, while a story waits for some.
const BLOCK: Range<Millis> = 120..240;

type Task = Box<dyn FnOnce(&mut World)>;

/// How one run went.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// The first breach of each check.
    pub(crate) breaches: BTreeMap<String, String>,
    /// How often each thing of note happened.
    pub(crate) tally: BTreeMap<String, u64>,
    /// A hash of every message with its time, and of the chain's transactions.
    pub(crate) trace: [u8; 32],
}

/// The instance, once it is set up.
pub(crate) struct Instance {
    pub(crate) manifest: Manifest,
    pub(crate) collateral: OutPoint,
}

pub(crate) struct World {
    pub(crate) rng: ChaCha8Rng,
    pub(crate) now: Millis,
    pub(crate) chain: Chain,
    pub(crate) nodes: Vec<Node>,
    pub(crate) network: Network,
    pub(crate) weather: Weather,
    pub(crate) wishes: Vec<Wish>,
    pub(crate) witness: Witness,
    pub(crate) books: Books,
    pub(crate) outcome: Outcome,
    pub(crate) terms: Option<Terms>,
    pub(crate) instance: Option<Instance>,
    pub(crate) puppet: Option<Puppet>,
    epoch: Instant,
    tasks: BTreeMap<(Millis, u64), Task>,
    scheduled: u64,
}

impl World {
    pub(crate) fn new(rng: ChaCha8Rng, nodes: Vec<Node>) -> Result<Self> {
        Ok(Self {
            now: 0,
            chain: Chain::new()?,
            network: Network::default(),
            weather: Weather::default(),
            wishes: Vec::new(),
            witness: Witness::new(nodes.len()),
            books: Books::default(),
            outcome: Outcome::default(),
            terms: None,
            instance: None,
            puppet: None,
            epoch: Instant::now(),
            tasks: BTreeMap::new(),
            scheduled: 0,
            rng,
            nodes,
        })
    }

    pub(crate) fn terms(&self) -> Terms {
        self.terms.expect("the operator has started")
    }

    pub(crate) fn instance(&self) -> &Instance {
        self.instance.as_ref().expect("the instance is set up")
    }

    pub(crate) fn clock(&self) -> Now {
        let instant = self.epoch + Duration::from_millis(self.now);
        Now { instant, unix: 1_800_000_000 + self.now / 1_000 }
    }

    pub(crate) fn pick(&mut self, range: Range<u64>) -> u64 {
        self.rng.random_range(range)
    }

    pub(crate) fn chance(&mut self, percent: u32) -> bool {
        self.rng.random_ratio(percent, 100)
    }

    pub(crate) fn choose<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.rng.random_range(0..options.len())]
    }

    /// Tasks that are due at one time run in the order in which they were scheduled.
    pub(crate) fn after(&mut self, delay: Millis, task: impl FnOnce(&mut Self) + 'static) {
        self.scheduled += 1;
        self.tasks.insert((self.now + delay, self.scheduled), Box::new(task));
    }

    pub(crate) fn sometime(
        &mut self,
        within: Range<Millis>,
        task: impl FnOnce(&mut Self) + 'static,
    ) {
        let delay = self.pick(within);
        self.after(delay, task);
    }

    pub(crate) fn run(&mut self, time: Millis) {
        let end = self.now + time;
        while let Some(next) = self.tasks.first_entry().filter(|next| next.key().0 <= end) {
            self.now = next.key().0;
            next.remove()(self);
        }
        self.now = end;
    }

    /// Runs without blocks until `is_done`, and tells whether that came within `limit`.
    pub(crate) fn run_until(&mut self, limit: Millis, is_done: impl Fn(&mut Self) -> bool) -> bool {
        let end = self.now + limit;
        while !is_done(self) {
            if self.now >= end {
                return false;
            }
            self.run(DELTA / 2);
        }
        true
    }

    /// Mines until `is_done`, in whatever weather there is.
    pub(crate) fn mine_until(
        &mut self,
        what: &str,
        limit: u32,
        is_done: impl Fn(&mut Self) -> bool,
    ) -> Result<()> {
        for _ in 0..limit {
            if is_done(self) {
                return Ok(());
            }
            self.chain.mine();
            self.check_stale_exits();
            self.gust();
            let interval = self.pick(BLOCK);
            self.run(interval);
        }
        bail!("{limit} blocks did not bring {what}")
    }

    pub(crate) fn count(&mut self, what: impl Display) {
        *self.outcome.tally.entry(what.to_string()).or_default() += 1;
    }

    pub(crate) fn breach(&mut self, check: &str, how: impl Display) {
        tracing::error!("{check}: {how}");
        self.outcome.breaches.entry(check.into()).or_insert_with(|| how.to_string());
    }

    pub(crate) fn trace(&mut self, node: Id, bytes: &[u8]) {
        let parts = [&self.outcome.trace, &self.now.to_be_bytes()[..], &[node as u8], bytes];
        self.outcome.trace = tagged_hash("trace", &parts);
    }
}
