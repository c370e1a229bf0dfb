//! Handovers, and an abort or a lie by each of the three sides at each step.

use arktower_protocol::address::ArkPrefix;
use arktower_protocol::messages::RefusalKind::*;
use arktower_protocol::messages::Response;
use arktower_protocol::messages::handover::{GuestReply, HostStep};
use arktower_protocol::messages::operator::{RoundReply, RoundStep};
use arktower_protocol::round::handover::{Departure, Landing};
use arktower_protocol::units::Blocks;
use arktower_protocol::wire::Signed;
use bitcoin::Amount;

use crate::Lie;
use crate::ark::{Ark, refused, sat};
use crate::movers::{ANSWERS, Mover, Pair};
use crate::user::*;

/// The successor's fee for one user, which is rounded up to an output that is relayed.
const ONE_FEE: Amount = Amount::from_sat(330);

/// Users with 100,000 sat each in the old Ark.
fn boarded<const N: usize>() -> (Pair, [Coin; N]) {
    let mut pair = Pair::new();
    let coins = batch(&mut pair.old, [(); N].map(|()| user()));
    pair.tick();
    (pair, coins)
}

fn asking<const N: usize>(pair: &mut Pair, coins: [&Coin; N]) -> [Mover; N] {
    let movers = coins.map(|coin| Mover::new(pair, coin));
    for mover in &movers {
        assert_eq!(mover.request.register(&mut pair.old), Response::Round(RoundStep::Wait));
    }
    movers
}

#[track_caller]
fn dropped(step: &RoundStep, reason: &str) {
    assert!(matches!(step, RoundStep::Dropped(it) if it.reason.contains(reason)), "{step:?}");
}

/// Has each user offboard from the Ark that owes it, and lets every batch expire.
fn wind_up(pair: &mut Pair, stayed: &[Coin], moved: &[Coin]) {
    for (coins, is_old) in [(stayed, true), (moved, false)] {
        let ark = if is_old { &mut pair.old } else { &mut pair.new };
        if !coins.is_empty() {
            commit(ark, &mut Vec::from_iter(coins.iter().map(Swap::exit)));
        }
        pair.mine(2);
    }
    for coin in stayed.iter().chain(moved) {
        let held = pair.old.chain.balance(&[address(&coin.key)]).unwrap();
        assert_eq!(held, coin.vtxo.spec.amount - FEE);
    }
    let batches = pair.old.operator().liquidity().unwrap().batches;
    let expiries = batches.iter().map(|it| it.expiry).chain(moved.iter().map(|it| it.vtxo.expiry));
    pair.mine_until(expiries.max().unwrap() + Blocks::new(8));
}

#[test]
fn many_users_move_in_one_commitment_and_one_who_then_exits_too_is_answered() {
    let (mut pair, coins) = boarded::<6>();
    pair.old.operator().wind_down(true).unwrap();
    let mut movers = asking(&mut pair, coins.each_ref());
    let ends = pair.play(&mut movers);
    let [sent] = &pair.old.sent("commitment")[1..] else { panic!("one commitment") };
    assert_eq!(ends, vec![RoundStep::Committed(sent.txid); 6]);
    let moved = movers.map(|mover| mover.new.unwrap());
    refused(Swap::exit(&moved[0]).register(&mut pair.new), UnknownInput, "is unknown");
    pair.new.restart();
    pair.mine(1);
    refused(Swap::exit(&moved[0]).register(&mut pair.new), NotNow, "more confirmations");
    pair.mine(1);
    refused(Swap::exit(&coins[0]).register(&mut pair.old), Spent, "is spent");
    assert_eq!(pair.new.operator().liquidity().unwrap().owed_sat, sat(6 * 99_000));
    assert_eq!(pair.new.sent("commitment"), []);

    pair.old.confirm(&coins[5].path());
    wind_up(&mut pair, &[], &moved);
    assert!(pair.old.sent("forfeit")[0].height.is_some());
    let passed_on = sat(6 * 200);
    for (ark, gain) in [(&mut pair.old, FEE * 12 - passed_on), (&mut pair.new, FEE * 6 + passed_on)]
    {
        assert_eq!(ark.operator().liquidity().unwrap().earned_sat, gain);
        ark.check_whole(gain);
    }
}

