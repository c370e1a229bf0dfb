//! An operator's routes.

use std::time::Instant;

use arktower_operator::Operator;

use super::bodies::{Admission, Done, OnchainAddress, WindDown};
use super::input::{Body, Id, IdempotencyKey, Page};
use super::table::{Routes, get, post};
use super::{ADDRESS, CLEAR_ALARM, Info, TERMS, TRANSACTIONS};
use super::{encode_terms, invalid, metrics, monitor};
use crate::engine::Handle;

pub(crate) fn routes(operator: Handle<Operator>, info: Info) -> Routes {
    let mut routes = Routes::new();
    monitor::add(&mut routes, &operator, info, monitor::operator, metrics::operator);
    views(&mut routes, &operator);
    instances(&mut routes, &operator);
    administration(&mut routes, &operator);
    routes
}

fn views(routes: &mut Routes, engine: &Handle<Operator>) {
    let route = get("/v1/operator/status", "The operator's state at a glance.");
    routes.call(engine, route, |operator, ()| operator.status(Instant::now()));
    let route = get("/v1/operator/balance", "The money, by where it is.");
    routes.call(engine, route, |operator, ()| operator.balance());
    let route = get("/v1/operator/liquidity", "What is locked where, and what was earned.");
    routes.call(engine, route, |operator, ()| operator.liquidity());
    let route = get("/v1/operator/rounds", "A page of rounds, oldest first.");
    routes.call(engine, route, |operator, Page { after, limit }| operator.rounds(after, limit));
    let route = get("/v1/operator/users", "Applicants, members and offenders.");
    routes.call(engine, route, |operator, ()| Ok(operator.users(Instant::now())));
    routes.call(engine, TRANSACTIONS, |operator, ()| operator.transactions());
    routes.call(engine, TERMS, |operator, ()| Ok(encode_terms(operator.terms())));
}

fn instances(routes: &mut Routes, engine: &Handle<Operator>) {
    let route = get("/v1/operator/instances", "The collateral instances.");
    routes.call(engine, route, |operator, ()| Ok(operator.instances()));
    let route = post("/v1/operator/instances", "Starts to set up an instance.");
    routes
        .call(engine, route, |operator, Body(new)| operator.set_up_instance(Instant::now(), &new));
    let route = post("/v1/operator/instances/plan", "Tells what an instance would lock and cost.");
    routes.call(engine, route, |operator, Body(new)| operator.plan_instance(Instant::now(), &new));
    let route =
        get("/v1/operator/instances/{id}/manifest", "An instance's manifest, for an audit.");
    routes.call(engine, route, |operator, Id(id)| operator.manifest(&id));
    let route =
        post("/v1/operator/instances/{id}/release", "Asks the members for an early Release.");
    routes.call(engine, route, |operator, Id(id)| {
        operator.release_instance(Instant::now(), &id).map(|()| Done {})
    });
}

fn administration(routes: &mut Routes, engine: &Handle<Operator>) {
    routes.call(engine, ADDRESS, |operator, ()| {
        Ok(OnchainAddress { address: operator.onchain_address()?.to_string() })
    });
    routes.call(engine, CLEAR_ALARM, |operator, ()| operator.clear_alarm().map(|()| Done {}));
    let route = post("/v1/operator/withdraw", "Pays from the on-chain wallet.");
    routes.call(engine, route, |operator, (IdempotencyKey(key), Body(payout))| {
        operator.withdraw(&payout, key)
    });
    let route = post("/v1/operator/withdraw/quote", "Tells what a withdrawal would move and cost.");
    routes.call(engine, route, |operator, Body(payout)| operator.quote_withdrawal(&payout));
    let route = post("/v1/operator/users/{key}/admission", "Admits or refuses a user.");
    routes.call(engine, route, |operator, (Id(key), Body(Admission { admitted }))| {
        let message = "a user's key is 64 hex digits; copy it from /v1/operator/users";
        operator.admit(key.parse().map_err(|_| invalid(message))?, admitted).map(|()| Done {})
    });
    let route =
        post("/v1/operator/wind-down", "Serves only offboards and handovers, or everything again.");
    routes.call(engine, route, |operator, Body(WindDown { on })| {
        operator.wind_down(on).map(|()| Done {})
    });
    let summary =
        "Vouches that the guard's record is the latest. A stale one can cost the collateral.";
    let route = post("/v1/operator/guard/vouch", summary);
    routes.call(engine, route, |operator, ()| operator.vouch_for_guard().map(|()| Done {}));
}
