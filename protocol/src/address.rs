//! Ark addresses: Bech32m of a version byte, the start of the Ark's id, and the owner's key.

use std::fmt;
use std::str::FromStr;

use bitcoin::bech32::primitives::decode::CheckedHrpstring;
use bitcoin::bech32::{self, Bech32m, Hrp};
use bitcoin::{Network, XOnlyPublicKey};

use crate::terms::Terms;

const VERSION: u8 = 0;
const MAX_CHARACTERS: usize = 128;
/// Each prefix, with the networks that it stands for.
pub(crate) const PREFIXES: [(&str, &str); 3] =
    [("atw", "mainnet"), ("tatw", "a test network"), ("ratw", "regtest")];

/// The start of an Ark's id, by which an address names the Ark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ArkPrefix([u8; 8]);

impl ArkPrefix {
    /// The prefix of the Ark with these `terms`.
    pub fn of(terms: &Terms) -> Self {
        Self(terms.id().0.first_chunk().copied().unwrap_or_default())
    }
}

/// Why text is not an address to pay.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// The checksum or the length is wrong.
    #[error("this is not a valid address; check it for typing mistakes, or copy it again")]
    Malformed,
    /// The prefix belongs to something else.
    #[error(
        "this is not an arktower address, which starts with atw1, tatw1 or ratw1; ask the recipient for one"
    )]
    Prefix,
    /// A later release made it.
    #[error("the address has version {0}, which this program does not know; upgrade")]
    Version(u8),
    /// It is for another chain.
    #[error(
        "the address is for {found}, but this node is on {expected}; ask the recipient for another"
    )]
    Network {
        /// The address's network.
        found: &'static str,
        /// The node's network.
        expected: &'static str,
    },
    /// It is for another Ark.
    #[error("the address belongs to another operator's Ark; pay it from a node of that Ark")]
    Operator,
    /// It is for this Ark, where another was wanted.
    #[error("the address belongs to this Ark; give that of your node in the successor's Ark")]
    SameArk,
}

/// Where to pay a user of one Ark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    prefix: (&'static str, &'static str),
    ark: ArkPrefix,
    owner: XOnlyPublicKey,
}

impl Address {
    /// The address of `owner`.
    pub fn new(terms: &Terms, owner: XOnlyPublicKey) -> Self {
        let prefix = match terms.network {
            Network::Bitcoin => PREFIXES[0],
            Network::Regtest => PREFIXES[2],
            _ => PREFIXES[1],
        };
        Self { prefix, ark: ArkPrefix::of(terms), owner }
    }

    pub(crate) fn prefix(&self) -> &'static str {
        self.prefix.0
    }

    /// The key to pay, if the address belongs to this Ark.
    pub fn owner(&self, terms: &Terms) -> Result<XOnlyPublicKey, AddressError> {
        let here = Self::new(terms, self.owner);
        if self.prefix != here.prefix {
            Err(AddressError::Network { found: self.prefix.1, expected: here.prefix.1 })
        } else if self.ark != here.ark {
            Err(AddressError::Operator)
        } else {
            Ok(self.owner)
        }
    }

    /// The Ark and the key, if the address belongs to another Ark on this network.
    pub fn elsewhere(&self, terms: &Terms) -> Result<(ArkPrefix, XOnlyPublicKey), AddressError> {
        match self.owner(terms) {
            Err(AddressError::Operator) => Ok((self.ark, self.owner)),
            Err(error) => Err(error),
            Ok(_) => Err(AddressError::SameArk),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let data = [&[VERSION][..], &self.ark.0, &self.owner.serialize()].concat();
        bech32::encode_lower_to_fmt::<Bech32m, _>(f, Hrp::parse_unchecked(self.prefix.0), &data)
            .map_err(|_| fmt::Error)
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        if text.len() > MAX_CHARACTERS {
            return Err(AddressError::Malformed);
        }
        let found = text.rsplit_once('1').map_or("", |(prefix, _)| prefix);
        let prefix = PREFIXES.into_iter().find(|known| known.0.eq_ignore_ascii_case(found));
        let prefix = prefix.ok_or(AddressError::Prefix)?;
        let checked =
            CheckedHrpstring::new::<Bech32m>(text).map_err(|_| AddressError::Malformed)?;
        let data: Vec<u8> = checked.byte_iter().collect();
        match data.split_first() {
            Some((&VERSION, rest)) => {
                let (ark, key) = rest.split_first_chunk().ok_or(AddressError::Malformed)?;
                let owner = XOnlyPublicKey::from_slice(key).map_err(|_| AddressError::Malformed)?;
                Ok(Self { prefix, ark: ArkPrefix(*ark), owner })
            }
            Some((version, _)) => Err(AddressError::Version(*version)),
            None => Err(AddressError::Malformed),
        }
    }
}
