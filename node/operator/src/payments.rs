//! Payments: signing them, making their outputs live, and keeping them for their recipients.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use arktower_protocol::contract::{Claim, Path, Scripted};
use arktower_protocol::history::{History, Step};
use arktower_protocol::limits::{MAX_HISTORY_TXS, MAX_MESSAGE_BYTES, MAX_RESPONSE_BYTES};
use arktower_protocol::messages::handover::GuestStep;
use arktower_protocol::messages::operator::{HoldingsQuery, InboxQuery};
use arktower_protocol::messages::{Page, RefusalKind, Response};
use arktower_protocol::transfer::{PaymentRequest, Transfer, TransferDraft};
use arktower_protocol::vtxo::Vtxo;
use arktower_protocol::wire::Signed;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, OutPoint, Txid, XOnlyPublicKey};

use crate::Operator;
use crate::fault::{Result, refuse};
use crate::guard::Promise;
use crate::records::{self, Fate, Key, Kind, MAIL, OWNED, STEPS, Tracked, VTXOS, VtxoRecord};

/// Payments in one page of an inbox. Each history fits in a message.
const PAGE: usize = MAX_RESPONSE_BYTES / MAX_MESSAGE_BYTES;
/// Spent VTXOs that one answer passes over.
const MAX_READ: usize = 1_000;

impl Operator {
    /// Agrees to sign a payment. Its inputs serve nothing else from then on.
    pub(crate) fn pay(
        &mut self,
        now: Instant,
        request: &Signed<PaymentRequest>,
    ) -> Result<Promise> {
        let (sender, request) = request.verify(self.ark)?;
        self.settle_for(request.inputs.iter().copied())?;
        let inputs = self.find_vtxos(request.inputs.iter().copied())?;
        let vtxos: Vec<_> = inputs.iter().map(|input| input.vtxo).collect();
        let scripted = request.scripted.as_deref();
        let draft =
            TransferDraft::scripted(&self.terms, sender, &vtxos, &request.outputs, scripted)?;
        if inputs.iter().all(|input| input.fate.payment() == Some(draft.txid())) {
            return Ok(self.guard.promise_payment(&self.terms, &draft)?);
        }
        // A contract can be neither offboarded nor handed over until it is claimed.
        if scripted.and_then(Scripted::claim).is_none() {
            self.check_open()?;
        }
        self.check_payment(now, &inputs, scripted.and_then(Scripted::claim))?;
        self.check_payment_fee(sender, &draft, scripted)?;
        let superseded = self.queued_claims(sender, request.inputs.iter().copied())?;

        // Nothing may refuse after this, as the batch is shared with other payments.
        let promise = self.guard.promise_payment(&self.terms, &draft)?;
        self.group.vtxos.extend(&request.inputs);
        let batch = &mut self.group.batch;
        for (input, reset) in inputs.into_iter().zip(draft.reset_outputs()) {
            let (kind, expiry) = (Kind::Reset { holder: reset.holder }, input.vtxo.expiry);
            records::track(batch, reset.outpoint, Tracked { kind, amount: reset.amount, expiry })?;
            records::put_vtxo(batch, &VtxoRecord { fate: Fate::Promised(draft.txid()), ..input })?;
        }
        self.supersede(superseded);
        Ok(promise)
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        if self.totals().is_winding_down {
            let reason = "the operator is winding down; offboard or hand over your whole balance";
            return refuse(RefusalKind::Forbidden, reason);
        }
        Ok(())
    }

    fn check_payment_fee(
        &self,
        sender: XOnlyPublicKey,
        draft: &TransferDraft,
        scripted: Option<&Scripted>,
    ) -> Result<()> {
        let is_claim = scripted.and_then(Scripted::claim).is_some();
        let paid = draft.outputs().iter().filter(|vtxo| is_claim || vtxo.spec.owner != sender);
        // A payment to oneself costs the operator as much as any other.
        let least = draft.outputs().iter().map(|vtxo| vtxo.spec.amount).min().unwrap_or_default();
        let due = self.policy.fees().payment.on(least.max(paid.map(|vtxo| vtxo.spec.amount).sum()));
        if draft.fee() < due {
            let (paid, due) = (draft.fee().to_sat(), due.to_sat());
            let reason = format!("the payment offers {paid} sat, but the fee is {due} sat");
            return refuse(RefusalKind::FeeTooLow, reason);
        }
        Ok(())
    }

    fn check_payment(
        &self,
        now: Instant,
        inputs: &[VtxoRecord],
        claim: Option<&Claim>,
    ) -> Result<()> {
        let tip = self.tip(now)?;
        // A reset that cannot confirm yet is no answer to a unilateral path.
        let (opens, _) = claim.map(Claim::path).transpose()?.map(Path::locks).unwrap_or_default();
        if tip < opens {
            return refuse(RefusalKind::NotNow, format!("the path opens at height {opens}"));
        }
        let mut ancestors = BTreeMap::new();
        for input in inputs {
            let history = self.check_vtxo(input, tip)?;
            let steps = history.steps().iter();
            ancestors.extend(steps.map(|step| (step.txid(), step.transactions().len())));
        }
        // Nobody could verify the outputs of a longer history, or swap them.
        if ancestors.values().sum::<usize>() + inputs.len() + 1 > MAX_HISTORY_TXS {
            let reason = "the payment's history would be too long; swap its inputs first";
            return refuse(RefusalKind::Invalid, reason);
        }
        Ok(())
    }

