//! The protocol against Bitcoin Core's interpreter, and against parties that lie.

// Helpers outside `#[test]` functions fail by panicking too.
#![allow(clippy::unwrap_used)]

mod addresses;
mod bip341;
mod contracts;
mod histories;
mod locate;
mod lying_operator;
mod lying_user;
mod spending;
mod wire;

use arktower_forge::{Coin, Forge, key};
use arktower_protocol::Invalid;
use arktower_protocol::crypto::{SECP, Salt, public};
use arktower_protocol::round::{Participant, RoundRequest};
use bitcoin::key::Keypair;
use bitcoin::{Amount, ScriptBuf, TxOut, XOnlyPublicKey};

fn sat(amount: u64) -> Amount {
    Amount::from_sat(amount)
}

fn named(name: &str) -> XOnlyPublicKey {
    public(&key(name))
}

/// An ordinary on-chain output for `name`.
fn output_to(name: &str, amount: u64) -> TxOut {
    TxOut { value: sat(amount), script_pubkey: ScriptBuf::new_p2tr(&SECP, named(name), None) }
}

/// A batch with a VTXO of 10,000 sat for each name.
fn batch<const N: usize>(forge: &Forge, names: [&str; N]) -> [Coin; N] {
    forge.batch(&names.map(|name| (key(name), 10_000))).unwrap().try_into().unwrap()
}

fn pay<const N: usize>(
    forge: &Forge,
    sender: &str,
    inputs: &[&Coin],
    outputs: [(&str, u64); N],
) -> [Coin; N] {
    let outputs = outputs.map(|(name, amount)| (named(name), amount));
    forge.pay(&key(sender), inputs, &outputs).unwrap().try_into().unwrap()
}

/// A request to swap `coins` for VTXOs of these amounts.
fn swap_request(coins: &[&Coin], vtxos: &[u64]) -> RoundRequest {
    RoundRequest {
        salt: Salt::random(),
        boardings: vec![],
        forfeits: coins.iter().map(|coin| coin.vtxo.outpoint).collect(),
        vtxos: vtxos.iter().copied().map(sat).collect(),
        exits: vec![],
        handover: None,
    }
}

fn swapper(name: &str, coins: &[&Coin], vtxos: &[u64]) -> (Keypair, Participant) {
    let forfeits = coins.iter().map(|coin| coin.vtxo).collect();
    (key(name), Participant::new(named(name), swap_request(coins, vtxos), forfeits).unwrap())
}

/// Alice's request with a bit of everything: a boarding output, a forfeit, two VTXOs and an exit.
fn mixed_request(coin: &Coin) -> RoundRequest {
    RoundRequest {
        boardings: Forge::boarder(&key("alice"), sat(5_000)).unwrap().request().boardings.clone(),
        exits: vec![output_to("shop", 3_000)],
        ..swap_request(&[coin], &[7_000, 5_000])
    }
}

/// Alice with [`mixed_request`], and Bob, who boards.
fn two_users(forge: &Forge) -> [(Keypair, Participant); 2] {
    let [coin] = batch(forge, ["alice"]);
    let alice = Participant::new(named("alice"), mixed_request(&coin), vec![coin.vtxo]).unwrap();
    [(key("alice"), alice), (key("bob"), Forge::boarder(&key("bob"), sat(9_000)).unwrap())]
}

/// Asserts that `result` is an error whose message holds `reason`.
#[track_caller]
fn refused<T>(result: Result<T, Invalid>, reason: &str) {
    let Err(error) = result else { panic!("accepted, though {reason:?} was expected") };
    assert!(error.to_string().contains(reason), "expected {reason:?}, got: {error}");
}
