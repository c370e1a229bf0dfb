//! What a seed stands for, and how its run goes.

use anyhow::{Result, ensure};
use arktower_api::member::{ActivityKind, ActivityStatus, VtxoState};
use arktower_api::order::{Board, Order, Payout, Selection};
use bitcoin::Amount;
use bitcoin::hashes::Hash;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::genesis::Shape;
use crate::host;
use crate::world::{DELTA, Id, OPERATOR, Outcome, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Story {
    Payments,
    Round,
    Race,
    DoubleSpend,
    Theft,
    Bait,
    FalseAccusation,
}

/// Each story's share of a thousand seeds: those that end with the verdicts, and those that go on
/// until all money is on chain. `docs/simulator.md` repeats this.
const SHARES: [(Story, u32, u32); 7] = [
    (Story::Payments, 200, 1),
    (Story::Round, 6, 2),
    (Story::Race, 220, 2),
    (Story::DoubleSpend, 280, 2),
    (Story::Theft, 100, 3),
    (Story::Bait, 180, 1),
    (Story::FalseAccusation, 2, 1),
];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) shape: Shape,
    pub(crate) story: Story,
    pub(crate) is_rough: bool,
    pub(crate) is_full: bool,
}

impl Plan {
    pub(crate) fn of(seed: u64) -> Self {
        let mut rng = host::stream("plan", seed);
        let &(story, short, full) = SHARES.choose_weighted(&mut rng, |it| it.1 + it.2).unwrap();
        let is_full = rng.random_ratio(full, short + full);
        let shape = if rng.random_ratio(1, 5) { Shape::Quartet } else { Shape::Trio };
        Self { shape, story, is_rough: rng.random_ratio(2, 3), is_full }
    }
}