    /// Takes the holder's signatures, from anyone. With the resets in hand the operator can
    /// answer for the inputs, and so can owe the outputs.
    pub(crate) fn complete(&mut self, transfer: Transfer) -> Result<()> {
        self.settle_for(transfer.inputs.iter().map(|input| input.vtxo))?;
        let inputs = self.find_vtxos(transfer.inputs.iter().map(|input| input.vtxo))?;
        let vtxos = inputs.iter().map(|input| input.vtxo).collect();
        let step = Arc::new(Step::Transfer(transfer).verify(&self.terms, vtxos)?);
        let by = step.txid();
        if inputs.iter().any(|input| input.fate.payment() != Some(by)) {
            return refuse(
                RefusalKind::Invalid,
                "the operator has no record of signing this payment",
            );
        }
        if inputs.iter().any(|input| matches!(input.fate, Fate::Paid { .. })) {
            return Ok(());
        }

        let worth = |vtxos: &[Vtxo]| vtxos.iter().map(|vtxo| vtxo.spec.amount).sum::<Amount>();
        let totals = self.edit_totals(|totals| {
            totals.payments += 1;
            totals.earned += worth(step.inputs()) - worth(step.outputs());
        });
        let number = totals.payments.to_be_bytes();
        self.group.vtxos.extend(step.inputs().iter().chain(step.outputs()).map(|it| it.outpoint));
        let batch = &mut self.group.batch;
        for (input, reset) in inputs.into_iter().zip(step.transactions()) {
            if self.surfaced.contains_key(&input.vtxo.outpoint) {
                self.watch.hurry();
            }
            let fate = Fate::Paid { by, reset: reset.tx.clone() };
            records::put_vtxo(batch, &VtxoRecord { fate, ..input })?;
        }
        records::put_step(batch, &step, None)?;
        let expiry = step.outputs().first().map(|vtxo| vtxo.expiry).unwrap_or_default();
        let paid = step.outputs().iter().filter(|vtxo| !vtxo.spec.is_contract());
        let paid = paid.map(|vtxo| vtxo.spec.owner).filter(|owner| Some(*owner) != step.sender());
        // Each party to a contract learns of it, and of the secrets that its claim reveals.
        let parties = step.step().scripted().into_iter().flat_map(|it| &it.contract().paths);
        for owner in BTreeSet::from_iter(paid.chain(parties.map(|path| path.owner))) {
            batch.put(&MAIL, &(owner, number), &by)?;
            records::expire(batch, Key::Mail(owner, number), expiry)?;
        }
        Ok(())
    }

    /// The signer's unspent payments, from its cursor on, unless a handover waits for it.
    pub(crate) fn inbox(&self, query: &Signed<InboxQuery>) -> Result<Response> {
        let (owner, &InboxQuery(cursor)) = query.verify(self.ark)?;
        match self.guest_step(owner)? {
            GuestStep::Idle => {}
            step => return Ok(Response::Guest(step)),
        }
        let mut page = Page { items: Vec::new(), next: cursor, complete: true };
        let mail = self.store.starting_at(&MAIL, &(owner, cursor.to_be_bytes()))?;
        for (count, entry) in mail.enumerate() {
            let ((recipient, number), txid) = entry?;
            if recipient != owner || count == PAGE {
                page.complete = recipient != owner;
                break;
            }
            page.next = u64::from_be_bytes(number) + 1;
            page.items.extend(self.unspent_payment(owner, txid)?);
        }
        Ok(Response::Inbox(page))
    }

    /// The signer's VTXOs that it can still spend or take on chain.
    pub(crate) fn holdings(&self, now: Instant, query: &Signed<HoldingsQuery>) -> Result<Response> {
        let (owner, &HoldingsQuery(start)) = query.verify(self.ark)?;
        let tip = self.tip(now)?;
        let first = OutPoint::new(Txid::all_zeros(), 0);
        let mut vtxos = Vec::new();
        for (read, entry) in
            self.store.starting_at(&OWNED, &(owner, start.unwrap_or(first)))?.enumerate()
        {
            let ((holder, at), ()) = entry?;
            if holder != owner {
                break;
            }
            if vtxos.len() == PAGE || read == MAX_READ {
                return Ok(Response::Holdings { vtxos, next: Some(at) });
            }
            let Some(record) = self.store.get(&VTXOS, &at)? else { continue };
            if record.round.is_some_and(|round| self.commitments.contains_key(&round)) {
                return refuse(RefusalKind::NotNow, "a round of yours needs more confirmations");
            }
            if record.fate.is_owed()
                && tip < record.vtxo.expiry
                && let Some(step) = self.store.get(&STEPS, &at.txid)?
            {
                vtxos.push((at, self.history(step)?.to_wire()));
            }
        }
        Ok(Response::Holdings { vtxos, next: None })
    }

    fn unspent_payment(&self, owner: XOnlyPublicKey, txid: Txid) -> Result<Option<History>> {
        let Some(step) = self.store.get(&STEPS, &txid)? else { return Ok(None) };
        let is_live = step.outputs().iter().any(|vtxo| self.height() < vtxo.expiry);
        if is_live && step.step().scripted().is_some() {
            return Ok(Some(self.history(step)?.to_wire()));
        }
        let is_due = |vtxo: &&Vtxo| vtxo.spec.owner == owner && self.height() < vtxo.expiry;
        for vtxo in step.outputs().iter().filter(is_due) {
            if self.store.get(&VTXOS, &vtxo.outpoint)?.is_some_and(|record| record.fate.is_owed()) {
                return Ok(Some(self.history(step.clone())?.to_wire()));
            }
        }
        Ok(None)
    }
}
