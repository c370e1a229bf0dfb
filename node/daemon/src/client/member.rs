//! A member's calls.

use arktower_api::member::{
    Activity, Balance, Contract, Dispute, Event, Invoice, NewInvoice, Peer, Status, Vtxo,
};
use arktower_api::order::{Order, Quote};
use arktower_api::{Error, ErrorKind};
use serde_json::{Value, json};

use super::{Client, Result, segment};

impl Client {
    /// The node's state at a glance.
    pub fn status(&self) -> Result<Status> {
        self.get("status")
    }

    /// The money, by how safe it is.
    pub fn balance(&self) -> Result<Balance> {
        self.get("balance")
    }

    /// The VTXOs.
    pub fn vtxos(&self) -> Result<Vec<Vtxo>> {
        self.get("vtxos")
    }

    /// The contracts in which the node has a path.
    pub fn contracts(&self) -> Result<Vec<Contract>> {
        self.get("contracts")
    }

    /// The other members.
    pub fn peers(&self) -> Result<Vec<Peer>> {
        self.get("peers")
    }

    /// This member's accusations.
    pub fn disputes(&self) -> Result<Vec<Dispute>> {
        self.get("disputes")
    }

    /// What `order` would move and cost.
    pub fn quote(&self, order: &Order) -> Result<Quote> {
        let (path, body) = route(order)?;
        self.post(&format!("{path}/quote"), &body, None)
    }

    /// Returns once `order` is durable. The same key and order take effect once.
    pub fn execute(&self, order: &Order, idempotency_key: Option<&str>) -> Result<Activity> {
        let (path, body) = route(order)?;
        self.post(path, &body, idempotency_key)
    }

    /// At most `limit` (1 to 1000) activities with ids above `after`, oldest first.
    pub fn history(&self, after: u64, limit: usize) -> Result<Vec<Activity>> {
        self.get(&format!("history?after={after}&limit={limit}"))
    }

    /// Every activity with an id above `after`, oldest first.
    pub fn history_after(&self, after: u64) -> Result<Vec<Activity>> {
        let mut all: Vec<Activity> = Vec::new();
        loop {
            let page = self.history(all.last().map_or(after, |last| last.id), 1_000)?;
            if page.is_empty() {
                return Ok(all);
            }
            all.extend(page);
        }
    }

    /// One activity.
    pub fn activity(&self, id: u64) -> Result<Activity> {
        self.get(&format!("history/{id}"))
    }

    /// The whole history as CSV.
    pub fn history_csv(&self) -> Result<String> {
        self.get_text("history.csv")
    }

    /// Makes an invoice.
    pub fn create_invoice(&self, request: &NewInvoice) -> Result<Invoice> {
        self.post("invoices", request, None)
    }

    /// An invoice, and what has come of it.
    pub fn invoice(&self, id: &str) -> Result<Invoice> {
        self.get(&format!("invoices/{}", segment(id)))
    }

    /// An invoice's QR code as SVG.
    pub fn invoice_qr(&self, id: &str) -> Result<String> {
        self.get_text(&format!("invoices/{}/qr.svg", segment(id)))
    }

    /// At most `limit` (1 to 1000) events with ids above `after`, oldest first.
    pub fn events(&self, after: u64, limit: usize) -> Result<Vec<Event>> {
        self.get(&format!("events?after={after}&limit={limit}"))
    }

    /// Has the node act on the double-sign in an evidence file.
    pub fn submit_evidence(&self, file: &[u8]) -> Result<()> {
        self.exchange(self.request("POST", "evidence"), file).map(drop)
    }
}

fn route(order: &Order) -> Result<(&'static str, Value)> {
    Ok(match order {
        Order::Board(body) => ("board", json!(body)),
        Order::Pay(body) => ("pay", json!(body)),
        Order::Refresh(body) => ("refresh", json!(body)),
        Order::Offboard(body) => ("offboard", json!(body)),
        Order::Exit(body) => ("exit", json!(body)),
        Order::Withdraw(body) => ("withdraw", json!(body)),
        Order::Join(body) => ("join", json!(body)),
        Order::Leave(body) => ("leave", json!(body)),
        Order::Handover(body) => ("handover", json!(body)),
        Order::Htlc(body) => ("htlc", json!(body)),
        Order::Contract(body) => ("contracts", json!(body)),
        Order::Claim(body) => ("claim", json!(body)),
        _ => {
            return Err(
                Error::new(ErrorKind::Invalid, "the API has no route for this order").into()
            );
        }
    })
}
