//! Gets one job into the mempool at the rate that its deadline calls for.

use std::collections::BTreeSet;

use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::Blocks;
use arktower_store::Batch;
use bitcoin::{Amount, FeeRate, Transaction, TxOut, Txid};

use super::bid::{Bid, Offer};
use super::pass::Pass;
use super::record::{Child, Hook, Record};
use super::{Bump, Obstacle, Role};
use crate::error::Result;
use crate::fee::{ANCHOR_INPUT, KEY_INPUT, Paid, RELAXED, above, sum, times};
use crate::wallet::Coin;
use crate::{Chain, ChainError};

/// With this few blocks left, each one missed doubles the rate. That covers a 32-fold rise which
/// the estimator has not noticed.
const URGENT: Blocks = Blocks::new(6);

/// A job that is ready to confirm, and what the mempool holds of it.
struct Situation<'a> {
    record: &'a Record,
    in_mempool: bool,
    /// Other spends of its inputs.
    rivals: BTreeSet<Txid>,
    /// The spend of its hook, whoever made it.
    spender: Option<Txid>,
    /// What that pays.
    child: Option<Paid>,
    /// The value of its confirmed inputs.
    worth: Amount,
    /// The blocks in which it can still confirm in time.
    slack: Option<Blocks>,
}

impl Chain {
    /// Returns what keeps the job from standing in the mempool at the rate that it needs.
    pub(super) fn serve(&mut self, record: &Record, pass: &mut Pass) -> Result<Option<Obstacle>> {
        let book = &self.book;
        if record.spends().any(|at| book.is_live(at.txid) && !book.is_change(at)) {
            return Ok(Some(Obstacle::Parent));
        }
        let hook = record.hook.as_ref().map(|hook| hook.outpoint);
        let mut inputs = pass.look(self, &record.spends().chain(hook).collect::<Vec<_>>())?;
        let spender = hook.and_then(|_| inputs.pop()?.spender());
        let mut rivals: BTreeSet<_> = inputs.iter().filter_map(OutputState::spender).collect();
        let mut in_mempool = rivals.remove(&record.txid);
        if let Some(obstacle) = record.unready(&inputs, pass.tip, |at| book.is_change(at)) {
            return Ok(Some(obstacle));
        }

        if !in_mempool && (record.paid.fee > Amount::ZERO || hook.is_none()) {
            // Its coins count as spent from here on, even if the node stops before Core answers.
            self.note_mempool(record, true, pass);
            self.commit(Batch::default())?;
            let sent = self.rpc.send(&self.stored(record)?)?;
            in_mempool = sent.is_ok();
            let child_helps = !rivals.is_empty() || record.paid.rate() < pass.market(self)?.floor;
            if let Err(reason) = sent
                && (hook.is_none() || !child_helps)
            {
                self.note_mempool(record, false, pass);
                return Ok(Some(Obstacle::Refused(reason)));
            }
        }
        if in_mempool {
            rivals.clear();
        }
        self.note_mempool(record, in_mempool, pass);
        self.book.update(record.txid, |record| record.set_spender(spender));
        let child = spender.map(|txid| self.rpc.family(txid)).transpose()?.flatten();
        let slack = pass.deadlines.get(&record.txid).map(|deadline| deadline.since(pass.tip));
        let record = &self.book.records.get(&record.txid).unwrap_or(record).clone();
        let worth = sum(inputs.iter().filter_map(|state| match state {
            OutputState::Confirmed { output, .. } => Some(output.value),
            _ => None,
        }));
        self.raise(&Situation { record, in_mempool, rivals, spender, child, worth, slack }, pass)
    }

    fn stored(&self, record: &Record) -> Result<Transaction> {
        self.transaction(record.txid)?.ok_or(ChainError::Unusable("it is not in the database"))
    }

    fn note_mempool(&mut self, before: &Record, in_mempool: bool, pass: &Pass) {
        self.book.update(before.txid, |record| {
            record.in_mempool = in_mempool;
            record.sent = before.sent.or(in_mempool.then_some(pass.tip));
        });
    }

