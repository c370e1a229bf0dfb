//! A member's one-time keys: one Winternitz key for each value of the trace.

use std::fmt;

use arktower_bitvm::winternitz::{PublicKey, SecretKey, Signature};

use super::ProgramError;
use super::trace::{Trace, VALUES, Value};

/// The secret behind one member's keys in one instance. It must sign one trace only, ever.
#[derive(Clone)]
pub struct OneTimeSecret([u8; 32]);

impl fmt::Debug for OneTimeSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OneTimeSecret(..)")
    }
}

impl OneTimeSecret {
    /// The seed must be secret, and used for no other instance.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(seed)
    }

    /// The keys for the manifest.
    pub fn public_keys(&self) -> OneTimeKeys {
        OneTimeKeys(self.keys().map(|key| key.public_key()).collect())
    }

    pub(super) fn sign(&self, trace: &Trace) -> Vec<Signature> {
        let keys = self.keys().zip(trace.values());
        keys.map(|(key, value)| key.sign(value)).collect()
    }

    fn keys(&self) -> impl Iterator<Item = SecretKey> {
        let values = (0..).zip(Value::all());
        values.map(|(index, value)| SecretKey::derive(&self.0, index, value.width()))
    }
}

/// One member's one-time public keys in one instance.
#[derive(Clone, PartialEq, Eq)]
pub struct OneTimeKeys(Vec<PublicKey>);

impl fmt::Debug for OneTimeKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OneTimeKeys(..)")
    }
}

impl OneTimeKeys {
    /// The length of the keys in bytes.
    pub const LEN: usize = {
        let (mut len, mut index) = (0, 0);
        while index < VALUES {
            len += Value::at(index).width().key_len();
            index += 1;
        }
        len
    };

    /// The ends of all hash chains, in the order of the trace's values.
    pub fn to_bytes(&self) -> Vec<u8> {
        let keys: Vec<_> = self.0.iter().map(PublicKey::as_bytes).collect();
        keys.concat()
    }

    /// Reads keys. Any [`Self::LEN`] bytes will do: bad keys harm only the member who chose them.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ProgramError> {
        let mut rest = bytes;
        let keys: Option<Vec<_>> = Value::all()
            .map(Value::width)
            .map(|width| PublicKey::from_bytes(width, rest.split_off(..width.key_len())?))
            .collect();
        let keys = keys.filter(|_| rest.is_empty());
        keys.map(Self).ok_or(ProgramError::KeyLength(bytes.len()))
    }

    pub(super) fn all(&self) -> &[PublicKey] {
        &self.0
    }

    pub(super) fn get(&self, value: Value) -> &PublicKey {
        &self.0[value.index()]
    }
}
