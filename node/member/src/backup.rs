//! A copy of what only this member knows, and what it must relearn after a restore.

use std::path::Path;

use arktower_protocol::manifest::{Manifest, PeerKey};
use arktower_protocol::messages::member::Settled;
use arktower_protocol::wire::Signed;
use arktower_store::{Batch, Mirror, Snapshot, Table};
use serde::{Deserialize, Serialize};

use crate::fault::{Fatal, Result};
use crate::node::{CURSORS, Node, RECOVERED, RELEARNING, RESTORED};
use crate::waiting::open_store;

/// A member's VTXOs, instances, history and wallet. The ledger is left out: the members have it.
#[derive(Serialize, Deserialize)]
pub struct Backup {
    chain: Snapshot,
    member: Snapshot,
}

impl Backup {
    /// Copies the data folder `dir`, whether or not its node is running.
    pub fn take(dir: &Path) -> Result<Self, Fatal> {
        // The follower first: a block that the member has handled can be replayed, but one that the
        // follower has passed cannot.
        let chain = Snapshot::take(&dir.join("chain"))?;
        Ok(Self { chain, member: Snapshot::take(&dir.join("member"))? })
    }

    /// Writes the databases into `dir`, which must hold none.
    pub fn restore(&self, dir: &Path) -> Result<(), Fatal> {
        self.chain.restore(&dir.join("chain"))?;
        self.member.restore(&dir.join("member"))?;
        let (store, mut batch) = (open_store(dir)?, Batch::default());
        let mut cursors = Mirror::<PeerKey, u64>::load(&store, CURSORS)?;
        for peer in cursors.keys().copied().collect::<Vec<_>>() {
            cursors.remove(&peer);
        }
        for flag in [RELEARNING, RESTORED] {
            batch.put(&Table::new(flag), &(), &())?;
        }
        batch.delete(&Table::<(), ()>::new(RECOVERED), &())?;
        cursors.flush(&mut batch)?;
        Ok(store.write(batch)?)
    }
}

impl Node {
    /// Gives a restored node's empty ledger its own coins, so that a theft of one is evidence.
    pub(crate) fn start_relearning(&mut self) -> Result<()> {
        if self.is_relearning() {
            for coin in self.coins.values().cloned().collect::<Vec<_>>() {
                let evidence = self.ledger.record(&coin.history)?.evidence;
                self.found(evidence)?;
            }
        }
        Ok(())
    }

    /// Drops the coins that this node has declared settled, and has since forgotten that it did.
    pub(crate) fn recall_notice(&mut self, notice: &Signed<Settled>) -> Result<()> {
        let (signer, Settled { vtxos }) = notice.verify(self.ark)?;
        for outpoint in vtxos.iter().filter(|_| signer == self.me).copied().collect::<Vec<_>>() {
            self.interrupt(outpoint, "a VTXO turned out to be settled already")?;
            let payment = self.coins.remove(&outpoint).and_then(|coin| coin.payment);
            self.mark_settled(payment)?;
        }
        Ok(())
    }

    /// Whether the node has forgotten the receipts that it signed, and so must sign no more.
    pub(crate) fn is_relearning(&self) -> bool {
        self.relearning.contains_key(&())
    }

    /// Every payment that was accepted on one of those receipts is in the ledger of a quorum, so a
    /// quorum of the other members, or all of them, can give it back.
    pub(crate) fn finish_relearning(&mut self) {
        let is_whole = |manifest: &Manifest| {
            let others = self.peers.caught_up_with(manifest) - 1;
            others >= usize::from(manifest.quorum).min(manifest.members.len() - 1)
        };
        if self.is_relearning() && self.covers.values().all(|cover| is_whole(cover.manifest())) {
            self.relearning.remove(&());
            // The ledgers may have brought back coins that were swapped since, so it asks again.
            self.recovered.remove(&());
            self.recovery = None;
        }
    }
}
