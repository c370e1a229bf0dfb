//! Paths of jobs: order, crashes, other people's broadcasts, conflicts and reorgs.

use arktower_chain::JobState::{Cancelled, Conflicted, InMempool, Waiting};
use arktower_chain::{ChainError, Job, Obstacle, Refusal, Role, RpcError};
use arktower_forge::key;
use arktower_protocol::crypto::public;
use bitcoin::Amount;
use serde_json::json;

use crate::node::{Node, blocks, sat};
use crate::samples::{Exit, VTXO, burn, claim, foreign_child, jobs, open_input};

const COIN: u64 = 100_000;

#[test]
fn an_exit_goes_a_level_a_block_though_the_node_dies_after_each_broadcast() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let exit = Exit::new(&mut node);
    let [tree, reset, ark, sweep] = exit.txids();
    node.submit_all(exit.jobs.iter().rev().cloned()).unwrap();
    for txid in [tree, reset, ark] {
        assert_eq!(node.state(txid).0, Waiting);
        node.spoil(|call, _| match call.method {
            "submitpackage" => Err(RpcError::TimedOut),
            _ => Ok(()),
        });
        node.sync();
        node.restart();
        node.mend();
        node.submit_all(exit.jobs.clone()).unwrap();
        node.calls();
        node.sync();
        assert!(!node.calls().contains(&"submitpackage"));
        assert_eq!(node.state(txid), (InMempool, None));
        assert_eq!(node.state(sweep), (Waiting, Some(Obstacle::Parent)));
        node.core.mine(blocks(1)).unwrap();
        node.restart();
    }
    node.mine(exit.forge.terms().timing.exit_delay.get() - 2);
    assert_eq!(node.state(sweep), (Waiting, Some(Obstacle::LockTime)));
    node.mine(1);
    assert_eq!(node.state(sweep), (InMempool, None));
    node.mine(1);

    let first = node.confirmed(tree).unwrap();
    assert_eq!([reset, ark].map(|txid| node.confirmed(txid).unwrap().since(first).get()), [1, 2]);
    assert_eq!(node.jobs().unwrap().len(), 4);
    assert_eq!(node.balance().confirmed, sat(COIN + VTXO) - node.fees());
}

#[test]
fn levels_that_others_have_published_cost_nothing() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let input = open_input(&node, VTXO, 0);
    let exit = Exit::new(&mut node);
    let [tree, reset, ark, _] = exit.txids();
    let tx = |level: usize| exit.jobs[level].tx.clone();
    let height = node.core.mine_only(&[tx(0), tx(1)]).unwrap();
    node.mine(2);
    node.core.send_package(&[tx(2), foreign_child(&tx(2), input, 2_000)]).unwrap();

    node.submit_all(exit.jobs.clone()).unwrap();
    node.sync();
    assert_eq!([tree, reset].map(|txid| node.confirmed(txid)), [Some(height); 2]);
    assert_eq!(node.state(ark), (InMempool, None));
    let tip = node.mine(1);
    assert_eq!((node.confirmed(ark), node.balance().confirmed), (Some(tip), sat(COIN)));
}

#[test]
fn a_parent_that_confirms_with_another_child_frees_the_fee_coin() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let (input, job) = (open_input(&node, VTXO, 0), claim(&node));
    let txid = node.submit(job.clone()).unwrap();
    node.sync();
    assert_eq!(node.balance().confirmed, Amount::ZERO);
    node.core.mine_only(&[job.tx.clone(), foreign_child(&job.tx, input, 0)]).unwrap();
    node.sync();
    assert_eq!((node.balance().confirmed, node.fee(txid)), (sat(COIN), Amount::ZERO));
}

#[test]
fn levels_that_a_reorg_removes_are_confirmed_again() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let exit = Exit::new(&mut node);
    let [tree, reset, ark, _] = exit.txids();
    node.submit_all(exit.jobs[..3].to_vec()).unwrap();
    node.sync();
    node.mine(1);
    node.mine(1);
    assert!(node.confirmed(reset).is_some());

    node.core.reorg(blocks(2), &[]).unwrap();
    node.sync();
    assert_eq!((node.state(tree), node.confirmed(reset)), ((InMempool, None), None));
    for _ in 0..3 {
        node.mine(1);
    }
    for txid in [tree, reset, ark] {
        assert_eq!(node.confirmed(txid).unwrap(), node.core.confirmed(txid).unwrap().unwrap().0);
    }
    assert_eq!(node.balance().confirmed, sat(COIN) - node.fees());
}

