//! Returning single outputs to the wallet: exited VTXOs, timed-out deposits, and bonds.

use arktower_chain::{Bump, Job, JobState, Role};
use arktower_protocol::limits::DUST;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut, Weight, Witness};
use serde::{Deserialize, Serialize};

use crate::fault::{Result, invalid};
use crate::node::Node;
use crate::wallet::Progress;

/// A spend of one time-locked leaf to the wallet.
pub(crate) const SWEEP: Weight = Weight::from_vb_unchecked(139);

/// A signed transaction that returns one output to the wallet. It is stored, because a second one
/// made after a crash would conflict with it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Reclaim {
    tx: Transaction,
    fee: Amount,
    role: Role,
    deadline: Option<Height>,
}

/// How an output is taken through a time-locked leaf.
pub(crate) struct Spend {
    pub(crate) role: Role,
    pub(crate) delay: Blocks,
    pub(crate) deadline: Option<Height>,
    pub(crate) not_before: Height,
    /// What its witness weighs beyond that of a [`SWEEP`].
    pub(crate) extra: Weight,
}

impl Spend {
    pub(crate) fn new(role: Role, delay: Blocks, deadline: Option<Height>) -> Self {
        Self { role, delay, deadline, not_before: Height::default(), extra: Weight::ZERO }
    }
}

impl Node {
    /// Starts to take an output back through its time-locked leaf, unless the fee would eat it.
    pub(crate) fn reclaim_delayed(
        &mut self,
        (outpoint, spent): (OutPoint, TxOut),
        Spend { role, delay, deadline, not_before, extra }: Spend,
        sign: impl FnOnce(&Self, &Transaction, &[TxOut]) -> Result<Witness>,
    ) -> Result<()> {
        let fee = self.fee_for(SWEEP + extra)?;
        let Some(value) = spent.value.checked_sub(fee).filter(|value| *value >= DUST) else {
            return Err(invalid(format!(
                "{outpoint} is worth less than its sweep; it waits for lower fees"
            )));
        };
        let input =
            TxIn { previous_output: outpoint, sequence: delay.sequence(), ..TxIn::default() };
        let output =
            vec![TxOut { value, script_pubkey: self.chain.new_address()?.script_pubkey() }];
        let mut tx = Transaction {
            version: Version::TWO,
            lock_time: not_before.lock_time(),
            input: vec![input.clone()],
            output,
        };
        tx.input = vec![TxIn { witness: sign(self, &tx, &[spent])?, ..input }];
        self.start_reclaim(outpoint, Reclaim { tx, fee, role, deadline })
    }

    /// Starts to take a bond back.
    pub(crate) fn reclaim_bond(&mut self, bond: OutPoint, value: Amount) -> Result<()> {
        let (to, rate) = (self.chain.new_address()?.script_pubkey(), self.fee_rate()?);
        let tx = arktower_dispute::take_back_bond(&self.keychain, bond, value, to, rate)?;
        let fee = value - tx.output.iter().map(|output| output.value).sum();
        self.start_reclaim(bond, Reclaim { tx, fee, role: Role::Reclaim, deadline: None })
    }

    fn start_reclaim(&mut self, outpoint: OutPoint, reclaim: Reclaim) -> Result<()> {
        self.reclaims.insert(outpoint, reclaim);
        self.commit()?;
        self.push_reclaim(outpoint, self.height()).map(drop)
    }

    pub(crate) fn push_reclaim(&mut self, outpoint: OutPoint, tip: Height) -> Result<Progress> {
        let Some(Reclaim { tx, fee, role, deadline }) = self.reclaims.get(&outpoint).cloned()
        else {
            return Ok(Progress::Underway);
        };
        let txid = self.chain.submit(Job { tx, role, fee, bump: Bump::Wallet, deadline })?;
        Ok(self.progress(txid, tip))
    }

    /// Whether the wallet already counts this output's value.
    pub(crate) fn is_reclaimed(&self, outpoint: OutPoint) -> bool {
        let txid = self.reclaims.get(&outpoint).map(|reclaim| reclaim.tx.compute_txid());
        let state = txid.and_then(|txid| self.chain.status(txid)).map(|status| status.state);
        matches!(state, Some(JobState::InMempool | JobState::Confirmed { .. }))
    }

    pub(crate) fn drop_reclaim(&mut self, outpoint: OutPoint) -> Result<()> {
        if let Some(reclaim) = self.reclaims.remove(&outpoint) {
            self.chain.cancel(reclaim.tx.compute_txid())?;
        }
        Ok(())
    }
}
