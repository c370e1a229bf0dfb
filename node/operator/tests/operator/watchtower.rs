use arktower_api::order::Payout;
use arktower_protocol::messages::RefusalKind::*;
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Address, Amount, Network};

use crate::ark::{Ark, DEPOSIT, refused, sat};
use crate::user::*;

/// Blocks for a sweep, for that to be deep, and for the connectors to follow.
const AFTERMATH: Blocks = Blocks::new(8);

fn heights(ark: &mut Ark, role: &str) -> Vec<Option<Height>> {
    ark.sent(role).iter().map(|tx| tx.height).collect()
}

fn after(height: Height, blocks: u32) -> Option<Height> {
    Some(height + Blocks::new(blocks))
}

#[test]
fn a_paid_vtxo_is_answered_with_its_reset_after_downtime_and_a_reorg() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    Payment::new(&[&coin], user()).make(&mut ark);
    ark.stop();
    let unrolled = ark.chain.mine_only(&coin.path()).unwrap();
    ark.chain.mine(Blocks::new(5)).unwrap();
    ark.start().unwrap();
    assert_eq!(ark.sent("reset")[0].deadline, after(unrolled, 23));
    ark.mine(1);
    assert_eq!(heights(&mut ark, "reset"), [after(unrolled, 6)]);
    ark.chain.reorg(Blocks::new(1), &[]).unwrap();
    ark.tick();
    ark.mine(1);
    assert_eq!(heights(&mut ark, "reset"), [after(unrolled, 8)]);
    // The recipient never comes, so the reset output is swept.
    ark.mine_until(coin.vtxo.expiry + AFTERMATH);
    ark.check_whole(FEE + sat(100_000));
}

#[test]
fn a_signed_payment_is_answered_only_once_it_is_complete() {
    let mut ark = Ark::new();
    let [coin, honest] = batch(&mut ark, [user(), user()]);
    let (transfer, _) = Payment::new(&[&coin], user()).sign(&mut ark);
    ark.confirm(&[coin.path(), honest.path()[1..].to_vec()].concat());
    ark.mine(2);
    assert_eq!(heights(&mut ark, "reset"), []);
    assert_eq!(ark.ask(&user(), OperatorRequest::Complete(transfer)), Response::Done);
    ark.tick();
    ark.mine(1);
    assert_eq!(heights(&mut ark, "reset"), [Some(ark.height())]);
    // An honest exit is never touched, and holds up nothing.
    ark.mine_until(coin.vtxo.expiry + AFTERMATH);
    ark.check_whole(FEE * 2 + sat(100_000));
    assert_eq!(
        ark.chain.balance(&[honest.path()[1].output[0].script_pubkey.clone()]).unwrap(),
        sat(100_000)
    );
}

#[test]
fn forfeited_vtxos_are_answered_through_their_connectors_once_the_commitment_is_deep() {
    let mut ark = Ark::new();
    let coins = batch(&mut ark, [(); 6].map(|()| user()));
    commit(&mut ark, &mut coins.each_ref().map(Swap::exit));
    let mut cheats = coins[0].path();
    cheats.extend(coins[5].path().into_iter().filter(|tx| !coins[0].path().contains(tx)));
    let unrolled = ark.confirm(&cheats);
    ark.mine(1);
    assert_eq!(heights(&mut ark, "forfeit"), []);
    for _ in 0..4 {
        ark.restart();
        ark.mine(1);
    }
    assert_eq!(heights(&mut ark, "forfeit"), [after(unrolled, 5); 2]);

    // A late cheat still finds its connector, which a sweep of the batch alone can free.
    let expiry = coins[0].vtxo.expiry;
    ark.mine_until(expiry - Blocks::new(1));
    let late: Vec<_> = coins[2].path().into_iter().filter(|tx| !cheats.contains(tx)).collect();
    ark.confirm(&late);
    ark.mine_until(expiry + AFTERMATH);
    assert!(ark.sent("forfeit").iter().map(|tx| tx.state.as_str()).eq(["confirmed"; 3]));
    ark.check_whole(FEE * 12);
}

