//! A node's keys, derived from its BIP 39 mnemonic.
//!
//! The bonded key is not among them. It lives with the guard's record, so that a mnemonic alone can
//! never bring it back with an empty record.

use bip39::Mnemonic;
use bitcoin::Network;
use bitcoin::bip32::{ChildNumber, Xpriv};
use bitcoin::key::Keypair;
use zeroize::Zeroizing;

use crate::crypto::{SECP, tagged_hash};

/// The first index of every key path: "atw" in ASCII.
const PURPOSE: u32 = 0x61_74_77;

/// What a key is for. The number is the last index of its path, `m/6386807'/coin'/role'`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyRole {
    /// Owns a user's VTXOs, and names it as a member.
    User = 0,
    /// Seeds the libp2p identity.
    Network = 1,
    /// Seeds a member's one-time keys.
    OneTime = 2,
    /// The operator's side of boarding outputs.
    Boarding = 3,
    /// The operator's sweep of expired outputs.
    Sweep = 4,
    /// Locks the operator's connectors.
    Connector = 5,
    /// Signs the operator's terms and manifests.
    Manifest = 6,
    /// The operator's side of disprove leaves.
    Disprove = 7,
    /// The operator's share of the collateral, and its Release.
    Collateral = 8,
    /// Encrypts backups.
    Backup = 9,
}

/// Why no keychain could be made. It never quotes the words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeychainError {
    /// The words are no BIP 39 mnemonic.
    #[error("not a BIP 39 mnemonic ({0}); check the words and their order")]
    Mnemonic(#[from] bip39::Error),
    /// BIP 32 derivation met an invalid key.
    #[error("the mnemonic gives no valid key ({0}); make a new one")]
    Derivation(#[from] bitcoin::bip32::Error),
}

/// The root of a node's keys.
#[derive(Clone)]
pub struct Keychain {
    master: Xpriv,
    coin: u32,
}

impl Keychain {
    /// A new mnemonic of twelve English words.
    pub fn generate_mnemonic() -> Result<Zeroizing<String>, KeychainError> {
        let entropy = Zeroizing::new(rand::random::<[u8; 16]>());
        Ok(Zeroizing::new(Mnemonic::from_entropy(&*entropy)?.to_string()))
    }

    /// Reads a mnemonic, in any case and spacing.
    pub fn from_mnemonic(words: &str, network: Network) -> Result<Self, KeychainError> {
        let words = Zeroizing::new(words.to_lowercase());
        let seed = Zeroizing::new(Mnemonic::parse(words.as_str())?.to_seed(""));
        let master = Xpriv::new_master(network, &*seed)?;
        Ok(Self { master, coin: u32::from(network != Network::Bitcoin) })
    }

    /// The BIP 32 master key, from which the on-chain wallet takes its BIP 86 account.
    pub fn master(&self) -> Xpriv {
        self.master
    }

    /// The key for `role`.
    pub fn keypair(&self, role: KeyRole) -> Result<Keypair, KeychainError> {
        let path = [PURPOSE, self.coin, role as u32].map(|index| ChildNumber::Hardened { index });
        Ok(self.master.derive_priv(&SECP, &path)?.to_keypair(&SECP))
    }

    /// Secret bytes for `role` that are independent for each `context`.
    pub fn secret(
        &self,
        role: KeyRole,
        context: &[u8],
    ) -> Result<Zeroizing<[u8; 32]>, KeychainError> {
        let key = Zeroizing::new(self.keypair(role)?.secret_bytes());
        Ok(Zeroizing::new(tagged_hash("arktower/secret", &[&*key, context])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_depend_on_role_and_network_but_not_on_spelling() {
        let words = Keychain::generate_mnemonic().unwrap();
        let key = |words: &str, network, role| {
            Keychain::from_mnemonic(words, network).unwrap().keypair(role).unwrap()
        };
        let user = key(&words, Network::Regtest, KeyRole::User);
        let untidy = format!(" {}\r\n", words.to_uppercase().replace(' ', "  "));
        assert_eq!(user, key(&untidy, Network::Regtest, KeyRole::User));
        assert_ne!(user, key(&words, Network::Regtest, KeyRole::Sweep));
        assert_ne!(user, key(&words, Network::Bitcoin, KeyRole::User));
    }

    #[test]
    fn a_wrong_checksum_is_named() {
        let error = Keychain::from_mnemonic(&"zoo ".repeat(12), Network::Regtest).err();
        assert_eq!(error, Some(KeychainError::Mnemonic(bip39::Error::InvalidChecksum)));
    }
}
