//! Each lie that an operator can tell a user, and the reason that the user gives.

use arktower_forge::{TIP, made_up_outpoint};
use arktower_protocol::musig::Nonce;
use arktower_protocol::round::{Attempt, Joining, Nonces, Proposal, Signing};
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::tree::{PathShape, Sibling};
use arktower_protocol::units::Blocks;
use arktower_protocol::vtxo::VtxoSpec;
use bitcoin::PubkeyHash;
use bitcoin::hashes::Hash;

use crate::*;

struct Round {
    forge: Forge,
    users: [(Keypair, Participant); 2],
    attempt: Attempt,
}

impl Round {
    fn new() -> Self {
        let forge = Forge::default();
        let users = two_users(&forge);
        let attempt = forge.attempt(users.iter().map(|user| user.1.clone()).collect()).unwrap();
        Self { forge, users, attempt }
    }

    fn join(
        &self,
        who: usize,
        lie: impl FnOnce(&mut Proposal),
    ) -> Result<(Joining, Nonces), Invalid> {
        let mut proposal = self.attempt.proposal(who).unwrap();
        lie(&mut proposal);
        Joining::new(self.forge.terms(), &self.users[who].0, &self.users[who].1, TIP, proposal)
    }

    /// Both users, once the operator has their nonces.
    fn joined(&mut self) -> [Joining; 2] {
        [0, 1].map(|who| {
            let (joining, nonces) = self.join(who, |_| {}).unwrap();
            self.attempt.add_nonces(who, nonces).unwrap();
            joining
        })
    }

    /// Alice, once the tree is signed.
    fn signed(&mut self) -> Signing {
        let mut signing = Vec::new();
        for (who, joining) in self.joined().into_iter().enumerate() {
            let (state, partials) =
                joining.sign(&self.attempt.aggregate_nonces(who).unwrap()).unwrap();
            self.attempt.add_partials(who, partials).unwrap();
            signing.push(state);
        }
        self.attempt.sign_tree(&self.forge.sign(self.attempt.tree()).unwrap()).unwrap();
        signing.remove(0)
    }
}

fn path(proposal: &mut Proposal) -> &mut PathShape {
    &mut proposal.paths[0].0
}

/// Makes the paths and connectors follow a commitment that was changed.
fn rebase(proposal: &mut Proposal) {
    let txid = proposal.commitment.compute_txid();
    proposal.paths.iter_mut().for_each(|(shape, _)| shape.batch.txid = txid);
    proposal.connectors.iter_mut().for_each(|connector| connector.root.txid = txid);
}

type Lie = fn(&mut Proposal);

/// Tells Alice each lie, in a proposal that is otherwise consistent.
fn tell(lies: &[(&str, Lie)]) {
    let round = Round::new();
    round.join(0, rebase).unwrap();
    for (reason, lie) in lies {
        refused(round.join(0, lie), reason);
    }
}

const ELSEWHERE: &str = "does not start at an output of the commitment";
const WRONG_KEY: &str = "key does not match its cosigners and its children";

#[test]
fn lies_about_the_commitment() {
    let round = Round::new();
    let lies: [(&str, Lie); 11] = [
        ("prevouts of the commitment", |p| drop(p.prevouts.pop())),
        ("not native segwit", |p| {
            p.prevouts[0].script_pubkey = ScriptBuf::new_p2pkh(&PubkeyHash::all_zeros())
        }),
        ("not native segwit", |p| p.commitment.input[0].script_sig = vec![0x51].into()),
        ("do not fit outputs", |p| p.prevouts[0].value = sat(1)),
        ("21 million", |p| p.commitment.output[3].value = Amount::MAX),
        ("lacks an exit", |p| p.commitment.output[2].value -= sat(1)),
        ("lacks an exit", |p| p.commitment.output[2] = output_to("operator", 3_000)),
        (ELSEWHERE, |p| p.commitment.output[0].value -= sat(1)),
        ("connector does not descend", |p| p.commitment.output[1] = output_to("operator", 330)),
        ("does not spend the boarding", |p| p.commitment.input[1].previous_output.vout += 1),
        ("does not spend the boarding", |p| p.prevouts[1].value += sat(1)),
    ];
    for (reason, lie) in lies {
        let consistent = |proposal: &mut Proposal| {
            lie(proposal);
            rebase(proposal);
        };
        refused(round.join(0, consistent), reason);
    }
}

#[test]
fn lies_about_a_path() {
    const OTHER_VTXO: &str = "not end in the VTXO that was asked for";
    tell(&[
        (OTHER_VTXO, |p| p.salt = Salt::random()),
        (OTHER_VTXO, |p| path(p).vtxo.owner = named("operator")),
        (OTHER_VTXO, |p| path(p).vtxo.amount -= sat(1)),
        (OTHER_VTXO, |p| p.paths[1] = p.paths[0].clone()),
        ("paths: found 1", |p| drop(p.paths.pop())),
        ("would expire at height", |p| path(p).expiry = path(p).expiry - Blocks::new(5)),
        (ELSEWHERE, |p| path(p).expiry = path(p).expiry + Blocks::new(1)),
        (ELSEWHERE, |p| path(p).batch = made_up_outpoint()),
        (ELSEWHERE, |p| path(p).batch.vout = 99),
        (ELSEWHERE, |p| path(p).branches[0].holder = named("operator")),
        (ELSEWHERE, |p| path(p).branches[0].siblings[0].amount += sat(1)),
        ("below the relay minimum", |p| path(p).branches[0].siblings[0].amount = sat(329)),
        ("21 million", |p| path(p).branches[0].siblings[0].amount = Amount::MAX),
        ("siblings in a tree transaction", |p| path(p).branches[0].index = 3),
        ("siblings in a tree transaction", |p| {
            path(p).branches[0].siblings.extend([Sibling { key: [1; 32], amount: sat(330) }; 2])
        }),
        ("only output of its leaf", |p| drop(path(p).branches.pop())),
        ("transactions of a tree path", |p| path(p).branches.clear()),
        ("transactions of a tree path", |p| {
            path(p).branches = vec![path(p).branches[1].clone(); 8]
        }),
    ]);
}

