//! Addresses, and what a mistake in one is called.

use arktower_protocol::address::{Address, AddressError};
use arktower_protocol::terms::Terms;
use bitcoin::Network;
use bitcoin::bech32::{self, Bech32, Bech32m, Hrp};

use crate::*;

fn terms(network: Network) -> Terms {
    Terms { network, ..*Forge::default().terms() }
}

fn owner(text: &str, terms: &Terms) -> Result<XOnlyPublicKey, AddressError> {
    text.parse::<Address>()?.owner(terms)
}

#[test]
fn an_address_survives_being_written_down() {
    for (network, prefix) in
        [(Network::Bitcoin, "atw1"), (Network::Signet, "tatw1"), (Network::Regtest, "ratw1")]
    {
        let text = Address::new(&terms(network), named("alice")).to_string();
        assert!(text.starts_with(prefix), "{text}");
        for written in [text.clone(), text.to_uppercase(), format!(" {text}\r\n")] {
            assert_eq!(owner(&written, &terms(network)), Ok(named("alice")));
        }
    }
}

#[test]
fn an_address_of_another_chain_or_operator_is_refused() {
    let signet = terms(Network::Signet);
    let text = Address::new(&signet, named("alice")).to_string();
    let other_chain = AddressError::Network { found: "a test network", expected: "mainnet" };
    assert_eq!(owner(&text, &terms(Network::Bitcoin)), Err(other_chain));
    assert_eq!(owner(&text, &terms(Network::Testnet4)), Err(AddressError::Operator));
    let mut other = signet;
    other.keys.sweep = named("another operator");
    assert_eq!(owner(&text, &other), Err(AddressError::Operator));
}

#[test]
fn every_slip_of_one_character_is_caught() {
    let text = Address::new(&terms(Network::Regtest), named("alice")).to_string();
    for position in "ratw1".len()..text.len() {
        let (before, after) = (&text[..position], &text[position + 1..]);
        let other = if text[position..].starts_with('q') { 'p' } else { 'q' };
        for slip in [format!("{before}{other}{after}"), format!("{before}{after}")] {
            assert_eq!(slip.parse::<Address>(), Err(AddressError::Malformed), "{slip}");
        }
    }
}

#[test]
fn other_text_gets_its_reason() {
    let prefix = Hrp::parse("ratw").unwrap();
    let data = |version: u8, key: &[u8]| [&[version][..], &[0; 8], key].concat();
    let encode = |data: Vec<u8>| bech32::encode::<Bech32m>(prefix, &data).unwrap();
    let alice = named("alice").serialize();
    let on_chain = bitcoin::Address::p2tr(&SECP, named("alice"), None, Network::Regtest);
    encode(data(0, &alice)).parse::<Address>().unwrap();
    for (text, reason) in [
        (String::new(), AddressError::Prefix),
        ("£1é".to_owned(), AddressError::Prefix),
        (on_chain.to_string(), AddressError::Prefix),
        (encode(data(1, &alice)), AddressError::Version(1)),
        (encode(vec![]), AddressError::Malformed),
        (encode(data(0, &alice[1..])), AddressError::Malformed),
        (encode(data(0, &[0xff; 32])), AddressError::Malformed),
        (bech32::encode::<Bech32>(prefix, &data(0, &alice)).unwrap(), AddressError::Malformed),
        (format!("ratw1{}", "q".repeat(10_000)), AddressError::Malformed),
    ] {
        assert_eq!(text.parse::<Address>(), Err(reason), "{text}");
    }
}
