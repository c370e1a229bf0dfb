//! What a recorded history changes about this node's coins.

use arktower_api::ErrorKind;
use arktower_api::member::ActivityKind;
use arktower_protocol::history::{VerifiedHistory, VerifiedStep};
use arktower_protocol::limits::DUST;
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::Vtxo;
use arktower_store::Table;
use bitcoin::{OutPoint, Txid};

use crate::coin::{Coin, Standing};
use crate::fault::{Fault, Result, invalid, refuse};
use crate::journal::ActivityId;
use crate::node::Node;

/// Every payment ever received, so that a replay is not credited again.
pub(crate) const RECEIVED: Table<Txid, ActivityId> = Table::new("received");

/// Steps in all its coins' histories, from which on a node is choosy about more.
const MAX_HELD_STEPS: usize = 20_000;

pub(crate) enum Bearing {
    /// This node made the payment, and still counts an input as its own.
    Forgotten,
    /// It pays this node, and has not been credited.
    New,
    /// It has been credited, with a history that the chain has not borne out.
    Doubted,
}

impl Node {
    /// Takes the outputs for this node from a recorded history. An ancestor can hold some too, if
    /// its sender never announced it.
    pub(crate) fn collect(&mut self, history: &VerifiedHistory) -> Result<()> {
        let (terms, mut undecided) = (self.terms, Ok(()));
        for step in history.steps() {
            let own = || {
                let find = |txid| history.steps().iter().find(|step| step.txid() == txid).cloned();
                VerifiedHistory::assemble(&terms, step.clone(), |txid| Ok::<_, Fault>(find(txid)))
            };
            match self.bearing(step)? {
                Some(Bearing::Forgotten) => self.recall_payment(step, history)?,
                Some(Bearing::New) => self.credit(step, own()?)?,
                Some(Bearing::Doubted) => match self.correct(&own()?) {
                    Err(Fault::Passing(error)) => undecided = Err(error.into()),
                    corrected => corrected?,
                },
                None => {}
            }
        }
        undecided
    }

    /// What a step could change about this node's coins, if anything.
    pub(crate) fn bearing(&self, step: &VerifiedStep) -> Result<Option<Bearing>> {
        let is_held = |vtxo: &Vtxo| self.coins.contains_key(&vtxo.outpoint);
        let doubt = || {
            self.coins_of(step.txid()).any(|(_, coin)| is_doubted(coin)).then_some(Bearing::Doubted)
        };
        Ok(match step.sender() {
            Some(sender) if sender == self.me => {
                step.inputs().iter().any(is_held).then_some(Bearing::Forgotten).or_else(doubt)
            }
            Some(_) if step.outputs().iter().any(|vtxo| vtxo.spec.owner == self.me) => {
                match self.store.get(&RECEIVED, &step.txid())? {
                    None => Some(Bearing::New),
                    Some(_) => doubt(),
                }
            }
            _ => None,
        })
    }

    /// Takes another history of a known payment, if the chain bears it out better. A false one can
    /// have the true txids and come first: anyone can cut a history short, and the operator can
    /// forge its batch.
    fn correct(&mut self, history: &VerifiedHistory) -> Result<()> {
        let payment = history.tip().txid();
        for vtxo in history.tip().outputs() {
            let at = vtxo.outpoint;
            let held = self.coins.get(&at).filter(|it| is_doubted(it) && it.history != *history);
            let Some(coin) = held.cloned() else { continue };
            if self.footing(history, at)? <= self.footing(&coin.history, at)? {
                continue;
            }
            if coin.standing != Standing::Checking {
                // This ends the swap or the exit that the false history was in.
                self.set_lost(at, true)?;
            }
            let mut fresh = Coin::new(*vtxo, history.clone(), self.height());
            (fresh.payment, fresh.pledged) = (coin.payment, coin.pledged);
            if vtxo.foreign {
                self.expect_anew(payment);
            } else {
                fresh.standing = Standing::Unbacked;
            }
            self.coins.insert(at, fresh);
            self.exits.add(history.transactions());
        }
        Ok(())
    }

    /// How firmly `history` stands: the depth of its shallowest batch, up to k. Below k, a longer
    /// one comes first, as it outlasts a reorg of the part that the other leaves out.
    fn footing(
        &self,
        history: &VerifiedHistory,
        vtxo: OutPoint,
    ) -> Result<Option<(Blocks, usize)>> {
        let path = self.chain.sight(self.now).map_err(|blind| blind.to_string()).and_then(|_| {
            history.locate(vtxo, |at| self.chain.outputs(at)).map_err(|error| error.to_string())
        });
        let path = path.or_else(|cause| {
            let message = format!("cannot tell which history of {} is true: {cause}", vtxo.txid);
            refuse(ErrorKind::Unavailable, message)
        })?;
        let k = self.terms.timing.confirmations;
        let depth = path.batches.values().copied().fold(k, Ord::min);
        let length = if depth < k { history.transactions().len() } else { 0 };
        Ok(path.lost.is_none().then_some((depth, length)))
    }

    pub(crate) fn credit(&mut self, step: &VerifiedStep, history: VerifiedHistory) -> Result<()> {
        let me = self.me;
        let vtxos = || step.outputs().iter().filter(|vtxo| vtxo.spec.owner == me);
        // Its own claim only replaces a contract that it held.
        if step.sender() != Some(me) && !self.has_room(vtxos(), &history)? {
            tracing::warn!(txid = %step.txid(), "passing over a payment that is not worth its memory");
            return Ok(());
        }
        let amount = vtxos().map(|vtxo| vtxo.spec.amount).sum();
        let (id, entry) = self.journal.begin(ActivityKind::Receive, amount);
        entry.txids.push(step.txid());
        if let Some(reference) = vtxos().map(|vtxo| vtxo.spec.salt.reference()).next() {
            self.match_invoice(reference, id)?;
        }
        for vtxo in vtxos() {
            let coin = Coin::new(*vtxo, history.clone(), self.height());
            self.coins.insert(vtxo.outpoint, Coin { payment: Some(id), ..coin });
        }
        let message = format!("payment {} of {} sat has arrived", id.0, amount.to_sat());
        self.journal.tell_about(id, "payment.received", message)?;
        self.exits.add(history.transactions());
        self.batch.put(&RECEIVED, &step.txid(), &id)?;
        self.expect(step.txid());
        // The same step may come again before this turn ends.
        self.commit()
    }

    /// Each coin holds its history in memory, and the operator can forge histories for nothing. So a
    /// node that holds many takes only those that the chain bears out, and that pay for their length.
    /// A false one is an error, so that its descendants are not looked up in turn.
    pub(crate) fn has_room<'a>(
        &self,
        mut vtxos: impl Iterator<Item = &'a Vtxo>,
        history: &VerifiedHistory,
    ) -> Result<bool> {
        let held: usize = self.coins.values().map(|coin| coin.history.steps().len()).sum();
        if held < MAX_HELD_STEPS {
            return Ok(true);
        }
        let (least, first) =
            (DUST * history.steps().len() as u64, OutPoint::new(history.tip().txid(), 0));
        if vtxos.any(|vtxo| vtxo.spec.amount < least) || self.ledger.is_double_signed(history)? {
            return Ok(false);
        }
        match history.locate(first, |at| self.chain.outputs(at)) {
            Ok(path) if path.lost.is_some() => {
                Err(invalid(format!("passing over {}, which the chain belies", first.txid)))
            }
            _ => Ok(true),
        }
    }
}

fn is_doubted(coin: &Coin) -> bool {
    !coin.is_contract()
        && (coin.lost || matches!(coin.standing, Standing::Checking | Standing::Unbacked))
}
