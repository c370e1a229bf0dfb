//! One instance after another.

use arktower_api::InstanceState;
use arktower_api::operator::SetupPhase;
use bitcoin::Amount;

use crate::common::*;

#[test]
fn a_successor_takes_over_and_the_old_collateral_and_bonds_return_early() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (api, bob) = (net.operator.operator(), &net.members[BOB]);
    let old = api.instances()?.remove(0);
    assert_verdict(&pay(&net, ALICE, BOB, sat(10_000))?, Status::Accepted, None);
    let new = net.set_up_instance(&instance())?;
    assert_eq!(bob.balance()?.bonded_sat, old.bond_sat + new.bond_sat);

    api.release_instance(&old.id)?;
    wait_for("the Release", || {
        Ok(api.status()?.setup.filter(|setup| setup.phase == SetupPhase::Done))
    })?;
    mine_for(&net, &net.operator, "release")?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(20_000))?, Status::Accepted, None);
    net.mine_until("the old bond", || {
        Ok((bob.balance()?.bonded_sat == new.bond_sat).then_some(()))
    })?;
    let states: Vec<_> = bob.status()?.instances.iter().map(|instance| instance.state).collect();
    assert_eq!(states, [InstanceState::Released, InstanceState::Active]);
    assert_eq!(bob.balance()?.instant_sat, sat(30_000), "the successor backs both");
    Ok(())
}

#[test]
fn a_member_settles_before_it_agrees_to_release_its_only_cover() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (api, bob) = (net.operator.operator(), &net.members[BOB]);
    let payment = pay(&net, ALICE, BOB, sat(10_000))?;
    api.release_instance(&api.instances()?[0].id)?;
    wait_for("Bob to stop accepting", || Ok(bob.status()?.not_accepting))?;
    net.mine_until("the swap", || {
        let is_released = net.operator.transactions()?.iter().any(|tx| tx.role == "release");
        let is_settled = bob.activity(payment.id)?.settled;
        assert!(is_settled || !is_released);
        Ok(is_settled.then_some(()))
    })?;
    wait_for("the Release", || {
        Ok(api.status()?.setup.filter(|setup| setup.phase == SetupPhase::Done))
    })?;
    net.mine_until("the bond", || Ok((bob.balance()?.bonded_sat == Amount::ZERO).then_some(())))?;
    offboard_all(&net, bob)?;
    ends_with(&net, bob, 10_000)
}

#[test]
fn a_member_that_has_left_is_covered_to_the_end_but_joins_no_successor() -> Result<()> {
    let net = covered_ark(&layout(3), &[ALICE])?;
    let (api, carol) = (net.operator.operator(), &net.members[CAROL]);
    assert_eq!(carol.order(&Order::Leave(Default::default()))?.status, Status::Done);
    let key = carol.status()?.key;
    wait_for("her application to lapse", || {
        Ok(api.users()?.iter().all(|user| user.applying == (user.key != key)).then_some(()))
    })?;
    assert!(!api.plan_instance(&instance())?.members.contains(&key));
    assert_verdict(&pay(&net, ALICE, CAROL, sat(10_000))?, Status::Accepted, None);
    Ok(())
}