#[test]
fn a_user_who_stops_or_lies_at_any_step_is_left_out_and_costs_the_others_nothing() {
    let spoilers: [Lie<Mover>; 7] = [
        ("new Ark did not answer", |it| it.answers = 0),
        ("new Ark did not answer", |it| it.answers = 1),
        ("new Ark did not answer", |it| it.answers = 2),
        ("did not answer in time in a handover", |it| it.answers = 3),
        ("partial signature is invalid", |it| {
            it.tamper = |reply| {
                if let GuestReply::Partials(_, partials) = reply {
                    partials.clear();
                }
            }
        }),
        ("sender's signature is invalid", |it| {
            it.tamper = |reply| {
                if let GuestReply::Arrived(_, arrival) = reply {
                    let elsewhere = arktower_protocol::terms::ArkId([0; 32]);
                    **arrival = Signed::new(elsewhere, &user(), *arrival.unverified());
                }
            }
        }),
        ("forfeit signature is invalid", |it| {
            it.request.tamper = |reply| {
                if let RoundReply::Authorise(_, signed) = reply {
                    signed.forfeits[0] = arktower_protocol::crypto::sign(&user(), [1; 32]);
                }
            }
        }),
    ];
    let (mut pair, coins) = boarded::<14>();
    let (stayed, honest) = coins.split_at(7);
    let mut moved = Vec::new();
    for ((reason, spoil), (spoiler, honest)) in spoilers.into_iter().zip(stayed.iter().zip(honest))
    {
        let mut movers = asking(&mut pair, [spoiler, honest]);
        spoil(&mut movers[0]);
        let ends = pair.play(&mut movers);
        dropped(&ends[0], reason);
        assert!(matches!(ends[1], RoundStep::Committed(_)), "{ends:?}");
        pair.mine(2);
        // The path that it may hold leads from a commitment that can no longer confirm.
        if let Some(worthless) = &movers[0].new {
            refused(Swap::exit(worthless).register(&mut pair.new), UnknownInput, "is unknown");
        }
        moved.extend(movers[1].new.clone());
    }
    wind_up(&mut pair, stayed, &moved);
    pair.old.check_whole(FEE * 28 - ONE_FEE * 7);
    pair.new.check_whole((FEE + ONE_FEE) * 7);
}

#[test]
fn a_successor_that_stops_or_lies_at_any_step_costs_the_others_nothing() {
    let (mut pair, [coin]) = boarded();
    // After the user's arrival, nothing more is needed of the successor but to pass that on.
    for answers in 0..ANSWERS {
        let mut movers = asking(&mut pair, [&coin]);
        pair.play_until(&mut movers, |movers, _| usize::MAX - movers[0].answers == answers);
        pair.new.stop();
        dropped(&pair.play(&mut movers)[0], "it has not answered in time");
        pair.new.start().unwrap();
    }
    fn landing(response: &mut Response, lie: fn(&mut Landing)) {
        if let Response::Host(HostStep::Landed(landing)) = response {
            lie(landing);
        }
    }
    let lies: [Lie<Response>; 4] = [
        ("it asks 1001 sat", |it| landing(it, |it| it.fee.as_mut().unwrap().value = sat(1_001))),
        ("does not hold what is handed over", |it| landing(it, |it| it.batch.value += sat(1))),
        ("another commitment", |it| landing(it, |it| it.batch.script_pubkey = address(&user()))),
        ("arrivals: found 0", |it| landing(it, |it| it.arrivals.clear())),
    ];
    for (reason, lie) in lies {
        pair.tamper = lie;
        let mut movers = asking(&mut pair, [&coin]);
        dropped(&pair.play(&mut movers)[0], reason);
        assert!(pair.old.status().round_problem.unwrap().contains(reason));
    }
    wind_up(&mut pair, &[coin], &[]);
    pair.old.check_whole(FEE * 2);
    pair.new.check_whole(Amount::ZERO);
}

#[test]
fn an_old_operator_that_stops_at_any_step_costs_the_others_nothing() {
    for answers in 0..=ANSWERS {
        let (mut pair, [coin]) = boarded();
        let mut movers = asking(&mut pair, [&coin]);
        pair.play_until(&mut movers, |movers, _| usize::MAX - movers[0].answers == answers);
        pair.old.stop();
        (0..50).for_each(|_| pair.tick());
        // Nothing has spent the batch, and no connector exists, so no forfeit can take the VTXO.
        pair.old.chain.mine_only(&coin.path()).unwrap();
        pair.mine(pair.old.terms.timing.exit_delay.get());
        let script = coin.vtxo.spec.output(&pair.old.terms).unwrap().script_pubkey;
        assert_eq!(pair.old.chain.balance(&[script]).unwrap(), sat(100_000));
        assert_eq!(pair.new.operator().liquidity().unwrap().owed_sat, Amount::ZERO);
        pair.new.check_whole(Amount::ZERO);
    }
}

