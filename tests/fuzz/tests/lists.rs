//! A list whose items take far more memory than bytes stops decoding at its limit.

#![allow(clippy::unwrap_used)]

use arktower_protocol::crypto::Salt;
use arktower_protocol::history::{History, Step};
use arktower_protocol::limits::*;
use arktower_protocol::manifest::MAX_ADDRESSES;
use arktower_protocol::messages::handover::HostStep;
use arktower_protocol::messages::member::MemberRequest;
use arktower_protocol::messages::{Page, Refusal, RefusalKind, Response};
use arktower_protocol::round::RoundRequest;
use arktower_protocol::transfer::Transfer;
use arktower_protocol::wire::{self, WireError};
use bitcoin::{OutPoint, TxOut};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[track_caller]
fn stops_at<T: Serialize + DeserializeOwned>(limit: usize, message: impl Fn(usize) -> T) {
    let read = |count| wire::decode::<T>(&wire::encode(&message(count)), usize::MAX).err();
    assert_eq!([read(limit), read(limit + 1)], [None, Some(WireError::Malformed)]);
}

#[test]
fn each_list_stops_at_its_limit() {
    let step = Step::Transfer(Transfer { inputs: vec![], outputs: vec![], scripted: None });
    stops_at(MAX_HISTORY_TXS, |count| History(vec![step.clone(); count]));
    let page = |count| Page { items: vec![History(vec![]); count], next: 0, complete: true };
    stops_at(MAX_PAGE_ITEMS, page);
    let vtxos = |count| vec![(OutPoint::null(), History(vec![])); count];
    stops_at(MAX_PAGE_ITEMS, |count| Response::Holdings { vtxos: vtxos(count), next: None });
    stops_at(MAX_ADDRESSES, |count| MemberRequest::Addresses(vec![String::new(); count]));
    let empty = RoundRequest::empty(Salt([0; 32]));
    stops_at(MAX_OUTPUTS, |count| RoundRequest {
        exits: vec![TxOut::NULL; count],
        ..empty.clone()
    });
    let refusal = Refusal::new(RefusalKind::Invalid, "");
    stops_at(MAX_MOVES, |count| HostStep::LeftOut(vec![(0, refusal.clone()); count]));
}

#[test]
fn only_the_start_of_a_long_refusal_is_shown() {
    let refusal = Refusal::new(RefusalKind::NotNow, "é".repeat(MAX_MESSAGE_BYTES));
    assert_eq!(refusal.to_string(), "é".repeat(MAX_REASON_CHARS));
}
