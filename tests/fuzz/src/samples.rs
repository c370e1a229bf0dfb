//! Valid messages, for a fuzzer to start from.

use std::sync::LazyLock;

use anyhow::{Context, Result};
use arktower_dispute::{Blueprint, Plan};
use arktower_forge::{Forge, TIP, key};
use arktower_protocol::boarding::Boarding;
use arktower_protocol::contract::{Clause, Contract, Scripted};
use arktower_protocol::crypto::{SECP, Salt, public};
use arktower_protocol::history::{History, Step};
use arktower_protocol::manifest::{self, Manifest, Member, PeerKey};
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Receipt, Settled};
use arktower_protocol::messages::operator::{InboxQuery, OperatorRequest, RoundStep};
use arktower_protocol::messages::setup::{Draft, SetupReply, SetupStep};
use arktower_protocol::messages::{Page, Refusal, RefusalKind, Request, Response};
use arktower_protocol::round::{Participant, RoundRequest};
use arktower_protocol::transfer::PaymentRequest;
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use arktower_protocol::wire::{self, Signed, Statement};
use bitcoin::hashes::Hash;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, TxOut, Txid};

pub(crate) static FORGE: LazyLock<Forge> = LazyLock::new(Forge::default);

const VALUE: Amount = Amount::from_sat(100_000);

fn outpoint(tag: u8) -> OutPoint {
    OutPoint::new(Txid::from_byte_array([tag; 32]), 0)
}

/// What any outpoint is taken to be: a VTXO of Alice's.
pub(crate) fn vtxo(outpoint: OutPoint) -> Vtxo {
    let (owner, salt) = (public(&key("alice")), Salt(outpoint.txid.to_byte_array()));
    let spec = VtxoSpec { owner, salt, amount: VALUE };
    Vtxo { outpoint, spec, expiry: TIP + Blocks::new(400), depth: 0, foreign: false }
}

/// Alice's request to a round, with each kind of input and output.
pub(crate) fn participant() -> Result<Participant> {
    let owner = public(&key("alice"));
    let request = RoundRequest {
        boardings: vec![Boarding { outpoint: outpoint(1), salt: Salt([2; 32]), amount: VALUE }],
        forfeits: vec![outpoint(3)],
        vtxos: vec![VALUE / 2; 2],
        exits: vec![TxOut { value: VALUE, script_pubkey: ScriptBuf::new_p2tr(&SECP, owner, None) }],
        ..RoundRequest::empty(Salt([4; 32]))
    };
    Ok(Participant::new(owner, request, vec![vtxo(outpoint(3))])?)
}

fn signed<T: Statement>(statement: T) -> Signed<T> {
    Signed::new(FORGE.terms().id(), &key("alice"), statement)
}

fn encoded<T: serde::Serialize>(messages: &[T]) -> Result<Vec<Vec<u8>>> {
    Ok(messages.iter().map(wire::encode).collect())
}

/// A path, a payment of two inputs, and that payment's double-sign.
fn messages() -> Result<(History, [Broadcast; 4])> {
    let (alice, bob) = (key("alice"), public(&key("bob")));
    let coins = FORGE.batch(&[(alice, 5_000), (key("bob"), 5_000)])?;
    let other = FORGE.path(&key("holder"), outpoint(5), vtxo(outpoint(5)))?;
    let pay = |sats| FORGE.pay(&alice, &[&coins[0], &other], &[(bob, sats), (bob, 105_000 - sats)]);
    let (paid, twice) = (pay(1_000)?.remove(0).history, pay(2_000)?.remove(0).history);
    let pair = paid.tip().bonded().copied().zip(twice.tip().bonded().copied()).last();
    let payment = |history| Broadcast::Payment { history, wants_receipts: true };
    let broadcasts = [
        payment(other.history.to_wire()),
        payment(paid.to_wire()),
        Broadcast::DoubleSign(Box::new(pair.context("a payment is signed")?.into())),
        Broadcast::Settled(signed(Settled { vtxos: vec![outpoint(1)] })),
    ];
    Ok((paid.to_wire(), broadcasts))
}

pub(crate) fn broadcasts() -> Result<Vec<Vec<u8>>> {
    encoded(&messages()?.1)
}