#[test]
fn an_old_operator_that_spends_its_coins_otherwise_leaves_the_successor_owing_nothing() {
    let (mut pair, [coin]) = boarded();
    let mut movers = asking(&mut pair, [&coin]);
    let first = pair.play(&mut movers);
    let worthless = movers[0].new.clone().unwrap();
    for _ in 0..pair.old.terms.timing.commit_delay.get() {
        pair.old.chain.mine_only(&[]).unwrap();
        pair.tick();
    }
    pair.mine(4);
    assert!(pair.old.sent("reclaim")[0].height.is_some());
    refused(Swap::exit(&worthless).register(&mut pair.new), UnknownInput, "is unknown");
    assert_ne!(pair.play(&mut movers), first);
    pair.mine(2);
    wind_up(&mut pair, &[], &[movers[0].new.clone().unwrap()]);
    pair.old.check_whole(FEE * 2 - ONE_FEE);
    pair.new.check_whole(FEE + ONE_FEE);
}

#[test]
fn a_restart_of_either_operator_at_any_step_only_delays_the_handover() {
    let (mut pair, coins) = boarded::<10>();
    let mut moved = Vec::new();
    for (index, coin) in coins.iter().enumerate() {
        let mut movers = asking(&mut pair, [coin]);
        pair.play_until(&mut movers, |movers, _| usize::MAX - movers[0].answers == index / 2);
        [&mut pair.old, &mut pair.new][index % 2].restart();
        assert!(matches!(pair.play(&mut movers)[0], RoundStep::Committed(_)));
        pair.mine(2);
        moved.extend(movers[0].new.clone());
    }
    wind_up(&mut pair, &[], &moved);
    pair.old.check_whole(FEE * 20 - ONE_FEE * 10);
    pair.new.check_whole((FEE + ONE_FEE) * 10);
}

#[test]
fn a_user_signs_no_forfeit_without_its_own_word_from_the_new_ark() {
    let (mut pair, [coin, other]) = boarded();
    let mut movers = asking(&mut pair, [&coin, &other]);
    pair.play(&mut movers);
    let [honest, others] = movers.each_ref().map(|mover| mover.departure.clone().unwrap());
    let forged = Signed::new(pair.old.terms.id(), &user(), *honest.arrival.unverified());
    type Change<'a> = &'a dyn Fn(&mut Departure);
    let lies: [(&str, Change); 5] = [
        ("not signed by the new owner", &|it| it.arrival = forged.clone()),
        ("not signed by the new owner", &|it| it.arrival = others.arrival.clone()),
        ("does not descend", &|it| it.connectors[0].root = coin.vtxo.outpoint),
        ("connectors: found 0", &|it| it.connectors.clear()),
        ("another commitment", &|it| {
            it.commitment.output[0].script_pubkey = address(&user());
            it.connectors[0].root.txid = it.commitment.compute_txid();
        }),
    ];
    for (reason, lie) in lies {
        let mut departure = honest.clone();
        lie(&mut departure);
        let error = departure.authorise(&pair.old.terms, &coin.key, &movers[0].participant());
        assert!(error.as_ref().unwrap_err().to_string().contains(reason), "{error:?}");
    }
    movers[0].request.request.handover.as_mut().unwrap().amount += sat(1);
    let error = honest.verify(&pair.old.terms, &movers[0].participant()).unwrap_err();
    assert!(error.to_string().contains("another VTXO"), "{error}");
}

#[test]
fn a_handover_needs_both_operators_consent_the_right_ark_and_its_fee() {
    let (mut pair, [coin]) = boarded();
    let mut stray = [Mover::new(&pair, &coin)];
    stray[0].request.request.handover.as_mut().unwrap().ark = ArkPrefix::of(&Ark::new().terms);
    stray[0].request.register(&mut pair.old);
    dropped(&pair.play(&mut stray)[0], "not of the successor's Ark");

    let mut thrifty = Mover::new(&pair, &coin);
    thrifty.request.request.handover.as_mut().unwrap().amount = sat(99_501);
    refused(thrifty.request.register(&mut pair.old), FeeTooLow, "the fee is 500 sat");

    pair.new.policy.predecessor = None;
    pair.new.restart();
    let mut movers = asking(&mut pair, [&coin]);
    dropped(&pair.play(&mut movers)[0], "it must set operator.predecessor");
    pair.old.policy.successor = None;
    pair.old.restart();
    refused(Mover::new(&pair, &coin).request.register(&mut pair.old), Forbidden, "no successor");
}
