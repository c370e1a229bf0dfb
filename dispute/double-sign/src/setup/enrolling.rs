//! The operator gathers the members of a new instance.

use arktower_protocol::Invalid;
use arktower_protocol::crypto::Salt;
use arktower_protocol::keychain::Keychain;
use arktower_protocol::limits::MAX_MEMBERS;
use arktower_protocol::manifest::{self, InstanceTerms, Manifest, Member};
use arktower_protocol::messages::setup::{Offer, SetupReply, SetupStep};
use arktower_protocol::terms::Terms;
use arktower_protocol::units::Height;
use bitcoin::{OutPoint, XOnlyPublicKey};

use super::Collecting;
use crate::blueprint::Blueprint;
use crate::error::{Error, Fault, Result};
use crate::graph::{Hashes, Scripts};
use crate::plan::{check_terms, least_window};

/// An open offer. It outlives each draft, so that setup can be retried without a member.
#[derive(Clone, Debug)]
pub struct Enrolling {
    terms: Terms,
    offer: Offer,
    /// Each entry, with the hashes that the operator itself built from it.
    members: Vec<(Member, Hashes)>,
}

impl Enrolling {
    /// Opens an offer, if a member would take it.
    pub fn new(bp: &Blueprint, terms: Terms, instance: InstanceTerms, tip: Height) -> Result<Self> {
        terms.validate()?;
        bp.program_for(&terms)?;
        check_terms(bp, &terms.timing, &instance, 1, tip)?;
        Ok(Self { terms, offer: Offer { id: Salt::random(), instance }, members: Vec::new() })
    }

    /// The offer.
    pub fn offer(&self) -> Offer {
        self.offer
    }

    /// What to tell a user whom the operator admits.
    pub fn step(&self, member: XOnlyPublicKey) -> SetupStep {
        if self.members().any(|entry| entry.key == member) {
            SetupStep::Wait
        } else {
            SetupStep::Offer(self.offer)
        }
    }

    /// Takes an enrolment in this offer, in place of any earlier one, and ignores other replies.
    pub fn handle(
        &mut self,
        bp: &Blueprint,
        signer: XOnlyPublicKey,
        reply: &SetupReply,
    ) -> Result<()> {
        let SetupReply::Enrol { offer, member } = reply else { return Ok(()) };
        if *offer != self.offer.id
            || self.members().any(|entry| entry.key == signer && entry == member)
        {
            return Ok(());
        }
        self.check(signer, member).map_err(|fault| fault.by(signer))?;
        let scripts = Scripts::new(bp, &self.terms, member).map_err(|error| match error {
            Error::Program(cause) => Fault::OneTimeKeys(cause).by(signer),
            other => other,
        })?;
        self.remove(signer);
        self.members.push((member.clone(), scripts.hashes()));
        Ok(())
    }

    fn check(&self, signer: XOnlyPublicKey, member: &Member) -> Result<(), Fault> {
        if member.key != signer {
            return Err(Fault::Entry(Invalid::Template("it names another's key")));
        }
        member.validate().map_err(Fault::Entry)?;
        let others = || self.members().filter(|entry| entry.key != signer);
        if others().any(|entry| entry.peer == member.peer) {
            return Err(Fault::Entry(Invalid::Duplicate("network identity")));
        }
        let count = others().count() + 1;
        let window = least_window(&self.terms.timing, count);
        if count > MAX_MEMBERS || window > self.offer.instance.disprove_window {
            return Err(Fault::Full);
        }
        Ok(())
    }

    /// Those who have enrolled. Only the chain tells whose a bond is: before drafting, remove each
    /// whose bond is not its [`bond_output`](crate::bond_output), confirmed.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().map(|(member, _)| member)
    }

    /// Leaves a member out of later drafts.
    pub fn remove(&mut self, member: XOnlyPublicKey) {
        self.members.retain(|(entry, _)| entry.key != member);
    }

    /// The manifest of those who have enrolled. The quorum is a majority unless one is given.
    pub fn manifest(&self, quorum: Option<u16>) -> Result<Manifest> {
        let manifest = Manifest {
            version: manifest::VERSION,
            terms: self.terms,
            instance: self.offer.instance,
            quorum: quorum.unwrap_or(Manifest::majority(self.members.len())),
            members: self.members().cloned().collect(),
        };
        manifest.validate()?;
        Ok(manifest)
    }

    /// Starts signing. `collateral` is in a transaction with segwit inputs that is not yet sent.
    pub fn draft(
        &self,
        bp: &Blueprint,
        keychain: &Keychain,
        manifest: Manifest,
        collateral: OutPoint,
    ) -> Result<Collecting> {
        bp.program_for(&self.terms)?;
        if (manifest.terms, manifest.instance) != (self.terms, self.offer.instance)
            || !self.members().eq(&manifest.members)
        {
            return Err(Error::Foreign("manifest"));
        }
        let hashes = self.members.iter().map(|(_, hashes)| hashes.clone()).collect();
        Collecting::new(bp, keychain, manifest, collateral, hashes)
    }
}
