//! Reading the parameters of a call.

use std::str::FromStr;

use bitcoin::consensus::{Decodable, deserialize};
use bitcoin::hex::FromHex;
use bitcoin::{Address, Amount, Denomination, Network, ScriptBuf};
use serde_json::Value;

use super::Answer;
use crate::error::Code;

pub(super) struct Params<'a>(Vec<Param<'a>>);

/// One value, which is null if it was not given.
#[derive(Clone, Copy)]
pub(super) struct Param<'a> {
    name: &'a str,
    value: &'a Value,
}

impl<'a> Params<'a> {
    pub(super) fn new(method: &str, usage: &'a str, given: &'a Value) -> Answer<Self> {
        let names: Vec<_> = usage.split_whitespace().filter(|&word| word != "|").collect();
        let required = usage.split_whitespace().take_while(|&word| word != "|").count();
        let values: Vec<_> = match given {
            Value::Null => Vec::new(),
            Value::Array(values) => values.iter().collect(),
            Value::Object(named) => {
                if let Some(name) = named.keys().find(|name| !names.contains(&name.as_str())) {
                    return Err(Code::Parameter.says(format!("Unknown named parameter {name}")));
                }
                names.iter().map(|&name| &given[name]).collect()
            }
            _ => return Err(Code::Request.says("Params must be an array or object")),
        };
        if !(required..=names.len()).contains(&values.len()) {
            return Err(Code::Misc.says(format!("Usage: {method} {usage}")));
        }
        Ok(Self(names.into_iter().zip(values).map(|(name, value)| Param { name, value }).collect()))
    }

    pub(super) fn at(&self, place: usize) -> Param<'a> {
        self.0.get(place).copied().unwrap_or(Param { name: "", value: &Value::Null })
    }
}

impl<'a> Param<'a> {
    fn typed<T>(self, value: Option<T>, kind: &str) -> Answer<T> {
        value
            .ok_or_else(|| Code::Type.says(format!("{} is not of expected type {kind}", self.name)))
    }

    pub(super) fn given(self) -> Option<Self> {
        (!self.value.is_null()).then_some(self)
    }

    pub(super) fn field(self, name: &'a str) -> Self {
        Self { name, value: &self.value[name] }
    }

    pub(super) fn text(self) -> Answer<&'a str> {
        self.typed(self.value.as_str(), "string")
    }

    pub(super) fn number(self) -> Answer<i64> {
        self.typed(self.value.as_i64(), "number")
    }

    pub(super) fn list(self) -> Answer<Vec<Self>> {
        let values = self.typed(self.value.as_array(), "array")?;
        Ok(values.iter().map(|value| Self { value, ..self }).collect())
    }

    pub(super) fn flag(self, default: bool) -> Answer<bool> {
        self.given().map_or(Ok(default), |it| it.typed(it.value.as_bool(), "bool"))
    }

    /// A verbosity, which may be given as a flag.
    pub(super) fn level(self, default: i64) -> Answer<i64> {
        match self.value {
            Value::Null => Ok(default),
            Value::Bool(flag) => Ok((*flag).into()),
            _ => self.number(),
        }
    }

    pub(super) fn hash<T: FromStr>(self) -> Answer<T> {
        let invalid = |_| Code::Parameter.says(format!("{} must be 64 hex digits", self.name));
        self.text()?.parse().map_err(invalid)
    }

    /// An amount in BTC, as a number or a string.
    pub(super) fn amount(self, default: Amount) -> Answer<Amount> {
        let amount = match self.value {
            Value::Null => Some(default),
            Value::String(text) => Amount::from_str_in(text, Denomination::Bitcoin).ok(),
            other => other.as_f64().and_then(|btc| Amount::from_btc(btc).ok()),
        };
        amount
            .filter(|&it| it <= Amount::MAX_MONEY)
            .ok_or_else(|| Code::Type.says("Invalid amount"))
    }

    pub(super) fn decode<T: Decodable>(self, failure: &str) -> Answer<T> {
        let bytes = Vec::from_hex(self.text()?).ok();
        bytes.and_then(|bytes| deserialize(&bytes).ok()).ok_or_else(|| Code::Decode.says(failure))
    }

    /// An address, or a descriptor of the form `addr(..)` or `raw(..)`.
    pub(super) fn script(self) -> Answer<ScriptBuf> {
        let text = self.text()?;
        let text = text.split_once('#').map_or(text, |(descriptor, _checksum)| descriptor);
        let inside = |opening| text.strip_prefix(opening).and_then(|it| it.strip_suffix(')'));
        let script = match inside("raw(") {
            Some(hex) => ScriptBuf::from_hex(hex).ok(),
            None => (Address::from_str(inside("addr(").unwrap_or(text)).ok())
                .and_then(|address| address.require_network(Network::Regtest).ok())
                .map(|address| address.script_pubkey()),
        };
        script.ok_or_else(|| Code::NotFound.says("Error: Invalid address or descriptor"))
    }
}
