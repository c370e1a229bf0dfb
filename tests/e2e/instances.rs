//! One instance after another.

use arktower_api::InstanceState;
use arktower_api::operator::{PublishedManifest, SetupPhase};
use arktower_protocol::manifest::Manifest;
use arktower_protocol::wire;
use bitcoin::Amount;
use bitcoin::hex::{DisplayHex, FromHex};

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

#[test]
fn a_member_that_has_moved_is_found_by_one_that_only_dials_out() -> Result<()> {
    let mut net = covered_ark(&layout(2), &[ALICE])?;
    net.members[BOB].stop()?;
    std::fs::remove_file(net.members[BOB].folder().join("ports.json"))?;
    net.members[BOB].start()?;
    net.wait_until_accepting(&net.members[BOB])?;

    // Now only Alice can dial, and the manifest has Bob's old port.
    net.members[ALICE].set("gossip.listen=");
    net.members[ALICE].start()?;
    net.running().try_for_each(|member| net.wait_until_accepting(member))?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(20_000))?, Status::Accepted, None);
    assert_verdict(&pay(&net, BOB, ALICE, sat(10_000))?, Status::Accepted, None);
    Ok(())
}

#[test]
fn an_audit_passes_the_true_manifest_and_no_other() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (api, folder) = (net.operator.operator(), net.members[BOB].folder());
    let mut published = api.manifest(&api.instances()?[0].id)?;
    let audit = |published: &PublishedManifest| {
        let file = folder.join("manifest.json");
        std::fs::write(&file, serde_json::to_vec(published).unwrap()).unwrap();
        let output = run_in(folder, &["audit", file.to_str().unwrap()], "");
        (output.status.code(), String::from_utf8(output.stdout).unwrap())
    };
    let (code, findings) = audit(&published);
    assert!(code == Some(0) && findings.contains("would burn 3000000 sat"), "{findings}");

    let mut manifest: Manifest = wire::decode(&Vec::from_hex(&published.manifest)?, usize::MAX)?;
    manifest.instance.delta_ms += 1;
    published.manifest = wire::encode(&manifest).to_lower_hex_string();
    let (code, findings) = audit(&published);
    assert!(code == Some(1) && findings.contains("does not commit to this manifest"), "{findings}");
    Ok(())
}
