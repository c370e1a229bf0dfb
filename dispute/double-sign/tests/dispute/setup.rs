//! Setup and early Release when one side is at fault.

use arktower_dispute::program::{LEAF_COUNT, ProgramError};
use arktower_dispute::setup::{Consenting, Releasing};
use arktower_dispute::*;
use arktower_protocol::Invalid;
use arktower_protocol::manifest::{InstanceId, Member, PeerKey};
use arktower_protocol::messages::setup::{Draft, SetupReply, SetupStep};
use arktower_protocol::musig::{Nonce, Partial};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::Blocks;
use arktower_protocol::wire::{decode, encode};
use bitcoin::{Amount, XOnlyPublicKey};

use crate::world::*;

fn blames(member: XOnlyPublicKey, fault: Fault) -> Result<(), Error> {
    Err(Error::Member { member, fault })
}

#[test]
fn both_sides_end_with_one_instance_and_keep_no_script() {
    for (position, cover) in WORLD.covers.iter().enumerate() {
        assert!(cover.instance() == WORLD.defence.instance());
        assert_eq!(cover.position(), position);
    }
    let manifest = encode(WORLD.defence.instance().manifest()).len();
    assert!(encode(&WORLD.covers[0]).len() < manifest + 3 * 500);
    assert!(encode(&WORLD.defence).len() < manifest + 3 * (700 + 100 * LEAF_COUNT));
}

#[test]
fn only_the_manifests_own_collateral_covers_and_only_k_deep() {
    let instance = WORLD.covers[0].instance();
    let funded = |manifest, depth| {
        let (output, confirmations) = (collateral_output(manifest).unwrap(), Blocks::new(depth));
        instance.is_funded(&OutputState::Confirmed { output, confirmations, spender: None })
    };
    let mut other = instance.manifest().clone();
    other.quorum = 3;
    assert!(funded(instance.manifest(), 2));
    assert!(!funded(instance.manifest(), 1));
    assert!(!funded(&other, 2));
}

#[test]
fn a_bad_enrolment_is_blamed_on_its_sender() {
    let mut enrolling = ARK.enrolling.clone();
    let SetupReply::Enrol { offer, member } = ARK.users[1].applicant.reply() else { panic!() };
    let mut enrol =
        |signer, member| enrolling.handle(&ARK.bp, signer, &SetupReply::Enrol { offer, member });
    let (key, other) = (member.key, ARK.users[0].key);

    let fault = Fault::Entry(Invalid::Template("it names another's key"));
    assert_eq!(enrol(other, member.clone()), blames(other, fault));
    let short = Member { one_time_keys: vec![0; 20], ..member.clone() };
    assert_eq!(enrol(key, short), blames(key, Fault::OneTimeKeys(ProgramError::KeyLength(20))));
    let twin = Member { peer: PeerKey([1; 32]), ..member.clone() };
    assert_eq!(enrol(key, twin), blames(key, Fault::Entry(Invalid::Duplicate("network identity"))));

    // t_d was planned for one block of Disproves.
    let stranger = |key, tag| Member { key, peer: PeerKey([tag; 32]), ..member.clone() };
    let (fourth, fifth) = (ARK.terms.keys.sweep, ARK.terms.keys.boarding);
    assert_eq!(enrol(fourth, stranger(fourth, 4)), Ok(()));
    assert_eq!(enrol(fifth, stranger(fifth, 5)), blames(fifth, Fault::Full));
}

#[test]
fn every_disprove_signature_and_nonce_is_checked() {
    let (mut collecting, draft) = ARK.draft(&ARK.enrolling);
    let user = &ARK.users[1];
    let reply = ARK.accept(user, &draft).unwrap().reply();
    let SetupReply::Nonces { instance, nonces, disproves } = reply.clone() else { panic!() };
    let mut send = |instance, nonces: &[Nonce], disproves: &[_]| {
        let (nonces, disproves) = (nonces.to_vec(), disproves.to_vec());
        collecting.handle(user.key, &SetupReply::Nonces { instance, nonces, disproves })
    };
    for leaf in ARK.bp.program().leaves() {
        let mut bad = disproves.clone();
        bad[leaf.index()] = disproves[(leaf.index() + 1) % LEAF_COUNT];
        assert_eq!(send(instance, &nonces, &bad), blames(user.key, Fault::DisproveSignature(leaf)));
    }
    let too_few = Fault::Count("disprove signatures");
    assert_eq!(send(instance, &nonces, &disproves[..LEAF_COUNT - 1]), blames(user.key, too_few));
    assert_eq!(send(instance, &nonces[1..], &disproves), blames(user.key, Fault::Count("nonces")));
    let no_point: Nonce = decode(&[1; 67], 67).unwrap();
    assert_eq!(send(instance, &[no_point; 3], &disproves), blames(user.key, Fault::Nonce));
    assert_eq!(send(InstanceId([0; 32]), &nonces, &disproves), Ok(()));
    assert_eq!(collecting.awaited().len(), 3);

    collecting.handle(user.key, &reply).unwrap();
    assert_eq!(collecting.step(user.key), SetupStep::Wait);
    assert_eq!(collecting.step(ARK.terms.keys.sweep), SetupStep::Idle);
    assert!(!collecting.awaited().contains(&user.key));
    assert_eq!(collecting.finish().err(), Some(Error::Awaiting(2)));
}

