//! When a member accepts a payment, and when it does not.

use std::time::{Duration, Instant};

use arktower_api::operator::NewInstance;
use arktower_kit::Middleman;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Page, Response};

use crate::common::*;

#[test]
fn a_payment_is_not_accepted_before_two_delta_unless_every_member_has_signed() -> Result<()> {
    let mut layout = layout(3);
    layout.settings.push((CAROL, "member.accept_early=true".into()));
    let net = plain_ark(&layout, &[ALICE])?;
    net.set_up_instance(&NewInstance { delta_ms: Some(2_000), ..instance() })?;

    let start = Instant::now();
    let verdict = pay(&net, ALICE, BOB, sat(50_000))?;
    assert_verdict(&verdict, Status::Accepted, None);
    assert!(
        start.elapsed() >= Duration::from_secs(4) && verdict.wait_ms >= Some(4_000),
        "{verdict:?}"
    );
    assert_eq!(net.members[BOB].balance()?.instant_sat, sat(50_000));

    let early = pay(&net, BOB, CAROL, sat(20_000))?;
    assert_verdict(&early, Status::Accepted, None);
    assert!(early.wait_ms < Some(4_000), "{early:?}");
    for member in &net.members {
        assert_eq!(member.status()?.exposure_sat, sat(50_000));
    }
    Ok(())
}

#[test]
fn a_payment_is_not_accepted_without_the_quorum() -> Result<()> {
    let mut net = covered_ark(&layout(4), &[ALICE])?;
    for silent in [CAROL, DAVE] {
        net.members[silent].pause(true)?;
    }
    let txid = net.members[ALICE].pay(&net.members[BOB], sat(50_000))?[0];
    held_back(&net.members[BOB], txid, "no_quorum")?;
    assert_eq!(net.members[BOB].balance()?.pending_sat, sat(50_000));

    net.members[CAROL].pause(false)?;
    assert_verdict(&net.members[BOB].verdict(txid)?, Status::Accepted, None);
    Ok(())
}

#[test]
fn a_payment_above_the_capacity_is_pending_until_it_is_swapped() -> Result<()> {
    let net = plain_ark(&layout(3), &[ALICE])?;
    net.set_up_instance(&NewInstance { capacity_sat: sat(500_000), ..instance() })?;
    assert_verdict(&pay(&net, ALICE, CAROL, sat(300_000))?, Status::Accepted, None);
    let over = pay(&net, ALICE, BOB, sat(200_000))?;
    assert_verdict(&over, Status::Pending, Some("over_capacity"));

    let bob = &net.members[BOB];
    let settled =
        net.mine_until("the swap", || Ok(Some(bob.activity(over.id)?).filter(|a| a.settled)))?;
    assert_eq!((settled.status, bob.balance()?.final_sat), (Status::Done, sat(200_000)));
    wait_for("the notice", || {
        Ok((net.members[ALICE].status()?.exposure_sat <= sat(300_000)).then_some(()))
    })?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(100_000))?, Status::Accepted, None);
    Ok(())
}

#[test]
fn a_user_outside_the_instance_has_the_plain_ark() -> Result<()> {
    let mut net = plain_ark(&layout(3), &[ALICE, CAROL])?;
    net.members[CAROL].stop()?;
    net.set_up_instance(&instance())?;
    net.members[CAROL].start()?;

    let inward = pay(&net, CAROL, BOB, sat(30_000))?;
    assert_verdict(&inward, Status::Pending, Some("outside_sender"));
    let outward = pay(&net, ALICE, CAROL, sat(40_000))?;
    assert_verdict(&outward, Status::Pending, Some("not_member"));
    for (member, payment, total) in [(BOB, inward, 30_000), (CAROL, outward, 1_010_000)] {
        let member = &net.members[member];
        net.mine_until("the swap", || Ok(member.activity(payment.id)?.settled.then_some(())))?;
        assert_eq!(member.balance()?.final_sat, sat(total));
    }
    Ok(())
}

