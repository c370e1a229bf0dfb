//! The seven rules once more, applied from outside at the moment that a member accepts.

use arktower_api::member::VtxoState;
use arktower_dispute::dispute_blocks;
use arktower_protocol::units::Blocks;
use arktower_protocol::virtual_tx::TxKind;
use bitcoin::{Amount, Txid};

use crate::node::Policy;
use crate::world::{DELTA, Id, Instance, World};

impl World {
    pub(crate) fn check_rules(&mut self, id: Id, txid: Txid) {
        for (rule, holds, otherwise) in self.rules(id, txid) {
            if !holds {
                let name = self.nodes[id].name;
                self.breach(&format!("rule {rule}"), format!("{name} accepted {otherwise}"));
            }
        }
    }

    fn rules(&self, id: Id, txid: Txid) -> Vec<(u8, bool, &'static str)> {
        let (chain, timing, payments) = (&self.chain, self.terms().timing, &self.witness.payments);
        let Instance { manifest, collateral } = self.instance();
        let (record, payment) = (&self.witness.records[id], &payments[&txid]);
        let (txs, expiry) = (payment.history.transactions(), payment.history.expiry());
        let (_, entry) = manifest.member(self.nodes[id].key).expect("a member");

        let mut batches =
            payment.spends.keys().filter(|at| txs.iter().all(|tx| tx.txid != at.txid));
        let mut senders = payment.history.steps().iter().filter_map(|step| step.sender());
        let is_running = txs.iter().any(|it| {
            it.kind == TxKind::Reset
                && !chain.is_confirmed(it.txid)
                && chain.is_confirmed(it.tx.input[0].previous_output.txid)
        });

        let quorum = usize::from(manifest.quorum);
        let receipts = 1 + record.receipts.iter().filter(|(of, _)| *of == txid).count();
        let is_hasty = matches!(self.nodes[id].policy, Policy::Member(it) if it.accept_early);
        let has_waited = record.announced.get(&txid).is_some_and(|at| self.now >= at + 2 * DELTA)
            || (is_hasty && receipts == manifest.members.len());

        // Only what the member has heard of, and other members rely on now.
        let backed = |holder: Id| -> Amount {
            let vtxos = self.member(holder).map(|member| member.vtxos()).unwrap_or_default();
            let backed = vtxos.iter().filter(|it| it.state == VtxoState::Instant);
            backed
                .filter(|it| record.heard.contains(&it.outpoint.txid))
                .map(|it| it.amount_sat)
                .sum()
        };
        let exposure: Amount = self.honest().into_iter().map(backed).sum();
        let exited = chain.tip() + Blocks::one_each(txs.len()) + timing.margin;
        let disputed = expiry + dispute_blocks(&timing, &manifest.instance);

        vec![
            (
                1,
                batches.all(|at| chain.depth(at.txid) >= timing.confirmations),
                "a batch that is not k deep",
            ),
            (1, senders.all(|key| manifest.member(key).is_some()), "an outsider's payment"),
            (2, !record.heard.iter().any(|it| payments[it].conflicts(payment)), "a known conflict"),
            (2, !self.is_taken(payment), "a path that the chain spends otherwise"),
            (2, !is_running, "while an earlier owner's exit delay ran"),
            (3, has_waited, "before 2Δ had passed"),
            (4, receipts >= quorum, "without a quorum of receipts"),
            (4, 1 + record.caught_up.len() >= quorum, "before it had caught up"),
            (4, !self.nodes[id].is_blind.load(std::sync::atomic::Ordering::Relaxed), "blind"),
            (5, exposure < manifest.instance.capacity(), "beyond the capacity"),
            (5, entry.quota.is_none_or(|quota| backed(id) <= quota), "beyond its quota"),
            (6, exited < expiry, "what it cannot exit with in time"),
            (6, disputed < manifest.instance.release_height, "what outlives the collateral"),
            (7, !chain.is_taken(*collateral), "without collateral"),
            (7, !chain.is_taken(entry.bond), "without its bond"),
            (7, !record.has_evidence, "from a known cheat"),
        ]
    }

    /// A receipt or an acceptance is a lock for good, whatever crashes in between.
    pub(crate) fn check_lock(&mut self, id: Id, txid: Txid) {
        let (payments, record) = (&self.witness.payments, &mut self.witness.records[id]);
        record.locked.insert(txid);
        if record.locked.iter().any(|other| payments[other].conflicts(&payments[&txid])) {
            self.breach(
                "lock",
                format!("{} vouched for both sides of a conflict", self.nodes[id].name),
            );
        }
    }
}
