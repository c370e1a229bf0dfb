//! What a node does by itself before a deadline.

use std::sync::mpsc::channel;

use arktower_api::operator::NewInstance;
use arktower_kit::Middleman;
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::{OperatorRequest, RoundReply, RoundStep};

use crate::common::*;

fn settled(net: &Net, member: usize, id: u64) -> Result<()> {
    net.mine_until("the swap", || Ok(net.members[member].activity(id)?.settled.then_some(())))
}

#[test]
fn a_vtxo_is_refreshed_before_expiry_and_exits_if_the_operator_is_gone() -> Result<()> {
    let mut net = plain_ark(&layout(1), &[ALICE])?;
    let alice = &net.members[ALICE];
    let first = alice.vtxos()?.remove(0);
    let fresh = net.mine_until("the refresh", || {
        Ok(alice.vtxos()?.into_iter().find(|v| v.expiry > first.expiry))
    })?;
    assert!(net.chain.height()? < first.exit_by);
    assert_eq!((fresh.amount_sat, events(alice, "deadline.near")?), (BOARDED, 0));

    net.operator.kill();
    let alice = &net.members[ALICE];
    net.mine(fresh.exit_by.since(net.chain.height()?) - Blocks::new(20))?;
    ends_with(&net, alice, 0)?;
    let height = alice.confirmed("tree")?[0].height.unwrap();
    assert!(fresh.exit_by < height && height < fresh.expiry, "{height} for {fresh:?}");
    assert_eq!(events(alice, "deadline.near")?, 1);
    Ok(())
}

#[test]
fn received_payments_settle_by_age_depth_and_exposure() -> Result<()> {
    let mut layout = layout(4);
    layout.settings = vec![
        (BOB, "member.settle_after_blocks=10".into()),
        (CAROL, "member.settle_depth=3".into()),
        (DAVE, "member.settle_exposure_percent=50".into()),
    ];
    let net = plain_ark(&layout, &[ALICE])?;
    net.set_up_instance(&NewInstance { capacity_sat: sat(1_000_000), ..instance() })?;
    let exposure = |sats| {
        wait_for("the notices", || {
            Ok(net
                .members
                .iter()
                .all(|m| m.status().unwrap().exposure_sat == sat(sats))
                .then_some(()))
        })
    };
    let accept = |to, sats| {
        let verdict = pay(&net, ALICE, to, sat(sats))?;
        assert_verdict(&verdict, Status::Accepted, None);
        Ok::<_, anyhow::Error>(verdict.id)
    };
    let start = net.chain.height()?;
    let (by_age, small, by_depth) =
        (accept(BOB, 10_000)?, accept(DAVE, 20_000)?, accept(CAROL, 40_000)?);
    settled(&net, CAROL, by_depth)?;
    exposure(30_000)?;
    settled(&net, BOB, by_age)?;
    assert!(net.chain.height()?.since(start) > Blocks::new(10));
    exposure(20_000)?;
    let large = accept(DAVE, 500_000)?;
    settled(&net, DAVE, small)?;
    settled(&net, DAVE, large)?;
    exposure(0)?;

    for (member, gain) in [(BOB, 10_000), (CAROL, 40_000), (DAVE, 520_000)] {
        let member = &net.members[member];
        assert_eq!(member.activities(ActivityKind::Receive)?[0].status, Status::Accepted);
        offboard_all(&net, member)?;
        ends_with(&net, member, gain)?;
    }
    Ok(())
}

#[test]
fn a_vtxo_that_the_operator_disowns_holds_up_no_other() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE])?;
    let puppet = Puppet::take_over(&mut net, CAROL)?;
    let bob = &net.members[BOB];
    let coin = puppet.private_batch(&net, sat(70_000))?.coin;
    let bad = puppet.sign_over(&coin, bob.status()?.key)?;
    puppet.deliver(&net, bob, &bad)?;
    assert_verdict(&bob.verdict(bad.vtxo.outpoint.txid)?, Status::Accepted, None);
    let good = pay(&net, ALICE, BOB, sat(50_000))?;

    bob.order(&Order::Refresh(Selection::default()))?;
    settled(&net, BOB, good.id)?;
    assert_eq!(bob.confirmed("ark")?, [], "the good one was swapped");
    offboard_all(&net, bob)?;
    ends_with(&net, bob, 120_000)
}

#[test]
fn a_round_that_stalls_until_its_batch_is_too_short_lived_gets_no_forfeit() -> Result<()> {
    let mut layout = layout(1);
    layout.operator.extend(["operator.exit_delay=70".into(), "operator.lifetime=104".into()]);
    let mut net = plain_ark(&layout, &[ALICE])?;
    let ((stalled, stall), (resume, resumed)) = (channel(), channel());
    let ((answered, answers), mut has_stalled, mut withheld) = (channel(), false, None);
    let _staller = Middleman::start(&mut net, ALICE, move |request, operator| {
        // The member asks again after its refusal, and no later attempt must blur the result.
        if has_stalled
            && matches!(request, OperatorRequest::Register(_) | OperatorRequest::Round(_))
        {
            answered.send(request)?;
            let step = withheld.take_if(|_| resumed.try_recv().is_ok());
            return Ok(Response::Round(step.unwrap_or(RoundStep::Wait)));
        }
        match operator.ask(request)? {
            Response::Round(step @ RoundStep::Authorise(..)) => {
                (has_stalled, withheld) = (true, Some(step));
                stalled.send(())?;
                Ok(Response::Round(RoundStep::Wait))
            }
            other => Ok(other),
        }
    })?;
    let alice = &net.members[ALICE];
    let refresh = alice.order(&Order::Refresh(Selection::default()))?.id;
    wait_for("the last step", || Ok(stall.try_recv().ok()))?;
    net.chain.mine(Blocks::new(24))?;
    net.sync()?;
    resume.send(())?;
    let next = || wait_for("the member's answer", || Ok(answers.try_recv().ok()));
    while let OperatorRequest::Round(message) = next()? {
        let reply = &message.unverified().reply;
        assert!(!matches!(reply, RoundReply::Authorise(..)), "it has signed a forfeit");
    }
    let why = alice.activity(refresh)?.reason.unwrap();
    assert!(why.message.contains("would expire before an exit"), "{why:?}");
    Ok(())
}
