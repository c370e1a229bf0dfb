//! The node's use of its on-chain wallet and its broadcaster, and the fee reserve.

use std::collections::BTreeMap;

use arktower_api::FeeReserve;
use arktower_chain::{Bump, Job, JobState, Prepared, ReserveNeed, Role};
use arktower_dispute::RIVAL_SLASH;
use arktower_protocol::crypto::Salt;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::hex::DisplayHex;
use bitcoin::{Address, Amount, FeeRate, TxOut, Txid, Weight};

use crate::coin::{Coin, Standing};
use crate::exit::Load;
use crate::fault::Result;
use crate::node::Node;

/// The reserve outlasts a rise of the fee rate to this many times an instance's base rate.
const SURGE: u64 = 20;
/// Claims that can be bumped side by side: a dispute, and exits.
const PARALLEL_CLAIMS: usize = 3;
/// A payment from the wallet with one input and change.
const FUNDING: Weight = Weight::from_vb_unchecked(154);

/// How far one of this node's transactions has come.
pub(crate) enum Progress {
    Underway,
    /// It is k deep.
    Done {
        txid: Txid,
        fee: Amount,
    },
    /// Something else has spent its input.
    Taken,
}

impl Node {
    /// A new wallet reads the chain from the tip on, so it has no address until it has seen one.
    pub(crate) fn onchain_address(&mut self) -> Result<Address> {
        if self.chain.height().is_none() {
            self.look()?;
        }
        Ok(self.chain.new_address()?)
    }

    /// The rate for what has no deadline.
    pub(crate) fn fee_rate(&self) -> Result<FeeRate> {
        Ok(self.chain.fee_rate(Blocks::new(6))?)
    }

    pub(crate) fn fee_for(&self, weight: Weight) -> Result<Amount> {
        Ok(self.fee_rate()?.fee_wu(weight).unwrap_or(Amount::MAX_MONEY))
    }

    pub(crate) fn funding_fee(&self) -> Result<Amount> {
        self.fee_for(FUNDING)
    }

    /// Signs a payment of `output`, which is its first. The caller stores what it is for, and then
    /// submits it under the same label; until then a restart frees its coins.
    pub(crate) fn prepare(&mut self, label: &str, output: TxOut) -> Result<Prepared> {
        Ok(self.chain.prepare(label, &[output], self.fee_rate()?)?)
    }

    /// Hands the broadcaster what was prepared under `label`.
    pub(crate) fn submit_prepared(&mut self, label: &str, role: Role) -> Result<()> {
        self.commit()?;
        if let Some(prepared) = self.chain.prepared(label)? {
            self.chain.submit(prepared.job(role))?;
        }
        Ok(())
    }

    /// After a restart: submits what was stored but not submitted, and frees what was not stored.
    pub(crate) fn resume_wallet(&mut self) -> Result<()> {
        let deposits = self.deposits.values().map(|held| (held.label.clone(), Role::Boarding));
        let bonds = self.bonds.values().map(|held| (held.label.clone(), Role::Bond));
        let withdrawals = self.withdrawals.values().map(|held| (held.label.clone(), Role::Send));
        let stored: BTreeMap<_, _> = deposits.chain(bonds).chain(withdrawals).collect();
        for label in self.chain.labels() {
            match stored.get(&label) {
                Some(role) => self.submit_prepared(&label, *role)?,
                None => self.chain.abandon(&label)?,
            }
        }
        Ok(())
    }

    pub(crate) fn progress(&self, txid: Txid, tip: Height) -> Progress {
        let Some(status) = self.chain.status(txid) else { return Progress::Underway };
        match status.state {
            JobState::Confirmed { height } if self.is_deep(height, tip) => {
                Progress::Done { txid, fee: status.fee }
            }
            JobState::Conflicted { .. } => Progress::Taken,
            _ => Progress::Underway,
        }
    }

