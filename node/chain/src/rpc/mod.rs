//! Bitcoin Core's JSON-RPC, as typed calls. None needs a transaction index or a wallet.

mod blocks;
mod http;
mod market;
mod mempool;
mod transport;

use bitcoin::{Amount, ScriptBuf, TxOut};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

pub(crate) use blocks::Survey;
pub use http::{Auth, HttpTransport};
pub(crate) use market::Market;
pub use transport::{Call, Refusal, RpcError, Transport};

/// Core's code for a transaction or block that it does not have.
const NOT_FOUND: i64 = -5;

pub(crate) struct Rpc(pub(crate) Box<dyn Transport>);

/// Core's answer to one call.
struct Reply {
    method: &'static str,
    answer: Result<Value, Refusal>,
}

/// The answers to a batch, to be taken in order.
struct Replies(std::vec::IntoIter<Reply>);

fn call(method: &'static str, params: Value) -> Call {
    Call { method, params }
}

impl Rpc {
    fn batch(&self, calls: &[Call]) -> Result<Replies, RpcError> {
        let answers = if calls.is_empty() { Vec::new() } else { self.0.call(calls)? };
        let replies =
            calls.iter().zip(answers).map(|(call, answer)| Reply { method: call.method, answer });
        Ok(Replies(replies.collect::<Vec<_>>().into_iter()))
    }

    fn ask(&self, method: &'static str, params: Value) -> Result<Reply, RpcError> {
        self.batch(&[call(method, params)])?.take()
    }
}

impl Replies {
    fn take(&mut self) -> Result<Reply, RpcError> {
        self.0.next().ok_or(RpcError::Malformed("a batch"))
    }
}

impl Reply {
    fn read<T: DeserializeOwned>(self) -> Result<T, RpcError> {
        let Self { method, answer } = self;
        let value = answer.map_err(|refusal| RpcError::Refused { method, refusal })?;
        serde_json::from_value(value).map_err(|_| RpcError::Malformed(method))
    }

    /// Takes a refusal with the code `absent` to mean that there is no such thing.
    fn read_unless<T: DeserializeOwned>(self, absent: i64) -> Result<Option<T>, RpcError> {
        match &self.answer {
            Err(refusal) if refusal.code == absent => Ok(None),
            _ => self.read().map(Some),
        }
    }
}

/// An amount that Core writes in bitcoins.
#[derive(Clone, Copy)]
struct Btc(Amount);

impl<'de> Deserialize<'de> for Btc {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // All amounts are below 2^51 sats, so rounding restores the exact one.
        let sats = (f64::deserialize(deserializer)? * 1e8).round();
        if !(0.0..=Amount::MAX_MONEY.to_sat() as f64).contains(&sats) {
            return Err(D::Error::custom("amount out of range"));
        }
        Ok(Self(Amount::from_sat(sats as u64)))
    }
}

/// An output as `getblock` and `gettxout` show it.
#[derive(Deserialize)]
struct Output {
    value: Btc,
    #[serde(rename = "scriptPubKey")]
    script: Script,
    #[serde(default)]
    confirmations: u32,
    #[serde(default)]
    coinbase: bool,
}

#[derive(Deserialize)]
struct Script {
    hex: ScriptBuf,
}

impl From<Output> for TxOut {
    fn from(output: Output) -> Self {
        Self { value: output.value.0, script_pubkey: output.script.hex }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_exact_and_bounded() {
        let read = |text| serde_json::from_str::<Btc>(text).map(|btc| btc.0.to_sat());
        assert_eq!(read("0.00000001").unwrap(), 1);
        assert_eq!(read("0.29").unwrap(), 29_000_000);
        assert_eq!(read("20999999.99999999").unwrap(), 2_099_999_999_999_999);
        for text in ["-0.00000001", "21000000.00000001", "1e300"] {
            assert!(read(text).unwrap_err().to_string().contains("out of range"), "{text}");
        }
    }
}
