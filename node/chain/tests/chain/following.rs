//! Blocks, reorgs, crashes and blindness.

use std::time::Duration;

use arktower_chain::{
    Auth, Blind, Call, ChainError, Event, HttpTransport, Refusal, RpcError, Transport,
};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::Height;
use bitcoin::{Network, OutPoint};
use serde_json::{Value, json};

use crate::node::{Node, blocks, sat};
use crate::samples::{VTXO, claim, foreign_child, open_input, to};

/// Each event as its height above `base`, negative if it is a disconnection.
fn steps(events: &[Event], base: Height) -> Vec<i64> {
    let step = |event: &Event| match event {
        Event::Connected(block) => i64::from(block.height.since(base).get()),
        Event::Disconnected { height, .. } => -i64::from(height.since(base).get()),
    };
    events.iter().map(step).collect()
}

/// Overwrites fields of Core's answers about itself.
fn pretend(node: &Node, fields: Value) {
    node.spoil(move |call, answer| {
        if let ("getblockchaininfo" | "getnetworkinfo", Ok(Value::Object(info))) =
            (call.method, answer)
        {
            info.extend(fields.as_object().unwrap().clone());
        }
        Ok(())
    });
}

fn blindness(node: &mut Node) -> Blind {
    node.restart();
    node.sync();
    node.sight(node.now).unwrap_err()
}

#[test]
fn missed_blocks_are_replayed_before_the_node_sees_and_then_a_poll_is_one_call() {
    let mut node = Node::start();
    let base = node.sight(node.now).unwrap();
    let tip = node.core.mine(blocks(3)).unwrap();
    node.restart();
    assert_eq!(node.sight(node.now), Err(Blind::Starting));
    node.peek().unwrap();
    assert_eq!(node.sight(node.now), Err(Blind::Replaying { height: base, tip }));
    assert_eq!(steps(&node.sync(), base), [1, 2, 3]);
    assert_eq!(node.sight(node.now), Ok(tip));

    node.calls();
    node.sync();
    assert_eq!(node.calls(), ["getbestblockhash"]);
    assert_eq!(node.sight(node.now + Duration::from_secs(31)), Err(Blind::Silent));
}

#[test]
fn a_block_handled_before_a_crash_is_undone_if_it_was_reorganised_out_meanwhile() {
    let mut node = Node::start();
    let base = node.height().unwrap();
    node.core.mine(blocks(1)).unwrap();
    let handled = node.peek().unwrap();
    node.restart();
    node.core.reorg(blocks(1), &[]).unwrap();
    let events = node.sync();
    assert_eq!(events[0], handled);
    assert_eq!(steps(&events, base), [1, -1, 1, 2]);
}

#[test]
fn a_reorg_goes_on_after_an_error_and_a_crash_at_every_step() {
    let mut node = Node::start();
    let base = node.height().unwrap();
    node.mine(3);
    let tip = node.core.reorg(blocks(3), &[]).unwrap();
    let mut events = Vec::new();
    while node.height() != Some(tip) {
        node.spoil(|call, _| match call.method {
            "getblockhash" | "getblock" => Err(RpcError::TimedOut),
            _ => Ok(()),
        });
        assert_eq!(node.peek(), None);
        assert_eq!(node.sight(node.now), Err(Blind::Unreachable(RpcError::TimedOut)));
        node.mend();
        let event = node.peek().unwrap();
        node.restart();
        node.set_depth(blocks(2));
        assert_eq!(node.peek().as_ref(), Some(&event));
        node.acknowledge().unwrap();
        events.push(event);
    }
    assert_eq!(steps(&events, base), [-3, -2, -1, 1, 2, 3, 4]);
    assert_eq!(node.alarm().unwrap().depth, blocks(3));
}

#[test]
fn only_a_reorg_deeper_than_k_raises_the_alarm_and_only_a_person_clears_it() {
    let mut node = Node::start();
    node.core.mine(blocks(4)).unwrap();
    // A new node knows a reorg that reaches below its first block, too.
    node.restore();
    node.sync();
    node.set_depth(blocks(2));
    node.core.reorg(blocks(2), &[]).unwrap();
    node.sync();
    assert_eq!(node.alarm(), None);

    let tip = node.core.reorg(blocks(3), &[]).unwrap();
    node.sync();
    node.restart();
    node.mine(1);
    let alarm = node.alarm().unwrap();
    assert_eq!((alarm.depth, alarm.height), (blocks(3), tip - blocks(3)));
    node.clear_alarm().unwrap();
    node.restart();
    assert_eq!(node.alarm(), None);
}

#[test]
fn the_node_opens_while_core_is_down_and_logs_in_again_when_it_is_back() {
    let mut node = Node::start();
    node.regtest.stop().unwrap();
    node.regtest.restart().unwrap();
    node.sync();
    assert_eq!(node.sight(node.now), Ok(node.core.height().unwrap()));

    node.regtest.stop().unwrap();
    let blind = blindness(&mut node);
    assert!(matches!(
        blind,
        Blind::Unreachable(RpcError::Cookie { .. } | RpcError::Unreachable(_))
    ));
    node.regtest.restart().unwrap();
    let tip = node.mine(1);
    assert_eq!(node.sight(node.now), Ok(tip));
}