    /// The rate that the market and the deadline call for, before the cap.
    fn needed_rate(&mut self, job: &Situation, pass: &mut Pass) -> Result<FeeRate> {
        // Aim at half the time left, to have the other half for a second try.
        let target = job.slack.map_or(RELAXED, |slack| Blocks::new(slack.get() / 2).min(RELAXED));
        let estimate = pass.rate(self, target)?;
        let inherited = self.parents_rate(job.record, pass);
        let memo = self.book.memo(job.record.txid);
        if let Some((_, rate)) = memo.stood.take_if(|(height, _)| *height < pass.tip) {
            memo.missed = Some(rate);
        }
        let is_urgent = job.slack.is_some_and(|slack| slack > Blocks::ZERO && slack < URGENT);
        let learnt = memo.missed.map(|rate| times(rate, 2)).max(inherited);
        Ok(learnt.filter(|_| is_urgent).map_or(estimate, |rate| rate.max(estimate)))
    }

    /// What this node paid to get a parent into the tip. The parent may have used up the slack in
    /// finding that rate, and left no blocks in which to find it again.
    fn parents_rate(&self, record: &Record, pass: &Pass) -> Option<FeeRate> {
        (record.spends().filter_map(|at| self.book.records.get(&at.txid)))
            .filter(|parent| parent.confirmed == Some(pass.tip))
            .filter_map(|parent| Some((parent.paid + parent.current_child()?.paid).rate()))
            .max()
    }

    /// The job with those of its unconfirmed ancestors that pay less than `rate`.
    fn with_ancestors(&self, record: &Record, rate: FeeRate) -> Paid {
        let (mut paid, mut seen, mut queue) = (record.paid, BTreeSet::new(), vec![record]);
        while let Some(next) = queue.pop() {
            let parents = next.spends().filter_map(|at| self.book.records.get(&at.txid));
            for parent in parents.filter(|parent| parent.in_mempool && seen.insert(parent.txid)) {
                if parent.paid.rate() < rate {
                    paid = paid + parent.paid;
                }
                queue.push(parent);
            }
        }
        paid
    }

    /// Adds or replaces a fee child if the job pays too little.
    fn raise(&mut self, job: &Situation, pass: &mut Pass) -> Result<Option<Obstacle>> {
        let (record, cap) = (job.record, self.cap);
        let needed = self.needed_rate(job, pass)?;
        let mut rate = needed.min(cap);
        let capped = (needed > cap).then_some(Obstacle::FeeCap { needed, cap });
        let parent = self.with_ancestors(record, rate);
        let memo = self.book.memo(record.txid);
        let was_bumped = memo.bumped == Some(pass.tip);
        if job.in_mempool {
            let stands = parent.rate().max((parent + job.child.unwrap_or_default()).rate());
            memo.stood = Some((pass.tip, stands));
            // The fee that its maker chose gets its chance, unless there is a deadline.
            let is_patient = job.slack.is_none()
                && record.paid.fee > Amount::ZERO
                && record.sent.is_some_and(|sent| pass.tip.since(sent) < RELAXED);
            if is_patient || stands >= needed {
                return Ok(None);
            }
            // Between blocks only a rise by a quarter counts, or the job would outbid itself.
            if stands >= rate || (was_bumped && times(stands, 5) > times(rate, 4)) {
                return Ok(capped);
            }
        }

        let Some(hook) = record.hook.as_ref().filter(|hook| self.is_free(hook)) else {
            return Ok(Some(Obstacle::Unbumpable));
        };
        if matches!(hook.kind, Bump::Key { .. })
            && !self.wallet.keys.is_registered(&hook.output.script_pubkey)
        {
            return Ok(Some(Obstacle::UnknownKey));
        }
        let mut displaced = Vec::from_iter(job.child);
        for rival in &job.rivals {
            let Some(family) = self.rpc.family(*rival)? else { continue };
            // A rival that pays enough ends the job with the next block, however far its deadline.
            // But honest members' Slashes conflict too, and any of them will do.
            let is_race = record.role != Role::Slash && family.fee < job.worth / 2;
            let must_win = job.slack.is_some_and(|slack| is_race || slack < URGENT) && !was_bumped;
            if self.book.is_live(*rival) || (family.rate() >= rate && !must_win) {
                return Ok(Some(Obstacle::Contested(*rival)));
            }
            rate = rate.max(above(family.rate()));
            displaced.push(family);
        }
        if rate > cap {
            return Ok(Some(Obstacle::FeeCap { needed: rate, cap }));
        }
        let market = pass.market(self)?;
        let bid = Bid {
            version: record.version,
            parent,
            parent_in_mempool: job.in_mempool,
            hook: (
                hook.output.value,
                if hook.kind == Bump::Anchor { ANCHOR_INPUT } else { KEY_INPUT },
            ),
            rate,
            floor: market.floor,
            increment: market.increment,
            cap,
            // A puppet can swell its Slash fiftyfold. Ours returns f, which is sized to outbid that.
            allowance: if record.role == Role::Slash { hook.output.value } else { Amount::ZERO },
            displaced,
        };
        match self.fund_child(record, job.spender, &bid, pass)? {
            Ok((offer, victim)) => Ok(self.send_child(job, hook, offer, victim, pass)?.or(capped)),
            Err(obstacle) => Ok(Some(obstacle)),
        }
    }

