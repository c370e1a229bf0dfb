//! Reorgs, downtime, and a Core that is gone.

use arktower_api::InstanceState;
use arktower_api::order::Board;
use arktower_daemon::{Config, Mainnet, Overrides, Role};
use arktower_kit::Disguise;
use arktower_protocol::messages::member::Broadcast;

use crate::common::*;

fn reorg(net: &Net, blocks: u32) -> Result<()> {
    net.chain.reorg(Blocks::new(blocks), &[])?;
    net.sync()
}

#[test]
fn a_commitment_and_a_collateral_that_are_reorganised_out_confirm_again() -> Result<()> {
    let net = Net::start(&layout(2))?;
    let alice = &net.members[ALICE];
    let board = alice.order(&Order::Board(Board { amount_sat: BOARDED }))?;
    mine_for(&net, &net.operator, "commitment")?;
    reorg(&net, 1)?;
    assert_eq!((net.operator.confirmed("commitment")?, alice.vtxos()?), (vec![], vec![]));
    net.finish(alice, board.id)?;

    net.set_up_instance(&instance())?;
    let funded = net.operator.confirmed("collateral")?[0].height.unwrap();
    reorg(&net, net.chain.height()?.since(funded).get() + 1)?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(10_000))?, Status::Pending, Some("no_collateral"));
    mine_for(&net, &net.operator, "collateral")?;
    net.mine(net.terms.timing.confirmations)?;
    assert_eq!(alice.status()?.instances[0].state, InstanceState::Active);
    assert_verdict(&pay(&net, ALICE, BOB, sat(20_000))?, Status::Accepted, None);
    offboard_all(&net, alice)?;
    ends_with(&net, alice, -30_000)
}

#[test]
fn a_reorg_deeper_than_k_stops_acceptance_until_a_person_clears_it() -> Result<()> {
    let mut net = covered_ark(&layout(2), &[ALICE])?;
    net.mine(Blocks::new(4))?;
    reorg(&net, 2)?;
    assert_eq!(net.members[BOB].status()?.chain.alarm, None);
    reorg(&net, 3)?;
    net.members[BOB].start()?;
    net.operator.clear_alarm()?;
    let bob = &net.members[BOB];
    assert!(bob.status()?.chain.alarm.is_some() && events(bob, "chain.alarm")? > 0);
    let txid = net.members[ALICE].pay(bob, sat(10_000))?[0];
    held_back(bob, txid, "blind")?;
    bob.clear_alarm()?;
    assert_verdict(&bob.verdict(txid)?, Status::Accepted, None);
    offboard_all(&net, bob)?;
    ends_with(&net, bob, 10_000)
}

#[test]
fn a_node_without_core_says_that_it_is_blind_and_accepts_nothing() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[CAROL])?;
    let puppet = Puppet::take_over(&mut net, CAROL)?;
    net.regtest()?.stop()?;
    let bob = &net.members[BOB];
    let why = wait_for("blindness", || Ok(bob.status()?.chain.blind))?;
    assert!(why.contains("Core"), "{why}");
    let paid = puppet.sign_over(&puppet.coins[0], bob.status()?.key)?;
    puppet.deliver(&net, bob, &paid)?;
    held_back(bob, paid.vtxo.outpoint.txid, "blind")?;

    net.regtest()?.restart()?;
    let bob = &net.members[BOB];
    assert_verdict(&bob.verdict(paid.vtxo.outpoint.txid)?, Status::Accepted, None);
    net.finish(bob, exit_all(bob)?)?;
    ends_with(&net, bob, 1_000_000)
}

#[test]
fn a_true_history_that_follows_a_false_one_is_not_lost_while_core_is_down() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[CAROL])?;
    let puppet = Puppet::take_over(&mut net, CAROL)?;
    let key = net.members[BOB].status()?.key;
    let (paid, history) = puppet.sign_over_with_stump(&puppet.coins[0], key)?;
    let txid = paid.vtxo.outpoint.txid;
    let voice = puppet.connect(&net, &[&net.members[ALICE], &net.members[BOB]])?;
    voice.publish([Broadcast::Payment { history, wants_receipts: false }])?;
    assert_verdict(&net.members[BOB].verdict(txid)?, Status::Rejected, Some("no_batch"));

    net.regtest()?.stop()?;
    voice.announce([&paid.history])?;
    net.members[BOB].logs("cannot tell which history")?;
    net.regtest()?.restart()?;
    let bob = &net.members[BOB];
    wait_for("the true one", || {
        Ok(bob.received(txid)?.filter(|it| it.status == Status::Accepted))
    })?;
    net.finish(bob, exit_all(bob)?)?;
    ends_with(&net, bob, 1_000_000)
}

#[test]
fn after_downtime_a_node_replays_every_block_before_it_accepts() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE])?;
    let puppet = Puppet::take_over(&mut net, CAROL)?;
    let bob = net.members[BOB].status()?;
    net.members[BOB].kill();

    // The operator signs one leaf twice, in two blocks, on outputs that concern nobody.
    net.members[ALICE].pause(true)?;
    net.chain.mine(Blocks::new(40))?;
    let first = puppet.private_batch(&net, sat(5_000))?;
    let mut second = first.clone();
    second.output.outpoint = net.chain.fund(&first.output.lock.script_pubkey(), sat(5_000))?;
    for batch in [first, second] {
        net.chain.mine_only(&[puppet.steal(
            &net,
            (&batch.output, &batch.key),
            Disguise::Plain,
        )?])?;
    }
    let coin = puppet.private_batch(&net, BOARDED)?.coin;
    let paid = puppet.sign_over(&coin, bob.key)?;

    net.members[BOB].start()?;
    let bob = &net.members[BOB];
    puppet.deliver(&net, bob, &paid)?;
    assert_verdict(
        &bob.verdict(paid.vtxo.outpoint.txid)?,
        Status::Pending,
        Some("operator_cheated"),
    );
    mine_for(&net, bob, "slash")?;
    net.mine_until("the rescue", || {
        Ok(bob.received(paid.vtxo.outpoint.txid)?.filter(|p| p.settled))
    })?;
    assert!(net.wallet_on_chain(bob)? > Layout::MEMBER_FUNDS + BOARDED);
    Ok(())
}

#[test]
fn a_node_whose_core_is_on_another_network_says_so() -> Result<()> {
    let (chain, dir) = (arktower_devnet::Regtest::start()?, tempfile::tempdir()?);
    let settings = Overrides::new().with_all([
        format!("chain.url={}", chain.url()),
        format!("chain.cookie={}", chain.cookie().display()),
        "gossip.listen=/ip4/127.0.0.1/tcp/0".into(),
        "api.listen=127.0.0.1:0".into(),
    ]);
    arktower_daemon::init(dir.path(), Role::Operator, bitcoin::Network::Signet, None, &settings)?;
    let node = arktower_daemon::Node::start(
        Config::load(dir.path(), &Overrides::new())?,
        Mainnet::Refuse,
    )?;
    let blind = || Ok(node.client().operator().status()?.chain.blind);
    wait_for("the cause", || blind().map(|why| why.filter(|why| why.contains("regtest")))).map(drop)
}