    /// Whether the block at `height` is k deep.
    pub(crate) fn is_deep(&self, height: Height, tip: Height) -> bool {
        height <= tip && tip.since(height) + Blocks::new(1) >= self.terms.timing.confirmations
    }

    pub(crate) fn broadcast_dispute(
        &mut self,
        broadcast: arktower_dispute::Broadcast,
    ) -> Result<()> {
        use arktower_dispute::Role as Graph;
        let arktower_dispute::Broadcast { tx, role, fee, cpfp_vout: vout, deadline } = broadcast;
        let role = match role {
            Graph::Claim => Role::Claim,
            Graph::Assert => Role::Assert,
            Graph::Disprove => Role::Disprove,
            Graph::Slash => Role::Slash,
            Graph::Release => Role::Release,
            Graph::TakeBack => Role::Reclaim,
        };
        // An overdue job is not bid up, but this one is worth it until the dispute is over.
        let deadline = deadline.map(|due| due.max(self.height() + Blocks::new(1)));
        self.commit()?;
        let txid = self.chain.submit(Job { tx, role, fee, bump: Bump::Key { vout }, deadline })?;
        // A reorg can move the deadline either way.
        if self.chain.status(txid).is_some_and(|status| status.deadline != deadline) {
            self.chain.set_deadline(txid, deadline)?;
        }
        Ok(())
    }

    /// Counts afresh what exits would publish. Between counts, each new payment adds its own.
    pub(crate) fn count_exits(&mut self) {
        // What the node would not exit with by itself must not tie up the wallet.
        let is_worth_it = |coin: &&Coin| {
            let cost = self.going_rate.fee_vb(Load::of(coin.history.transactions()).vbytes);
            coin.is_exiting() || coin.standing == Standing::Checking || cost < Some(coin.amount())
        };
        let coins = self.coins.values().filter(|coin| coin.is_defended()).filter(is_worth_it);
        let coins = coins.filter(|coin| !self.is_offer(coin.vtxo.outpoint));
        self.exits = Load::of(coins.flat_map(|coin| coin.history.transactions()));
    }

    /// Sets aside what every exit and a dispute could cost, and tells how the wallet stands.
    pub(crate) fn fee_reserve(&mut self) -> FeeReserve {
        let mut vbytes = self.exits.vbytes;
        let mut base = FeeRate::BROADCAST_MIN;
        for cover in self.live_covers() {
            let weights = self.blueprint().weights();
            vbytes +=
                (weights.claim + weights.assert + weights.slash + RIVAL_SLASH).to_vbytes_ceil();
            base = base.max(cover.manifest().instance.fee_rate);
        }
        let surge = base.checked_mul(SURGE).unwrap_or(FeeRate::MAX);
        let fee_rate = surge.max(self.going_rate.checked_mul(2).unwrap_or(FeeRate::MAX));
        let claims = if vbytes == 0 { 0 } else { PARALLEL_CLAIMS };
        self.chain.set_reserve(ReserveNeed { vbytes, claims, fee_rate });
        let reserve = self.chain.reserve();
        FeeReserve { needed_sat: reserve.needed, shortfall_sat: reserve.shortfall }
    }

    pub(crate) fn watch_reserve(&mut self, _: Height) -> Result<()> {
        self.going_rate = self.fee_rate()?;
        self.count_exits();
        let shortfall = self.fee_reserve().shortfall_sat.to_sat();
        if shortfall > 0 && !self.shortfall_told {
            let message =
                format!("the fee reserve is {shortfall} sat short; pay that to the wallet");
            self.journal.tell("fee_reserve.short", message);
        }
        self.shortfall_told = shortfall > 0;
        Ok(())
    }
}

/// A name for the wallet's coins that no earlier payment has had, also before a crash.
pub(crate) fn fresh_label(purpose: &str) -> String {
    format!("{purpose}/{}", Salt::random().reference().as_hex())
}
