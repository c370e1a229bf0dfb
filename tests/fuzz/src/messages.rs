//! What comes from the wire, through the checks that need no state.

use std::fmt::Debug;
use std::sync::LazyLock;

use arktower_dispute::program::OneTimeKeys;
use arktower_dispute::{Blueprint, check_terms, collateral_output};
use arktower_forge::{TIP, key};
use arktower_protocol::bonded::DoubleSign;
use arktower_protocol::contract::{Clause, Contract, Path, Way};
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::history::{History, Step};
use arktower_protocol::limits::{DUST, MAX_HISTORY_TXS, MAX_MESSAGE_BYTES, MAX_RESPONSE_BYTES};
use arktower_protocol::manifest::{Manifest, validate_addresses};
use arktower_protocol::messages::member::{Broadcast, MemberRequest};
use arktower_protocol::messages::operator::{OperatorRequest, RoundStep};
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::round::{Joining, Participant};
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::wire;
use bitcoin::opcodes::all::OP_CODESEPARATOR;
use bitcoin::opcodes::{Class, ClassifyContext};
use bitcoin::{Amount, Script, ScriptBuf};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::samples::{FORGE, participant, vtxo};

static BLUEPRINT: LazyLock<Blueprint> = LazyLock::new(|| Blueprint::new(FORGE.terms().keys.bonded));

/// Signatures and digests cover a message's own encoding, so that must read back the same.
fn decode<T>(bytes: &[u8], limit: usize) -> Option<T>
where
    T: DeserializeOwned + Serialize + PartialEq + Debug,
{
    let message: T = wire::decode(bytes, limit).ok()?;
    assert_eq!(wire::decode(&wire::encode(&message), usize::MAX).as_ref(), Ok(&message));
    Some(message)
}

fn check_history(history: &History) {
    let Ok(verified) = FORGE.verify(history) else { return };
    assert_eq!(verified.to_wire(), *history);
    assert!(verified.transactions().len() <= MAX_HISTORY_TXS);
    for tx in verified.transactions() {
        let spent: Amount = tx.prevouts.iter().map(|output| output.value).sum();
        assert_eq!(spent, tx.tx.output.iter().map(|output| output.value).sum());
        assert!(tx.bonded.iter().all(|signature| signature.is_valid(FORGE.terms().keys.bonded)));
    }
}

fn check_broadcast(message: &Broadcast) {
    match message {
        Broadcast::Payment { history, .. } => check_history(history),
        Broadcast::DoubleSign(pair) => _ = DoubleSign::verify(FORGE.terms().keys.bonded, **pair),
        Broadcast::Settled(notice) => _ = notice.verify(FORGE.terms().id()),
    }
}

pub(crate) fn broadcast(bytes: &[u8]) -> bool {
    decode(bytes, MAX_MESSAGE_BYTES).inspect(check_broadcast).is_some()
}

/// Anyone can sign a request, so the checks go on as if its signature held.
fn check_request(request: &Request) {
    let (terms, alice) = (FORGE.terms(), public(&key("alice")));
    match request {
        Request::Operator(OperatorRequest::Pay(signed)) => {
            let request = signed.unverified();
            let inputs = Vec::from_iter(request.inputs.iter().copied().map(vtxo));
            let scripted = request.scripted.as_deref();
            let draft = TransferDraft::scripted(terms, alice, &inputs, &request.outputs, scripted);
            if let Ok(draft) = draft {
                let made: Amount = draft.outputs().iter().map(|vtxo| vtxo.spec.amount).sum();
                assert_eq!(made + draft.fee(), inputs.iter().map(|vtxo| vtxo.spec.amount).sum());
                _ = draft.leaf_ids(terms);
            }
        }
        Request::Operator(OperatorRequest::Complete(transfer)) => {
            let step = Step::Transfer(transfer.clone());
            _ = step.verify(terms, step.inputs().map(vtxo).collect());
        }
        Request::Operator(OperatorRequest::Register(signed)) => {
            let request = signed.unverified();
            let forfeits = request.forfeits.iter().copied().map(vtxo).collect();
            if let Ok(participant) = Participant::new(alice, request.clone(), forfeits) {
                _ = FORGE.attempt(vec![participant]);
            }
        }
        Request::Operator(OperatorRequest::Setup(signed)) => {
            if let SetupReply::Enrol { member, .. } = signed.unverified() {
                _ = (member.validate(), OneTimeKeys::from_bytes(&member.one_time_keys));
            }
        }
        Request::Member(MemberRequest::Receipt(receipt)) => _ = receipt.verify(terms.id()),
        Request::Member(MemberRequest::Payment(history)) => check_history(history),
        Request::Member(MemberRequest::Addresses(addresses)) => _ = validate_addresses(addresses),
        _ => {}
    }
}

