//! A member's side of setup.

use arktower_protocol::crypto::{Signature, public, sign, verify};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::{InstanceId, Member, PeerKey};
use arktower_protocol::messages::setup::{Draft, Offer, SetupReply};
use arktower_protocol::musig::{Nonce, Partial};
use arktower_protocol::terms::Terms;
use arktower_protocol::units::Height;
use bitcoin::{Amount, OutPoint, XOnlyPublicKey};

use super::cosign::Signer;
use crate::accuser::Cover;
use crate::blueprint::Blueprint;
use crate::error::{Error, Result};
use crate::graph::{Hashes, Scripts, one_time_secret};
use crate::instance::{Built, Instance, keypair};
use crate::plan::check_terms;

/// The parts of its entry that a member chooses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Application {
    /// Its identity on the network.
    pub peer: PeerKey,
    /// Where it listens.
    pub addresses: Vec<String>,
    /// Its [`bond_output`](crate::bond_output), which serves no other funded instance.
    pub bond: OutPoint,
    /// The most exposure that it may hold.
    pub quota: Option<Amount>,
}

/// A member that takes up an offer.
#[derive(Clone, Debug)]
pub struct Applicant {
    terms: Terms,
    offer: Offer,
    entry: Member,
    hashes: Hashes,
}

impl Applicant {
    /// Checks the offer, and derives the one-time keys. The same arguments give the same entry.
    pub fn new(
        bp: &Blueprint,
        keychain: &Keychain,
        terms: Terms,
        offer: Offer,
        application: Application,
        tip: Height,
    ) -> Result<Self> {
        terms.validate()?;
        check_terms(bp, &terms.timing, &offer.instance, 1, tip)?;
        let Application { peer, addresses, bond, quota } = application;
        let key = public(&keychain.keypair(KeyRole::User)?);
        let one_time_keys = one_time_secret(keychain, &terms, bond)?.public_keys().to_bytes();
        let entry = Member { key, peer, addresses, bond, one_time_keys, quota };
        entry.validate()?;
        let hashes = Scripts::new(bp, &terms, &entry)?.hashes();
        Ok(Self { terms, offer, entry, hashes })
    }

    /// Enrols with one-time keys that were made elsewhere, as any member can. Its Assert then needs
    /// their preimages in place of those that the keychain gives.
    pub fn with_one_time_keys(mut self, bp: &Blueprint, keys: Vec<u8>) -> Result<Self> {
        if keys != self.entry.one_time_keys {
            self.entry.one_time_keys = keys;
            self.hashes = Scripts::new(bp, &self.terms, &self.entry)?.hashes();
        }
        Ok(self)
    }

    /// The enrolment.
    pub fn reply(&self) -> SetupReply {
        SetupReply::Enrol { offer: self.offer.id, member: self.entry.clone() }
    }

    /// Checks a draft against the offer and this member's own graph, and signs its Disproves.
    pub fn accept(
        &self,
        bp: &Blueprint,
        keychain: &Keychain,
        draft: Draft,
        tip: Height,
    ) -> Result<Drafted> {
        let manifest = &draft.manifest;
        bp.program_for(&self.terms)?;
        if (manifest.terms, manifest.instance) != (self.terms, self.offer.instance) {
            return Err(Error::Draft("the offer's terms"));
        }
        check_terms(bp, &self.terms.timing, &manifest.instance, manifest.members.len(), tip)?;
        let position = manifest.members.iter().position(|member| *member == self.entry);
        let position = position.ok_or(Error::Draft("this member's entry"))?;
        if draft.roots.get(position) != Some(&self.hashes.roots()) {
            return Err(Error::Draft("this member's graph"));
        }

        let keypair = keypair(keychain, KeyRole::User, self.entry.key)?;
        let Built { instance, collateral, graphs, digests } = Instance::build(bp, draft)?;
        let own = graphs.get(position).zip(digests.get(position).copied());
        let (graph, digest) = own.ok_or(Error::Foreign("member"))?;
        let disproves = graph.disprove_digests(&self.hashes)?;
        let (bond, key) = (self.entry.bond, collateral.keys.key());
        Ok(Drafted {
            disproves: disproves.into_iter().map(|digest| sign(&keypair, digest)).collect(),
            signer: Signer::new(collateral.keys, &keypair, digests)?,
            own: OwnSlash { instance, position, bond, key, digest },
        })
    }
}

/// A cover that lacks its signature, and what that must verify against.
struct OwnSlash {
    instance: Instance,
    position: usize,
    bond: OutPoint,
    key: XOnlyPublicKey,
    digest: [u8; 32],
}

/// A member that has accepted a draft. It holds secret nonces, which sign once.
pub struct Drafted {
    own: OwnSlash,
    signer: Signer,
    disproves: Vec<Signature>,
}

impl Drafted {
    /// The instance.
    pub fn id(&self) -> InstanceId {
        self.own.instance.id()
    }

    /// The nonces and the disprove signatures.
    pub fn reply(&self) -> SetupReply {
        let (nonces, disproves) = (self.signer.nonces.clone(), self.disproves.clone());
        SetupReply::Nonces { instance: self.id(), nonces, disproves }
    }

    /// Signs every member's Slash under its aggregate nonce.
    pub fn sign(self, nonces: &[Nonce]) -> Result<Cosigned> {
        Ok(Cosigned { partials: self.signer.sign(nonces)?.1, own: self.own })
    }
}

/// A member that has signed every Slash, and awaits its own.
pub struct Cosigned {
    own: OwnSlash,
    partials: Vec<Partial>,
}

impl Cosigned {
    /// The instance.
    pub fn id(&self) -> InstanceId {
        self.own.instance.id()
    }

    /// The shares.
    pub fn reply(&self) -> SetupReply {
        SetupReply::Partials { instance: self.id(), partials: self.partials.clone() }
    }

    /// Verifies the signature in this member's Slash. Store the result before confirming it.
    pub fn finish(&self, signature: Signature) -> Result<Cover> {
        let OwnSlash { ref instance, position, bond, key, digest } = self.own;
        verify("Slash's", key, digest, &signature)?;
        Ok(Cover { instance: instance.clone(), position, bond, slash: signature })
    }
}
