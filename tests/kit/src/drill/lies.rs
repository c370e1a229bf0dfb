//! The operator lies to one member in a round or a setup.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use arktower_api::member::ActivityStatus;
use arktower_api::order::{Order, Payout, Selection};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::{OperatorRequest, RoundReply, RoundStep};
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use arktower_protocol::round::{Participant, RoundRequest};
use arktower_protocol::units::Blocks;
use arktower_protocol::wire::Signed;
use bitcoin::Amount;

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Middleman, Net, Puppet, wait_for};

const ALONE: Stage = Stage { members: 1, boarders: &[ALICE], delta_ms: None, ..Stage::PLOT };

pub(super) const DRILLS: &[Drill] = &[
    Drill {
        name: "early-expiry",
        promises: "P1",
        attack: "proposes a round whose batch expires one block too soon",
        stage: ALONE,
        play: |net| {
            let refresh = Order::Refresh(Selection::default());
            lie_in_round(net, &refresh, (|_| (), Blocks::new(1)), "the terms promise")
        },
    },
    Drill {
        name: "missing-exit",
        promises: "P1",
        attack: "proposes a round without the output that an offboard asks for",
        stage: ALONE,
        play: |net| {
            let lie: Lie = (|request| request.exits.clear(), Blocks::ZERO);
            lie_in_round(net, &offboard_half(net)?, lie, "lacks an exit")
        },
    },
    Drill {
        name: "missing-vtxo",
        promises: "P1",
        attack: "proposes a round without the change of an offboard",
        stage: ALONE,
        play: |net| {
            let lie: Lie = (|request| request.vtxos.clear(), Blocks::ZERO);
            lie_in_round(net, &offboard_half(net)?, lie, "paths: found 0")
        },
    },
    Drill {
        name: "withheld-slash",
        promises: "P4",
        attack: "funds an instance, but keeps one member's Slash signature from it",
        stage: Stage { boarders: &[ALICE], delta_ms: None, ..Stage::PLOT },
        play: withheld_slash,
    },
];

/// A change to the request that a round is built for, and by how much its batch expires early.
type Lie = (fn(&mut RoundRequest), Blocks);

fn offboard_half(net: &Net) -> Result<Order> {
    let address = net.members[ALICE].onchain_address()?;
    Ok(Order::Offboard(Payout { address, amount_sat: Some(BOARDED / 2) }))
}

/// The round is sound but for the lie. Alice signs nothing, says why, and leaves by herself.
fn lie_in_round(net: &mut Net, order: &Order, (change, early): Lie, cause: &str) -> Result<()> {
    let Puppet { forge, coins, .. } = Puppet::take_over(net, ALICE)?;
    let expiry = net.chain.height()? + net.terms.timing.lifetime - early;
    let has_signed = Arc::new(AtomicBool::new(false));
    let signs = has_signed.clone();
    let liar = Middleman::start(net, ALICE, move |request, operator| match request {
        OperatorRequest::Register(signed) => {
            let (owner, request) = signed.verify(forge.terms().id())?;
            let mut request = request.clone();
            change(&mut request);
            let forfeits = coins.iter().map(|coin| coin.vtxo).collect();
            let attempt =
                forge.attempt_until(vec![Participant::new(owner, request, forfeits)?], expiry)?;
            Ok(Response::Round(RoundStep::Propose(Box::new(attempt.proposal(0)?))))
        }
        OperatorRequest::Round(message) => {
            signs.fetch_or(message.unverified().reply != RoundReply::Poll, Relaxed);
            Ok(Response::Round(RoundStep::Wait))
        }
        other => operator.ask(other),
    })?;
    let alice = &net.members[ALICE];
    let activity = alice.order(order)?.id;
    let ended = wait_for("Alice to give up", || {
        ensure!(!has_signed.load(Relaxed), "Alice takes part in the round");
        alice.ended(activity)
    })?;
    expect(&ended, ActivityStatus::Failed, Some("not_served"))?;
    let names_it = ended.reason.as_ref().is_some_and(|why| why.message.contains(cause));
    ensure!(names_it, "Alice gave up for another reason: {:?}", ended.reason);
    drop(liar);
    exit_all(alice)?;
    ends_with(net, alice, 0)
}

fn withheld_slash(net: &mut Net) -> Result<()> {
    let (key, ark) = (Puppet::take_over(net, BOB)?.key, net.terms.id());
    // The real operator would not fund without Bob's word that he has it.
    let _liar =
        Middleman::start(net, BOB, move |request, operator| match operator.ask(request)? {
            Response::Setup(SetupStep::Slash { instance, .. }) => {
                let stored = Signed::new(ark, &key, SetupReply::Stored(instance));
                operator.ask(OperatorRequest::Setup(stored))
            }
            other => Ok(other),
        })?;
    net.sign_instance(&instance())?;
    let (bob, carol) = (&net.members[BOB], &net.members[CAROL]);
    net.mine_until("the collateral", || Ok(carol.status()?.not_accepting.is_none().then_some(())))?;
    let listed = net.operator.operator().instances()?.remove(0).members;
    ensure!(listed.contains(&bob.status()?.key), "the instance does not name Bob");

    let amount = sat(50_000);
    expect(&pay(net, ALICE, CAROL, amount)?, ActivityStatus::Accepted, None)?;
    let payment = pay(net, ALICE, BOB, amount)?;
    expect(&payment, ActivityStatus::Pending, Some("not_member"))?;
    net.mine_until("the swap", || Ok(bob.activity(payment.id)?.settled.then_some(())))?;
    net.mine_until("Bob's bond", || Ok((bob.balance()?.bonded_sat == Amount::ZERO).then_some(())))?;
    leaves_with(net, BOB, amount)
}
