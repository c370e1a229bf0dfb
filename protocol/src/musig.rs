//! MuSig2 (BIP 327) over x-only keys, on libsecp256k1.
//!
//! Every signer takes part with the even-y form of its key, so that keys travel as 32 bytes.

use bitcoin::XOnlyPublicKey;
use bitcoin::key::Keypair;
use secp256k1::musig;
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::crypto::{self, Signature};
use crate::limits::MAX_ROUND_LEAVES;

/// A signer's public nonce, or the aggregate of all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nonce([[u8; 22]; 3]); // Serde has no arrays of 66.

impl Nonce {
    fn new(bytes: [u8; 66]) -> Self {
        let mut parts = [[0; 22]; 3];
        parts.as_flattened_mut().copy_from_slice(&bytes);
        Self(parts)
    }

    fn bytes(&self) -> [u8; 66] {
        let mut bytes = [0; 66];
        bytes.copy_from_slice(self.0.as_flattened());
        bytes
    }

    fn parse(&self) -> Result<musig::PublicNonce, Invalid> {
        musig::PublicNonce::from_byte_array(&self.bytes()).map_err(|_| Invalid::Nonce)
    }

    /// Checks one signer's nonce, so that a bad one is blamed on its sender.
    pub fn validate(&self) -> Result<(), Invalid> {
        self.parse().map(drop)
    }

    /// The aggregate of every signer's nonce.
    pub fn aggregate<'a>(nonces: impl IntoIterator<Item = &'a Self>) -> Result<Self, Invalid> {
        let nonces = nonces.into_iter().map(Self::parse).collect::<Result<Vec<_>, _>>()?;
        if nonces.is_empty() {
            return Err(Invalid::Nonce);
        }
        Ok(Self::new(musig::AggregatedNonce::new(&nonces.iter().collect::<Vec<_>>()).serialize()))
    }
}

/// One signer's share of a signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial(pub [u8; 32]);

impl Partial {
    fn parse(&self) -> Result<musig::PartialSignature, Invalid> {
        musig::PartialSignature::from_byte_array(&self.0).map_err(|_| Invalid::Signature("partial"))
    }
}

/// The secret half of a nonce. It cannot be copied or stored and signing consumes it, so it never
/// signs twice, across restarts too.
pub struct SecretNonce {
    nonce: musig::SecretNonce,
    signer: secp256k1::Keypair,
}

/// The aggregate key of a list of signers.
#[derive(Clone, Copy, Debug)]
pub struct KeyAgg(musig::KeyAggCache);

impl KeyAgg {
    /// Aggregates `signers` in the order given.
    pub fn new(signers: &[XOnlyPublicKey]) -> Result<Self, Invalid> {
        crate::error::count("cosigners", signers.len(), 1, MAX_ROUND_LEAVES)?;
        let keys = signers.iter().map(|key| even(*key)).collect::<Result<Vec<_>, _>>()?;
        Ok(Self(musig::KeyAggCache::new(&keys.iter().collect::<Vec<_>>())))
    }

    /// Adds an x-only tweak, as BIP 341 does.
    pub fn tweaked(mut self, tweak: [u8; 32]) -> Result<Self, Invalid> {
        let tweak = secp256k1::Scalar::from_be_bytes(tweak).map_err(|_| Invalid::Tweak)?;
        self.0.pubkey_xonly_tweak_add(&tweak).map_err(|_| Invalid::Tweak)?;
        Ok(self)
    }

    /// The key that the finished signature verifies under.
    #[expect(clippy::expect_used, reason = "libsecp256k1 has just serialised this point")]
    pub fn key(&self) -> XOnlyPublicKey {
        XOnlyPublicKey::from_slice(&self.0.agg_pk().to_byte_array()).expect("on the curve")
    }

    /// A fresh nonce with which `signer` can sign `digest` once.
    pub fn nonce(
        &self,
        signer: &Keypair,
        digest: [u8; 32],
    ) -> Result<(SecretNonce, Nonce), Invalid> {
        let mut secret = signer.secret_key();
        if signer.x_only_public_key().1 == bitcoin::secp256k1::Parity::Odd {
            secret = secret.negate();
        }
        let signer = secp256k1::Keypair::from_secret_bytes(secret.secret_bytes())
            .map_err(|_| Invalid::Nonce)?;
        let (nonce, public) = musig::new_nonce_pair(
            musig::SessionSecretRand::assume_uniformly_random(rand::random()),
            Some(&self.0),
            Some(signer.secret_key()),
            signer.public_key(),
            Some(&digest),
            None,
        );
        Ok((SecretNonce { nonce, signer }, Nonce::new(public.serialize())))
    }

    /// Starts signing `digest` under the aggregate of all nonces.
    pub fn session(&self, aggregate: &Nonce, digest: [u8; 32]) -> Result<Session, Invalid> {
        let aggregate = musig::AggregatedNonce::from_byte_array(&aggregate.bytes())
            .map_err(|_| Invalid::Nonce)?;
        Ok(Session {
            session: musig::Session::new(&self.0, aggregate, &digest),
            keys: *self,
            digest,
        })
    }
}

fn even(key: XOnlyPublicKey) -> Result<secp256k1::PublicKey, Invalid> {
    // The uncompressed form crosses between the two library versions without a square root.
    let point = key.public_key(bitcoin::secp256k1::Parity::Even).serialize_uncompressed();
    secp256k1::PublicKey::from_byte_array_uncompressed(point)
        .map_err(|_| Invalid::Template("a cosigner's key is not on the curve"))
}

/// The second round of signing one digest.
#[derive(Clone, Copy, Debug)]
pub struct Session {
    session: musig::Session,
    keys: KeyAgg,
    digest: [u8; 32],
}

impl Session {
    /// Makes this signer's share.
    pub fn sign(&self, secret: SecretNonce) -> Partial {
        Partial(self.session.partial_sign(secret.nonce, &secret.signer, &self.keys.0).serialize())
    }

    /// Checks one signer's share against its nonce.
    pub fn verify(
        &self,
        signer: XOnlyPublicKey,
        nonce: &Nonce,
        share: &Partial,
    ) -> Result<(), Invalid> {
        let valid = self.session.partial_verify(
            &self.keys.0,
            &share.parse()?,
            &nonce.parse()?,
            even(signer)?,
        );
        if valid { Ok(()) } else { Err(Invalid::Signature("partial")) }
    }

    /// Combines every share, and verifies the result.
    pub fn finish<'a>(
        &self,
        shares: impl IntoIterator<Item = &'a Partial>,
    ) -> Result<Signature, Invalid> {
        let shares = shares.into_iter().map(Partial::parse).collect::<Result<Vec<_>, _>>()?;
        crate::error::count("partial signatures", shares.len(), 1, MAX_ROUND_LEAVES)?;
        let bytes = self.session.partial_sig_agg(&shares.iter().collect::<Vec<_>>()).assume_valid();
        let signature = Signature::from_slice(&bytes.to_byte_array())
            .map_err(|_| Invalid::Signature("aggregate"))?;
        crypto::verify("aggregate", self.keys.key(), self.digest, &signature)?;
        Ok(signature)
    }
}