#[test]
fn a_sweep_that_loses_to_an_unrolling_is_made_again() {
    let mut ark = Ark::new();
    let coins = batch(&mut ark, [user(), user()]);
    settle(&mut ark, coins.each_ref().map(Swap::exit).into());
    ark.mine_until(coins[0].vtxo.expiry);
    assert_eq!(ark.sent("sweep")[0].state, "in_mempool");
    ark.confirm(&coins[0].path());
    ark.mine(AFTERMATH.get());
    assert_eq!(ark.sent("sweep")[0].state, "conflicted");
    ark.check_whole(FEE * 4);
}

#[test]
fn the_hostage_attack_fails() {
    let (mut ark, mallory) = (Ark::new(), user());
    let [early] = batch(&mut ark, [mallory]);
    ark.mine(20);
    let [late] = batch(&mut ark, [mallory]);
    let merged = Payment::new(&[&early, &late], mallory).make(&mut ark);
    settle(&mut ark, vec![Swap::exit(&merged)]);
    // The earlier batch is swept on time, after which the Ark transaction can never confirm.
    ark.mine_until(early.vtxo.expiry + AFTERMATH);
    assert_eq!(heights(&mut ark, "sweep")[0], after(early.vtxo.expiry, 1));
    refused(Swap::exit(&merged).register(&mut ark), UnknownInput, "is unknown");
    let unrolled = ark.confirm(&late.path());
    ark.mine_until(late.vtxo.expiry + AFTERMATH);
    assert_eq!(heights(&mut ark, "reset"), [after(unrolled, 1)]);
    ark.check_whole(FEE * 3);
}

#[test]
fn the_spam_attack_fails() {
    let (mut ark, mallory) = (Ark::new(), user());
    let mut chain = batch(&mut ark, [mallory]).to_vec();
    for depth in 0..4 {
        chain.push(Payment::new(&[&chain[depth]], mallory).make(&mut ark));
    }
    refused(Payment::new(&[&chain[4]], mallory).ask(&mut ark), Invalid, "over the limit of 4");
    settle(&mut ark, vec![Swap::exit(&chain[4])]);
    // Each step that Mallory pays for costs the operator one answer.
    for (step, coin) in chain.iter().enumerate() {
        ark.confirm(&[coin.path().pop().unwrap()]);
        ark.mine(1);
        assert_eq!(ark.sent("reset").len() + ark.sent("forfeit").len(), step + 1);
    }
    assert_eq!(heights(&mut ark, "ark"), []);
    ark.mine(AFTERMATH.get());
    ark.check_whole(FEE * 2);
}

#[test]
fn after_a_wind_down_the_operator_has_its_deposit_and_its_fees_less_mining_fees() {
    let mut ark = Ark::new();
    let [first, second, third] = batch(&mut ark, [user(), user(), user()]);
    let paid = Payment::new(&[&first], user()).make(&mut ark);
    let fresh = settle(&mut ark, vec![Swap::refresh(&second)]).remove(0);
    ark.operator().wind_down(true).unwrap();
    ark.restart();
    refused(Swap::refresh(&paid).register(&mut ark), Forbidden, "winding down");
    refused(Payment::new(&[&paid], user()).ask(&mut ark), Forbidden, "winding down");
    settle(&mut ark, vec![Swap::exit(&paid), Swap::exit(&fresh)]);
    ark.confirm(&third.path());
    ark.mine_until(fresh.vtxo.expiry + AFTERMATH);
    assert_eq!(ark.operator().liquidity().unwrap().earned_sat, FEE * 6);
    ark.check_whole(FEE * 6);

    // The chain agrees, and no reserve stays behind.
    let home = address(&user());
    let address = Address::from_script(&home, Network::Regtest).unwrap().to_string();
    ark.operator().withdraw(&Payout { address, amount_sat: None }, None).unwrap();
    ark.tick();
    ark.mine(1);
    let mining_fees = ark.operator().liquidity().unwrap().mining_fees_sat;
    assert!(mining_fees > Amount::ZERO && mining_fees < sat(10_000), "{mining_fees}");
    assert_eq!(ark.chain.balance(&[home]).unwrap(), DEPOSIT + FEE * 6 - mining_fees);
}
