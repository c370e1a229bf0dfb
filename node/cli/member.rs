//! What a member's node shows.

use std::io::IsTerminal;
use std::time::Duration;

use arktower_api::Instance;
use arktower_api::member::{
    Activity, Balance, Dispute, Invoice, InvoiceStatus, NewInvoice, Status,
};
use arktower_daemon::{Client, Role};
use serde_json::json;

use crate::Context;
use crate::args::{self, View};
use crate::failure::{Failure, Result};
use crate::output::{fields, or_dash, plain, sat, table, word};

pub(crate) const POLL: Duration = Duration::from_millis(100);

pub(crate) fn show(context: &Context, view: View) -> Result<()> {
    let (client, output) = (context.client()?, context.output);
    let is_operator = client.info()?.role == Role::Operator;
    match view {
        View::Status if is_operator => crate::operator::status(context, &client),
        View::Balance if is_operator => crate::operator::balance(context, &client),
        View::Status => {
            let status = client.status()?;
            output.show(&status, || status_text(&status))
        }
        View::Address { onchain } => {
            let address = match onchain || is_operator {
                true => client.onchain_address()?,
                false => ark_address(&client)?,
            };
            output.show(&json!({ "address": address }), || address.clone())
        }
        View::Balance => {
            let balance = client.balance()?;
            output.show(&balance, || balance_text(&balance))
        }
        View::History { csv: true, .. } => output.show(&(), {
            let csv = client.history_csv()?;
            || csv
        }),
        View::History { after, .. } => {
            let history = client.history_after(after)?;
            output.show(&history, || history_text(&history))
        }
        View::Vtxos => {
            let vtxos = client.vtxos()?;
            let rows = vtxos.iter().map(|vtxo| {
                let (depth, expiry, by) = (vtxo.depth, vtxo.expiry, vtxo.exit_by);
                let (at, amount) = (vtxo.outpoint.to_string(), sat(vtxo.amount_sat));
                [
                    at,
                    amount,
                    word(vtxo.state),
                    depth.to_string(),
                    expiry.to_string(),
                    by.to_string(),
                ]
            });
            let header = ["vtxo", "amount", "state", "depth", "expiry", "exit by"];
            output.show(&vtxos, || table(header, rows, "There are no VTXOs; see `arktower board`."))
        }
        View::Peers => {
            let peers = client.peers()?;
            let rows = peers.iter().map(|peer| {
                let state = match (peer.connected, peer.caught_up) {
                    (false, _) => "offline",
                    (true, false) => "catching up",
                    (true, true) => "connected",
                };
                let round_trip = or_dash(peer.round_trip_ms.map(|ms| format!("{ms} ms")));
                [peer.key.to_string(), state.into(), round_trip]
            });
            let none = "This node is in no instance; see `arktower join`.";
            output.show(&peers, || table(["member", "state", "round trip"], rows, none))
        }
        View::Dispute => {
            let disputes = client.disputes()?;
            output.show(&disputes, || match disputes.len() {
                0 => "There is no dispute.".into(),
                _ => disputes.iter().map(dispute_text).collect(),
            })
        }
        View::Events { after } => client.stream(after)?.try_for_each(|event| {
            let event = event?;
            output.show(&event, || format!("{} {} {}", event.id, event.kind, plain(&event.message)))
        }),
    }
}

fn ark_address(client: &Client) -> Result<String> {
    let status = client.status()?;
    let problem = status.operator_problem.unwrap_or_default();
    status.address.ok_or_else(|| Failure::new(crate::failure::Code::Unavailable, problem))
}

pub(crate) fn instance_text(instance: &Instance) -> String {
    format!(
        "{} {}: capacity {}, {} members, Δ {} ms, until height {}",
        instance.id,
        word(instance.state),
        sat(instance.capacity_sat),
        instance.members.len(),
        instance.delta_ms,
        instance.release_height
    )
}

fn status_text(status: &Status) -> String {
    let accepting = status.not_accepting.as_ref().map(|why| format!("no: {}", why.message));
    let link = if status.operator_connected { "connected" } else { "not connected" };
    let reserve = status.fee_reserve;
    let head = [
        ("Accepting", Some(accepting.unwrap_or("yes".into()))),
        ("Address", status.address.clone()),
        ("Key", Some(status.key.to_string())),
        ("Height", status.chain.height.map(|height| height.to_string())),
        ("Blind", status.chain.blind.clone()),
        ("Alarm", status.chain.alarm.clone()),
        ("Operator", Some(status.operator_problem.clone().unwrap_or(link.into()))),
        ("Double-sign", status.double_sign.as_ref().map(|leaf| format!("on leaf {leaf}"))),
        (
            "Exposure",
            Some(format!("{}, of which {} here", sat(status.exposure_sat), sat(status.share_sat))),
        ),
        (
            "Fee reserve",
            Some(format!(
                "{} needed, {} short",
                sat(reserve.needed_sat),
                sat(reserve.shortfall_sat)
            )),
        ),
        ("Next deadline", status.next_deadline.map(|height| format!("height {height}"))),
    ];
    let instances =
        status.instances.iter().map(|instance| ("Instance", Some(instance_text(instance))));
    fields(head.into_iter().chain(instances))
}

