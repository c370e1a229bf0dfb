//! Fee spikes, the cap, pins, and too few coins.

use arktower_chain::JobState::{InMempool, Waiting};
use arktower_chain::{Job, Obstacle, Role};
use arktower_devnet::Options;
use arktower_protocol::virtual_tx::anchor;
use bitcoin::{Amount, Network, Txid};
use serde_json::json;

use crate::node::{Node, blocks, rate, sat};
use crate::samples::{Exit, VTXO, burn, claim, foreign_child, large, open_input, to, transaction};

/// The rate of a job and a child with an anchor and one coin, in whole sats a vbyte.
fn paid(node: &Node, txid: Txid) -> u64 {
    node.fee(txid).to_sat() / (node.transaction(txid).unwrap().unwrap().vsize() as u64 + 153)
}

#[test]
fn an_exit_and_a_dispute_meet_their_deadlines_when_a_full_mempool_rises_twentyfold() {
    let mut node = Node::start_with(Options::tight());
    node.deposit(&[200_000, 20_000_000]);
    let (exit, assert) = (Exit::new(&mut node), large(&node));
    let mut flood = node.core.flood(rate(2)).unwrap();
    let deadline = node.after(6);
    let exit = exit.due(deadline);
    let [tree, reset, ark, _] = exit.txids();
    node.submit_all(exit.jobs[..3].to_vec()).unwrap();
    node.sync();
    flood.mine(blocks(1)).unwrap();
    let assert = node.submit(Job { deadline, ..assert }).unwrap();
    node.sync();
    assert!(node.confirmed(tree).is_some() && paid(&node, tree) < 10);
    assert_eq!([node.state(reset), node.state(assert)], [(InMempool, None), (InMempool, None)]);

    flood.raise(rate(40)).unwrap();
    assert!(node.fee_rate(blocks(1)).unwrap() > rate(40));
    while node.after(0) < deadline {
        flood.mine(blocks(1)).unwrap();
        node.sync();
    }
    for txid in [reset, ark, assert] {
        assert!(node.confirmed(txid).is_some(), "{:?}", node.status(txid));
        assert!((40..100).contains(&paid(&node, txid)), "{:?}", node.status(txid));
    }
    // The Assert pays 99,000 sat itself, and gives its child 330.
    assert_eq!(node.balance().confirmed, sat(20_200_000 + 99_330) - node.fees());
}

#[test]
fn each_block_missed_near_the_deadline_doubles_the_rate_up_to_the_cap() {
    let mut node = Node::start();
    node.cap = rate(10);
    node.restart();
    node.deposit(&[100_000]);
    let job = claim(&node);
    let deadline = node.after(8);
    let txid = node.submit(Job { deadline, ..job }).unwrap();
    node.sync();
    let mut rates = Vec::new();
    for _ in 0..7 {
        node.mine_empty(1);
        node.sync();
        rates.push(paid(&node, txid));
    }
    assert_eq!(rates, [1, 1, 2, 4, 8, 10, 10]);
    let capped = Obstacle::FeeCap { needed: rate(20), cap: rate(10) };
    assert_eq!(node.state(txid), (InMempool, Some(capped)));
    node.mine(1);
    assert_eq!(node.balance().confirmed, sat(100_000) - node.fee(txid));
}

#[test]
fn a_pin_on_one_claim_delays_no_other_and_is_outbid_within_the_cap() {
    let mut node = Node::start();
    node.cap = rate(8);
    node.restart();
    node.deposit(&[100_000, 100_000]);
    let (input, pinned, other) = (open_input(&node, VTXO, 800), claim(&node), claim(&node));
    let pin = foreign_child(&pinned.tx, input, 3_000);
    node.core.send_package(&[pinned.tx.clone(), pin.clone()]).unwrap();
    let deadline = node.after(5);
    let [pinned, other] = [pinned, other].map(|job| node.submit(Job { deadline, ..job }).unwrap());
    node.sync();
    node.mine_empty(1);
    let state = node.state(pinned);
    assert!(matches!(state, (InMempool, Some(Obstacle::FeeCap { .. }))), "{state:?}");
    assert_eq!((node.state(other), paid(&node, other)), ((InMempool, None), 2));

    node.cap = rate(50);
    node.restart();
    node.sync();
    node.mine_empty(1);
    assert_eq!(node.state(pinned), (InMempool, None));
    assert!(!node.core.mempool().unwrap().contains(&pin.compute_txid()));
    let tip = node.mine(1);
    assert_eq!([pinned, other].map(|txid| node.confirmed(txid)), [Some(tip); 2]);
}

#[test]
fn the_nearest_deadline_takes_the_only_coin() {
    let mut node = Node::start();
    let (late, soon) = (claim(&node), claim(&node));
    let (far, near) = (node.after(50), node.after(20));
    let late = node.submit(Job { deadline: far, ..late }).unwrap();
    node.sync();
    assert!(matches!(node.state(late), (Waiting, Some(Obstacle::NoFeeCoin { .. }))));
    node.deposit(&[100_000]);
    assert_eq!(node.state(late), (InMempool, None));

    let soon = node.submit(Job { deadline: near, ..soon }).unwrap();
    node.sync();
    assert_eq!(node.state(soon), (InMempool, None));
    assert!(matches!(node.state(late).1, Some(Obstacle::NoFeeCoin { .. })));
    let tip = node.mine(1);
    node.mine(1);
    assert_eq!(node.confirmed(soon), Some(tip));
    assert!(node.confirmed(late).is_some());
    assert_eq!(node.balance().confirmed, sat(100_000) - node.fees());
}

