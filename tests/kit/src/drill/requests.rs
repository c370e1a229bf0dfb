//! Users try to get two signatures on one leaf from an honest operator, or to leave it short.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use arktower_api::order::{Order, Selection};
use arktower_forge::Coin;
use arktower_protocol::crypto::Salt;
use arktower_protocol::messages::RefusalKind::{Invalid, NotNow, Spent};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::{OperatorRequest, RoundMessage, RoundReply, RoundStep};
use arktower_protocol::round::{RequestId, RoundRequest};
use arktower_protocol::vtxo::VtxoSpec;
use bitcoin::Amount;

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Customer, Middleman, Net, expect_refusal};

const fn user(name: &'static str, attack: &'static str, play: fn(&mut Net) -> Result<()>) -> Drill {
    Drill { name, promises: "P2", attack, stage: Stage::PLOT, play }
}

pub(super) const DRILLS: &[Drill] = &[
    user("race", "races two payments and a swap on one VTXO, in every order", race),
    user("retry-and-respend", "retries a refused payment, and spends its inputs otherwise", retry),
    user("reused-salt", "asks for outputs that share a leaf with earlier ones", reused_salt),
    user("abort-payment", "stops after each step of a payment, then goes on chain", abort_payment),
    Drill {
        name: "abort-round",
        promises: "P1 P2",
        attack: "has one member fall silent at each signing step of a round",
        stage: Stage {
            members: 4,
            boarders: &[ALICE, BOB, CAROL, DAVE],
            delta_ms: None,
            operator: &["round_size=4", "round_interval_ms=2500", "round_timeout_ms=4000"],
            ..Stage::PLOT
        },
        play: abort_round,
    },
];

/// All of `coin`, for this member.
fn all_to(net: &Net, member: usize, coin: &Coin) -> Result<[VtxoSpec; 1]> {
    Ok([VtxoSpec::fresh(net.members[member].status()?.key, coin.vtxo.spec.amount)])
}

fn deliver(net: &Net, carol: &Customer, member: usize, paid: &Coin) -> Result<()> {
    carol.puppet.deliver(net, &net.members[member], paid)?;
    accepts(&net.members[member], paid)
}

fn race(net: &mut Net) -> Result<()> {
    let carol = Customer::take_over(net, CAROL)?;
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    let mut gains = [Amount::ZERO; 2];
    for (order, coin) in orders.into_iter().zip(carol.split(&carol.puppet.coins[0], 8)?) {
        let outputs = [all_to(net, ALICE, &coin)?, all_to(net, BOB, &coin)?];
        let swap = carol.signed(RoundRequest {
            forfeits: vec![coin.vtxo.outpoint],
            vtxos: vec![coin.vtxo.spec.amount],
            ..RoundRequest::empty(Salt::random())
        });
        let request = |which: usize| match outputs.get(which) {
            Some(outputs) => carol.request(&[&coin], outputs),
            None => OperatorRequest::Register(swap.clone()),
        };
        let answers = order.into_iter().zip(carol.voice.race(order.map(request))?);
        let (signed, refused): (Vec<_>, Vec<_>) = answers
            .filter(|(which, _)| *which < outputs.len())
            .partition(|(_, answer)| matches!(answer, Response::Signatures(_)));
        let winner = match signed[..] {
            [(winner, _)] => winner,
            // A slow machine has let the swap reach a round.
            [] => {
                refused.iter().try_for_each(|(_, it)| expect_refusal(it, NotNow, "in a round"))?;
                continue;
            }
            _ => bail!("the operator has signed both payments"),
        };
        expect_refusal(&refused[0].1, Spent, "is signed over")?;
        let request = RequestId::of(net.terms.id(), &swap);
        let poll = carol.signed(RoundMessage { request, reply: RoundReply::Poll });
        let step = carol.voice.ask(OperatorRequest::Round(poll))?;
        ensure!(
            matches!(step, Response::Round(RoundStep::Dropped(_))),
            "the swap stands: {step:?}"
        );
        deliver(net, &carol, winner, &carol.pay(&[&coin], &outputs[winner])?[0])?;
        gains[winner] += coin.vtxo.spec.amount;
    }
    is_unharmed(net)?;
    owes(net, BOARDED * 2)?;
    holds(&net.members[BOB], gains[BOB])?;
    leaves_with(net, ALICE, gains[ALICE])
}

fn retry(net: &mut Net) -> Result<()> {
    let swapped = copy_coins(net, CAROL)?.remove(0);
    let refresh = net.members[CAROL].order(&Order::Refresh(Selection::default()))?;
    net.finish(&net.members[CAROL], refresh.id)?;
    let carol = Customer::take_over(net, CAROL)?;
    let good = &carol.puppet.coins[0];

    // Its first input could be signed for. Had that happened, the respend would be a double-sign.
    let to_alice = VtxoSpec::fresh(net.members[ALICE].status()?.key, BOARDED * 2);
    let refused = carol.request(&[good, &swapped], &[to_alice]);
    for answer in carol.voice.race(vec![refused.clone(); 3])? {
        expect_refusal(&answer, Spent, "is spent")?;
    }
    let to_bob = all_to(net, BOB, good)?;
    let signed = carol.voice.ask(carol.request(&[good], &to_bob))?;
    net.operator.start()?;
    net.sync()?;
    let ask = |request| {
        crate::wait_for("the operator", || Ok(carol.voice.ask(Clone::clone(request)).ok()))
    };
    expect_refusal(&ask(&refused)?, Spent, "is signed over")?;
    let again = carol.voice.ask(carol.request(&[good], &to_bob))?;
    ensure!(again == signed, "a retry got {again:?} after {signed:?}");
    deliver(net, &carol, BOB, &carol.pay(&[good], &to_bob)?[0])?;
    is_unharmed(net)?;
    owes(net, BOARDED * 2)?;
    leaves_with(net, BOB, BOARDED)
}

