//! Invoices: BIP 321 URIs that carry an Ark address under the key of its prefix.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use bitcoin::hex::{DisplayHex, FromHex};
use bitcoin::{Amount, Denomination};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::address::{Address, AddressError, PREFIXES};

const SCHEME: &str = "bitcoin:";
const REFERENCE: &str = "atw-ref";
const EXPIRY: &str = "atw-expires";
const MAX_BYTES: usize = 4096;

/// Why text is neither an invoice nor an address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvoiceError {
    /// The address is at fault.
    #[error(transparent)]
    Address(#[from] AddressError),
    /// The text is too long.
    #[error("the invoice is longer than {MAX_BYTES} bytes; copy it again")]
    TooLong,
    /// The URI offers other ways to pay only.
    #[error("the invoice holds no arktower address; pay it with another wallet, or ask for one")]
    NoAddress,
    /// A field cannot be read, or is given twice.
    #[error("the invoice's {0} is malformed or repeated; ask for a new invoice")]
    Field(&'static str),
    /// BIP 321 forbids paying a URI with a `req-` field that is not understood.
    #[error("the invoice requires a feature that this program lacks; ask for a plain one")]
    Required,
}

/// A request for payment. A bare address reads as one with no other field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invoice {
    /// Whom to pay.
    pub address: Address,
    /// How much.
    pub amount: Option<Amount>,
    /// The recipient's note: text from a stranger.
    pub label: Option<String>,
    /// What the payer puts in the output's [salt](crate::crypto::Salt::with_reference).
    pub reference: Option<[u8; 16]>,
    /// The Unix time after which not to pay.
    pub expires_at: Option<u64>,
}

impl fmt::Display for Invoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}?{}={}", self.address.prefix(), self.address)?;
        if let Some(amount) = self.amount {
            write!(f, "&amount={}", amount.display_in(Denomination::Bitcoin))?;
        }
        if let Some(label) = &self.label {
            write!(f, "&label={}", utf8_percent_encode(label, NON_ALPHANUMERIC))?;
        }
        if let Some(reference) = self.reference {
            write!(f, "&{REFERENCE}={}", reference.as_hex())?;
        }
        self.expires_at.map_or(Ok(()), |time| write!(f, "&{EXPIRY}={time}"))
    }
}

impl FromStr for Invoice {
    type Err = InvoiceError;

    fn from_str(text: &str) -> Result<Self, InvoiceError> {
        let text = text.trim();
        if text.len() > MAX_BYTES {
            return Err(InvoiceError::TooLong);
        }
        let is_uri = text.get(..SCHEME.len()).is_some_and(|s| s.eq_ignore_ascii_case(SCHEME));
        let mut fields = Fields::default();
        if is_uri {
            let query = text.split_once('?').map_or("", |(_, query)| query);
            for (key, value) in query.split('&').map(|f| f.split_once('=').unwrap_or((f, ""))) {
                fields.0.entry(key.to_ascii_lowercase()).or_default().push(value);
            }
        }
        if fields.0.keys().any(|key| key.starts_with("req-")) {
            return Err(InvoiceError::Required);
        }
        let listed = PREFIXES.iter().find_map(|(prefix, _)| fields.0.get(*prefix)?.first());
        let address = if is_uri { listed.ok_or(InvoiceError::NoAddress)? } else { text };
        Ok(Self {
            address: address.parse()?,
            amount: fields
                .read("amount", |v| Amount::from_str_in(v, Denomination::Bitcoin).ok())?,
            label: fields
                .read("label", |v| Some(percent_decode_str(v).decode_utf8().ok()?.into()))?,
            reference: fields.read(REFERENCE, |v| FromHex::from_hex(v).ok())?,
            expires_at: fields.read(EXPIRY, |v| v.parse().ok())?,
        })
    }
}

#[derive(Default)]
struct Fields<'a>(BTreeMap<String, Vec<&'a str>>);

impl Fields<'_> {
    fn read<T>(
        &self,
        key: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, InvoiceError> {
        match self.0.get(key).map(Vec::as_slice) {
            None => Ok(None),
            Some([value]) => parse(value).map(Some).ok_or(InvoiceError::Field(key)),
            Some(_) => Err(InvoiceError::Field(key)),
        }
    }
}
