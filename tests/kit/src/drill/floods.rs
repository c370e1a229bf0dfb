//! Noise from members and outsiders, through which an honest payment must get.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_api::order::{Claim, Htlc, Order};
use arktower_forge::{Coin, key, made_up_outpoint};
use arktower_gossip::{Command, Event, PublishError, RequestError};
use arktower_protocol::crypto::SECP;
use arktower_protocol::history::History;
use arktower_protocol::limits::{MAX_HISTORY_TXS, MAX_INPUTS, MAX_OUTPUTS, MAX_PAGE_ITEMS};
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Receipt};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Page, RefusalKind, Request, Response};
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::Signed;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::hex::DisplayHex;
use bitcoin::key::Keypair;

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Net, Plot, Voice, expect_refusal, wait_for};

const fn noise(
    name: &'static str,
    attack: &'static str,
    play: fn(&mut Net) -> Result<()>,
) -> Drill {
    Drill { name, promises: "P3", attack, stage: Stage::PLOT, play }
}

pub(super) const DRILLS: &[Drill] = &[
    noise("flood", "broadcasts replays and the costliest junk as fast as it may", flood),
    noise("endless-log", "answers catch-up with full pages of junk, for ever", endless_log),
    Drill {
        name: "forged-storm",
        promises: "P1 P4",
        attack: "sends a member forged payments with long histories, to fill its memory",
        stage: Stage::PLOT,
        play: forged_storm,
    },
    noise("outsiders", "speaks, listens and signs receipts without being a member", outsiders),
];

const AMOUNT: bitcoin::Amount = sat(50_000);

fn honest_payment(net: &Net) -> Result<()> {
    expect(&pay(net, ALICE, BOB, AMOUNT)?, ActivityStatus::Accepted, None)
}

/// A history of the greatest length, every signature of which is valid and new to the members.
fn costly_junk(plot: &Plot) -> Result<Broadcast> {
    let like = plot.coin()?.vtxo;
    let steps = (0..MAX_HISTORY_TXS).map(|index| {
        let path = plot.puppet.forge.path(&key(&index.to_string()), made_up_outpoint(), like)?;
        Ok(path.history.tip().step().clone())
    });
    Ok(Broadcast::Payment { history: History(steps.collect::<Result<_>>()?), wants_receipts: true })
}

