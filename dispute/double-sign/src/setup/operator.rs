//! The operator's side of setup, from the draft until the collateral can be funded.

use std::collections::BTreeMap;

use arktower_protocol::crypto::{Signature, verify};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::{InstanceId, Manifest};
use arktower_protocol::messages::setup::{Draft, SetupReply, SetupStep};
use bitcoin::{OutPoint, XOnlyPublicKey};

use super::cosign::{Answers, NonceRound, PartialRound, Signer};
use crate::blueprint::Blueprint;
use crate::defender::{Defence, Presigned};
use crate::error::{Fault, Result};
use crate::graph::Hashes;
use crate::instance::{Built, Instance, keypair};
use crate::program::Leaf;

/// `asked` for a member that has yet to answer.
pub(super) fn step<T>(
    answers: &Answers<T>,
    member: XOnlyPublicKey,
    asked: impl FnOnce() -> SetupStep,
) -> SetupStep {
    match answers.has_answered(member) {
        None => SetupStep::Idle,
        Some(false) => asked(),
        Some(true) => SetupStep::Wait,
    }
}

/// Awaits each member's nonces, and its signature for every disprove leaf.
pub struct Collecting {
    /// A member's signatures are empty until it has answered.
    defence: Defence,
    /// What each member must sign for each leaf.
    digests: Vec<Vec<(Leaf, [u8; 32])>>,
    round: NonceRound,
}

impl Collecting {
    pub(super) fn new(
        bp: &Blueprint,
        keychain: &Keychain,
        manifest: Manifest,
        collateral: OutPoint,
        hashes: Vec<Hashes>,
    ) -> Result<Self> {
        let operator = keypair(keychain, KeyRole::Collateral, manifest.terms.keys.collateral)?;
        // Without this key the operator could not answer a false Assert.
        keypair(keychain, KeyRole::Disprove, manifest.terms.keys.disprove)?;
        let roots = hashes.iter().map(Hashes::roots).collect();
        let Built { instance, collateral, graphs, digests } =
            Instance::build(bp, Draft { manifest, collateral, roots })?;
        let own = Signer::new(collateral.keys, &operator, digests)?;
        let round = NonceRound::new(own, instance.manifest());
        let digests = graphs.iter().zip(&hashes).map(|(graph, hashes)| {
            Ok(bp.program().leaves().zip(graph.disprove_digests(hashes)?).collect())
        });
        let digests = digests.collect::<Result<_>>()?;
        let presigned = hashes.into_iter().map(|hashes| Presigned { hashes, signatures: vec![] });
        Ok(Self { defence: Defence { instance, presigned: presigned.collect() }, digests, round })
    }

    /// What to tell `member`.
    pub fn step(&self, member: XOnlyPublicKey) -> SetupStep {
        let instance = &self.defence.instance;
        step(&self.round.answers, member, || {
            SetupStep::Draft(Box::new(Draft {
                manifest: instance.manifest().clone(),
                collateral: instance.collateral(),
                roots: instance.outlines.iter().map(|outline| outline.roots.clone()).collect(),
            }))
        })
    }

    /// Verifies and takes a member's answer to this draft, and ignores other replies.
    pub fn handle(&mut self, signer: XOnlyPublicKey, reply: &SetupReply) -> Result<()> {
        let SetupReply::Nonces { instance: id, nonces, disproves } = reply else { return Ok(()) };
        let Defence { instance, presigned } = &mut self.defence;
        let mut members = instance.manifest().members.iter().zip(presigned).zip(&self.digests);
        let found = members.find(|((member, _), _)| member.key == signer && *id == instance.id());
        let Some(((_, presigned), digests)) = found else { return Ok(()) };
        if disproves.len() != digests.len() {
            return Err(Fault::Count("disprove signatures").by(signer));
        }
        if presigned.signatures != *disproves {
            for ((leaf, digest), signature) in digests.iter().zip(disproves) {
                verify("member's", signer, *digest, signature)
                    .map_err(|_| Fault::DisproveSignature(*leaf).by(signer))?;
            }
        }
        self.round.add(signer, nonces)?;
        presigned.signatures.clone_from(disproves);
        Ok(())
    }

    /// The members that have yet to answer.
    pub fn awaited(&self) -> Vec<XOnlyPublicKey> {
        self.round.answers.awaited()
    }

    /// Moves on, once nobody is awaited.
    pub fn finish(self) -> Result<Signing> {
        Ok(Signing { round: self.round.finish()?, defence: self.defence })
    }
}

/// Awaits each member's share of every Slash.
pub struct Signing {
    defence: Defence,
    round: PartialRound,
}

impl Signing {
    /// What to tell `member`.
    pub fn step(&self, member: XOnlyPublicKey) -> SetupStep {
        step(&self.round.answers, member, || SetupStep::Sign {
            instance: self.defence.instance.id(),
            nonces: self.round.aggregates.clone(),
        })
    }

    /// Verifies and takes a member's shares, and ignores other replies.
    pub fn handle(&mut self, signer: XOnlyPublicKey, reply: &SetupReply) -> Result<()> {
        match reply {
            SetupReply::Partials { instance, partials }
                if *instance == self.defence.instance.id() =>
            {
                self.round.add(signer, partials)
            }
            _ => Ok(()),
        }
    }

    /// The members that have yet to answer.
    pub fn awaited(&self) -> Vec<XOnlyPublicKey> {
        self.round.answers.awaited()
    }

    /// Completes every Slash, once nobody is awaited.
    pub fn finish(self) -> Result<Sealed> {
        Ok(Sealed { signatures: self.round.finish()?, defence: self.defence })
    }
}

/// Holds every Slash back until the operator could disprove its owner, even after a crash.
pub struct Sealed {
    defence: Defence,
    signatures: Vec<Signature>,
}

impl Sealed {
    /// The record to store.
    pub fn defence(&self) -> &Defence {
        &self.defence
    }

    /// Lets the signatures out. Call it only once [`Self::defence`] is durable.
    pub fn stored(self) -> Delivering {
        let instance = &self.defence.instance;
        let members = || instance.manifest().members.iter().map(|member| member.key);
        Delivering {
            id: instance.id(),
            signatures: members().zip(self.signatures).collect(),
            answers: Answers::new(members()),
        }
    }
}

/// Hands each member its Slash. Once nobody is awaited, the operator funds the collateral.
///
/// It must first see that every bond is still unspent. A member knows its Assert from the offer on,
/// and one that confirmed unwatched could have outlasted t_d by now.
pub struct Delivering {
    id: InstanceId,
    signatures: BTreeMap<XOnlyPublicKey, Signature>,
    answers: Answers<()>,
}

impl Delivering {
    /// The instance.
    pub fn id(&self) -> InstanceId {
        self.id
    }

    /// What to tell `member`.
    pub fn step(&self, member: XOnlyPublicKey) -> SetupStep {
        let slash = |&signature| SetupStep::Slash { instance: self.id, signature };
        step(&self.answers, member, || self.signatures.get(&member).map_or(SetupStep::Idle, slash))
    }

    /// Takes a member's confirmation, and ignores other replies.
    pub fn handle(&mut self, signer: XOnlyPublicKey, reply: &SetupReply) -> Result<()> {
        if *reply == SetupReply::Stored(self.id) {
            self.answers.set(signer, ());
        }
        Ok(())
    }

    /// The members that have yet to answer.
    pub fn awaited(&self) -> Vec<XOnlyPublicKey> {
        self.answers.awaited()
    }
}
