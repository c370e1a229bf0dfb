//! Answering a spent VTXO that has appeared on chain, before its exit delay ends.

use arktower_chain::{Job, Role};
use arktower_protocol::connector::SignedForfeit;
use arktower_protocol::keychain::KeyRole;
use arktower_protocol::units::Height;
use arktower_store::Batch;
use bitcoin::{FeeRate, OutPoint};

use super::STEP_VBYTES;
use crate::fault::{Fault, Result};
use crate::records::{self, Fate, Kind, Tracked, VTXOS};
use crate::{ONE_BLOCK, Operator};

impl Operator {
    pub(super) fn answer_unrolled(&mut self) -> Result<()> {
        let unrolled = self.surfaced.iter().filter(|(_, it)| it.output.kind == Kind::Vtxo);
        let unrolled = unrolled.filter(|(_, it)| it.spent.is_none());
        let rate = self.watch.fee_rate.unwrap_or(FeeRate::BROADCAST_MIN);
        self.watch.backlog = 0;
        for (at, surfaced) in Vec::from_iter(unrolled.map(|(at, it)| (*at, *it))) {
            let deadline = surfaced.height + self.terms.timing.exit_delay - ONE_BLOCK;
            // Dust is answered last, and not from the reserve, which a flood of it would empty.
            let is_dust = Some(surfaced.output.amount) < rate.fee_vb(STEP_VBYTES);
            match self.answer_vtxo(at, Some(deadline).filter(|_| !is_dust)) {
                Ok(is_answered) => self.watch.backlog += usize::from(is_answered && !is_dust),
                Err(Fault::Fatal(fatal)) => return Err(fatal.into()),
                Err(fault) => tracing::error!(vtxo = %at, %deadline, %fault, "cannot answer"),
            }
        }
        Ok(())
    }

    /// Tells whether the VTXO is spent, and so has an answer.
    fn answer_vtxo(&mut self, at: OutPoint, deadline: Option<Height>) -> Result<bool> {
        let jobs = match self.store.get(&VTXOS, &at)?.map(|record| record.fate) {
            // The Ark transaction is left to whoever wants it: a long chain costs only them.
            Some(Fate::Paid { reset, .. }) => {
                vec![Job::anchored(reset, Role::Reset, deadline)]
            }
            Some(Fate::Forfeited { forfeit, connector_expiry }) => {
                self.forfeit_jobs(&forfeit, connector_expiry, deadline)?
            }
            _ => return Ok(false),
        };
        self.chain.submit_all(jobs)?;
        Ok(true)
    }

    /// The connector's path and the forfeit, which the guard signs only now.
    fn forfeit_jobs(
        &mut self,
        signed: &SignedForfeit,
        expiry: Height,
        deadline: Option<Height>,
    ) -> Result<Vec<Job>> {
        let key = self.keypair(KeyRole::Connector)?;
        let signature = self.guard.sign_forfeit(&self.terms, &signed.forfeit)?;
        let forfeit = signed.complete(&self.terms, signature, &key)?;
        let mut jobs = vec![Job::anchored(forfeit, Role::Forfeit, deadline)];
        let mut batch = Batch::default();
        for tx in signed.forfeit.connector.signed_path(&self.terms, &key)? {
            let txid = tx.compute_txid();
            if self.chain.status(txid).is_some() {
                continue;
            }
            for (vout, output) in (0..).zip(&tx.output).filter(|(_, it)| it.script_pubkey.is_p2tr())
            {
                let connector = Tracked { kind: Kind::Connector, amount: output.value, expiry };
                records::track(&mut batch, OutPoint::new(txid, vout), connector)?;
            }
            jobs.push(Job::anchored(tx, Role::Connector, None));
        }
        self.commit(batch)?;
        Ok(jobs)
    }
}
