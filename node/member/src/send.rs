//! A payment from this node, until the operator holds it fully signed.

use std::sync::Arc;
use std::time::Duration;

use arktower_api::ErrorKind;
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_protocol::crypto::Signature;
use arktower_protocol::history::{Step, VerifiedHistory, VerifiedStep};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{RefusalKind, Response};
use arktower_protocol::transfer::{PaymentRequest, TransferDraft};
use arktower_protocol::vtxo::Vtxo;
use arktower_protocol::wire::Signed;
use bitcoin::{Amount, OutPoint, Txid};
use serde::{Deserialize, Serialize};

use crate::coin::{Coin, Standing, Task, total};
use crate::credit::RECEIVED;
use crate::fault::{Fault, Result, refuse};
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::operator::RETRY;
use crate::outbox::Topic;

/// One Ark transaction on its way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outgoing {
    activity: ActivityId,
    stage: Stage,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Stage {
    /// The operator has yet to sign. Nothing is spent, as the owner has not signed either.
    Requested(Signed<PaymentRequest>),
    /// The inputs are spent. The operator has yet to confirm that it knows.
    Signed(VerifiedHistory),
}

impl Node {
    /// Starts one activity for these requests.
    pub(crate) fn request_payments(
        &mut self,
        kind: ActivityKind,
        amount: Amount,
        requests: Vec<PaymentRequest>,
    ) -> Result<ActivityId> {
        let txids = requests.iter().map(|request| Ok(self.draft(request)?.txid()));
        let txids = txids.collect::<Result<Vec<_>>>()?;
        let (activity, _) = self.journal.begin(kind, amount);
        for (txid, request) in txids.into_iter().zip(requests) {
            self.assign(&request.inputs, Task::Sending(txid));
            let stage = Stage::Requested(Signed::new(self.ark, &self.key, request));
            self.outgoing.insert(txid, Outgoing { activity, stage });
        }
        Ok(activity)
    }

    fn draft(&self, request: &PaymentRequest) -> Result<TransferDraft> {
        let inputs = request.inputs.iter().filter_map(|outpoint| self.coins.get(outpoint));
        let inputs: Vec<_> = inputs.map(|coin| coin.vtxo).collect();
        let PaymentRequest { outputs, scripted, .. } = request;
        Ok(TransferDraft::scripted(&self.terms, self.me, &inputs, outputs, scripted.as_deref())?)
    }

    pub(crate) fn push_payments(&mut self) {
        let due = self.outgoing.iter().filter(|(txid, _)| self.outbox.is_due(Topic::Pay(**txid)));
        let due = due.filter_map(|(txid, outgoing)| match &outgoing.stage {
            Stage::Requested(request) => Some((*txid, OperatorRequest::Pay(request.clone()))),
            Stage::Signed(history) => Some((*txid, completion(history)?)),
        });
        for (txid, request) in due.collect::<Vec<_>>() {
            self.ask(Some(Topic::Pay(txid)), request);
        }
    }

