//! A member's routes.

use std::sync::Arc;

use arktower_api::order::Order;
use arktower_api::{Error, ErrorKind};
use arktower_dispute::evidence::Evidence;
use arktower_member::{Member, Now};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use super::bodies::{Done, OnchainAddress};
use super::input::{Body, Id, IdempotencyKey, Page, number};
use super::table::{Route, Routes, get, post};
use super::{ADDRESS, CLEAR_ALARM, Info, TERMS, TRANSACTIONS};
use super::{csv, encode_terms, invalid, metrics, monitor, stream, text_content};
use crate::engine::{Answer, Handle};
use crate::qr::qr_svg;
use crate::webhook::Progress;

pub(crate) fn routes(member: Handle<Member>, info: Info, webhook: Option<Arc<Progress>>) -> Routes {
    let mut routes = Routes::new();
    monitor::add(&mut routes, &member, info, monitor::member, move |member, out| {
        metrics::member(member, webhook.as_deref(), out)
    });
    views(&mut routes, &member);
    orders(&mut routes, &member);
    invoices(&mut routes, &member);
    records(&mut routes, &member);

    routes.call(&member, ADDRESS, |member, ()| {
        Ok(OnchainAddress { address: member.onchain_address()?.to_string() })
    });
    routes.call(&member, CLEAR_ALARM, |member, ()| member.clear_alarm().map(|()| Done {}));
    let route = post("/v1/evidence", "Acts on a double-sign: tells the members, and accuses.");
    routes.call(&member, route, submit_evidence);
    routes
}

fn views(routes: &mut Routes, member: &Handle<Member>) {
    let route = get("/v1/status", "The node's state at a glance.");
    routes.call(member, route, |member, ()| member.status(Now::system()));
    let route = get("/v1/balance", "The money, by how safe it is.");
    routes.call(member, route, |member, ()| member.balance());
    routes.call(member, get("/v1/vtxos", "The VTXOs."), |member, ()| Ok(member.vtxos()));
    routes.call(member, get("/v1/peers", "The other members."), |member, ()| Ok(member.peers()));
    let route = get("/v1/contracts", "The contracts in which this node has a path.");
    routes.call(member, route, |member, ()| Ok(member.contracts()));
    let route = get("/v1/disputes", "This member's accusations.");
    routes.call(member, route, |member, ()| Ok(member.disputes()));
    routes.call(member, TRANSACTIONS, |member, ()| member.transactions());
    routes.call(member, TERMS, |member, ()| {
        let message = "the operator has sent no usable terms yet; /v1/status tells why";
        member.terms().map(encode_terms).ok_or_else(|| Error::new(ErrorKind::Unavailable, message))
    });
}

fn orders(routes: &mut Routes, member: &Handle<Member>) {
    macro_rules! add {
        ($path:literal, $variant:ident, $summary:literal) => {
            let quote = post(concat!($path, "/quote"), "Tells what the order would move and cost.");
            order(routes, member, [post($path, $summary), quote], Order::$variant);
        };
    }
    add!("/v1/board", Board, "Moves on-chain coins into the Ark.");
    add!("/v1/pay", Pay, "Pays an Ark address or an invoice.");
    add!("/v1/refresh", Refresh, "Swaps VTXOs for a fresh one in the next round.");
    add!("/v1/offboard", Offboard, "Moves VTXOs on chain through a round.");
    add!("/v1/exit", Exit, "Takes VTXOs on chain without the operator.");
    add!("/v1/withdraw", Withdraw, "Pays from the on-chain wallet.");
    add!("/v1/join", Join, "Agrees to post a bond in the operator's instances.");
    add!("/v1/leave", Leave, "Joins no further instance.");
    add!("/v1/handover", Handover, "Moves VTXOs to the successor's Ark.");
    add!("/v1/htlc", Htlc, "Pays for a secret, with a time-out.");
    add!("/v1/contracts", Contract, "Puts money into a VTXO with several paths.");
    add!("/v1/claim", Claim, "Takes a contract's money through one of this node's paths.");
}

fn order<T: DeserializeOwned + JsonSchema + Send + 'static>(
    routes: &mut Routes,
    member: &Handle<Member>,
    [execute, quote]: [Route; 2],
    order: fn(T) -> Order,
) {
    routes.call(member, execute, move |member, (IdempotencyKey(key), Body(body))| {
        member.execute(Now::system(), order(body), key)
    });
    routes.call(member, quote, move |member, Body(body)| member.quote(Now::system(), &order(body)));
}

fn invoices(routes: &mut Routes, member: &Handle<Member>) {
    let route = post("/v1/invoices", "Makes an invoice.").limited();
    routes
        .call(member, route, |member, Body(request)| member.create_invoice(Now::system(), request));
    let route = get("/v1/invoices/{id}", "An invoice, and what has come of it.").limited();
    routes.call(member, route, |member, Id(id)| member.invoice(Now::system(), &id));

    let (route, member) =
        (get("/v1/invoices/{id}/qr.svg", "An invoice's QR code.").limited(), member.clone());
    routes.add(route, text_content("image/svg+xml"), move |Id(id)| {
        let member = member.clone();
        async move {
            let invoice = member.call(move |member| member.invoice(Now::system(), &id)).await?;
            let message = "the invoice is too long for a QR code; make one with a shorter label";
            Ok(([(CONTENT_TYPE, "image/svg+xml")], qr_svg(&invoice.uri).ok_or(invalid(message))?))
        }
    });
}

fn records(routes: &mut Routes, member: &Handle<Member>) {
    let route = get("/v1/history", "A page of the history, oldest first.");
    routes.call(member, route, |member, Page { after, limit }| member.history(after, limit));
    let route = get("/v1/history/{id}", "One line of the history.");
    routes.call(member, route, |member, Id(id)| member.activity(number("the id", &id)?));
    let route = get("/v1/events", "A page of events, oldest first.").limited();
    routes.call(member, route, |member, Page { after, limit }| member.events(after, limit));

    let (route, handle) = (get("/v1/history.csv", "The whole history as CSV."), member.clone());
    routes.add(route, text_content("text/csv"), move |()| {
        let member = handle.clone();
        let headers = [
            (CONTENT_TYPE, "text/csv; charset=utf-8"),
            (CONTENT_DISPOSITION, "attachment; filename=\"history.csv\""),
        ];
        async move { Ok((headers, csv::history(member).await?)) }
    });
    let route =
        get("/v1/events/stream", "Server-sent events, each with an `Event` as its data.").limited();
    let member = member.clone();
    routes.add(route, text_content("text/event-stream"), move |from| {
        stream::open(member.clone(), from)
    });
}

fn submit_evidence(member: &mut Member, evidence: Evidence) -> Answer<Done> {
    if member.terms().is_some_and(|terms| terms.keys.bonded != evidence.bonded_key) {
        return Err(invalid(
            "the evidence accuses another operator's key; give it to that Ark's members",
        ));
    }
    let proof = evidence.verdict().map_err(|cause| invalid(format!("no double-sign: {cause}")))?;
    member.submit_evidence(Now::system(), proof.pair().to_owned()).map(|()| Done {})
}