/// Runs `make_noise` over and over until an honest payment is accepted.
fn through(net: &Net, voice: Voice, make_noise: impl Fn(&Voice) + Sync) -> Result<()> {
    let (is_over, make_noise) = (&AtomicBool::new(false), &make_noise);
    make_noise(&voice);
    std::thread::scope(|scope| {
        let noise = scope.spawn(move || {
            while !is_over.load(Relaxed) {
                make_noise(&voice);
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        let paid = honest_payment(net);
        is_over.store(true, Relaxed);
        noise.join().map_err(|_| anyhow!("the noise has panicked"))?;
        paid
    })
}

fn flood(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (net, junk) = (&*plot.net, costly_junk(&plot)?);
    let history = plot.split::<2>()?[0].history.to_wire();
    let replay = Broadcast::Payment { history, wants_receipts: true };
    let voice = plot.puppet.connect(net, &Vec::from_iter(net.running()))?;
    voice.publish(vec![junk.clone(); 100])?;
    through(net, voice, |voice| {
        // It fails while the puppet is over its rate or shut out.
        _ = voice.publish(vec![replay.clone(); 20].into_iter().chain(vec![junk.clone(); 3]));
    })?;
    is_unharmed(net)?;
    leaves_with(net, BOB, AMOUNT)
}

fn endless_log(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (net, junk, served) = (&*plot.net, costly_junk(&plot)?, Arc::new(AtomicU64::new(0)));
    let pages = served.clone();
    let reflex = Box::new(move |event: &Event| match event {
        Event::Request { ticket, request: Request::Member(MemberRequest::CatchUp(_)), .. } => {
            let next = pages.fetch_add(1, Relaxed) + 1;
            let items = vec![junk.clone(); MAX_PAGE_ITEMS];
            let response = Response::CatchUp(Page { items, next, complete: false });
            Some(Command::Respond { ticket: *ticket, response })
        }
        _ => None,
    });
    let _voice = plot.puppet.connect_with(net, &[&net.members[BOB]], reflex)?;
    wait_for("Bob to ask for a page", || Ok((served.load(Relaxed) > 0).then_some(())))?;
    honest_payment(net)?;
    let level = net.members[BOB].peers()?.iter().filter(|peer| peer.caught_up).count();
    ensure!(level == 1, "Bob counts himself level with {level} members, not with Alice alone");
    is_unharmed(net)?;
    leaves_with(net, BOB, AMOUNT)
}

fn forged_storm(net: &mut Net) -> Result<()> {
    const SENT: usize = 8;
    let plot = Plot::new(net)?;
    let (net, bob, like) = (&*plot.net, &plot.net.members[BOB], plot.coin()?.vtxo);
    let (forge, carol) = (&plot.puppet.forge, &plot.puppet.key);
    let merge = |coins: &[Coin], outputs: &[_]| forge.pay(carol, &Vec::from_iter(coins), outputs);
    let root = || {
        let spec = VtxoSpec::fresh(like.spec.owner, like.spec.amount);
        let holder = Keypair::from_seckey_slice(&SECP, &spec.salt.0)?;
        anyhow::Ok(forge.path(&holder, made_up_outpoint(), Vtxo { spec, ..like })?)
    };
    let branch = || {
        let roots = (0..MAX_INPUTS).map(|_| root()).collect::<Result<Vec<_>>>()?;
        anyhow::Ok(merge(&roots, &[(like.spec.owner, BOARDED.to_sat())])?.remove(0))
    };
    let branches = (0..14).map(|_| branch()).collect::<Result<Vec<_>>>()?;
    let voice = plot.puppet.connect(net, &[bob])?;
    for coin in merge(&branches, &[(like.spec.owner, BOARDED.to_sat()); SENT])? {
        let to_bob = [(bob.status()?.key, 330); MAX_OUTPUTS];
        voice.announce([&merge(&[coin], &to_bob)?[0].history])?;
    }
    // This follows them on the same link.
    let real = plot.sign_to(plot.coin()?, BOB)?;
    voice.announce([&real.history])?;
    accepts(bob, &real)?;
    let kept = bob.activities(ActivityKind::Receive)?.len() - 1;
    ensure!((1..SENT).contains(&kept), "Bob has kept {kept} of {SENT} forged payments");
    holds(bob, BOARDED)?;
    claims_contract(net)
}

/// Bob gets what he claims, however full he is.
fn claims_contract(net: &Net) -> Result<()> {
    let (bob, secret) = (&net.members[BOB], [7; 32]);
    net.members[ALICE].order(&Order::Htlc(Htlc {
        to: bob.status()?.address.context("Bob has no address")?,
        amount_sat: AMOUNT,
        hash: sha256::Hash::hash(&secret).to_string(),
        timeout: net.chain.height()? + net.terms.timing.lifetime,
        label: None,
    }))?;
    let vtxo = wait_for("the contract", || Ok(bob.contracts()?.pop()))?.vtxo;
    let witness = vec![secret.to_lower_hex_string()];
    bob.order(&Order::Claim(Claim { vtxo, witness, path: None }))?;
    wait_for("the claimed VTXO", || Ok((bob.balance()?.pending_sat == AMOUNT).then_some(())))
}

fn outsiders(net: &mut Net) -> Result<()> {
    let plot = Plot::new(net)?;
    let (bob, [to_alice, to_bob]) = (plot.net.members[BOB].peer()?, plot.sign_twice()?);
    let outsider = Voice::stranger(plot.net)?;
    outsider.dial(vec![bob.clone()]);
    let catch_up = || [Request::Member(MemberRequest::CatchUp(0))];
    let answer = outsider.ask_all(bob.key, catch_up())?.remove(0);
    ensure!(answer == Err(RequestError::Unreachable), "Bob answers an outsider: {answer:?}");
    let answer = outsider.ask_all(plot.net.operator.peer()?.key, catch_up())?.remove(0)?;
    expect_refusal(&answer, RefusalKind::Forbidden, "only members")?;
    let spoken = outsider.announce([&to_alice.history]).err().and_then(|it| it.downcast().ok());
    ensure!(spoken == Some(PublishError::NoPeers), "an outsider's broadcast ends in {spoken:?}");

    // A member hands on outsiders' receipts, while the only honest source of one is frozen.
    plot.net.members[ALICE].pause(true)?;
    let voice = plot.puppet.connect(plot.net, &[&plot.net.members[BOB]])?;
    voice.announce([&to_bob.history])?;
    plot.net.members[BOB].held_back(id(&to_bob), "no_quorum")?;
    for name in ["one", "two", "three"] {
        let receipt = Signed::new(plot.net.terms.id(), &key(name), Receipt::of(&to_bob.history));
        voice.tell(bob.key, Request::Member(MemberRequest::Receipt(receipt)));
    }
    std::thread::sleep(Duration::from_millis(4 * u64::from(DELTA_MS)));
    plot.net.members[BOB].held_back(id(&to_bob), "no_quorum")?;
    plot.net.members[ALICE].pause(false)?;
    accepts(&plot.net.members[BOB], &to_bob)?;

    through(plot.net, outsider, |voice| _ = voice.race(vec![OperatorRequest::Terms; 200]))?;
    is_unharmed(plot.net)?;
    holds(&plot.net.members[BOB], BOARDED + AMOUNT)
}
