//! Members move to a successor's Ark, whose nodes run in this process.

use arktower_api::order::{Handover, Pay};
use arktower_daemon::{Client, Config, Endpoint, Mainnet, Overrides, Role};
use bitcoin::Network;

use crate::common::*;
use crate::guides::{Shell, commands};

struct Successor {
    node: arktower_daemon::Node,
    folder: tempfile::TempDir,
}

fn start(net: &Net, role: Role, setting: String) -> Result<(Successor, Client)> {
    let folder = tempfile::tempdir()?;
    let settings = Overrides::new().with_all([
        format!("chain.url={}", net.chain.url()),
        format!("chain.cookie={}", net.chain.cookie().display()),
        format!("chain.birthday={}", net.birthday),
        setting,
    ]);
    let data = folder.path().join("node");
    arktower_daemon::init(&data, role, Network::Regtest, None, &settings)?;
    let node =
        arktower_daemon::Node::start(Config::load(&data, &Overrides::new())?, Mainnet::Refuse)?;
    let client = node.client();
    wait_for("a node of the new Ark", || Ok(client.terms().ok()))?;
    Ok((Successor { node, folder }, client))
}

#[test]
fn members_of_an_ark_that_winds_down_move_to_its_successor_in_one_commitment() -> Result<()> {
    let mut net = plain_ark(&layout(3), &[ALICE, BOB, CAROL])?;
    let old = Endpoint::read(net.operator.folder())?.peer;
    let (operator, _) = start(&net, Role::Operator, format!("operator.predecessor={old}"))?;
    let peer = operator.node.endpoint().peer.clone();
    let new = [(); 3].map(|()| start(&net, Role::Member, format!("ark.operator={peer}")).unwrap());
    let addresses = new.each_ref().map(|(_, client)| client.status().unwrap().address.unwrap());
    let [(alices, alice), (_bob, bob), (carol, _)] = new;
    carol.node.stop()?;

    net.operator.set(&format!("operator.successor={peer}"));
    net.operator.set("operator.round_size=3");
    net.operator.set("operator.round_interval_ms=3000");
    net.operator.start()?;
    net.operator.operator().wind_down(true)?;
    let own = net.members[BOB].status()?.address.unwrap();
    assert_fails(
        &run_in(net.members[ALICE].folder(), &["handover", &own, "-y"], ""),
        2,
        "this Ark",
    );
    let twin = alices.folder.path().join("node");
    let shell = Shell::with(&[("old", net.members[ALICE].folder()), ("new", &twin)]);
    net.members[BOB]
        .order(&Order::Handover(Handover { to: addresses[BOB].clone(), vtxos: None }))?;
    // Last, as a shell takes up to a second to end, and both orders must fall in one round.
    shell.run(&format!("{} --yes", commands("handover")), &["handover of"]);
    wait_for("the commitment", || Ok((!net.chain.mempool()?.is_empty()).then_some(())))?;
    let moved = BOARDED - sat(500);
    let mut commitments = Vec::new();
    for (member, twin) in net.members.iter().zip([&alice, &bob]) {
        let left = net.finish(member, member.activities(ActivityKind::Handover)?[0].id)?;
        assert_eq!((left.amount_sat, left.fee_sat), (moved, sat(500)));
        wait_for("the new VTXO", || Ok((twin.balance()?.final_sat == moved).then_some(())))?;
        let [arrived] = &twin.history_after(0)?[..] else { panic!("one activity") };
        assert_eq!((arrived.kind, arrived.status), (ActivityKind::Arrive, Status::Done));
        commitments.extend([left.txids, arrived.txids.clone()]);
        ends_with(&net, member, -i64::try_from(BOARDED.to_sat())?)?;
    }
    assert!(commitments.iter().all(|txids| *txids == commitments[0]), "{commitments:?}");

    // The successor has no coin of its own, and serves the new VTXOs at once.
    let pay = Pay { to: addresses[BOB].clone(), amount_sat: Some(sat(21_000)), label: None };
    alice.execute(&Order::Pay(pay), None)?;
    wait_for("the payment", || Ok((bob.balance()?.pending_sat == sat(21_000)).then_some(())))?;
    assert_eq!(operator.node.client().operator().liquidity()?.earned_sat, sat(400));
    offboard_all(&net, &net.members[CAROL])?;
    ends_with(&net, &net.members[CAROL], 0)
}
