//! Each lie that a user can tell the operator, and the reason that the operator gives.

use arktower_forge::{TIP, made_up_outpoint};
use arktower_protocol::limits::{MAX_INPUTS, MAX_OUTPUTS};
use arktower_protocol::musig::Partial;
use arktower_protocol::round::{Attempt, Authorisation, Funding, Joining, Nonces, Partials, Phase};
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::FeeRate;

use crate::*;

type Lies<'a, T> = &'a [(&'a str, fn(&mut T))];

/// Tells each lie in a copy of `honest`, and then the truth, which must still be taken.
#[track_caller]
fn tell<T: Clone, R>(honest: T, lies: Lies<'_, T>, mut check: impl FnMut(T) -> Result<R, Invalid>) {
    for (reason, lie) in lies {
        let mut message = honest.clone();
        lie(&mut message);
        refused(check(message), reason);
    }
    check(honest).unwrap();
}

#[test]
fn lies_in_a_round_request() {
    let [coin] = batch(&Forge::default(), ["alice"]);
    let lies: Lies<'_, (RoundRequest, Vec<Vtxo>)> = &[
        ("inputs of a request: found 0", |(r, _)| (r.boardings, r.forfeits) = (vec![], vec![])),
        ("inputs of a request: found 17", |(r, _)| r.boardings = vec![r.boardings[0]; MAX_INPUTS]),
        ("outputs of a request: found 0", |(r, _)| (r.vtxos, r.exits) = (vec![], vec![])),
        ("outputs of a request: found 17", |(r, _)| r.vtxos = vec![sat(330); MAX_OUTPUTS]),
        ("VTXOs to forfeit", |(_, known)| known.clear()),
        ("is unknown", |(r, _)| r.forfeits[0] = made_up_outpoint()),
        ("has another owner", |(_, known)| known[0].spec.owner = named("bob")),
        ("same input appears twice", |(r, _)| r.boardings.push(r.boardings[0])),
        ("same input appears twice", |(r, _)| r.boardings[0].outpoint = r.forfeits[0]),
        ("329 sat is below", |(r, _)| r.vtxos[0] = sat(329)),
        ("329 sat is below", |(r, _)| r.exits[0].value = sat(329)),
        ("not a standard address", |(r, _)| {
            r.exits[0].script_pubkey = ScriptBuf::new_op_return([0])
        }),
        ("do not fit outputs", |(r, _)| r.vtxos[0] += sat(1)),
        ("21 million", |(r, _)| r.boardings[0].amount = Amount::MAX),
        ("21 million", |(r, _)| r.vtxos[0] = Amount::MAX),
    ];
    tell((mixed_request(&coin), vec![coin.vtxo]), lies, |(request, known)| {
        Participant::new(named("alice"), request, known)
    });
}

#[test]
fn lies_in_a_payment_request() {
    let forge = Forge::default();
    let [coin] = batch(&forge, ["alice"]);
    let outputs = [6_000, 4_000].map(|amount| VtxoSpec::fresh(named("alice"), sat(amount)));
    let lies: Lies<'_, (Vec<Vtxo>, Vec<VtxoSpec>)> = &[
        ("inputs of a payment: found 0", |(inputs, _)| inputs.clear()),
        ("inputs of a payment: found 17", |(inputs, _)| *inputs = vec![inputs[0]; MAX_INPUTS + 1]),
        ("outputs of a payment: found 0", |(_, outputs)| outputs.clear()),
        ("outputs of a payment: found 17", |(_, outputs)| *outputs = vec![outputs[0]; 17]),
        ("same input appears twice", |(inputs, _)| inputs.push(inputs[0])),
        ("same salt appears twice", |(_, outputs)| outputs[1].salt = outputs[0].salt),
        ("same salt appears twice", |(inputs, outputs)| outputs[0].salt = inputs[0].spec.salt),
        ("has another owner", |(inputs, _)| inputs[0].spec.owner = named("bob")),
        ("329 sat is below", |(_, outputs)| outputs[0].amount = sat(329)),
        ("do not fit outputs of 10001", |(_, outputs)| outputs[0].amount += sat(1)),
        ("paths are not shown", |(_, outputs)| outputs[1].owner = *arktower_protocol::output::NUMS),
        ("21 million", |(_, outputs)| outputs[0].amount = Amount::MAX),
        ("51 deep", |(inputs, _)| inputs[0].depth = 50),
    ];
    tell((vec![coin.vtxo], outputs.to_vec()), lies, |(inputs, outputs)| {
        TransferDraft::new(forge.terms(), named("alice"), &inputs, &outputs)
    });
}