pub(crate) fn request(bytes: &[u8]) -> bool {
    decode(bytes, MAX_MESSAGE_BYTES).inspect(check_request).is_some()
}

fn check_response(response: Response) {
    let (terms, alice) = (FORGE.terms(), key("alice"));
    match response {
        Response::Refused(refusal) => assert!(!refusal.to_string().contains(char::is_control)),
        Response::Terms(signed) => _ = (signed.unverified().validate(), signed.verify(terms.id())),
        Response::Round(RoundStep::Propose(proposal)) => {
            _ = participant().map(|it| Joining::new(terms, &alice, &it, TIP, *proposal));
        }
        Response::Setup(SetupStep::Draft(draft)) => check_manifest(&draft.manifest),
        Response::Inbox(page) => page.items.iter().for_each(check_history),
        Response::CatchUp(page) => page.items.iter().for_each(check_broadcast),
        Response::Fees(fees) => _ = fees.fee(Amount::MAX_MONEY, Amount::MAX_MONEY, DUST),
        Response::Prospect(instance) => {
            _ = check_terms(&BLUEPRINT, &terms.timing, &instance, 1, TIP)
        }
        Response::Holdings { vtxos, .. } => vtxos.iter().for_each(|(_, it)| check_history(it)),
        _ => {}
    }
}

pub(crate) fn response(bytes: &[u8]) -> bool {
    decode(bytes, MAX_RESPONSE_BYTES).map(check_response).is_some()
}

/// As `arktower audit` does, it makes each check whatever the others say.
fn check_manifest(manifest: &Manifest) {
    let Manifest { terms, instance, members, quorum, .. } = manifest;
    _ = (manifest.id(), terms.validate());
    if check_terms(&BLUEPRINT, &terms.timing, instance, members.len(), TIP).is_ok() {
        assert_eq!(instance.capacity() + instance.fee_allowance, instance.collateral);
    }
    if collateral_output(manifest).is_ok() {
        assert!(2 * usize::from(*quorum) > members.len() && usize::from(*quorum) <= members.len());
    }
}

pub(crate) fn manifest(bytes: &[u8]) -> bool {
    decode(bytes, MAX_RESPONSE_BYTES).inspect(check_manifest).is_some()
}

pub(crate) fn condition(bytes: &[u8]) -> bool {
    let (script, owner) = (Script::from_bytes(bytes), public(&key("alice")));
    let is_admitted = |way, other| {
        let paths =
            vec![Path::new(way, owner, script.into()), Path::new(other, owner, ScriptBuf::new())];
        _ = paths[0].locks();
        Contract { salt: Salt([1; 32]), paths }.spec(FORGE.terms(), DUST).is_ok()
    };
    let clauses = Clause::parse(script);
    assert!(clauses.is_some() || !is_admitted(Way::Collaborative, Way::Unilateral));
    if is_admitted(Way::Unilateral, Way::Collaborative) {
        for instruction in script.instructions() {
            assert!(instruction.is_ok_and(|it| it.opcode().is_none_or(|op| {
                op != OP_CODESEPARATOR
                    && op.classify(ClassifyContext::TapScript) != Class::SuccessOp
            })));
        }
    }
    clauses.is_some()
}
