//! A Release before T_r, which needs every member's signature.

use std::slice;

use arktower_protocol::Invalid;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::InstanceId;
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use arktower_protocol::musig::Nonce;
use bitcoin::{FeeRate, ScriptBuf, Transaction, TxOut, XOnlyPublicKey};

use super::cosign::{NonceRound, PartialRound, Signer};
use super::operator::step;
use crate::accuser::Cover;
use crate::defender::Defence;
use crate::error::{Error, Result};
use crate::graph::Collateral;
use crate::instance::keypair;

enum Round {
    Nonces(Box<NonceRound>),
    Partials(PartialRound),
    /// The nonces could not be combined, and are spent.
    Failed,
}

/// The operator's side, through both rounds.
pub struct Releasing {
    id: InstanceId,
    collateral: Collateral,
    output: TxOut,
    round: Round,
}

impl Releasing {
    /// Proposes to pay the collateral to `to`.
    pub fn new(
        defence: &Defence,
        keychain: &Keychain,
        to: ScriptBuf,
        fee_rate: FeeRate,
    ) -> Result<Self> {
        let (instance, collateral) = (defence.instance(), defence.instance().lock()?);
        let key = instance.manifest().terms.keys.collateral;
        let output = collateral.early_output(to, fee_rate)?;
        let digests = vec![collateral.early_digest(output.clone())?];
        let own =
            Signer::new(collateral.keys, &keypair(keychain, KeyRole::Collateral, key)?, digests)?;
        let round = Round::Nonces(Box::new(NonceRound::new(own, instance.manifest())));
        Ok(Self { id: instance.id(), collateral, output, round })
    }

    /// What to tell `member`.
    pub fn step(&self, member: XOnlyPublicKey) -> SetupStep {
        let instance = self.id;
        match &self.round {
            Round::Nonces(round) => step(&round.answers, member, || SetupStep::Release {
                instance,
                output: self.output.clone(),
            }),
            Round::Partials(round) => step(&round.answers, member, || {
                let sign = |&nonce| SetupStep::SignRelease { instance, nonce };
                round.aggregates.first().map_or(SetupStep::Idle, sign)
            }),
            Round::Failed => SetupStep::Idle,
        }
    }

    /// Verifies and takes a member's answer in the current round, and ignores other replies.
    pub fn handle(&mut self, signer: XOnlyPublicKey, reply: &SetupReply) -> Result<()> {
        match (&mut self.round, reply) {
            (Round::Nonces(round), SetupReply::ReleaseNonce { instance, nonce })
                if *instance == self.id && round.answers.has_answered(signer).is_some() =>
            {
                round.add(signer, slice::from_ref(nonce))?;
            }
            (Round::Partials(round), SetupReply::ReleasePartial { instance, partial })
                if *instance == self.id =>
            {
                round.add(signer, slice::from_ref(partial))?;
            }
            _ => return Ok(()),
        }
        self.round = match std::mem::replace(&mut self.round, Round::Failed) {
            Round::Nonces(round) if round.answers.awaited().is_empty() => {
                Round::Partials(round.finish()?)
            }
            round => round,
        };
        Ok(())
    }

    /// The members that have yet to answer in the current round.
    pub fn awaited(&self) -> Vec<XOnlyPublicKey> {
        match &self.round {
            Round::Nonces(round) => round.answers.awaited(),
            Round::Partials(round) => round.answers.awaited(),
            Round::Failed => Vec::new(),
        }
    }

    /// The signed Release, once nobody is awaited.
    pub fn finish(self) -> Result<Transaction> {
        let signature = match self.round {
            Round::Nonces(round) => return Err(Error::Awaiting(round.answers.awaited().len())),
            Round::Partials(round) => round.finish()?.pop(),
            Round::Failed => None,
        };
        Ok(self.collateral.early_release(self.output, &signature.ok_or(Invalid::Nonce)?))
    }
}

/// A member's side. Its nonce commits it to nothing; its signature gives up its cover.
pub struct Consenting {
    id: InstanceId,
    nonce: Nonce,
    signer: Signer,
}

impl Consenting {
    /// Prepares to sign a Release whose only output is `output`.
    pub fn new(cover: &Cover, keychain: &Keychain, output: TxOut) -> Result<Self> {
        let collateral = cover.instance().lock()?;
        let digests = vec![collateral.early_digest(output)?];
        let signer = Signer::new(collateral.keys, &cover.keypair(keychain)?, digests)?;
        let nonce = *signer.nonces.first().ok_or(Invalid::Nonce)?;
        Ok(Self { id: cover.instance().id(), nonce, signer })
    }

    /// The nonce.
    pub fn reply(&self) -> SetupReply {
        SetupReply::ReleaseNonce { instance: self.id, nonce: self.nonce }
    }

    /// Signs. The member must first have stopped accepting under this instance, durably, and must
    /// hold no unsettled payment that a successor does not cover.
    pub fn sign(self, nonce: &Nonce) -> Result<SetupReply> {
        let partial = self.signer.sign(slice::from_ref(nonce))?.1.pop().ok_or(Invalid::Nonce)?;
        Ok(SetupReply::ReleasePartial { instance: self.id, partial })
    }
}
