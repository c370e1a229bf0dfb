//! Invoices, and the payments that match them.

use arktower_api::ErrorKind;
use arktower_api::member::{ActivityStatus, Invoice, InvoiceStatus, NewInvoice};
use arktower_protocol::address::Address;
use arktower_protocol::crypto::Salt;
use arktower_protocol::limits::DUST;
use arktower_protocol::{Invalid, invoice};
use arktower_store::Table;
use bitcoin::Amount;
use bitcoin::hex::{DisplayHex, FromHex};
use serde::{Deserialize, Serialize};

use crate::coin::total;
use crate::fault::{Result, refuse};
use crate::journal::ActivityId;
use crate::node::Node;
use crate::orders::check_text;

const INVOICES: Table<[u8; 16], Stored> = Table::new("invoices");
const PAYMENTS: Table<([u8; 16], [u8; 8]), ()> = Table::new("invoice-payments");
const DEFAULT_SECONDS: u64 = 3_600;

#[derive(Serialize, Deserialize)]
struct Stored {
    amount: Option<Amount>,
    label: Option<String>,
    created_at: u64,
    expires_at: u64,
}

impl Node {
    pub(crate) fn create_invoice(&mut self, request: NewInvoice) -> Result<Invoice> {
        let NewInvoice { amount_sat: amount, label, expires_in_s } = request;
        match amount {
            Some(amount) if amount < DUST => return Err(Invalid::Dust(amount).into()),
            Some(amount) if amount > Amount::MAX_MONEY => return Err(Invalid::Overflow.into()),
            _ => label.as_deref().map_or(Ok(()), |label| check_text("label", label))?,
        }
        let created_at = self.journal.unix;
        let expires_at = created_at.saturating_add(expires_in_s.unwrap_or(DEFAULT_SECONDS));
        let (reference, stored) =
            (Salt::random().reference(), Stored { amount, label, created_at, expires_at });
        self.batch.put(&INVOICES, &reference, &stored)?;
        self.view_invoice(reference, stored, created_at)
    }

    /// Ties a payment that has just arrived to the invoice with this reference, if there is one.
    pub(crate) fn match_invoice(&mut self, reference: [u8; 16], id: ActivityId) -> Result<()> {
        if let Some(Stored { label, .. }) = self.store.get(&INVOICES, &reference)? {
            self.batch.put(&PAYMENTS, &(reference, id.0.to_be_bytes()), &())?;
            self.journal
                .update(id, |entry| (entry.invoice, entry.label) = (Some(reference), label))?;
        }
        Ok(())
    }

    pub(crate) fn invoice(&self, id: &str, unix: u64) -> Result<Invoice> {
        if let Ok(reference) = FromHex::from_hex(id.trim())
            && let Some(stored) = self.store.get(&INVOICES, &reference)?
        {
            return self.view_invoice(reference, stored, unix);
        }
        refuse(ErrorKind::NotFound, "this node has no such invoice; check its id")
    }

    fn view_invoice(&self, reference: [u8; 16], stored: Stored, unix: u64) -> Result<Invoice> {
        let Stored { amount, label, created_at, expires_at } = stored;
        let (mut paid, mut pending, mut payments) = (Amount::ZERO, Amount::ZERO, Vec::new());
        for payment in self.store.with_prefix(&PAYMENTS, &reference)? {
            let id = u64::from_be_bytes(payment?.0.1);
            let Some(entry) = self.journal.get(ActivityId(id))? else { continue };
            payments.push(id);
            let sum = match entry.status {
                ActivityStatus::Accepted | ActivityStatus::Done => &mut paid,
                ActivityStatus::InProgress | ActivityStatus::Pending => &mut pending,
                _ => continue,
            };
            *sum = total([*sum, entry.amount]);
        }
        let status = match paid.cmp(&amount.unwrap_or(paid)) {
            _ if paid == Amount::ZERO && unix > expires_at => InvoiceStatus::Expired,
            _ if paid == Amount::ZERO => InvoiceStatus::Open,
            std::cmp::Ordering::Less => InvoiceStatus::Underpaid,
            std::cmp::Ordering::Equal => InvoiceStatus::Paid,
            std::cmp::Ordering::Greater => InvoiceStatus::Overpaid,
        };
        let uri = invoice::Invoice {
            address: Address::new(&self.terms, self.me),
            amount,
            label: label.clone(),
            reference: Some(reference),
            expires_at: Some(expires_at),
        };
        Ok(Invoice {
            id: reference.to_lower_hex_string(),
            uri: uri.to_string(),
            amount_sat: amount,
            paid_sat: paid,
            pending_sat: pending,
            label,
            created_at,
            expires_at,
            status,
            payments,
        })
    }
}