pub(crate) fn requests() -> Result<Vec<Vec<u8>>> {
    let (terms, alice, bob) = (FORGE.terms(), public(&key("alice")), public(&key("bob")));
    let pay = |spec| PaymentRequest::new(vec![outpoint(1)], vec![spec]);
    let contract = Contract::htlc(terms, alice, bob, [6; 32], TIP);
    let mut funding = pay(contract.spec(terms, VALUE)?);
    funding.scripted = Some(Box::new(Scripted::Funds(contract)));
    let Some(Step::Transfer(transfer)) = messages()?.0.0.pop() else { anyhow::bail!("no payment") };
    let member = manifest()?.members.remove(0);
    let to_operator = [
        OperatorRequest::Terms,
        OperatorRequest::Pay(signed(pay(VtxoSpec::fresh(bob, VALUE)))),
        OperatorRequest::Pay(signed(funding)),
        OperatorRequest::Complete(transfer),
        OperatorRequest::Inbox(signed(InboxQuery(7))),
        OperatorRequest::Register(signed(participant()?.request().clone())),
        OperatorRequest::Setup(signed(SetupReply::Enrol { offer: Salt([7; 32]), member })),
    ];
    let to_member = [
        MemberRequest::Receipt(signed(Receipt::of(&FORGE.verify(&messages()?.0)?))),
        MemberRequest::CatchUp(300),
        MemberRequest::Addresses(vec!["/ip4/127.0.0.1/tcp/1".into()]),
    ];
    let requests =
        to_operator.map(Request::Operator).into_iter().chain(to_member.map(Request::Member));
    encoded(&Vec::from_iter(requests))
}

pub(crate) fn responses() -> Result<Vec<Vec<u8>>> {
    let ((history, broadcasts), manifest) = (messages()?, manifest()?);
    let other = Forge::boarder(&key("bob"), VALUE)?;
    let proposal = FORGE.attempt(vec![participant()?, other])?.proposal(0)?;
    encoded(&[
        Response::Refused(Refusal::new(RefusalKind::Spent, "it's spent\n")),
        Response::Terms(Box::new(signed(*FORGE.terms()))),
        Response::Round(RoundStep::Propose(Box::new(proposal))),
        Response::Prospect(manifest.instance),
        Response::Setup(SetupStep::Draft(Box::new(Draft {
            manifest,
            collateral: outpoint(8),
            roots: vec![],
        }))),
        Response::Inbox(Page { items: vec![history.clone()], next: 1, complete: true }),
        Response::CatchUp(Page { items: broadcasts[2..].into(), next: 9, complete: false }),
        Response::Holdings { vtxos: vec![(outpoint(1), history)], next: Some(outpoint(2)) },
    ])
}

fn manifest() -> Result<Manifest> {
    let terms = *FORGE.terms();
    let blueprint = Blueprint::new(terms.keys.bonded);
    let plan = Plan::new(&blueprint, &terms.timing, 3, FeeRate::BROADCAST_MIN)?;
    let member = |tag: u8| Member {
        key: public(&key(&tag.to_string())),
        peer: PeerKey([tag; 32]),
        addresses: vec!["/ip4/127.0.0.1/tcp/1".into()],
        bond: outpoint(tag),
        // Real ones are 30 kB that any bytes can fill, which would only dilute the mutations.
        one_time_keys: vec![tag; 20],
        quota: (tag == 1).then_some(VALUE),
    };
    let instance = plan.terms(Amount::ONE_BTC, 500, TIP + Blocks::new(1_000));
    let members = [1, 2, 3].map(member).into();
    Ok(Manifest { version: manifest::VERSION, terms, instance, quorum: 2, members })
}

pub(crate) fn manifests() -> Result<Vec<Vec<u8>>> {
    encoded(&[manifest()?])
}

pub(crate) fn conditions() -> Result<Vec<Vec<u8>>> {
    let hashes = [Clause::Sha256([1; 32]), Clause::Hash160([2; 20])];
    let locks = [Clause::After(TIP), Clause::Older(Blocks::new(200))];
    Ok([&hashes[..], &locks, &locks[..1]].map(|all| Clause::script(all).into_bytes()).into())
}
