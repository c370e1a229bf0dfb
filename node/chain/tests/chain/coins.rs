//! Which coins a fee child takes, and which it leaves.

use arktower_chain::JobState::{InMempool, Waiting};
use arktower_chain::{Bump, Job, Obstacle, ReserveNeed, Role};
use bitcoin::{Amount, OutPoint, Transaction, Txid};
use serde_json::json;

use crate::node::{Node, blocks, rate, sat};
use crate::samples::{VTXO, claim, foreign_child, open_input, to, transaction};

const COIN: u64 = 100_000;

fn submit(node: &mut Node, job: Job) -> Txid {
    let deadline = node.after(50);
    let txid = node.submit(Job { deadline, ..job }).unwrap();
    node.sync();
    txid
}

fn child_of(node: &Node, parent: Txid) -> Transaction {
    let mempool = node.core.mempool().unwrap().into_iter();
    let mut txs = mempool.filter_map(|txid| node.core.mempool_transaction(txid).unwrap());
    txs.find(|tx| tx.input[0].previous_output == OutPoint::new(parent, 1)).unwrap()
}

/// Makes Core seem to ask `sat_per_vb` of every transaction.
fn raise_floor(node: &Node, sat_per_vb: u64) {
    node.spoil(move |call, answer| {
        if let ("getmempoolinfo", Ok(info)) = (call.method, answer) {
            info["mempoolminfee"] = json!(sat(1_000 * sat_per_vb).to_btc());
        }
        Ok(())
    });
}

#[test]
fn a_claim_takes_the_coin_of_a_cancelled_or_confirmed_jobs_child() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let [first, second, third] = [(); 3].map(|()| claim(&node));
    let first = submit(&mut node, first);
    node.cancel(first).unwrap();
    let txid = submit(&mut node, second.clone());
    assert_eq!(node.state(txid), (InMempool, None));

    node.core.mine_only(&[second.tx]).unwrap();
    let txid = submit(&mut node, third);
    assert_eq!(node.state(txid), (InMempool, None));
    assert_eq!(Some(node.mine(1)), node.confirmed(txid));
    assert_eq!(node.balance().confirmed, sat(COIN) - node.fees());
}

#[test]
fn a_child_that_a_stranger_brings_back_is_seen_to_hold_its_coin() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let (input, job) = (open_input(&node, VTXO, 0), claim(&node));
    let txid = submit(&mut node, job.clone());
    let child = child_of(&node, txid);
    node.cancel(txid).unwrap();
    node.core.send(&foreign_child(&job.tx, input.clone(), 2_000)).unwrap();
    node.sync();
    assert_eq!(node.balance().confirmed, sat(COIN));

    let cycle = transaction(2, vec![input], vec![to("stranger", VTXO - 5_000)]);
    node.core.mine_only(&[job.tx, cycle]).unwrap();
    node.core.send(&child).unwrap();
    node.sync();
    assert_eq!(node.balance().confirmed, Amount::ZERO);
}

#[test]
fn a_restored_node_passes_over_a_coin_that_its_former_self_has_spent() {
    let mut node = Node::start();
    node.birthday = node.after(1);
    node.deposit(&[COIN, 2 * COIN]);
    let job = claim(&node);
    let sent = node.send("before", &[to("bob", COIN / 2)], rate(20)).unwrap();
    node.sync();
    node.restore();
    let txid = submit(&mut node, job);
    assert_eq!(node.state(txid), (InMempool, None));
    assert!(node.core.mempool().unwrap().contains(&sent.txid));
}

#[test]
fn what_has_no_deadline_is_not_bumped_from_the_reserve_nor_beyond_its_worth() {
    let mut node = Node::start();
    node.set_reserve(ReserveNeed { vbytes: 1_000, claims: 1, fee_rate: rate(80) });
    node.deposit(&[COIN, 20_000]);
    let [small, large] = [6_000, 60_000].map(|sats| {
        let tx = transaction(2, vec![open_input(&node, sats, 0)], vec![node.output(sats - 200)]);
        Job { tx, role: Role::Sweep, fee: sat(200), bump: Bump::Wallet, deadline: None }
    });
    let [small, large] = [small, large].map(|job| node.submit(job).unwrap());
    let sent = node.send("rent", &[to("bob", 19_000)], rate(1)).unwrap();
    node.sync();
    let reserve = node.reserve();
    raise_floor(&node, 20);
    node.mine_empty(6);
    assert_eq!(node.state(small), (InMempool, Some(Obstacle::Unbumpable)));
    assert!(node.fee(large) > sat(4_000));
    assert!(matches!(node.state(sent.txid), (InMempool, Some(Obstacle::NoFeeCoin { .. }))));
    assert_eq!((node.fee(small), node.fee(sent.txid)), (sat(200), sent.fee));
    assert_eq!(node.reserve().shortfall, reserve.shortfall);
}

#[test]
fn dust_does_not_let_a_split_take_the_last_fee_coin_from_a_claim() {
    let mut node = Node::start();
    node.deposit(&[100 * COIN, 330]);
    let mut job = claim(&node);
    job.tx.lock_time = node.after(1).unwrap().lock_time();
    let txid = submit(&mut node, job);
    node.set_reserve(ReserveNeed { vbytes: 3_000, claims: 3, fee_rate: rate(20) });
    node.sync();
    assert_eq!(node.state(txid), (Waiting, Some(Obstacle::LockTime)));
    node.mine_empty(1);
    assert_eq!(node.state(txid), (InMempool, None));
}

#[test]
fn a_deposit_made_before_the_node_first_reached_core_is_found() {
    let mut node = Node::start();
    node.restore();
    let output = node.output(COIN);
    node.core.fund_many(&[output]).unwrap();
    node.core.mine(blocks(3)).unwrap();
    node.restart();
    node.sync();
    assert_eq!(node.balance().confirmed, sat(COIN));
}
