//! What happened, as the nodes and the chain tell it.

use std::collections::BTreeMap;

use anyhow::Result;
use arktower_api::Instance;
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_protocol::units::Height;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, Txid};
use serde::Serialize;

use crate::Net;

/// The demo's result.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Δ.
    pub delta_ms: u32,
    /// What a Slash burns.
    pub capacity_sat: Amount,
    /// Every payment, as its recipient judged it, in the order of the story.
    pub payments: Vec<Payment>,
    /// Every confirmed transaction of the nodes and the false accuser, in the chain's order.
    pub transactions: Vec<Transaction>,
}

/// A received payment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Payment {
    /// Its Ark transaction.
    pub txid: Txid,
    /// Its recipient.
    pub to: String,
    /// Its value.
    pub amount_sat: Amount,
    /// The verdict.
    pub status: ActivityStatus,
    /// Why it was not accepted.
    pub reason: Option<String>,
    /// The time from its arrival to the verdict.
    pub wait_ms: Option<u64>,
}

/// A confirmed transaction.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Transaction {
    /// Its id.
    pub txid: Txid,
    /// What it does.
    pub role: String,
    /// Who broadcast it.
    pub by: String,
    /// The block that holds it.
    pub height: Height,
    /// Its weight.
    pub weight_wu: u64,
    /// Its bytes in that block.
    pub hex: String,
}

impl Report {
    /// `order` lists the payments, and `others` the role and sender of what no node broadcast.
    pub(super) fn read(
        net: &Net,
        instance: &Instance,
        order: &[Txid],
        others: &[(Txid, &str, &str)],
    ) -> Result<Self> {
        let mut payments = Vec::new();
        for member in net.running() {
            for received in member.activities(ActivityKind::Receive)? {
                payments.extend(received.txids.first().map(|txid| Payment {
                    txid: *txid,
                    to: member.name().into(),
                    amount_sat: received.amount_sat,
                    status: received.status,
                    reason: received.reason.clone().map(|why| why.message),
                    wait_ms: received.wait_ms,
                }));
            }
        }
        payments.sort_by_key(|payment| order.iter().position(|txid| *txid == payment.txid));

        let others = others.iter().map(|(txid, role, by)| (*txid, (role.to_string(), *by)));
        let mut roles: BTreeMap<_, _> = others.collect();
        for node in net.running().chain([&net.operator]) {
            roles.extend(
                node.transactions()?.into_iter().map(|tx| (tx.txid, (tx.role, node.name()))),
            );
        }
        let mut transactions = Vec::new();
        for height in (net.birthday.get()..=net.chain.height()?.get()).map(Height::new) {
            for tx in net.chain.block(height)?.txdata {
                let txid = tx.compute_txid();
                transactions.extend(roles.remove(&txid).map(|(role, by)| Transaction {
                    weight_wu: tx.weight().to_wu(),
                    hex: serialize_hex(&tx),
                    by: by.into(),
                    txid,
                    role,
                    height,
                }));
            }
        }
        Ok(Self {
            delta_ms: instance.delta_ms,
            capacity_sat: instance.capacity_sat,
            payments,
            transactions,
        })
    }
}
