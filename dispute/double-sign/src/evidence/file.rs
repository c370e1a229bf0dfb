//! The evidence file: JSON, as it may come from a mail, an editor or a shell on any system.

use std::borrow::Cow;

use bitcoin::consensus::encode::{deserialize, serialize_hex};
use bitcoin::hex::FromHex;
use bitcoin::{Amount, Transaction, TxOut, XOnlyPublicKey};
use serde_json::{Value, json};

use super::{Evidence, Spend};

/// The largest file. Two transactions that each fill a block take half of it.
pub const MAX_FILE_BYTES: usize = 32 << 20;

/// Why bytes are no evidence file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// The file is over [`MAX_FILE_BYTES`].
    #[error("the file is larger than 32 MiB; check that it is an evidence file")]
    TooLarge,
    /// The file is not text.
    #[error("the file is not UTF-8 or UTF-16 text; save it as UTF-8")]
    Encoding,
    /// The text is not JSON.
    #[error(
        "the file is not JSON from line {line}, column {column}; check that all of it was copied"
    )]
    Json {
        /// The line, from 1.
        line: usize,
        /// The column.
        column: usize,
    },
    /// A field is missing or wrong.
    #[error("{path} {problem}")]
    Field {
        /// Where it is, as in `spends[1].tx`.
        path: String,
        /// What is wrong with it.
        problem: Problem,
    },
}

/// What is wrong with one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// It is not there.
    #[error("is missing; add it")]
    Missing,
    /// It is not of the form named.
    #[error("must be {0}")]
    Expected(&'static str),
    /// The index is past the transaction's inputs, of which there are this many.
    #[error("is out of range; the transaction's {0} inputs are counted from 0")]
    NoSuchInput(usize),
    /// There is not one prevout for each of this many inputs.
    #[error("must list the output spent by each of the transaction's {0} inputs, in order")]
    Prevouts(usize),
}

impl Evidence {
    /// Reads a file. Fields that it does not know are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(Malformed::TooLarge);
        }
        let text = decode_text(bytes).ok_or(Malformed::Encoding)?;
        let value = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| Malformed::Json { line: error.line(), column: error.column() })?;
        let file = Field { path: String::new(), value: &value };

        let key = file.get("bonded_key")?;
        let bonded_key = XOnlyPublicKey::from_slice(&key.hex()?)
            .map_err(|_| key.expected("an x-only public key: 64 hex digits, on the curve"))?;
        let spends = file.get("spends")?;
        let mut items = spends.items()?;
        let (Some(first), Some(second), None) = (items.next(), items.next(), items.next()) else {
            return Err(spends.expected("a list of exactly two spends"));
        };
        Ok(Self { bonded_key, spends: [first.spend()?, second.spend()?] })
    }

    /// The file's text.
    pub fn to_json(&self) -> String {
        let prevout = |output: &TxOut| json!({ "value": output.value.to_sat(), "script_pubkey": output.script_pubkey.to_hex_string() });
        let spends = self.spends.each_ref().map(|spend| {
            let prevouts: Vec<_> = spend.prevouts.iter().map(prevout).collect();
            json!({ "tx": serialize_hex(&spend.tx), "input": spend.input, "prevouts": prevouts })
        });
        format!("{:#}\n", json!({ "bonded_key": self.bonded_key.to_string(), "spends": spends }))
    }
}

/// Reads UTF-8 or UTF-16, and keeps a BOM. The text must start with one or with an ASCII character,
/// as JSON and TOML do: a zero byte then gives UTF-16 away.
pub fn decode_text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return str::from_utf8(bytes).ok().map(Cow::Borrowed),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect()
}

/// A JSON value that knows where it is.
struct Field<'a> {
    path: String,
    value: &'a Value,
}

impl<'a> Field<'a> {
    fn fault(&self, problem: Problem) -> Malformed {
        let path = if self.path.is_empty() { "the file" } else { &self.path };
        Malformed::Field { path: path.to_owned(), problem }
    }

    fn expected(&self, form: &'static str) -> Malformed {
        self.fault(Problem::Expected(form))
    }

    fn get(&self, name: &str) -> Result<Self, Malformed> {
        let object = self.value.as_object().ok_or_else(|| self.expected("a JSON object"))?;
        let path = if self.path.is_empty() { name.into() } else { format!("{}.{name}", self.path) };
        match object.get(name) {
            Some(value) => Ok(Self { path, value }),
            None => Err(Malformed::Field { path, problem: Problem::Missing }),
        }
    }

    fn items(&self) -> Result<impl ExactSizeIterator<Item = Field<'a>>, Malformed> {
        let list = self.value.as_array().ok_or_else(|| self.expected("a list"))?;
        let item = |(index, value)| Self { path: format!("{}[{index}]", self.path), value };
        Ok(list.iter().enumerate().map(item))
    }

    fn hex(&self) -> Result<Vec<u8>, Malformed> {
        let bytes = self.value.as_str().and_then(|text| Vec::from_hex(text.trim()).ok());
        bytes.ok_or_else(|| self.expected("a string of hex digits, two a byte, with no prefix"))
    }

    fn spend(&self) -> Result<Spend, Malformed> {
        let field = self.get("tx")?;
        let tx: Transaction = deserialize(&field.hex()?)
            .map_err(|_| field.expected("one whole raw transaction, with its witnesses"))?;
        let inputs = tx.input.len();

        let field = self.get("input")?;
        let input = field.value.as_u64().ok_or_else(|| field.expected("a whole number, from 0"))?;
        let input = usize::try_from(input).ok().filter(|input| *input < inputs);
        let input = input.ok_or_else(|| field.fault(Problem::NoSuchInput(inputs)))?;

        let field = self.get("prevouts")?;
        let items = field.items()?;
        if items.len() != inputs {
            return Err(field.fault(Problem::Prevouts(inputs)));
        }
        let prevouts = items.map(|item| item.prevout()).collect::<Result<_, _>>()?;
        Ok(Spend { tx, input, prevouts })
    }

    fn prevout(&self) -> Result<TxOut, Malformed> {
        let field = self.get("value")?;
        let value =
            field.value.as_u64().map(Amount::from_sat).filter(|sat| *sat <= Amount::MAX_MONEY);
        let value = value
            .ok_or_else(|| field.expected("a whole number of sat, up to 21 million bitcoin"))?;
        Ok(TxOut { value, script_pubkey: self.get("script_pubkey")?.hex()?.into() })
    }
}