#[test]
fn a_bad_partial_is_blamed_and_setup_goes_on_without_its_sender() {
    let (mut collecting, draft) = ARK.draft(&ARK.enrolling);
    let mut drafted: Vec<_> =
        ARK.users.iter().map(|user| ARK.accept(user, &draft).unwrap()).collect();
    for (user, drafted) in ARK.users.iter().zip(&drafted) {
        collecting.handle(user.key, &drafted.reply()).unwrap();
    }
    let (mut signing, key) = (collecting.finish().unwrap(), ARK.users[1].key);
    let SetupStep::Sign { instance, nonces } = signing.step(key) else { panic!() };
    let cosigned = drafted.remove(1).sign(&nonces).unwrap();
    let SetupReply::Partials { mut partials, .. } = cosigned.reply() else { panic!() };
    partials[2] = Partial([1; 32]);
    let error = signing.handle(key, &SetupReply::Partials { instance, partials }).unwrap_err();
    assert_eq!(Err(error.clone()), blames(key, Fault::Partial));
    assert_eq!(signing.finish().err(), Some(Error::Awaiting(3)));

    assert_eq!(drafted.remove(0).sign(&nonces[1..]).err(), Some(Invalid::Nonce.into()));
    let forged = cosigned.finish(ARK.evidence.pair()[0].signature);
    assert_eq!(forged.err(), Some(Invalid::Signature("Slash's").into()));

    let mut enrolling = ARK.enrolling.clone();
    enrolling.remove(error.culprit().unwrap());
    let (defence, covers) = ARK.set_up(&enrolling);
    assert_eq!((covers.len(), defence.instance().manifest().member(key)), (2, None));
}

#[test]
fn a_member_refuses_a_draft_that_was_tampered_with() {
    let (_, draft) = ARK.draft(&ARK.enrolling);
    let refusal = |tamper: fn(&mut Draft)| {
        let mut draft = draft.clone();
        tamper(&mut draft);
        ARK.accept(&ARK.users[0], &draft).err().unwrap()
    };
    let terms = Error::Draft("the offer's terms");
    assert_eq!(refusal(|draft| draft.manifest.instance.fee_allowance *= 2), terms);
    assert_eq!(refusal(|draft| draft.manifest.terms.keys.disprove = ARK.users[1].key), terms);
    let entry = Error::Draft("this member's entry");
    assert_eq!(refusal(|draft| draft.manifest.members[0].quota = Some(Amount::ZERO)), entry);
    let graph = Error::Draft("this member's graph");
    assert_eq!(refusal(|draft| draft.roots[0].disprove = draft.roots[1].disprove), graph);
    let shape = Error::Draft("the shape of the graphs");
    assert_eq!(refusal(|draft| draft.roots[2].assert.clear()), shape);
    assert_eq!(refusal(|draft| draft.roots.truncate(2)), shape);
    let minority = Invalid::Count { what: "receipts in a quorum", found: 1, min: 2, max: 3 };
    assert_eq!(refusal(|draft| draft.manifest.quorum = 1), minority.into());
}

#[test]
fn an_early_release_needs_every_member() {
    let to = bip86(ARK.terms.keys.sweep);
    let mut releasing = Releasing::new(&WORLD.defence, &ARK.operator, to, RATE).unwrap();
    let consents = ARK.users.iter().zip(&WORLD.covers).map(|(user, cover)| {
        let SetupStep::Release { output, .. } = releasing.step(user.key) else { panic!() };
        let consenting = Consenting::new(cover, &user.keychain, output).unwrap();
        releasing.handle(user.key, &reload(&consenting.reply())).unwrap();
        consenting
    });
    let consents: Vec<_> = consents.collect();
    for (user, consenting) in ARK.users.iter().zip(consents) {
        let SetupStep::SignRelease { instance, nonce } = releasing.step(user.key) else { panic!() };
        let bad = SetupReply::ReleasePartial { instance, partial: Partial([1; 32]) };
        assert_eq!(releasing.handle(user.key, &bad), blames(user.key, Fault::Partial));
        assert!(releasing.awaited().contains(&user.key));
        releasing.handle(user.key, &consenting.sign(&nonce).unwrap()).unwrap();
    }
    let release = releasing.finish().unwrap();
    assert_eq!(
        WORLD.chain.clone().mine(&release),
        Ok(RATE.fee_vb(release.vsize() as u64).unwrap())
    );
}