    pub(crate) fn handle_payment(&mut self, txid: Txid, response: Option<Response>) -> Result<()> {
        self.rest(Topic::Pay(txid), RETRY);
        let Some(Outgoing { activity, stage }) = self.outgoing.get(&txid).cloned() else {
            return Ok(());
        };
        match (stage, response) {
            (Stage::Requested(request), Some(Response::Signatures(signatures))) => {
                match self.cosign(txid, request.unverified(), &signatures) {
                    Ok(history) => self.spend(activity, history),
                    Err(Fault::Passing(error)) => self.cancel_payment(txid, "bad_signature", error),
                    Err(fatal) => Err(fatal),
                }
            }
            (Stage::Requested(request), Some(Response::Refused(refusal))) => {
                let inputs = &request.unverified().inputs;
                match refusal.kind {
                    RefusalKind::NotNow => self.note_delay(activity, &refusal),
                    RefusalKind::UnknownInput => {
                        self.complete_parents(inputs);
                        self.note_delay(activity, &refusal)
                    }
                    RefusalKind::FeeTooLow => {
                        self.forget_fees();
                        self.cancel_payment(txid, "fee_changed", format!("{refusal}; pay again"))
                    }
                    _ => {
                        self.cancel_payment(txid, "refused", &refusal)?;
                        self.handle_refused_coins(inputs, &refusal)
                    }
                }
            }
            (Stage::Signed(history), response) => {
                let is_expired = history.expiry() < self.height();
                if response == Some(Response::Done) || is_expired {
                    self.outgoing.remove(&txid);
                    self.finish_payment(activity)?;
                } else {
                    self.rest(Topic::Pay(txid), Duration::from_secs(5));
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Verifies the operator's signatures, and adds this node's. They stay in memory for now.
    fn cosign(
        &self,
        txid: Txid,
        request: &PaymentRequest,
        signatures: &[Signature],
    ) -> Result<VerifiedHistory> {
        let coins: Vec<_> = request.inputs.iter().filter_map(|at| self.coins.get(at)).collect();
        if coins.iter().any(|coin| coin.task != Task::Sending(txid) || coin.is_void()) {
            return refuse(ErrorKind::Conflict, "an input is no longer spendable; pay again");
        }
        let transfer = self.draft(request)?.complete(&self.terms, &self.key, signatures)?;
        let inputs = coins.iter().map(|coin| coin.vtxo).collect();
        let tip = Arc::new(Step::Transfer(transfer).verify(&self.terms, inputs)?);
        let ancestors = || coins.iter().flat_map(|coin| coin.history.steps());
        VerifiedHistory::assemble(&self.terms, tip, |txid| {
            Ok(ancestors().find(|step| step.txid() == txid).cloned())
        })
    }

    /// Takes note of a payment that this node made and has forgotten, as after a restore.
    pub(crate) fn recall_payment(
        &mut self,
        step: &Arc<VerifiedStep>,
        told: &VerifiedHistory,
    ) -> Result<()> {
        // The ancestors that it was told could be forged, so those that it holds come first.
        let held = step.inputs().iter().filter_map(|vtxo| self.coins.get(&vtxo.outpoint));
        let known = || held.clone().flat_map(|coin| coin.history.steps()).chain(told.steps());
        let history = &VerifiedHistory::assemble(&self.terms, step.clone(), |txid| {
            Ok::<_, Fault>(known().find(|step| step.txid() == txid).cloned())
        })?;
        let paid = history.tip().outputs().iter().filter(|vtxo| vtxo.spec.owner != self.me);
        let (activity, entry) =
            self.journal.begin(ActivityKind::Send, paid.map(|v| v.spec.amount).sum());
        entry.status = ActivityStatus::Done;
        for vtxo in history.tip().inputs() {
            self.interrupt(vtxo.outpoint, "a VTXO turned out to be spent already")?;
        }
        self.debit(activity, history)?;
        self.credit_claim(history)
    }

    /// No window has been run on a contract's history, so what it gives is a payment received.
    fn credit_claim(&mut self, history: &VerifiedHistory) -> Result<()> {
        let step = history.tip();
        if is_claim(step) && self.store.get(&RECEIVED, &step.txid())?.is_none() {
            self.credit(step, history.clone())?;
        }
        Ok(())
    }

    /// Trades the inputs of a signed payment for its change.
    fn debit(&mut self, activity: ActivityId, history: &VerifiedHistory) -> Result<()> {
        let step = history.tip();
        let spent: Vec<_> =
            step.inputs().iter().filter_map(|vtxo| self.coins.remove(&vtxo.outpoint)).collect();
        let payment = spent.iter().find_map(|coin| coin.payment);
        let since = spent.iter().map(|coin| coin.since).min().unwrap_or_default();
        let is_claim = is_claim(step);
        for vtxo in step.outputs().iter().filter(|vtxo| vtxo.spec.owner == self.me && !is_claim) {
            let mut change = Coin { payment, ..Coin::new(*vtxo, history.clone(), since) };
            if vtxo.foreign {
                // Passing on a foreign coin leaves the exposure as it is.
                let backed = self.backs(history);
                change.standing = if backed { Standing::Backed } else { Standing::Unbacked };
            }
            self.coins.insert(vtxo.outpoint, change);
        }
        self.mark_settled(payment)?;
        let worth = |vtxos: &[Vtxo]| total(vtxos.iter().map(|vtxo| vtxo.spec.amount));
        let fee = worth(step.inputs()) - worth(step.outputs());
        self.journal.update(activity, |entry| {
            entry.txids.push(step.txid());
            entry.fee += fee;
        })?;
        self.note_contract(history);
        Ok(())
    }

    fn spend(&mut self, activity: ActivityId, history: VerifiedHistory) -> Result<()> {
        let txid = history.tip().txid();
        self.outgoing.insert(txid, Outgoing { activity, stage: Stage::Signed(history.clone()) });
        self.debit(activity, &history)?;
        self.credit_claim(&history)?;
        self.outbox.wake(Topic::Pay(txid));
        // The ledger serves other members, so the spend is stored before the ledger sees it.
        self.commit()?;
        self.spread_payment(&history)
    }

    fn spread_payment(&mut self, history: &VerifiedHistory) -> Result<()> {
        let evidence = self.ledger.record(history)?.evidence;
        self.deliver(history);
        self.found(evidence)
    }

    /// After a restart: a signed payment may not have reached the ledger.
    pub(crate) fn resume_payments(&mut self) -> Result<()> {
        for outgoing in self.outgoing.values().cloned().collect::<Vec<_>>() {
            if let Stage::Signed(history) = outgoing.stage {
                self.spread_payment(&history)?;
            }
        }
        Ok(())
    }

    /// Gives up a payment that this node has not signed, and frees its coins.
    pub(crate) fn cancel_payment(
        &mut self,
        txid: Txid,
        code: &str,
        cause: impl std::fmt::Display,
    ) -> Result<()> {
        let Some(Outgoing { activity, .. }) = self.outgoing.remove(&txid) else { return Ok(()) };
        self.release(Task::Sending(txid));
        let partly = self.outgoing.values().any(|other| other.activity == activity)
            || self.journal.get(activity)?.is_some_and(|entry| !entry.txids.is_empty());
        let others = if partly { " (its other parts may be paid: see its txids)" } else { "" };
        let why = why(code, format!("{cause}{others}"));
        Ok(self.journal.end(activity, ActivityStatus::Failed, Some(why))?)
    }

    fn finish_payment(&mut self, activity: ActivityId) -> Result<()> {
        if self.outgoing.values().all(|other| other.activity != activity) {
            self.journal.end(activity, ActivityStatus::Done, None)?;
        }
        Ok(())
    }

    /// Hands the operator the payments that made these coins, which their senders may have kept.
    pub(crate) fn complete_parents(&mut self, coins: &[OutPoint]) {
        let coins = coins.iter().filter_map(|outpoint| self.coins.get(outpoint));
        for request in coins.filter_map(|coin| completion(&coin.history)).collect::<Vec<_>>() {
            self.ask(None, request);
        }
    }
}

fn is_claim(step: &VerifiedStep) -> bool {
    step.inputs().iter().any(|vtxo| vtxo.spec.is_contract())
}

fn completion(history: &VerifiedHistory) -> Option<OperatorRequest> {
    match history.tip().step() {
        Step::Transfer(transfer) => Some(OperatorRequest::Complete(transfer.clone())),
        Step::Tree(_) => None,
    }
}
