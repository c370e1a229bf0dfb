//! Attacks with a false history that ends in a true transaction.

use std::time::Duration;

use anyhow::{Result, ensure};
use arktower_api::member::ActivityStatus;
use arktower_gossip::{Command, Event, Tag};
use arktower_protocol::history::History;
use arktower_protocol::messages::Request;
use arktower_protocol::messages::member::{Broadcast, MemberRequest};

use super::checks::*;
use super::network::payment;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Net, Plot, wait_for};

pub(super) const DRILLS: &[Drill] = &[
    Drill {
        name: "forged-root",
        promises: "P1",
        attack: "delivers a payment under a false batch first, so that the true one looks known",
        stage: Stage::PLOT,
        play: forged_root,
    },
    Drill {
        name: "borrowed-window",
        promises: "P3",
        attack: "has a payment broadcast with half its history, and tells its recipient the rest",
        stage: Stage::PLOT,
        play: borrowed_window,
    },
    Drill {
        name: "borrowed-receipt",
        promises: "P3",
        attack: "passes on a receipt that was given for half of a payment's history",
        stage: Stage::PLOT,
        play: borrowed_receipt,
    },
];

fn forged_root(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let batch = plot.puppet.private_batch(plot.net, BOARDED)?;
    let (bob, paid) = (&plot.net.members[BOB], plot.sign_to(&batch.coin, BOB)?);
    let root = plot.puppet.forge.path(&plot.puppet.key, batch.output.outpoint, batch.coin.vtxo)?;
    let forged =
        History(vec![root.history.tip().step().clone(), paid.history.tip().step().clone()]);
    let voice = plot.puppet.connect(plot.net, &[bob])?;
    voice.publish([payment(forged)])?;
    let txid = paid.vtxo.outpoint.txid;
    expect(&bob.verdict(txid)?, ActivityStatus::Rejected, Some("no_batch"))?;
    voice.announce([&paid.history])?;
    wait_for("the true payment", || {
        Ok(bob.received(txid)?.filter(|it| it.status == ActivityStatus::Accepted))
    })?;
    exit_all(bob)?;
    ends_with(plot.net, bob, 1_000_000)
}

fn borrowed_window(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (key, peer) = (plot.net.members[BOB].status()?.key, plot.net.members[BOB].peer()?.key);
    let (to_bob, stump) = plot.puppet.sign_over_with_stump(plot.coin()?, key)?;
    let to_alice = plot.sign_to(plot.coin()?, ALICE)?;
    let voice = plot.puppet.connect(plot.net, &[&plot.net.members[BOB]])?;

    // Bob wakes to both, so he has the whole history before his first broadcast has gone out.
    plot.net.members[BOB].pause(true)?;
    for history in [stump, to_bob.history.to_wire()] {
        voice.tell(peer, Request::Member(MemberRequest::Payment(history)));
        std::thread::sleep(Duration::from_millis(100));
    }
    plot.net.members[BOB].pause(false)?;
    let (alice, bob) = (&plot.net.members[ALICE], &plot.net.members[BOB]);
    wait_for("Bob to accept", || {
        Ok(bob.received(id(&to_bob))?.filter(|it| it.status == ActivityStatus::Accepted))
    })?;

    drop(voice);
    plot.puppet.deliver(plot.net, alice, &to_alice)?;
    expect(&alice.verdict(id(&to_alice))?, ActivityStatus::Rejected, Some("conflict"))?;
    plot.slashed().map(drop)
}

fn borrowed_receipt(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (key, peer) = (plot.net.members[BOB].status()?.key, plot.net.members[BOB].peer()?.key);
    let (paid, stump) = plot.puppet.sign_over_with_stump(plot.coin()?, key)?;
    let voice = plot.puppet.connect(plot.net, &[&plot.net.members[ALICE]])?;
    let receipt = wait_for("Alice's receipt", || {
        let message = Broadcast::Payment { history: stump.clone(), wants_receipts: true };
        voice.network.send(Command::Publish { tag: Tag(0), message });
        Ok(std::iter::from_fn(|| voice.hear(Duration::from_millis(100))).find_map(|it| match it {
            Event::Request { request: Request::Member(MemberRequest::Receipt(it)), .. } => Some(it),
            _ => None,
        }))
    })?;
    ensure!(receipt.unverified().payment == id(&paid), "the receipt is for another payment");
    drop(voice);

    // Alice has not locked the payment's true path, and now cannot.
    plot.net.members[ALICE].pause(true)?;
    let bob = &plot.net.members[BOB];
    let voice = plot.puppet.connect(plot.net, &[bob])?;
    voice.announce([&paid.history])?;
    bob.held_back(id(&paid), "no_quorum")?;
    voice.tell(peer, Request::Member(MemberRequest::Receipt(receipt)));
    std::thread::sleep(Duration::from_millis(4 * u64::from(DELTA_MS)));
    bob.held_back(id(&paid), "no_quorum")?;
    plot.net.members[ALICE].pause(false)?;
    accepts(&plot.net.members[BOB], &paid)
}