#[test]
fn a_conflict_ends_a_path_until_it_is_reorganised_out() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let exit = Exit::new(&mut node);
    let [_, _, ark, sweep] = exit.txids();
    let theft = exit.forge.pay(&key("alice"), &[&exit.first], &[(public(&key("alice")), VTXO)]);
    let theft = jobs(&theft.unwrap()[0]).pop().unwrap().tx;
    node.submit_all(exit.jobs.clone()).unwrap();
    node.sync();
    node.mine(1);
    node.mine(1);
    assert_eq!(node.state(ark), (InMempool, None));

    let height = node.core.mine_only(std::slice::from_ref(&theft)).unwrap();
    node.sync();
    node.restart();
    let lost = (Conflicted { by: theft.compute_txid(), height }, None);
    assert_eq!([node.state(ark), node.state(sweep)], [lost.clone(), lost]);
    assert_eq!(node.balance().confirmed, sat(COIN) - node.fees());

    node.core.reorg(blocks(1), &[]).unwrap();
    node.sync();
    let tip = node.mine(1);
    assert_eq!(node.confirmed(ark), Some(tip));
    assert_eq!(node.state(sweep), (Waiting, Some(Obstacle::LockTime)));
}

#[test]
fn what_a_burn_pays_the_member_ends_in_the_wallet_with_or_without_a_bump() {
    let mut node = Node::start();
    for fee in [1_000, 0] {
        let job = burn(open_input(&node, VTXO, 0), fee);
        let txid = node.submit(job).unwrap();
        node.sync();
        assert_eq!(node.state(txid), (InMempool, None));
        node.mine(1);
        node.mine(1);
    }
    let roles: Vec<_> = node.jobs().unwrap().iter().map(|job| job.0.role).collect();
    assert_eq!(roles, [Role::Slash, Role::Sweep, Role::Slash]);
    assert_eq!(node.balance().confirmed, sat(VTXO) - node.fees());
}

#[test]
fn a_cancelled_job_is_not_sent_until_it_is_submitted_again() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let job = claim(&node);
    let txid = node.submit(job.clone()).unwrap();
    node.cancel(txid).unwrap();
    node.restart();
    node.sync();
    assert_eq!((node.state(txid).0, node.core.mempool().unwrap()), (Cancelled, vec![]));
    node.submit(job).unwrap();
    node.sync();
    assert_eq!(node.state(txid), (InMempool, None));
}

#[test]
fn a_job_that_core_refuses_says_why_and_holds_no_coin() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let mut job = claim(&node);
    let mut bare = job.tx.clone();
    bare.output.pop();
    let refused = node.submit(Job::anchored(bare, Role::Tree, None));
    assert!(matches!(refused, Err(ChainError::Unusable("it has no anchor"))));

    let witness = std::mem::take(&mut job.tx.input[0].witness);
    let txid = node.submit(job.clone()).unwrap();
    node.sync();
    let state = node.state(txid);
    assert!(
        matches!(&state, (Waiting, Some(Obstacle::Refused(why))) if why.contains("script")),
        "{state:?}"
    );
    assert_eq!(node.balance().confirmed, sat(COIN));

    job.tx.input[0].witness = witness;
    node.submit(job).unwrap();
    node.sync();
    assert_eq!(node.state(txid), (InMempool, None));
}

#[test]
fn a_job_goes_out_while_core_builds_its_spender_index() {
    let mut node = Node::start();
    node.deposit(&[COIN]);
    let job = claim(&node);
    node.spoil(|call, answer| {
        if call.method == "gettxspendingprevout" {
            *answer = match call.params[1]["mempool_only"].as_bool() {
                Some(true) => Ok(json!([])),
                _ => Err(Refusal { code: -1, message: "txospenderindex is unavailable".into() }),
            };
        }
        Ok(())
    });
    let txid = node.submit(job).unwrap();
    node.sync();
    assert!(node.core.mempool().unwrap().contains(&txid));
}
