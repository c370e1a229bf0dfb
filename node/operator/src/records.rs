//! The tables that grow with the Ark, and so stay on disk until their entries expire.

use std::sync::Arc;

use arktower_protocol::connector::SignedForfeit;
use arktower_protocol::history::VerifiedStep;
use arktower_protocol::round::RequestId;
use arktower_protocol::units::Height;
use arktower_protocol::vtxo::Vtxo;
use arktower_store::{Batch, Store, StoreError, Table};
use bitcoin::{Amount, OutPoint, Transaction, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::round::Hosted;

pub(crate) const VTXOS: Table<OutPoint, VtxoRecord> = Table::new("vtxo");
pub(crate) const STEPS: Table<Txid, Arc<VerifiedStep>> = Table::new("step");
/// Every output besides VTXOs that can appear on chain and is then the operator's business.
pub(crate) const TRACKED: Table<OutPoint, Tracked> = Table::new("tracked");
/// The commitment that settled each request.
pub(crate) const SERVED: Table<RequestId, Txid> = Table::new("served");
/// Each user's payments, under a big-endian number.
pub(crate) const MAIL: Table<(XOnlyPublicKey, [u8; 8]), Txid> = Table::new("mail");
/// Each user's VTXOs.
pub(crate) const OWNED: Table<(XOnlyPublicKey, OutPoint), ()> = Table::new("owned");
/// The trees that were signed for a predecessor's users, by commitment.
pub(crate) const HOSTED: Table<Txid, Hosted> = Table::new("hosted");
/// The entries of the tables above, under their big-endian expiry.
const EXPIRING: Table<([u8; 4], Key), ()> = Table::new("expiring");

/// Entries to prune in one step, which keeps the step short.
const PRUNE_BATCH: usize = 10_000;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VtxoRecord {
    pub(crate) vtxo: Vtxo,
    /// The round that made it, unless a payment did.
    pub(crate) round: Option<u64>,
    pub(crate) fate: Fate,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Fate {
    Unspent,
    /// The operator has signed this payment. The owner may hold it complete, so the VTXO can serve
    /// nothing else, ever; but its outputs count for nothing until the operator holds it too.
    Promised(Txid),
    /// The reset is kept here, as the payment may expire first.
    Paid {
        by: Txid,
        reset: Transaction,
    },
    /// The forfeit's commitment is k deep.
    Forfeited {
        forfeit: Box<SignedForfeit>,
        connector_expiry: Height,
    },
}

impl Fate {
    pub(crate) fn payment(&self) -> Option<Txid> {
        match self {
            Self::Promised(by) | Self::Paid { by, .. } => Some(*by),
            Self::Unspent | Self::Forfeited { .. } => None,
        }
    }

    /// Whether the owner may still take the VTXO on chain.
    pub(crate) fn is_owed(&self) -> bool {
        matches!(self, Self::Unspent | Self::Promised(_))
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Tracked {
    pub(crate) kind: Kind,
    pub(crate) amount: Amount,
    /// For a connector, the latest expiry among the VTXOs that were forfeited with it.
    pub(crate) expiry: Height,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// A batch, or a part of one.
    Tree {
        holder: XOnlyPublicKey,
        round: u64,
    },
    Reset {
        holder: XOnlyPublicKey,
    },
    Vtxo,
    Connector,
}

/// Names an entry of any table here.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Key {
    Vtxo(OutPoint),
    Step(Txid),
    Tracked(OutPoint),
    Served(RequestId),
    Mail(XOnlyPublicKey, [u8; 8]),
    Owned(XOnlyPublicKey, OutPoint),
    Hosted(Txid),
}

/// Has `key` pruned once nothing that expires at `expiry` can appear on chain.
pub(crate) fn expire(batch: &mut Batch, key: Key, expiry: Height) -> Result<(), StoreError> {
    batch.put(&EXPIRING, &(expiry.get().to_be_bytes(), key), &())
}

pub(crate) fn put_vtxo(batch: &mut Batch, record: &VtxoRecord) -> Result<(), StoreError> {
    batch.put(&VTXOS, &record.vtxo.outpoint, record)?;
    expire(batch, Key::Vtxo(record.vtxo.outpoint), record.vtxo.expiry)
}

/// Stores a step, and its outputs as unspent.
pub(crate) fn put_step(
    batch: &mut Batch,
    step: &Arc<VerifiedStep>,
    round: Option<u64>,
) -> Result<(), StoreError> {
    for vtxo in step.outputs() {
        put_vtxo(batch, &VtxoRecord { vtxo: *vtxo, round, fate: Fate::Unspent })?;
        batch.put(&OWNED, &(vtxo.spec.owner, vtxo.outpoint), &())?;
        expire(batch, Key::Owned(vtxo.spec.owner, vtxo.outpoint), vtxo.expiry)?;
        expire(batch, Key::Step(step.txid()), vtxo.expiry)?;
    }
    batch.put(&STEPS, &step.txid(), step)
}

pub(crate) fn track(batch: &mut Batch, at: OutPoint, output: Tracked) -> Result<(), StoreError> {
    batch.put(&TRACKED, &at, &output)?;
    expire(batch, Key::Tracked(at), output.expiry)
}

/// Deletes entries that expire before `horizon`, and tells whether more are left.
pub(crate) fn prune(store: &Store, batch: &mut Batch, horizon: Height) -> Result<bool, StoreError> {
    for (count, entry) in store.with_prefix(&EXPIRING, &())?.enumerate() {
        let ((expiry, key), ()) = entry?;
        let is_due = u32::from_be_bytes(expiry) < horizon.get();
        if !is_due || count == PRUNE_BATCH {
            return Ok(is_due);
        }
        batch.delete(&EXPIRING, &(expiry, key))?;
        match key {
            Key::Vtxo(at) => batch.delete(&VTXOS, &at),
            Key::Step(txid) => batch.delete(&STEPS, &txid),
            Key::Tracked(at) => batch.delete(&TRACKED, &at),
            Key::Served(id) => batch.delete(&SERVED, &id),
            Key::Mail(owner, number) => batch.delete(&MAIL, &(owner, number)),
            Key::Owned(owner, at) => batch.delete(&OWNED, &(owner, at)),
            Key::Hosted(txid) => batch.delete(&HOSTED, &txid),
        }?;
    }
    Ok(false)
}
