//! One check for each thing that a node's safety depends on.

use arktower_api::member::{Peer, Status};
use arktower_api::{ChainStatus, FeeReserve, Instance, InstanceState};
use arktower_daemon::Role;
use arktower_protocol::terms::Timing;
use bitcoin::Amount;
use serde::Serialize;

use crate::Context;
use crate::failure::{Failure, Result};
use crate::output::{sat, table};

#[derive(Debug, Serialize)]
pub(crate) struct Check {
    name: &'static str,
    ok: bool,
    /// What is so, and if that is not ok, what to do.
    finding: String,
}

pub(crate) fn check(name: &'static str, result: std::result::Result<String, String>) -> Check {
    Check { name, ok: result.is_ok(), finding: result.unwrap_or_else(|problem| problem) }
}

pub(crate) fn examine(context: &Context) -> Result<()> {
    let client = context.client()?;
    let checks = match client.info()?.role {
        Role::Member => {
            let timing = client.terms().ok().map(|terms| terms.timing);
            member(&client.status()?, &client.peers()?, timing)
        }
        Role::Operator => operator(&client.operator().status()?),
    };
    report(context, &checks)
}

/// Prints the checks, and fails unless all are ok.
pub(crate) fn report(context: &Context, checks: &[Check]) -> Result<()> {
    let ok = checks.iter().all(|check| check.ok);
    let rows = checks.iter().map(|check| {
        [check.name.into(), if check.ok { "ok" } else { "PROBLEM" }.into(), check.finding.clone()]
    });
    let result = serde_json::json!({ "ok": ok, "checks": checks });
    context.output.show(&result, || table(["check", "state", "finding"], rows, ""))?;
    if ok { Ok(()) } else { Err(Failure::NO) }
}

fn core(chain: &ChainStatus) -> Check {
    let problem = chain.blind.clone().or(chain.alarm.clone());
    check(
        "core",
        problem.map_or(Ok(format!("at height {}", chain.height.unwrap_or_default())), Err),
    )
}

fn reserve(reserve: FeeReserve) -> Check {
    check(
        "fee reserve",
        match reserve.shortfall_sat {
            Amount::ZERO => Ok(format!("holds the {} that it needs", sat(reserve.needed_sat))),
            short => Err(format!("{} short; pay that to `arktower address --onchain`", sat(short))),
        },
    )
}

fn active(instances: &[Instance]) -> Option<&Instance> {
    instances.iter().rfind(|instance| instance.state == InstanceState::Active)
}

fn operator(status: &arktower_api::operator::Status) -> Vec<Check> {
    let collateral = match active(&status.instances) {
        Some(instance) => Ok(format!("active until height {}", instance.release_height)),
        None => Err("none is active, so nobody accepts instantly; see `operator instance`".into()),
    };
    vec![
        core(&status.chain),
        check("guard", status.guard_problem.clone().map_or(Ok("signs".into()), Err)),
        check(
            "rounds",
            status.round_problem.clone().map_or(Ok("nothing holds them up".into()), Err),
        ),
        reserve(status.fee_reserve),
        check("collateral", collateral),
    ]
}

fn member(status: &Status, peers: &[Peer], timing: Option<Timing>) -> Vec<Check> {
    let link = match (&status.operator_problem, status.operator_connected) {
        (Some(problem), _) => Err(problem.clone()),
        (None, false) => Err("not connected; check ark.operator and the network".into()),
        (None, true) => Ok("connected".into()),
    };
    let mut checks =
        vec![core(&status.chain), check("operator", link), reserve(status.fee_reserve)];
    let disk = match status.not_accepting.as_ref().filter(|why| why.code == "low_disk") {
        Some(why) => Err(format!("{}; make room", why.message)),
        None => Ok("no shortage stops payments".into()),
    };
    checks.push(check("disk", disk));
    checks.push(check("collateral", collateral(status, timing)));
    if let Some(instance) = active(&status.instances) {
        checks.extend(network(instance, peers));
    }
    let height = status.chain.height.unwrap_or_default();
    let margin = timing.map(|timing| timing.margin).unwrap_or_default();
    let deadline = match status.next_deadline {
        None => Ok("none".into()),
        Some(at) if height + margin < at => {
            Ok(format!("height {at}, in {} blocks", at.since(height)))
        }
        Some(at) => Err(format!("a VTXO must be swapped by height {at}; run `refresh`, or `exit`")),
    };
    checks.push(check("deadline", deadline));
    checks
}

fn collateral(status: &Status, timing: Option<Timing>) -> std::result::Result<String, String> {
    if status.double_sign.is_some() {
        return Err(
            "the operator has signed twice; keep the node running, and see `dispute`".into()
        );
    }
    let Some(instance) = active(&status.instances) else {
        return Err(match status.joined {
            true => "none covers this node yet; the operator must set up an instance".into(),
            false => "none covers this node, so payments stay pending; run `arktower join`".into(),
        });
    };
    let (exposure, capacity) = (sat(status.exposure_sat), sat(instance.capacity_sat));
    let fresh_batch = timing.map(|timing| timing.lifetime).unwrap_or_default();
    let needed = status.chain.height.unwrap_or_default() + fresh_batch + instance.disprove_window;
    if status.exposure_sat >= instance.capacity_sat {
        Err(format!("the exposure of {exposure} has reached it; wait for swaps, or ask for more"))
    } else if needed >= instance.release_height {
        Err("it ends too soon to cover new batches; ask the operator for a new instance".into())
    } else {
        Ok(format!("{exposure} of {capacity} exposed, until height {}", instance.release_height))
    }
}

fn network(instance: &Instance, peers: &[Peer]) -> [Check; 2] {
    let peers = || peers.iter().filter(|peer| instance.members.contains(&peer.key));
    let (level, quorum) = (1 + peers().filter(|peer| peer.caught_up).count(), instance.quorum);
    let count = format!(
        "{level} of {} members are in touch, and {quorum} are needed",
        instance.members.len()
    );
    let delta = u64::from(instance.delta_ms);
    // A broadcast may take two hops, which is one round trip.
    let delay = match peers().filter_map(|peer| peer.round_trip_ms).max() {
        None => Ok("not measured yet".into()),
        Some(ms) if ms <= delta => {
            Ok(format!("the slowest round trip is {ms} ms, and Δ is {delta} ms"))
        }
        Some(ms) => {
            Err(format!("a round trip takes {ms} ms, above Δ = {delta} ms; ask for a longer Δ"))
        }
    };
    let enough = level >= quorum.into();
    [
        check(
            "peers",
            if enough { Ok(count) } else { Err(count + "; check the network and `peers`") },
        ),
        check("delay", delay),
    ]
}