impl World {
    /// Plays `script` under `seed`, lets all faults end, and checks the promises.
    pub(crate) fn play(
        &mut self,
        seed: u64,
        script: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Outcome {
        host::seed_entropy(seed);
        self.rng = host::stream("schedule", seed);
        if let Err(error) = script(self) {
            self.breach("progress", format!("{error:#}"));
        }
        for txid in Vec::from_iter(self.chain.transactions().map(|(txid, _)| txid)) {
            self.trace(OPERATOR, txid.as_byte_array());
        }
        std::mem::take(&mut self.outcome)
    }

    pub(crate) fn tell_story(&mut self, plan: Plan) -> Result<()> {
        self.count(format!(
            "story: {:?}{}",
            plan.story,
            if plan.is_full { ", in full" } else { "" }
        ));
        self.weather.latency = self.choose(&[DELTA / 10, DELTA / 2, DELTA]);
        self.puppet().signs_receipts = self.chance(85);
        if plan.is_rough {
            self.roughen();
        }
        match plan.story {
            Story::Payments => self.pay_around(),
            Story::Round => self.use_round()?,
            Story::Race => self.race(),
            Story::DoubleSpend => self.double_spend()?,
            Story::Theft => {
                let [victim, _] = self.pair();
                self.steal(victim, DELTA..6 * DELTA)?;
            }
            Story::Bait => self.bait()?,
            Story::FalseAccusation => {
                self.accuse_falsely()?;
                self.pay_around();
            }
        }
        if plan.is_full && plan.story != Story::Payments {
            self.pay_around();
        }
        self.conclude()?;
        if plan.is_full { self.play_out() } else { Ok(()) }
    }

    /// One honest payment, which its recipient may pass on in part.
    fn pay_around(&mut self) {
        let ([from, to], amount) = (self.pair(), self.amount());
        self.spell(0..2 * DELTA, move |world| _ = world.pay(from, to, amount));
        if self.chance(20) {
            self.spell(3 * DELTA..8 * DELTA, move |world| _ = world.pay(to, from, amount / 2));
        }
    }

    /// Two members ask for a round.
    fn use_round(&mut self) -> Result<()> {
        let mut wishes = Vec::new();
        for id in self.pair() {
            let (amount, address) = (self.amount(), self.onchain_address(id).expect("it is up"));
            let order = match self.pick(0..3) {
                0 => Order::Board(Board { amount_sat: amount }),
                1 => Order::Offboard(Payout {
                    address: address.to_string(),
                    amount_sat: Some(amount),
                }),
                _ => Order::Refresh(Selection::default()),
            };
            wishes.push(self.order(id, order));
        }
        if self.chance(30) {
            self.race();
        }
        self.run(5 * DELTA);
        self.mine_until("the round", 60, |world| wishes.iter().all(|wish| world.has_ended(*wish)))
    }

    fn is_calm(&self) -> bool {
        self.weather.is_settled()
            && self.is_puppet_idle()
            && self.wishes.iter().all(|it| it.answer.is_some())
    }

    /// Whether a member has finished sending, has judged all that it was paid, and knows of that.
    fn is_at_rest(&self, id: Id) -> bool {
        let is_open = |it: &arktower_api::member::Activity| {
            matches!(it.kind, ActivityKind::Send | ActivityKind::Receive)
                && it.status == ActivityStatus::InProgress
        };
        let (key, record) = (self.nodes[id].key, &self.witness.records[id]);
        let puppet = self.puppet.as_ref().map(|puppet| self.nodes[puppet.id].key);
        let is_credited = self.witness.payments.iter().all(|(txid, payment)| {
            let step = payment.history.tip();
            // The puppet does not repeat a payment whose arrival a crash has undone.
            (step.sender() == puppet && !record.heard.contains(txid))
                || step.sender() == Some(key)
                || step.outputs().iter().all(|vtxo| vtxo.spec.owner != key)
                || record.credited.contains(txid)
        });
        self.member(id).is_some() && is_credited && !self.history(id).iter().any(is_open)
    }

    /// Waits for the faults to end and for every verdict, and checks the promises.
    pub(crate) fn conclude(&mut self) -> Result<()> {
        let is_calm = self.run_until(60_000, |world| world.is_calm());
        self.run(DELTA / 10);
        let is_at_rest = |world: &mut Self| {
            world.is_calm() && world.honest().iter().all(|id| world.is_at_rest(*id))
        };
        let is_over = |world: &mut Self| {
            is_at_rest(world) && (world.instance.is_none() || world.missing_evidence().is_none())
        };
        if !self.run_until(30_000, is_over) && !is_at_rest(self) {
            // A batch whose root has just been published passes for shallow until that is k deep.
            self.count("end: a payment waited for blocks");
            (0..self.terms().timing.confirmations.get()).for_each(|_| self.chain.mine());
            self.run_until(30_000, is_over);
        }
        self.check_promises()?;
        ensure!(is_calm && is_at_rest(self), "a payment is stuck, though the faults have ended");
        let is_easy = self.weather.is_timely
            && self.is_operator_honest()
            && self.puppet.as_ref().is_some_and(|puppet| puppet.signs_receipts);
        let records = &self.witness.records;
        let is_refused =
            self.honest().iter().any(|id| records[*id].accepted != records[*id].credited);
        ensure!(
            !is_easy || !is_refused || self.weather.is_rough,
            "a sound payment was not accepted"
        );
        Ok(())
    }

    fn has_coins(&self, id: Id) -> bool {
        self.member(id).is_none_or(|it| it.vtxos().iter().any(|it| it.state != VtxoState::Void))
    }

    /// Whether a member has nothing under way, in the Ark or in a dispute.
    fn has_finished(&self, id: Id) -> bool {
        let is_over = |it: &arktower_api::member::Dispute| it.stage.starts_with("over");
        !self.has_coins(id)
            && self.history(id).iter().all(|it| it.status != ActivityStatus::InProgress)
            && self.member(id).is_some_and(|it| it.disputes().iter().all(is_over))
    }

    /// Every member leaves without the operator, and any dispute runs to its end. Then an honest
    /// operator waits for all that is its own.
    fn play_out(&mut self) -> Result<()> {
        if self.chance(50) {
            self.unroll_sold_coins();
        }
        for _ in 0..self.pick(0..6) {
            self.chain.mine();
            self.run(2 * DELTA);
        }
        let honest = self.honest();
        honest.iter().for_each(|id| self.network.link(OPERATOR, *id).cuts += 1);
        self.relink();
        let left = self.mine_until("every member's exit", 90, |world| {
            for &id in &honest {
                let vtxos = world.member(id).map(|member| member.vtxos()).unwrap_or_default();
                if vtxos.iter().any(|it| !matches!(it.state, VtxoState::Void | VtxoState::Exiting))
                {
                    world.order(id, Order::Exit(Selection::default()));
                }
            }
            let is_over = honest.iter().all(|id| world.has_finished(*id));
            world.weather.is_rough &= !is_over;
            is_over && world.is_calm() && world.chain.is_mempool_idle()
        });
        if let Err(error) = left {
            self.breach("P1", error);
        }
        self.weather.is_rough = false;
        self.run_until(60_000, |world| world.is_calm());
        self.check_promises()?;
        if self.witness.records.iter().any(|record| record.has_evidence) {
            match self.slash() {
                Some(_) => self.count("end: collateral burned"),
                None => self.breach("P4", "there is evidence, but the collateral is not burned"),
            }
        }
        honest.iter().for_each(|id| self.check_wallet(*id));
        self.count("end: every member on chain");
        if self.is_operator_honest() {
            self.wind_down();
        }
        Ok(())
    }

    fn wind_down(&mut self) {
        let due = self.operators_due();
        self.honest().into_iter().for_each(|id| self.stop(id));
        let end =
            self.instance().manifest.instance.release_height + self.terms().timing.margin * 10;
        while self.chain.tip() < end {
            (0..16).for_each(|_| self.chain.mine());
            self.run(DELTA);
        }
        match self.mine_until("", 20, |world| world.operators_loss(due) == Amount::ZERO) {
            Ok(()) => self.count("end: operator whole"),
            Err(_) => {
                self.breach("P2", format!("the operator has lost {}", self.operators_loss(due)))
            }
        }
    }
}