#[test]
fn a_rival_slash_that_pays_enough_is_outbid_only_near_the_deadline() {
    let mut node = Node::start();
    let input = open_input(&node, VTXO, 0);
    let rival = node.core.send(&burn(input.clone(), 2_000).tx).unwrap();
    let deadline = node.after(6);
    let txid = node.submit(Job { deadline, ..burn(input, 0) }).unwrap();
    node.sync();
    assert_eq!(node.state(txid), (Waiting, Some(Obstacle::Contested(rival))));
    node.mine_empty(1);
    assert_eq!(node.state(txid), (InMempool, None));
    assert_eq!(Some(node.mine(1)), node.confirmed(txid));
}

#[test]
fn a_theft_is_outbid_at_once_unless_that_would_cost_half_of_what_is_at_stake() {
    let mut node = Node::start();
    node.deposit(&[100_000, 100_000]);
    let input = open_input(&node, 3_000, 0);
    let small = transaction(3, vec![input], vec![to("stranger", 3_000), anchor()]);
    let jobs = [(claim(&node), VTXO), (Job::anchored(small, Role::Ark, None), 3_000)];
    let deadline = node.after(100);
    let [(large, _), (small, theft)] = jobs.map(|(job, sats)| {
        let theft = transaction(2, job.tx.input.clone(), vec![to("thief", sats - 2_000)]);
        (node.submit(Job { deadline, ..job }).unwrap(), node.core.send(&theft).unwrap())
    });
    node.sync();
    assert_eq!(node.state(small), (Waiting, Some(Obstacle::Contested(theft))));
    assert_eq!(Some(node.mine(1)), node.confirmed(large));
}

#[test]
fn an_urgent_level_starts_at_the_rate_that_its_parent_needed() {
    let mut node = Node::start();
    node.deposit(&[100_000]);
    let exit = Exit::new(&mut node);
    let exit = exit.due(node.after(6));
    let [tree, reset, ark, _] = exit.txids();
    node.submit_all(exit.jobs[..3].to_vec()).unwrap();
    node.sync();
    for _ in 0..3 {
        node.mine_empty(1);
    }
    node.mine(1);
    node.mine(1);
    assert_eq!([tree, reset, ark].map(|txid| paid(&node, txid)), [8; 3]);
}

#[test]
fn a_payment_is_bumped_through_its_change_and_keeps_its_id() {
    let mut node = Node::start();
    node.deposit(&[100_000]);
    let bond = node.prepare("bond", &[to("bob", 50_000)], rate(1)).unwrap();
    let deadline = node.after(4);
    node.submit(Job { deadline, ..bond.job(Role::Bond) }).unwrap();
    node.sync();
    assert_eq!(node.fee(bond.txid), bond.fee);
    node.mine_empty(1);
    assert!(node.fee(bond.txid) > bond.fee * 2);
    // The child may be replaced, so nothing is built on it.
    assert!(
        node.quote(&[to("bob", 1_000)], rate(1))
            .is_err_and(|it| it.to_string().contains("spend 0 sat"))
    );
    assert_eq!(Some(node.mine(1)), node.confirmed(bond.txid));
    assert_eq!(node.balance().confirmed, sat(50_000) - node.fee(bond.txid));
}

#[test]
fn an_estimate_stays_between_the_mempools_minimum_and_the_cap() {
    let mut node = Node::start();
    assert_eq!(node.fee_rate(blocks(0)).unwrap(), rate(1));
    node.network = Network::Signet;
    node.restore();
    for (estimate, expected) in [(None, 3), (Some(2), 3), (Some(70), 70), (Some(900), 500)] {
        let per_kvb = |sat_per_vb: u64| Amount::from_sat(1_000 * sat_per_vb).to_btc();
        node.spoil(move |call, answer| {
            match (call.method, &mut *answer) {
                ("getmempoolinfo", Ok(info)) => info["mempoolminfee"] = json!(per_kvb(3)),
                ("estimatesmartfee", _) => *answer = Ok(json!({"feerate": estimate.map(per_kvb)})),
                _ => {}
            }
            Ok(())
        });
        assert_eq!(node.fee_rate(blocks(2)).unwrap(), rate(expected));
    }
}

#[test]
fn a_parent_is_hurried_by_a_descendants_deadline_less_its_levels_and_locks() {
    let mut node = Node::start();
    node.deposit(&[100_000]);
    let mut exit = Exit::new(&mut node);
    // The tree transaction must confirm two levels and the exit delay before the sweep: in 7 blocks.
    exit.jobs[3].deadline = node.after(7 + 2 + exit.forge.terms().timing.exit_delay.get());
    node.submit_all(exit.jobs.clone()).unwrap();
    node.sync();
    let rates = [(); 2].map(|()| {
        node.mine_empty(1);
        paid(&node, exit.txids()[0])
    });
    assert_eq!(rates, [1, 2]);
}
