//! Metrics in Prometheus's text format. No label holds text from a user or a peer.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arktower_api::{ChainStatus, FeeReserve, Instance, InstanceState};
use arktower_member::{Member, Now};
use arktower_operator::Operator;
use arktower_protocol::units::Height;
use bitcoin::Amount;

use crate::engine::Answer;
use crate::webhook::Progress;

#[derive(Default)]
pub(super) struct Metrics(String);

impl Metrics {
    /// Each sample comes with its labels. A name that ends in `_total` is a counter.
    pub(super) fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP arktower_{name} {help}\n# TYPE arktower_{name} {kind}\n");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            self.0 += &format!("arktower_{name}{labels} {value}\n");
        }
    }

    pub(super) fn by(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'static str, impl Display)>,
    ) {
        let samples =
            samples.into_iter().map(|(word, value)| (format!("{label}=\"{word}\""), value));
        self.family(name, help, samples);
    }

    pub(super) fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.maybe(name, help, Some(value));
    }

    fn maybe(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| (String::new(), value)));
    }

    fn sats(&mut self, name: &str, help: &str, amount: Amount) {
        self.gauge(name, help, amount.to_sat());
    }

    fn balance(&mut self, parts: impl IntoIterator<Item = (&'static str, Amount)>) {
        let parts = parts.into_iter().map(|(part, amount)| (part, amount.to_sat()));
        self.by("balance_sat", "The node's money.", "part", parts);
    }

    fn common(&mut self, chain: &ChainStatus, reserve: FeeReserve, instances: &[Instance]) {
        self.maybe("chain_height", "The last block processed.", chain.height.map(Height::get));
        self.sats(
            "fee_reserve_needed_sat",
            "What the node's duties could cost.",
            reserve.needed_sat,
        );
        self.sats(
            "fee_reserve_shortfall_sat",
            "What the wallet lacks for it.",
            reserve.shortfall_sat,
        );
        let active = || instances.iter().filter(|instance| instance.state == InstanceState::Active);
        let capacity = active().map(|instance| instance.capacity_sat).max().unwrap_or_default();
        self.sats("capacity_sat", "The largest capacity of an active instance.", capacity);
        let release = active().map(|instance| instance.release_height.get()).max();
        self.maybe("release_height", "The latest T_r of an active instance.", release);
        let delta = active().map(|instance| instance.delta_ms).min();
        self.maybe(
            "delta_seconds",
            "The shortest delta of an active instance.",
            delta.map(seconds),
        );
    }

    pub(super) fn into_text(self) -> String {
        self.0
    }
}

fn seconds(milliseconds: impl Into<u64>) -> f64 {
    milliseconds.into() as f64 / 1000.0
}

pub(super) fn member(
    member: &mut Member,
    webhook: Option<&Progress>,
    out: &mut Metrics,
) -> Answer<()> {
    let status = member.status(Now::system())?;
    out.common(&status.chain, status.fee_reserve, &status.instances);
    out.sats("exposure_sat", "The value that rests on the collateral.", status.exposure_sat);
    out.sats("share_sat", "This member's part of the exposure.", status.share_sat);
    let accepting = u8::from(status.not_accepting.is_none());
    out.gauge("accepting", "Whether it could accept an instant payment now.", accepting);
    let deadline = status.next_deadline.map(Height::get);
    out.maybe("next_deadline_height", "When it must next have swapped or begun an exit.", deadline);
    // It has no balance until it has the operator's terms.
    if let Ok(balance) = member.balance() {
        out.balance([
            ("final", balance.final_sat),
            ("instant", balance.instant_sat),
            ("pending", balance.pending_sat),
            ("locked", balance.locked_sat),
            ("exiting", balance.exiting_sat),
            ("onchain", balance.onchain_sat),
            ("bonded", balance.bonded_sat),
        ]);
    }
    let peers = member.peers();
    let connected = || peers.iter().filter(|peer| peer.connected);
    out.gauge("peers", "The other members.", peers.len());
    out.gauge("peers_connected", "Those that are connected.", connected().count());
    let slowest = connected().filter_map(|peer| peer.round_trip_ms).max().map(seconds);
    out.maybe("round_trip_seconds", "The slowest round trip to a connected member.", slowest);
    out.gauge("disputes", "This member's accusations.", member.disputes().len());
    out.gauge("events_total", "Events so far.", member.last_event());
    let backlog =
        webhook.map(|hook| member.last_event().saturating_sub(hook.delivered.load(Relaxed)));
    out.maybe("webhook_backlog", "Events that wait for the webhook.", backlog);
    let failures = webhook.map(|hook| hook.failures.load(Relaxed));
    out.maybe("webhook_failures_total", "Failed attempts at a delivery.", failures);
    Ok(())
}

pub(super) fn operator(operator: &mut Operator, out: &mut Metrics) -> Answer<()> {
    let status = operator.status(Instant::now())?;
    let (balance, liquidity) = (operator.balance()?, operator.liquidity()?);
    out.common(&status.chain, status.fee_reserve, &status.instances);
    out.sats(
        "exposure_sat",
        "A bound on the value that rests on the collateral.",
        liquidity.exposure_sat,
    );
    out.balance([
        ("available", balance.available_sat),
        ("pending", balance.pending_sat),
        ("reserve", balance.reserve_sat),
        ("in_batches", balance.in_batches_sat),
        ("collateral", balance.collateral_sat),
    ]);
    out.gauge("queued_requests", "Requests that wait for a round.", status.queued_requests);
    out.sats("owed_sat", "The users' unspent VTXOs.", liquidity.owed_sat);
    out.sats("earned_sat", "Fees that users have paid.", liquidity.earned_sat);
    out.sats("mining_fees_sat", "Fees paid to miners.", liquidity.mining_fees_sat);
    Ok(())
}
