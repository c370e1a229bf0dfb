//! Members, played step by step with the dispute crate.

use arktower_api::operator::{SetupPhase, SetupProgress};
use arktower_dispute::setup::{Applicant, Application, Consenting, Cosigned, Drafted};
use arktower_dispute::{Blueprint, Cover, bond_output, take_back_bond};
use arktower_protocol::bonded::{BondedSignature, LeafId};
use arktower_protocol::crypto::sign;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use bitcoin::key::Keypair;
use bitcoin::{FeeRate, Transaction, XOnlyPublicKey};

use crate::ark::{Ark, keychain, peer};
use crate::user::address;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Conduct {
    Honest,
    /// It gives this many answers.
    Stalls(usize),
    BadDisprove,
    /// It spends its bond as soon as it holds its Slash.
    SpendsBond,
}

pub(crate) struct Member {
    keychain: Keychain,
    key: Keypair,
    pub(crate) conduct: Conduct,
    answers: usize,
    applicant: Option<Applicant>,
    drafted: Option<Drafted>,
    cosigned: Option<Cosigned>,
    consenting: Option<Consenting>,
    pub(crate) cover: Option<Cover>,
}

impl Member {
    pub(crate) fn apply(ark: &mut Ark, conduct: Conduct) -> Self {
        let keychain = keychain();
        let member = Self {
            key: keychain.keypair(KeyRole::User).unwrap(),
            keychain,
            conduct,
            answers: 0,
            applicant: None,
            drafted: None,
            cosigned: None,
            consenting: None,
            cover: None,
        };
        assert_eq!(member.say(ark, SetupReply::Poll), Response::Setup(SetupStep::Idle));
        member
    }

    pub(crate) fn key(&self) -> XOnlyPublicKey {
        self.key.x_only_public_key().0
    }

    fn say(&self, ark: &mut Ark, reply: SetupReply) -> Response {
        ark.ask(&self.key, OperatorRequest::Setup(ark.sign(&self.key, reply)))
    }

    pub(crate) fn step(&mut self, ark: &mut Ark, bp: &Blueprint) {
        if let Response::Setup(step) = self.say(ark, SetupReply::Poll)
            && !matches!(self.conduct, Conduct::Stalls(limit) if self.answers >= limit)
            && let Some(reply) = self.answer(ark, bp, step)
        {
            self.answers += 1;
            self.say(ark, reply);
        }
    }

    fn answer(&mut self, ark: &Ark, bp: &Blueprint, step: SetupStep) -> Option<SetupReply> {
        let keys = &self.keychain;
        Some(match step {
            SetupStep::Idle | SetupStep::Wait => return None,
            SetupStep::Offer(offer) => {
                let output = bond_output(&offer.instance, self.key());
                let bond = ark.chain.fund(&output.script_pubkey, output.value).unwrap();
                let form =
                    Application { peer: peer(&self.key), addresses: vec![], bond, quota: None };
                let applicant = Applicant::new(bp, keys, ark.terms, offer, form, ark.height());
                self.applicant.insert(applicant.unwrap()).reply()
            }
            SetupStep::Draft(draft) => {
                let drafted = self.applicant.as_ref()?.accept(bp, keys, *draft, ark.height());
                let mut reply = self.drafted.insert(drafted.unwrap()).reply();
                if let (Conduct::BadDisprove, SetupReply::Nonces { disproves, .. }) =
                    (self.conduct, &mut reply)
                {
                    disproves.swap(0, 1);
                }
                reply
            }
            SetupStep::Sign { nonces, .. } => {
                self.cosigned.insert(self.drafted.take()?.sign(&nonces).unwrap()).reply()
            }
            SetupStep::Slash { instance, signature } => {
                let cover = self.cover.insert(self.cosigned.take()?.finish(signature).unwrap());
                if self.conduct == Conduct::SpendsBond {
                    let (value, to) =
                        (cover.instance().manifest().instance.bond, address(&self.key));
                    let tx = take_back_bond(keys, cover.bond(), value, to, FeeRate::BROADCAST_MIN);
                    ark.chain.send(&tx.unwrap()).unwrap();
                }
                SetupReply::Stored(instance)
            }
            SetupStep::Release { output, .. } => self
                .consenting
                .insert(Consenting::new(self.cover.as_ref()?, keys, output).unwrap())
                .reply(),
            SetupStep::SignRelease { nonce, .. } => self.consenting.take()?.sign(&nonce).unwrap(),
        })
    }

    /// A Claim, and an Assert of signatures that the member made itself.
    pub(crate) fn accuse_falsely(&self, bp: &Blueprint) -> [Transaction; 2] {
        let pair = [1, 2].map(|tag| BondedSignature {
            id: LeafId([9; 15]),
            midstate: [tag; 32],
            annex: None,
            signature: sign(&self.key, [tag; 32]),
        });
        let cover = self.cover.as_ref().unwrap();
        cover
            .claim_and_assert(bp, &self.keychain, &bp.program().trace(&pair))
            .unwrap()
            .map(|it| it.tx)
    }
}

/// Takes part until the running setup or Release has ended.
pub(crate) fn see_through(ark: &mut Ark, bp: &Blueprint, members: &mut [Member]) -> SetupProgress {
    for _ in 0..300 {
        let progress = ark.status().setup.unwrap();
        if matches!(progress.phase, SetupPhase::Done | SetupPhase::Failed) {
            return progress;
        }
        if progress.phase == SetupPhase::Bonding && progress.error.is_some() {
            ark.mine(1);
        }
        members.iter_mut().for_each(|member| member.step(ark, bp));
        ark.tick();
    }
    panic!("the setup does not end: {:?}", ark.status().setup);
}
