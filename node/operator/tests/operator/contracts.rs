//! Contracts and payment fees, as the operator sees them.

use arktower_protocol::contract::{Claim, Contract, Preimage, Scripted};
use arktower_protocol::crypto::public;
use arktower_protocol::messages::RefusalKind::*;
use arktower_protocol::units::Blocks;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::key::Keypair;

use crate::ark::{Ark, refused, sat};
use crate::user::*;

const SECRET: Preimage = [7; 32];

fn htlc(ark: &Ark, payer: &Coin, payee: &Keypair) -> (Contract, Payment) {
    let (hash, timeout) =
        (sha256::Hash::hash(&SECRET).to_byte_array(), ark.height() + Blocks::new(5));
    let contract = Contract::htlc(&ark.terms, public(&payer.key), public(payee), hash, timeout);
    let mut payment = Payment::new(&[payer], *payee);
    payment.request.outputs[0] = contract.spec(&ark.terms, payer.vtxo.spec.amount).unwrap();
    payment.request.scripted = Some(Box::new(Scripted::Funds(contract.clone())));
    (contract, payment)
}

fn claim(
    contract: &Contract,
    coin: &Coin,
    (key, path, preimages): (Keypair, u8, &[Preimage]),
) -> Payment {
    let mut payment = Payment::new(&[&Coin { key, ..coin.clone() }], key);
    let claim = Claim { contract: contract.clone(), path, preimages: preimages.to_vec() };
    payment.request.scripted = Some(Box::new(Scripted::Claims(claim)));
    payment
}

#[test]
fn the_operator_refuses_unsafe_and_hidden_leaves_and_the_vtxo_stays_spendable() {
    let mut ark = Ark::new();
    let [coin] = batch(&mut ark, [user()]);
    let lies: [crate::Lie<Contract>; 4] = [
        ("OP_SUCCESS", |it| it.paths[2].condition = vec![0x50].into()),
        ("unknown version", |it| it.paths[0].leaf_version = 0xc2),
        ("OP_CODESEPARATOR", |it| it.paths[1].condition = vec![0xab].into()),
        ("not the contract that is shown", |it| it.paths.swap(0, 1)),
    ];
    for (reason, lie) in lies {
        let (mut contract, mut payment) = htlc(&ark, &coin, &user());
        lie(&mut contract);
        payment.request.scripted = Some(Box::new(Scripted::Funds(contract)));
        refused(payment.ask(&mut ark), Invalid, reason);
        payment.request.scripted = None;
        refused(payment.ask(&mut ark), Invalid, "paths are not shown");
    }
    Payment::new(&[&coin], user()).make(&mut ark);
}

#[test]
fn a_contract_is_signed_away_once_and_its_loser_is_answered_on_chain() {
    let (mut ark, bob) = (Ark::new(), user());
    let [coin] = batch(&mut ark, [user()]);
    let (contract, funding) = htlc(&ark, &coin, &bob);
    let held = funding.make(&mut ark);
    let refund = claim(&contract, &held, (coin.key, 1, &[]));
    refused(refund.ask(&mut ark), NotNow, "opens at height");
    refused(claim(&contract, &held, (bob, 0, &[[8; 32]])).ask(&mut ark), Invalid, "preimage");
    refused(Swap::refresh(&held).register(&mut ark), Invalid, "another owner");

    let claimed = claim(&contract, &held, (bob, 0, &[SECRET])).make(&mut ark);
    ark.restart();
    ark.mine(5);
    refused(refund.ask(&mut ark), Spent, "is spent");
    settle(&mut ark, vec![Swap::exit(&claimed)]);

    ark.confirm(&held.path());
    ark.mine(1);
    let [reset] = &ark.sent("reset")[..] else { panic!("one reset") };
    assert!(reset.height.is_some() && reset.hex.contains(&"07".repeat(32)));
    ark.mine_until(coin.vtxo.expiry + Blocks::new(8));
    ark.check_whole(FEE * 2);
}

#[test]
fn a_payment_pays_the_published_fee_and_the_operator_ends_with_it() {
    let mut ark =
        Ark::with(|policy| (policy.payment_fee_sat, policy.payment_fee_ppm) = (sat(5), 1_000));
    let [coin] = batch(&mut ark, [user()]);
    let mut payment = Payment::new(&[&coin], user());
    payment.request.outputs[0].amount = sat(99_896);
    refused(payment.ask(&mut ark), FeeTooLow, "offers 104 sat, but the fee is 105 sat");
    refused(Payment::new(&[&coin], coin.key).ask(&mut ark), FeeTooLow, "offers 0 sat");
    payment.request.outputs[0].amount = sat(99_895);
    let paid = payment.make(&mut ark);
    settle(&mut ark, vec![Swap::exit(&paid)]);
    ark.mine_until(coin.vtxo.expiry + Blocks::new(8));
    assert_eq!(ark.operator().liquidity().unwrap().earned_sat, FEE * 2 + sat(105));
    ark.check_whole(FEE * 2 + sat(105));
}