#[test]
fn bad_credentials_are_named_and_not_repeated() {
    let node = Node::start();
    let ask = |user: &str, password: &str| {
        let auth = Auth::Password { user: user.into(), password: password.into() };
        let call = Call { method: "getbestblockhash", params: json!([]) };
        HttpTransport::new(node.core.url(), auth).unwrap().call(&[call])
    };
    let cookie = std::fs::read_to_string(node.core.cookie()).unwrap();
    let (user, password) = cookie.trim().split_once(':').unwrap();
    assert_eq!(ask(user, password), Ok(vec![Ok(json!(node.core.tip().unwrap()))]));
    assert_eq!(ask(user, "wrong"), Err(RpcError::Unauthorized));

    let url = node.core.url().replace("://", "://user:secret@");
    let refused = HttpTransport::new(&url, Auth::Cookie(node.core.cookie().into())).err();
    assert_eq!(refused, Some(RpcError::Url));
}

#[test]
fn each_cause_of_blindness_is_named() {
    let mut node = Node::start();
    let tip = node.height().unwrap();
    pretend(&node, json!({"version": 280_100}));
    assert_eq!(blindness(&mut node), Blind::TooOld { version: 280_100 });

    pretend(&node, json!({"chain": "main"}));
    let wrong = Blind::WrongNetwork { found: "main".into(), expected: Network::Regtest };
    assert_eq!(blindness(&mut node), wrong);
    assert!(matches!(node.outputs(&[OutPoint::null()]), Err(ChainError::Blind(it)) if it == wrong));

    let headers = tip + blocks(10);
    pretend(&node, json!({"headers": headers}));
    assert_eq!(blindness(&mut node), Blind::Syncing { blocks: tip, headers });

    let needed = node.core.mine(blocks(1)).unwrap();
    node.spoil(move |call, answer| {
        match (call.method, &mut *answer) {
            ("getblockchaininfo", Ok(info)) => info["pruneheight"] = json!(needed + blocks(1)),
            ("getblock", _) => *answer = Err(Refusal { code: -1, message: "pruned data".into() }),
            _ => {}
        }
        Ok(())
    });
    assert_eq!(blindness(&mut node), Blind::Pruned { needed });
    node.mend();
    node.sync();
    assert_eq!(node.sight(node.now), Ok(needed));

    pretend(&node, json!({"chain": "signet", "initialblockdownload": false, "time": 1}));
    node.network = Network::Signet;
    node.restore();
    assert!(matches!(blindness(&mut node), Blind::StaleTip { .. }));
}

#[test]
fn a_core_that_rebuilds_its_chain_is_not_taken_for_a_reorg() {
    let mut node = Node::start();
    let (tip, lower) = (node.height().unwrap(), node.core.block(Height::new(5)).unwrap());
    node.spoil(move |call, answer| {
        match (call.method, &mut *answer) {
            ("getblockchaininfo", Ok(info)) => {
                (info["blocks"], info["bestblockhash"]) = (json!(5), json!(lower.block_hash()));
            }
            ("getblockhash", _) => *answer = Err(Refusal { code: -8, message: "no such".into() }),
            _ => {}
        }
        Ok(())
    });
    assert_eq!(blindness(&mut node), Blind::Syncing { blocks: Height::new(5), headers: tip });
    assert_eq!(node.height(), Some(tip));
}

#[test]
fn outputs_and_prevouts_are_read_from_the_mempool_and_from_blocks() {
    let mut node = Node::start();
    let input = open_input(&node, VTXO, 0);
    let parent = claim(&node).tx;
    let child = foreign_child(&parent, input, 1_000);
    let (parent_id, child_id) = (parent.compute_txid(), child.compute_txid());
    node.core.send_package(&[parent.clone(), child.clone()]).unwrap();
    node.sync();

    let made = |vout| OutPoint::new(parent_id, vout);
    let states =
        node.outputs(&[parent.input[0].previous_output, made(0), made(1), made(2)]).unwrap();
    assert_eq!((states[0].confirmations(), states[0].spender()), (blocks(1), Some(parent_id)));
    let unconfirmed = |spender| OutputState::Unconfirmed { spender };
    assert_eq!(states[1..], [unconfirmed(None), unconfirmed(Some(child_id)), OutputState::Absent]);
    assert_eq!(node.outputs(&[made(u32::MAX)]).unwrap(), [OutputState::Absent]);
    let seen = node.mempool_transaction(child_id).unwrap().unwrap();
    assert_eq!((&seen.tx, &seen.prevouts[0]), (&child, &parent.output[1]));
    assert_eq!(seen.prevouts[1].value, sat(VTXO));

    // A block that arrives in the middle of a query makes it start again.
    let mut miner = Some(node.core.clone());
    node.spoil(move |call, answer| {
        if let Some(core) = miner.take_if(|_| call.method == "getbestblockhash") {
            core.mine(blocks(1)).unwrap();
            *answer = Ok(json!(core.tip().unwrap()));
        }
        Ok(())
    });
    let (output, confirmations) = (to("stranger", VTXO), blocks(1));
    let confirmed = OutputState::Confirmed { output, confirmations, spender: None };
    assert_eq!(node.outputs(&[made(0), made(1)]).unwrap(), [confirmed, OutputState::Absent]);
    assert_eq!(node.mempool_transaction(child_id).unwrap(), None);
    assert!(matches!(&node.sync()[..], [Event::Connected(block)] if block.transactions[2] == seen));
}
