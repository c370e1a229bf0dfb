//! Exposure: the value that the operator could take away by signing twice.

use std::collections::BTreeMap;

use arktower_protocol::history::VerifiedStep;
use arktower_protocol::limits::MAX_INPUTS;
use arktower_protocol::messages::member::Settled;
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use arktower_protocol::{Invalid, vtxo::Vtxo};
use arktower_store::{Batch, Store, StoreError, Table};
use bitcoin::{Amount, OutPoint, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::conflicts::Claims;
use crate::ledger::sortable;
use crate::{Ledger, LedgerError, log};

/// An owner's key as bytes, which load without a square root.
type Owner = [u8; 32];

/// Every output with foreign history: `None` once it is spent or settled, so that a payment that
/// is signed again cannot bring it back.
const OUTPUTS: Table<OutPoint, Option<Exposed>> = Table::new("outputs");
const EXPIRIES: Table<([u8; 4], OutPoint), ()> = Table::new("expiries");
const SHARES: Table<Owner, u128> = Table::new("shares");

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Exposed {
    owner: Owner,
    amount: Amount,
    expiry: Height,
}

/// Each owner's share in sats. A cheating operator can sign more than there is, hence the width.
pub(crate) struct Exposure {
    shares: BTreeMap<Owner, u128>,
    total: u128,
}

impl Exposure {
    pub(crate) fn load(store: &Store) -> Result<Self, StoreError> {
        let shares = BTreeMap::from_iter(store.entries(&SHARES)?);
        Ok(Self { total: shares.values().sum(), shares })
    }

    fn share(&self, owner: &Owner) -> u128 {
        self.shares.get(owner).copied().unwrap_or(0)
    }

    pub(crate) fn update(&mut self, shares: BTreeMap<Owner, u128>) {
        for (owner, share) in shares {
            self.total = self.total - self.shares.remove(&owner).unwrap_or(0) + share;
            self.shares.extend((share > 0).then_some((owner, share)));
        }
    }
}

/// The change of exposure in one write.
#[derive(Default)]
pub(crate) struct Shift {
    outputs: BTreeMap<OutPoint, Option<Exposed>>,
    shares: BTreeMap<Owner, u128>,
}

impl Shift {
    pub(crate) fn add(
        &mut self,
        ledger: &Ledger,
        batch: &mut Batch,
        step: &VerifiedStep,
    ) -> Result<(), StoreError> {
        for vtxo in step.inputs().iter().filter(|vtxo| vtxo.foreign) {
            self.release(ledger, batch, vtxo.outpoint)?;
        }
        // Nobody accepts a contract. What its claim makes counts.
        let is_exposed = |vtxo: &&Vtxo| vtxo.foreign && !vtxo.spec.is_contract();
        for Vtxo { outpoint, spec, expiry, .. } in step.outputs().iter().filter(is_exposed) {
            if *expiry >= ledger.tip && self.get(ledger, *outpoint)?.is_none() {
                let (owner, amount) = (spec.owner.serialize(), spec.amount);
                let exposed = Some(Exposed { owner, amount, expiry: *expiry });
                *self.share(ledger, owner) += u128::from(amount.to_sat());
                self.outputs.insert(*outpoint, exposed);
                batch.put(&OUTPUTS, outpoint, &exposed)?;
                batch.put(&EXPIRIES, &(sortable(*expiry), *outpoint), &())?;
            }
        }
        Ok(())
    }

    /// Takes out at most `limit` outputs that the operator can sweep by now.
    pub(crate) fn expire(
        &mut self,
        ledger: &Ledger,
        batch: &mut Batch,
        limit: usize,
    ) -> Result<(), StoreError> {
        for entry in ledger.store.with_prefix(&EXPIRIES, &())?.take(limit) {
            let (key @ (expiry, outpoint), ()) = entry?;
            if expiry >= sortable(ledger.tip) {
                break;
            }
            self.release(ledger, batch, outpoint)?;
            batch.delete(&EXPIRIES, &key)?;
            batch.delete(&OUTPUTS, &outpoint)?;
        }
        Ok(())
    }

    fn release(
        &mut self,
        ledger: &Ledger,
        batch: &mut Batch,
        outpoint: OutPoint,
    ) -> Result<(), StoreError> {
        if let Some(Exposed { owner, amount, .. }) = self.get(ledger, outpoint)?.flatten() {
            let share = self.share(ledger, owner);
            *share = share.saturating_sub(amount.to_sat().into());
            self.outputs.insert(outpoint, None);
            batch.put(&OUTPUTS, &outpoint, &None)?;
        }
        Ok(())
    }

    fn get(&self, ledger: &Ledger, at: OutPoint) -> Result<Option<Option<Exposed>>, StoreError> {
        match self.outputs.get(&at) {
            Some(changed) => Ok(Some(*changed)),
            None => ledger.store.get(&OUTPUTS, &at),
        }
    }

    fn share(&mut self, ledger: &Ledger, owner: Owner) -> &mut u128 {
        self.shares.entry(owner).or_insert_with(|| ledger.exposure.share(&owner))
    }

    pub(crate) fn finish(self, batch: &mut Batch) -> Result<BTreeMap<Owner, u128>, StoreError> {
        for (owner, share) in &self.shares {
            match share {
                0 => batch.delete(&SHARES, owner)?,
                _ => batch.put(&SHARES, owner, share)?,
            }
        }
        Ok(self.shares)
    }
}

impl Ledger {
    /// The value of the unspent outputs with foreign history that are neither expired nor settled.
    pub fn exposure(&self) -> Amount {
        saturating(self.exposure.total)
    }

    /// The part of the exposure that `owner` holds.
    pub fn share(&self, owner: XOnlyPublicKey) -> Amount {
        saturating(self.exposure.share(&owner.serialize()))
    }

    /// Takes the signer's own VTXOs out of the exposure, and tells whether that changed anything.
    pub fn settle(&mut self, notice: &Signed<Settled>) -> Result<bool, LedgerError> {
        let (signer, Settled { vtxos }) = notice.verify(self.terms.id())?;
        if vtxos.len() > MAX_INPUTS {
            let (what, found) = ("VTXOs in a notice", vtxos.len());
            return Err(Invalid::Count { what, found, min: 0, max: MAX_INPUTS }.into());
        }
        let (mut batch, mut shift) = (Batch::default(), Shift::default());
        let mut last_expiry = None;
        for outpoint in vtxos {
            // Another's VTXO is passed over, not refused: it may have been unknown where the notice
            // was first logged.
            let exposed = shift.get(self, *outpoint)?.flatten();
            if let Some(exposed) = exposed.filter(|exposed| exposed.owner == signer.serialize()) {
                shift.release(self, &mut batch, *outpoint)?;
                last_expiry = last_expiry.max(Some(exposed.expiry));
            }
        }
        let Some(expiry) = last_expiry else { return Ok(false) };
        let mut log_end = self.log_end;
        log::append_notice(&mut batch, &mut log_end, notice, expiry)?;
        self.commit(batch, Claims::default(), shift, log_end)?;
        Ok(true)
    }
}

fn saturating(sats: u128) -> Amount {
    Amount::from_sat(u64::try_from(sats).unwrap_or(u64::MAX))
}