#[test]
fn requests_that_cannot_share_a_round() {
    let forge = Forge::default();
    let [(_, alice), (_, bob)] = two_users(&forge);
    let again = Forge::boarder(&key("alice"), sat(1_000)).unwrap();
    refused(forge.attempt(vec![alice, again]), "same participant appears twice");
    let thief = Participant::new(named("carol"), bob.request().clone(), vec![]).unwrap();
    refused(forge.attempt(vec![bob, thief]), "same input appears twice");
    refused(forge.attempt(vec![]), "participants: found 0");
}

#[test]
fn a_round_needs_exactly_the_funds_that_it_names() {
    let forge = Forge::default();
    let participants = two_users(&forge).map(|user| user.1);
    let fee_rate = FeeRate::from_sat_per_kwu(2_500);
    let needed = Funding::needed(&participants, 1, fee_rate).unwrap().to_sat();
    let attempt = |amount| {
        let coin = output_to("wallet", amount);
        let change = coin.script_pubkey.clone();
        let funding = Funding { coins: vec![(made_up_outpoint(), coin)], change, fee_rate };
        Attempt::new(forge.terms(), Salt::random(), TIP, participants.to_vec(), &funding)
    };
    attempt(needed).unwrap();
    refused(attempt(needed - 1), "do not fit outputs");
}

#[test]
fn lies_in_each_phase_are_refused_and_leave_the_round_able_to_finish() {
    const OUT_OF_TURN: &str = "does not wait for this message";
    let forge = Forge::default();
    let users = two_users(&forge);
    let mut attempt = forge.attempt(users.iter().map(|user| user.1.clone()).collect()).unwrap();
    let [(alice, nonces), (bob, bobs_nonces)] = [0, 1].map(|who| {
        let (owner, participant) = &users[who];
        Joining::new(forge.terms(), owner, participant, TIP, attempt.proposal(who).unwrap())
            .unwrap()
    });

    refused(attempt.add_partials(0, Partials::new()), OUT_OF_TURN);
    refused(attempt.add_nonces(2, nonces.clone()), OUT_OF_TURN);
    refused(attempt.add_nonces(1, nonces.clone()), "nonce is missing or malformed");
    let lies: Lies<'_, Nonces> = &[
        ("nonce is missing", |nonces| nonces.clear()),
        ("nonce is missing", |nonces| {
            let extra = *nonces.values().next().unwrap();
            nonces.insert(made_up_outpoint().txid, extra);
        }),
        ("or malformed", |nonces| {
            let junk = arktower_protocol::wire::decode(&[1; 67], 67).unwrap();
            *nonces.values_mut().last().unwrap() = junk;
        }),
    ];
    tell(nonces.clone(), lies, |nonces| attempt.add_nonces(0, nonces));
    refused(attempt.add_nonces(0, nonces), OUT_OF_TURN);
    assert_eq!([attempt.awaits(0), attempt.awaits(1)], [false, true]);
    attempt.add_nonces(1, bobs_nonces).unwrap();

    let (alice, partials) = alice.sign(&attempt.aggregate_nonces(0).unwrap()).unwrap();
    let (bob, bobs_partials) = bob.sign(&attempt.aggregate_nonces(1).unwrap()).unwrap();
    let lies: Lies<'_, Partials> = &[
        ("partial signature is invalid", |partials| partials.clear()),
        ("partial signature is invalid", |partials| {
            partials.values_mut().last().unwrap().0[31] ^= 1
        }),
        ("partial signature is invalid", |partials| {
            partials.values_mut().last().unwrap().0 = [0xff; 32]
        }),
        ("partial signatures: found 4", |partials| {
            partials.insert(made_up_outpoint().txid, Partial([1; 32]));
        }),
    ];
    tell(partials, lies, |partials| attempt.add_partials(0, partials));
    refused(attempt.signatures(0), "not signed yet");
    refused(attempt.sign_tree(&[]), "not ready");
    attempt.add_partials(1, bobs_partials).unwrap();
    attempt.sign_tree(&forge.sign(attempt.tree()).unwrap()).unwrap();

    let [alices, bobs] = [(0, alice), (1, bob)].map(|(who, signing)| {
        signing.verify(&attempt.signatures(who).unwrap()).unwrap().authorise(&users[who].0).unwrap()
    });
    let lies: Lies<'_, Authorisation> = &[
        ("forfeit signatures: found 0", |signed| signed.forfeits.clear()),
        ("boarding signatures: found 0", |signed| signed.boardings.clear()),
        ("forfeit signature is invalid", |signed| signed.forfeits = signed.boardings.clone()),
        ("boarding signature is invalid", |signed| signed.boardings = signed.forfeits.clone()),
    ];
    tell(alices, lies, |signed| attempt.add_authorisation(0, signed));
    assert_eq!(attempt.phase(), Phase::Authorisations);
    attempt.add_authorisation(1, bobs).unwrap();
    assert_eq!(attempt.phase(), Phase::Complete);
    assert_eq!(attempt.finish(&key("boarding")).unwrap().paths.len(), 3);
}