fn reused_salt(net: &mut Net) -> Result<()> {
    let carol = Customer::take_over(net, CAROL)?;
    let (boarded, half) = (&carol.puppet.coins[0], BOARDED / 2);
    let to_bob = VtxoSpec::fresh(net.members[BOB].status()?.key, half);
    let paid = carol.pay(&[boarded], &[to_bob, carol.change(half)])?;
    deliver(net, &carol, BOB, &paid[0])?;

    let (change, twin) = (&paid[1], carol.change(half / 2));
    for (outputs, cause) in [
        (vec![to_bob], "use a fresh salt"),
        (vec![VtxoSpec { amount: half, ..boarded.vtxo.spec }], "use a fresh salt"),
        (vec![change.vtxo.spec], "the same salt"),
        (vec![twin, twin], "the same salt"),
    ] {
        expect_refusal(&carol.voice.ask(carol.request(&[change], &outputs))?, Invalid, cause)?;
    }
    // Neither VTXO is stranded.
    deliver(net, &carol, BOB, &carol.pay(&[change], &all_to(net, BOB, change)?)?[0])?;
    is_unharmed(net)?;
    leaves_with(net, BOB, BOARDED)
}

fn abort_payment(net: &mut Net) -> Result<()> {
    let carol = Customer::take_over(net, CAROL)?;
    let halves = carol.split(&carol.puppet.coins[0], 2)?;
    let (kept, paid) = (&halves[0], &halves[1]);
    // She takes the operator's signatures, and shows hers to nobody.
    carol.sign(&[kept], &all_to(net, ALICE, kept)?)?;
    let other = carol.voice.ask(carol.request(&[kept], &all_to(net, BOB, kept)?))?;
    expect_refusal(&other, Spent, "is signed over")?;
    // She shows hers to Bob, and not to the operator.
    deliver(net, &carol, BOB, &carol.sign(&[paid], &all_to(net, BOB, paid)?)?[0])?;
    leaves_with(net, BOB, BOARDED / 2)?;
    leaves_with(net, ALICE, Amount::ZERO)?;

    // Only the half that she has not paid is hers to leave with.
    net.unroll(kept.history.transactions())?;
    let reset = paid.vtxo.reset(&net.terms)?.0.txid();
    answered(net, "the reset", || Ok(net.chain.confirmed(reset)?))?;
    net.mine(net.terms.timing.exit_delay)?;
    let script = |coin: &Coin| anyhow::Ok(coin.vtxo.spec.output(&net.terms)?.script_pubkey);
    let left = net.chain.balance(&[script(kept)?, script(paid)?])?;
    ensure!(left == BOARDED / 2, "Carol can leave with {left}");
    is_unharmed(net)
}

fn abort_round(net: &mut Net) -> Result<()> {
    type IsLast = fn(&RoundReply) -> bool;
    let steps: [(usize, IsLast); 3] = [
        (BOB, |reply| matches!(reply, RoundReply::Nonces(..))),
        (CAROL, |reply| matches!(reply, RoundReply::Partials(..))),
        (DAVE, |reply| matches!(reply, RoundReply::Authorise(..))),
    ];
    let (has_ended, mut gags) = (Arc::new(AtomicBool::new(false)), Vec::new());
    for (member, is_last) in steps {
        let (has_ended, mut is_silent) = (has_ended.clone(), false);
        gags.push(Middleman::start(net, member, move |request, operator| {
            if let OperatorRequest::Round(message) = &request {
                is_silent |= is_last(&message.unverified().reply);
            }
            ensure!(!is_silent || has_ended.load(Relaxed), "this member has fallen silent");
            operator.ask(request)
        })?);
    }
    let refresh = Order::Refresh(Selection::default());
    // Each has the fee schedule once it can quote, so that all four ask in time for one attempt.
    for member in &net.members {
        crate::wait_for("a quote", || Ok(member.quote(&refresh).ok()))?;
    }
    let swaps = net.members.iter().map(|member| Ok(member.order(&refresh)?.id));
    let swaps = swaps.collect::<Result<Vec<_>>>()?;
    net.finish(&net.members[ALICE], swaps[ALICE])?;
    let users = net.operator.operator().users()?;
    for member in &net.members[BOB..] {
        let key = member.status()?.key;
        let user = users.iter().find(|user| user.key == key);
        let offence = user.and_then(|user| user.offence.as_deref());
        let offence = offence.with_context(|| format!("{} is not blamed", member.name()))?;
        ensure!(offence.contains("did not answer"), "{} is blamed: {offence}", member.name());
    }
    owes(net, BOARDED * 4)?;

    has_ended.store(true, Relaxed);
    for (member, swap) in net.members.iter().zip(swaps) {
        net.finish(member, swap)?;
        holds(member, BOARDED)?;
    }
    owes(net, BOARDED * 4)?;
    leaves_with(net, DAVE, Amount::ZERO)
}
