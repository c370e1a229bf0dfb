//! The two rounds in which everyone signs under the collateral's key, with the operator in the middle.

use std::collections::BTreeMap;

use arktower_protocol::Invalid;
use arktower_protocol::crypto::Signature;
use arktower_protocol::manifest::Manifest;
use arktower_protocol::musig::{KeyAgg, Nonce, Partial, SecretNonce, Session};
use bitcoin::XOnlyPublicKey;
use bitcoin::key::Keypair;

use crate::error::{Error, Fault, Result};

/// One signer's nonces for a list of digests.
pub(super) struct Signer {
    keys: KeyAgg,
    digests: Vec<[u8; 32]>,
    secrets: Vec<SecretNonce>,
    pub(super) nonces: Vec<Nonce>,
}

impl Signer {
    pub(super) fn new(keys: KeyAgg, keypair: &Keypair, digests: Vec<[u8; 32]>) -> Result<Self> {
        let pairs = digests.iter().map(|&digest| keys.nonce(keypair, digest));
        let (secrets, nonces) = pairs.collect::<Result<_, _>>()?;
        Ok(Self { keys, digests, secrets, nonces })
    }

    /// Signs each digest under its aggregate nonce.
    pub(super) fn sign(self, aggregates: &[Nonce]) -> Result<(Vec<Session>, Vec<Partial>)> {
        if aggregates.len() != self.digests.len() {
            return Err(Invalid::Nonce.into());
        }
        let rounds = aggregates.iter().zip(self.digests).zip(self.secrets);
        let signed = rounds.map(|((aggregate, digest), secret)| {
            let session = self.keys.session(aggregate, digest)?;
            Ok((session, session.sign(secret)))
        });
        signed.collect()
    }
}

/// What each member has answered, if it has.
pub(super) struct Answers<T>(BTreeMap<XOnlyPublicKey, Option<T>>);

impl<T> Answers<T> {
    pub(super) fn new(members: impl IntoIterator<Item = XOnlyPublicKey>) -> Self {
        Self(members.into_iter().map(|member| (member, None)).collect())
    }

    /// `None` for a stranger.
    pub(super) fn has_answered(&self, member: XOnlyPublicKey) -> Option<bool> {
        self.0.get(&member).map(Option::is_some)
    }

    pub(super) fn set(&mut self, member: XOnlyPublicKey, answer: T) {
        self.0.entry(member).and_modify(|slot| *slot = Some(answer));
    }

    pub(super) fn awaited(&self) -> Vec<XOnlyPublicKey> {
        self.0.iter().filter(|(_, answer)| answer.is_none()).map(|(member, _)| *member).collect()
    }

    pub(super) fn finish(self) -> Result<BTreeMap<XOnlyPublicKey, T>> {
        let missing = self.awaited().len();
        let answers = self.0.into_iter().map(|(member, answer)| Some((member, answer?)));
        answers.collect::<Option<_>>().ok_or(Error::Awaiting(missing))
    }
}

/// The operator's first round.
pub(super) struct NonceRound {
    own: Signer,
    pub(super) answers: Answers<Vec<Nonce>>,
}

impl NonceRound {
    pub(super) fn new(own: Signer, manifest: &Manifest) -> Self {
        Self { own, answers: Answers::new(manifest.members.iter().map(|member| member.key)) }
    }

    /// A member that has restarted may replace its nonces.
    pub(super) fn add(&mut self, member: XOnlyPublicKey, nonces: &[Nonce]) -> Result<()> {
        if nonces.len() != self.own.nonces.len() {
            return Err(Fault::Count("nonces").by(member));
        }
        nonces.iter().try_for_each(Nonce::validate).map_err(|_| Fault::Nonce.by(member))?;
        self.answers.set(member, nonces.to_vec());
        Ok(())
    }

    pub(super) fn finish(self) -> Result<PartialRound> {
        let nonces = self.answers.finish()?;
        let aggregates = self.own.nonces.iter().enumerate().map(|(index, own)| {
            Nonce::aggregate(nonces.values().filter_map(|nonces| nonces.get(index)).chain([own]))
        });
        let aggregates = aggregates.collect::<Result<Vec<_>, _>>()?;
        let (sessions, own) = self.own.sign(&aggregates)?;
        let answers = Answers::new(nonces.keys().copied());
        Ok(PartialRound { aggregates, sessions, own, nonces, answers })
    }
}

/// The operator's second round. Its own shares leave only within finished signatures.
pub(super) struct PartialRound {
    pub(super) aggregates: Vec<Nonce>,
    sessions: Vec<Session>,
    own: Vec<Partial>,
    nonces: BTreeMap<XOnlyPublicKey, Vec<Nonce>>,
    pub(super) answers: Answers<Vec<Partial>>,
}

impl PartialRound {
    pub(super) fn add(&mut self, member: XOnlyPublicKey, partials: &[Partial]) -> Result<()> {
        let awaited = self.answers.has_answered(member) == Some(false);
        let Some(nonces) = self.nonces.get(&member).filter(|_| awaited) else { return Ok(()) };
        if partials.len() != self.sessions.len() {
            return Err(Fault::Count("partial signatures").by(member));
        }
        for ((session, nonce), partial) in self.sessions.iter().zip(nonces).zip(partials) {
            session.verify(member, nonce, partial).map_err(|_| Fault::Partial.by(member))?;
        }
        self.answers.set(member, partials.to_vec());
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Vec<Signature>> {
        let partials = self.answers.finish()?;
        let finish = |(index, (session, own)): (usize, (&Session, _))| {
            Ok(session.finish(partials.values().filter_map(|all| all.get(index)).chain([own]))?)
        };
        self.sessions.iter().zip(&self.own).enumerate().map(finish).collect()
    }
}
