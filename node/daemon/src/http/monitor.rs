//! The routes that monitoring calls: what the node is, its health, and its metrics.

use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arktower_api::{ChainStatus, FeeReserve};
use arktower_member::{Member, Now};
use arktower_operator::Operator;
use axum::Json;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use bitcoin::Amount;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::metrics::Metrics;
use super::table::{Routes, get};
use super::{Health, Info, text_content};
use crate::engine::{Answer, Engine, Handle};

/// How long the engine may take to answer before it counts as stalled.
const PATIENCE: Duration = Duration::from_secs(5);
/// The health route needs no token, so it costs the engine at most one call in this time.
const FRESH: Duration = Duration::from_millis(250);

/// Each problem that a role can have, and whether it has it.
type Problems = Vec<(&'static str, bool)>;

pub(super) fn add<E: Engine>(
    routes: &mut Routes,
    engine: &Handle<E>,
    info: Info,
    problems: fn(&mut E) -> Answer<Problems>,
    measure: impl Fn(&mut E, &mut Metrics) -> Answer<()> + Clone + Send + Sync + 'static,
) {
    let route = get("/v1/health", "Whether the node needs a person. If so, the status is 503.");
    let (handle, last, content) = (engine.clone(), Arc::default(), routes.json::<Health>());
    routes.add(route.public(), content, move |()| {
        health(handle.clone(), Arc::clone(&last), problems)
    });

    let labels =
        format!("role=\"{}\",network=\"{}\",version=\"{}\"", info.role, info.network, info.version);
    let (route, engine) = (get("/v1/metrics", "Metrics for Prometheus.").limited(), engine.clone());
    routes.add(route, text_content("text/plain"), move |()| {
        let (engine, measure, mut out) = (engine.clone(), measure.clone(), Metrics::default());
        out.family("info", "What the node is.", [(labels.clone(), 1)]);
        out.gauge("queue_length", "Inputs that wait for the engine.", engine.queue_length());
        async move {
            let text = engine.call(move |engine| {
                out.by(
                    "problem",
                    "Whether the node has this problem.",
                    "problem",
                    problems(engine)?.into_iter().map(|(word, has)| (word, u8::from(has))),
                );
                measure(engine, &mut out).map(|()| out.into_text())
            });
            Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text.await?))
        }
    });

    let content = routes.json::<Info>();
    routes.add(get("/v1/info", "What the node is."), content, move |()| {
        ready(Ok(Json(info.clone())))
    });
}

async fn health<E: Engine>(
    engine: Handle<E>,
    last: Arc<Mutex<Option<(Instant, Health)>>>,
    problems: fn(&mut E) -> Answer<Problems>,
) -> Answer<(StatusCode, Json<Health>)> {
    let mut last = last.lock().await;
    let health = match &*last {
        Some((at, health)) if at.elapsed() < FRESH => health.clone(),
        _ => {
            let found = timeout(PATIENCE, engine.call(problems)).await.ok().and_then(Result::ok);
            let found = found.unwrap_or_else(|| vec![("engine_stalled", true)]).into_iter();
            let problems: Vec<_> =
                found.filter(|(_, has)| *has).map(|(word, _)| word.to_owned()).collect();
            last.insert((Instant::now(), Health { ok: problems.is_empty(), problems })).1.clone()
        }
    };
    Ok((if health.ok { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health)))
}

pub(super) fn member(member: &mut Member) -> Answer<Problems> {
    let status = member.status(Now::system())?;
    let mut problems = common(&status.chain, status.fee_reserve);
    problems.extend([
        ("operator_offline", !status.operator_connected),
        ("operator_problem", status.operator_problem.is_some()),
        ("double_sign", status.double_sign.is_some()),
        ("not_accepting", status.joined && status.not_accepting.is_some()),
    ]);
    Ok(problems)
}

pub(super) fn operator(operator: &mut Operator) -> Answer<Problems> {
    let status = operator.status(Instant::now())?;
    let mut problems = common(&status.chain, status.fee_reserve);
    problems.extend([
        ("guard_refuses", status.guard_problem.is_some()),
        ("rounds_held_up", status.round_problem.is_some()),
    ]);
    Ok(problems)
}

fn common(chain: &ChainStatus, reserve: FeeReserve) -> Problems {
    vec![
        ("chain_blind", chain.blind.is_some()),
        ("chain_alarm", chain.alarm.is_some()),
        ("fee_reserve_short", reserve.shortfall_sat > Amount::ZERO),
    ]
}