    /// A child must not replace a payment that was made from the job's change.
    fn is_free(&self, hook: &Hook) -> bool {
        let is_spent = || self.book.live().any(|job| job.spends().any(|at| at == hook.outpoint));
        hook.kind != Bump::Wallet || !(self.wallet.is_locked(hook.outpoint) || is_spent())
    }

    fn send_child(
        &mut self,
        job: &Situation,
        hook: &Hook,
        offer: Offer,
        victim: Option<Txid>,
        pass: &Pass,
    ) -> Result<Option<Obstacle>> {
        let (before, txid) = (job.record, job.record.txid);
        let script = hook.change.clone().map_or_else(|| self.wallet.keys.change_script(), Ok)?;
        let change = TxOut { value: offer.change, script_pubkey: script.clone() };
        let inputs = [(hook.outpoint, hook.output.clone())];
        let inputs = inputs.into_iter().chain(offer.coins.iter().map(Coin::input));
        let tx = self.wallet.build(before.version, inputs, vec![change.clone()])?;
        let coins = offer.coins.iter().map(|coin| coin.outpoint).collect();
        let child = Child { txid: tx.compute_txid(), paid: offer.paid, coins, change };
        self.book.update(txid, |record| {
            record.hook = Some(Hook { change: Some(script), ..hook.clone() });
            record.child = Some(child.txid);
            if !record.children.contains(&child) {
                record.children.push(child);
            }
        });
        self.commit(Batch::default())?;

        let sent = match job.in_mempool {
            true => self.rpc.send(&tx)?,
            false => self.rpc.send_package(&self.stored(before)?, &tx)?,
        };
        if let Err(reason) = sent {
            self.book.update(txid, |record| {
                (record.child, record.children) = (before.child, before.children.clone());
            });
            return Ok(Some(Obstacle::Refused(reason)));
        }
        let rate = (before.paid + offer.paid).rate();
        let sat_per_vb = rate.to_sat_per_vb_floor();
        tracing::info!(%txid, role = %before.role, sat_per_vb, "fee child sent");
        self.note_mempool(before, true, pass);
        if let Some(victim) = victim {
            self.book.update(victim, |record| record.child = None);
        }
        let memo = self.book.memo(txid);
        (memo.stood, memo.bumped) = (Some((pass.tip, rate)), Some(pass.tip));
        Ok(offer.short)
    }
}
