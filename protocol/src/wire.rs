//! The encoding of messages: a version byte, then postcard. Also messages that a key signs.

use std::fmt;
use std::marker::PhantomData;

use bitcoin::XOnlyPublicKey;
use bitcoin::key::Keypair;
use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Invalid;
use crate::crypto::{self, Signature, tagged_hash};
use crate::terms::ArkId;

/// The wire format's version. Within one version, enums only gain variants at their end.
pub const VERSION: u8 = 1;

/// Why bytes are no message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// There are too many bytes.
    #[error("the message has {size} bytes, over the limit of {limit}")]
    TooLarge {
        /// The message's size.
        size: usize,
        /// The limit.
        limit: usize,
    },
    /// The sender speaks another version.
    #[error(
        "the message has wire version {0}, but this program reads {VERSION}; upgrade the older side"
    )]
    Version(u8),
    /// The bytes are cut short, run on, or hold an impossible value.
    #[error("the message is malformed, or of a kind that this program does not know")]
    Malformed,
}

/// Encodes a message.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    canonical(&(VERSION, message))
}

/// Decodes a message of at most `limit` bytes.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], limit: usize) -> Result<T, WireError> {
    if bytes.len() > limit {
        return Err(WireError::TooLarge { size: bytes.len(), limit });
    }
    match bytes.split_first() {
        Some((&VERSION, body)) => match postcard::take_from_bytes(body) {
            Ok((message, [])) => Ok(message),
            _ => Err(WireError::Malformed),
        },
        Some((version, _)) => Err(WireError::Version(*version)),
        None => Err(WireError::Malformed),
    }
}

/// Reads a list of at most `N` items. It is for items that can take far more memory than bytes, and
/// so must be counted before they are built.
pub(crate) fn at_most<'de, D: Deserializer<'de>, T: Deserialize<'de>, const N: usize>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    struct List<T, const N: usize>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>, const N: usize> Visitor<'de> for List<T, N> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {N} items")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::with_capacity(items.size_hint().unwrap_or(0).min(N));
            while let Some(item) = items.next_element()? {
                if list.len() == N {
                    return Err(Error::invalid_length(N + 1, &self));
                }
                list.push(item);
            }
            Ok(list)
        }
    }

    input.deserialize_seq(List::<T, N>(PhantomData))
}

/// The bytes that hashes and signatures cover. They do not change with the wire version.
#[expect(clippy::expect_used, reason = "postcard fails only on sequences of unknown length")]
pub(crate) fn canonical(value: &impl Serialize) -> Vec<u8> {
    // Room for a payment with change, so that hashing one allocates once.
    postcard::to_extend(value, Vec::with_capacity(512)).expect("every sequence has a length")
}

/// A message that can be signed. Its tag keeps a signature from serving as any other.
pub trait Statement: Serialize {
    /// The tag of the signed hash.
    const TAG: &'static str;
}

/// A statement, signed for one Ark.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    signer: XOnlyPublicKey,
    body: T,
    signature: Signature,
}

impl<T: Statement> Signed<T> {
    /// Signs `body`.
    pub fn new(ark: ArkId, keypair: &Keypair, body: T) -> Self {
        let signer = crypto::public(keypair);
        let signature = crypto::sign(keypair, digest(ark, signer, &body));
        Self { signer, body, signature }
    }

    /// The signer and the statement, if the signature holds.
    pub fn verify(&self, ark: ArkId) -> Result<(XOnlyPublicKey, &T), Invalid> {
        crypto::verify("sender's", self.signer, self.digest(ark), &self.signature)?;
        Ok((self.signer, &self.body))
    }

    /// The statement, unchecked: for one that this node made or has already verified.
    pub fn unverified(&self) -> &T {
        &self.body
    }

    /// A hash of the Ark, the signer and the statement.
    pub fn digest(&self, ark: ArkId) -> [u8; 32] {
        digest(ark, self.signer, &self.body)
    }
}

fn digest<T: Statement>(ark: ArkId, signer: XOnlyPublicKey, body: &T) -> [u8; 32] {
    tagged_hash(T::TAG, &[&ark.0, &signer.serialize(), &canonical(body)])
}