#[test]
fn lies_about_cosigners() {
    tell(&[
        ("lists of cosigners", |p| drop(p.paths[0].1.pop())),
        ("without this user", |p| p.paths[0].1[0].keys = vec![named("bob")]),
        (WRONG_KEY, |p| p.paths[0].1[0].keys = vec![named("alice")]),
        (WRONG_KEY, |p| p.paths[0].1[1].salt = Salt::random()),
        (WRONG_KEY, |p| path(p).branches[1].holder = named("operator")),
    ]);
}

/// A user who signed two spends of one tree output would lose its VTXO to the one whose signatures
/// it never saw. Each `join` starts from nothing, as after a restart or in another request.
#[test]
fn a_user_never_signs_a_second_tree_under_one_commitment() {
    let round = Round::new();
    round.join(1, |_| {}).unwrap();
    let other_root =
        |p: &mut Proposal| path(p).branches[0].siblings[0].key = named("operator").serialize();
    refused(round.join(1, other_root), WRONG_KEY);

    // The same root, and one more level between the user's own output and its VTXO.
    let detour = |p: &mut Proposal| {
        let (shape, cosigners) = &mut p.paths[0];
        shape.branches.push(shape.branches[1].clone());
        cosigners.push(cosigners[1].clone());
    };
    refused(round.join(1, detour), WRONG_KEY);
}

#[test]
fn lies_about_a_connector() {
    const LOOSE: &str = "connector does not descend from the commitment";
    tell(&[
        ("connectors: found 0", |p| p.connectors.clear()),
        (LOOSE, |p| p.connectors[0].root = made_up_outpoint()),
        (LOOSE, |p| p.connectors[0].root.vout = 3),
        (LOOSE, |p| p.connectors[0].count = 2),
        ("connectors: found 1, but there must be 2", |p| p.connectors[0].index = 1),
    ]);
}

#[test]
fn a_lie_about_the_payout_costs_only_the_operator() {
    let mut round = Round::new();
    let lie = |p: &mut Proposal| p.payout = output_to("elsewhere", 0).script_pubkey;
    let (alice, nonces) = round.join(0, lie).unwrap();
    let (bob, bobs_nonces) = round.join(1, |_| {}).unwrap();
    let Round { forge, attempt, .. } = &mut round;
    attempt.add_nonces(0, nonces).unwrap();
    attempt.add_nonces(1, bobs_nonces).unwrap();
    let (alice, partials) = alice.sign(&attempt.aggregate_nonces(0).unwrap()).unwrap();
    attempt.add_partials(0, partials).unwrap();
    attempt.add_partials(1, bob.sign(&attempt.aggregate_nonces(1).unwrap()).unwrap().1).unwrap();
    attempt.sign_tree(&forge.sign(attempt.tree()).unwrap()).unwrap();
    let secured = alice.verify(&attempt.signatures(0).unwrap()).unwrap();
    let authorisation = secured.authorise(&key("alice")).unwrap();
    refused(attempt.add_authorisation(0, authorisation), "forfeit signature is invalid");
}

#[test]
fn missing_or_malformed_aggregate_nonces() {
    let mut round = Round::new();
    let [alice, bob] = round.joined();
    let mut aggregates = round.attempt.aggregate_nonces(0).unwrap();
    aggregates.pop_last();
    assert_eq!(alice.sign(&aggregates).err(), Some(Invalid::Nonce));

    let junk: Nonce = arktower_protocol::wire::decode(&[1; 67], 67).unwrap();
    let mut aggregates = round.attempt.aggregate_nonces(1).unwrap();
    *aggregates.first_entry().unwrap().get_mut() = junk;
    assert_eq!(bob.sign(&aggregates).err(), Some(Invalid::Nonce));
}

#[test]
fn a_tree_that_is_not_fully_signed_gets_no_forfeit() {
    // Alice's paths are the root and her two leaves.
    for position in 0..3 {
        for reason in ["pairs of signatures", "operator's signature", "holder's signature"] {
            let mut round = Round::new();
            let alice = round.signed();
            let mut signatures = round.attempt.signatures(0).unwrap();
            let (txid, pair) = signatures.iter_mut().nth(position).unwrap();
            match reason {
                "operator's signature" => pair.operator = pair.holder,
                "holder's signature" => pair.holder = pair.operator,
                _ => {
                    let txid = *txid;
                    signatures.remove(&txid);
                }
            }
            refused(alice.verify(&signatures), reason);
        }
    }
}

#[test]
fn a_sender_signs_nothing_until_every_signature_of_the_operator_holds() {
    let forge = Forge::default();
    let ([first], [second]) = (batch(&forge, ["alice"]), batch(&forge, ["alice"]));
    let outputs = [VtxoSpec::fresh(named("bob"), sat(20_000))];
    let draft =
        TransferDraft::new(forge.terms(), named("alice"), &[first.vtxo, second.vtxo], &outputs);
    let draft = draft.unwrap();
    let good = forge.sign(draft.transactions()).unwrap();
    let complete = |signatures: &[_]| draft.complete(forge.terms(), &key("alice"), signatures);
    complete(&good).unwrap();
    refused(complete(&good[1..]), "signatures of the operator: found 3");
    for position in 0..4 {
        let mut bad = good.clone();
        bad[position] = good[(position + 1) % 4];
        refused(complete(&bad), "operator's signature is invalid");
    }
}
