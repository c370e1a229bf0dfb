//! What people paste, type or mail.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use anyhow::Result;
use arktower_daemon::parse_amount;
use arktower_dispute::evidence::Evidence;
use arktower_forge::key;
use arktower_gossip::{Peer, peer_key, peer_name};
use arktower_protocol::address::Address;
use arktower_protocol::crypto::public;
use arktower_protocol::invoice::Invoice;
use bitcoin::Amount;
use bitcoin::bech32::{self, Bech32m, Hrp};

use crate::samples::FORGE;

fn bytes(texts: &[&str]) -> Result<Vec<Vec<u8>>> {
    Ok(texts.iter().map(|text| text.as_bytes().to_vec()).collect())
}

/// What is read must be written so that it reads the same again.
fn parse<T: FromStr + Display + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let read: T = str::from_utf8(bytes).ok()?.parse().ok()?;
    assert_eq!(read.to_string().parse().ok().as_ref(), Some(&read));
    Some(read)
}

fn own_address() -> Address {
    Address::new(FORGE.terms(), public(&key("alice")))
}

/// No mutation keeps a checksum, so the bytes are also tried as the data under a good one.
pub(crate) fn address(input: &[u8]) -> bool {
    let wrapped =
        bech32::encode::<Bech32m>(Hrp::parse_unchecked("ratw"), input).unwrap_or_default();
    if let Some(address) = parse::<Address>(wrapped.as_bytes()) {
        assert_eq!(address.to_string(), wrapped);
        _ = address.owner(FORGE.terms());
        return true;
    }
    parse::<Address>(input).is_some()
}

pub(crate) fn addresses() -> Result<Vec<Vec<u8>>> {
    let text = own_address().to_string();
    let mut seeds = bytes(&[&text, &format!(" {}\n", text.to_uppercase())])?;
    seeds.push(bech32::decode(&text)?.1);
    Ok(seeds)
}

pub(crate) fn invoice(input: &[u8]) -> bool {
    let Some(invoice) = str::from_utf8(input).ok().and_then(|it| it.parse::<Invoice>().ok()) else {
        return false;
    };
    // Escaping can triple a label's length, past the limit.
    let written = invoice.to_string();
    assert!(written.len() > 4_096 || written.parse() == Ok(invoice), "{written}");
    true
}

pub(crate) fn invoices() -> Result<Vec<Vec<u8>>> {
    let address = own_address();
    let full = Invoice {
        address,
        amount: Some(Amount::from_sat(21_000)),
        label: Some("Café & tea".into()),
        reference: Some([7; 16]),
        expires_at: Some(1_800_000_000),
    };
    let mixed = format!("BITCOIN:bcrt1q?lightning=x&RATW={address}&amount=1.5&message=a%20b");
    bytes(&[&full.to_string(), &mixed, &address.to_string()])
}

/// An amount that is read is the one that its digits say, worked out without any parser of money.
pub(crate) fn amount(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let Ok(amount) = parse_amount(text) else { return false };
    let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
    let digits = |part: &str| Vec::from_iter(part.chars().filter_map(|it| it.to_digit(10)));
    let mut decimals = digits(decimals);
    let places = if text.to_lowercase().contains("btc") { 8 } else { 0 };
    assert!(decimals.iter().skip(places).all(|digit| *digit == 0), "{text:?} is rounded");
    decimals.resize(places, 0);
    let all = digits(whole).into_iter().chain(decimals);
    assert_eq!(all.fold(0, |sum, digit| 10 * sum + u64::from(digit)), amount.to_sat(), "{text:?}");
    assert!(amount <= Amount::MAX_MONEY);
    true
}

pub(crate) fn amounts() -> Result<Vec<Vec<u8>>> {
    bytes(&["21000", "21_000 sat", "0.00021 BTC", "21000000btc", ".5 btc", " 1 Satoshi "])
}

pub(crate) fn peer(input: &[u8]) -> bool {
    parse::<Peer>(input).is_some()
}

pub(crate) fn peers() -> Result<Vec<Vec<u8>>> {
    let name = peer_name(peer_key(&[7; 32]));
    let hosts = ["/ip4/192.0.2.1/tcp/9000", "/ip6/::1/tcp/1", "/dns/ark.example/tcp/2", ""];
    Ok(hosts.map(|host| format!("{host}/p2p/{name}").into_bytes()).into())
}

pub(crate) fn evidence(input: &[u8]) -> bool {
    let Ok(evidence) = Evidence::parse(input) else { return false };
    assert_eq!(Evidence::parse(evidence.to_json().as_bytes()).as_ref(), Ok(&evidence));
    if evidence.verdict().is_ok() {
        assert_ne!(evidence.spends[0], evidence.spends[1]);
    }
    true
}

pub(crate) fn evidence_files() -> Result<Vec<Vec<u8>>> {
    let plain = include_str!("../../fixtures/evidence/guilty-plain.json");
    let annex = include_str!("../../fixtures/evidence/guilty-annex.json");
    let mut seeds =
        bytes(&[plain, annex, include_str!("../../fixtures/evidence/innocent-sweep.json")])?;
    seeds.push(
        "\u{feff}".encode_utf16().chain(plain.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
    );
    Ok(seeds)
}