#[test]
fn a_payment_waits_for_an_offline_member_and_is_credited_once() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE])?;
    let address = net.members[BOB].status()?.address.unwrap();
    net.members[BOB].kill();
    let txid = net.members[ALICE].pay_address(&address, sat(50_000))?[0];
    net.mine(Blocks::new(5))?;

    // From the members' ledgers first, and later from the operator's inbox too.
    net.operator.stop()?;
    net.members[BOB].start()?;
    let verdict = net.members[BOB].verdict(txid)?;
    assert_verdict(&verdict, Status::Accepted, None);
    assert!(verdict.wait_ms >= Some(2 * u64::from(DELTA_MS)));
    net.operator.start()?;
    net.members[BOB].start()?;
    net.wait_until_accepting(&net.members[BOB])?;
    assert_verdict(&pay(&net, BOB, CAROL, sat(50_000))?, Status::Accepted, None);
    assert_eq!(net.members[BOB].activities(ActivityKind::Receive)?.len(), 1);
    Ok(())
}

#[test]
fn a_member_whose_fee_reserve_is_short_says_so_and_accepts_nothing() -> Result<()> {
    let net = plain_ark(&layout(2), &[ALICE])?;
    let bob = &net.members[BOB];
    let amount_sat = Some(Layout::MEMBER_FUNDS - sat(300_000));
    let payout = Payout { address: net.members[ALICE].onchain_address()?, amount_sat };
    net.finish(bob, bob.order(&Order::Withdraw(payout))?.id)?;
    net.fund_instance(&instance())?;
    let shortfall = wait_for("the warning", || {
        Ok((events(bob, "fee_reserve.short")? > 0)
            .then_some(bob.status()?.fee_reserve.shortfall_sat))
    })?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(10_000))?, Status::Pending, Some("no_fee_reserve"));

    net.chain.fund(&bob.wallet_script()?, shortfall + sat(100_000))?;
    net.mine_until("a full reserve", || Ok(bob.status()?.not_accepting.is_none().then_some(())))?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(20_000))?, Status::Accepted, None);
    Ok(())
}

#[test]
fn a_member_whose_disk_is_low_says_so_and_takes_its_payments_later() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE])?;
    net.members[BOB].set(&format!("member.disk_reserve_mb={}", u32::MAX));
    net.members[BOB].start()?;
    let bob = &net.members[BOB];
    assert_eq!(bob.status()?.not_accepting.unwrap().code, "low_disk");
    let findings = String::from_utf8(run_in(bob.folder(), &["doctor"], "").stdout)?;
    assert!(findings.contains("member.disk_reserve_mb free; make room"), "{findings}");
    let txid = net.members[ALICE].pay(bob, sat(10_000))?[0];
    bob.logs("the ledger takes no payments")?;
    assert_eq!((bob.received(txid)?, bob.status()?.exposure_sat), (None, sat(0)));

    net.members[BOB].set("member.disk_reserve_mb=10");
    net.members[BOB].start()?;
    assert_verdict(&net.members[BOB].verdict(txid)?, Status::Accepted, None);
    Ok(())
}

#[test]
fn the_inbox_cannot_fill_a_ledger_with_other_users_payments() -> Result<()> {
    let mut net = plain_ark(&layout(2), &[ALICE])?;
    let puppet = Puppet::take_over(&mut net, ALICE)?;
    let stranger = arktower_forge::key("stranger").x_only_public_key().0;
    let items = vec![puppet.sign_over(&puppet.coins[0], stranger)?.history.to_wire()];
    let _middleman = Middleman::start(&mut net, BOB, move |request, operator| match request {
        OperatorRequest::Inbox(_) => {
            Ok(Response::Inbox(Page { items: items.clone(), next: 1, complete: true }))
        }
        other => operator.ask(other),
    })?;
    net.members[BOB].logs("another user's payment")?;
    assert_eq!(net.members[BOB].status()?.exposure_sat, sat(0));
    Ok(())
}