fn balance_text(balance: &Balance) -> String {
    let parts = [
        ("Final", balance.final_sat),
        ("Instant", balance.instant_sat),
        ("Pending", balance.pending_sat),
        ("Exiting", balance.exiting_sat),
        ("On chain", balance.onchain_sat),
        ("Bonded", balance.bonded_sat),
    ];
    let locked = (balance.locked_sat > bitcoin::Amount::ZERO).then(|| sat(balance.locked_sat));
    let parts = parts.map(|(name, amount)| (name, Some(sat(amount))));
    fields(parts.into_iter().chain([("In contracts", locked)]))
}

/// An activity's status, with its reason.
pub(crate) fn outcome(activity: &Activity) -> String {
    let reason = activity.reason.as_ref().filter(|_| !activity.settled);
    let reason = reason.map(|why| format!(": {}", why.message)).unwrap_or_default();
    plain(&format!("{}{reason}", word(activity.status)))
}

fn history_text(history: &[Activity]) -> String {
    let rows = history.iter().map(|entry| {
        let (id, label) = (entry.id.to_string(), entry.label.clone().unwrap_or_default());
        [id, word(entry.kind), sat(entry.amount_sat), sat(entry.fee_sat), label, outcome(entry)]
    });
    table(["id", "kind", "amount", "fee", "label", "status"], rows, "Nothing has happened yet.")
}

fn dispute_text(dispute: &Dispute) -> String {
    let summary = fields([
        ("Instance", Some(dispute.instance.clone())),
        ("Leaf", Some(dispute.leaf.clone())),
        ("This node", Some(dispute.stage.clone())),
    ]);
    let rows = dispute.transactions.iter();
    let rows = rows.map(|tx| {
        [tx.height.to_string(), tx.role.clone(), tx.txid.to_string(), or_dash(tx.member)]
    });
    summary + &table(["height", "role", "txid", "member"], rows, "Nothing is on chain yet.\n")
}

pub(crate) fn invoice(context: &Context, args: args::Invoice) -> Result<()> {
    let client = context.client()?;
    let args::Invoice { amount: amount_sat, label, expires_in: expires_in_s, id, wait } = args;
    let mut invoice = match id {
        Some(id) => client.invoice(&id.trim().to_lowercase())?,
        None => client.create_invoice(&NewInvoice { amount_sat, label, expires_in_s })?,
    };
    let qr = arktower_daemon::qr_text(&invoice.uri).filter(|_| std::io::stdout().is_terminal());
    let full = |invoice: &Invoice| {
        qr.clone().map(|qr| qr + "\n").unwrap_or_default() + &invoice_text(invoice)
    };
    if !wait {
        return context.output.show(&invoice, || full(&invoice));
    }
    eprintln!("{}Waiting for the payment. Ctrl-C leaves the invoice open.", full(&invoice));
    let is_paid =
        |invoice: &Invoice| matches!(invoice.status, InvoiceStatus::Paid | InvoiceStatus::Overpaid);
    let is_over = |invoice: &Invoice| {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        now > invoice.expires_at && invoice.pending_sat == bitcoin::Amount::ZERO
    };
    while !is_paid(&invoice) && !is_over(&invoice) {
        std::thread::sleep(POLL);
        invoice = client.invoice(&invoice.id)?;
    }
    context.output.show(&invoice, || invoice_text(&invoice))?;
    if is_paid(&invoice) { Ok(()) } else { Err(Failure::NO) }
}

fn invoice_text(invoice: &Invoice) -> String {
    let nonzero = |amount| (amount > bitcoin::Amount::ZERO).then(|| sat(amount));
    fields([
        ("URI", Some(invoice.uri.clone())),
        ("Id", Some(invoice.id.clone())),
        ("Label", invoice.label.clone()),
        ("Amount", invoice.amount_sat.map(sat)),
        ("Status", Some(word(invoice.status))),
        ("Paid", nonzero(invoice.paid_sat)),
        ("Not yet safe", nonzero(invoice.pending_sat)),
    ])
}
