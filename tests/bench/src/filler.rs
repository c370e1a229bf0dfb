//! Ballast for a large ledger: copies of one real history under other txids and leaf ids. They are
//! stored and indexed as payments are, but their signatures are void, and none is ever verified.

use anyhow::Result;
use arktower_forge::Forge;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::wire;
use bitcoin::hashes::Hash;

use crate::ingest::{fresh_coin, spend};

/// Payments in each copy.
pub(crate) const PAYMENTS: usize = 50;

pub(crate) struct Filler {
    /// The history as a node stores it.
    bytes: Vec<u8>,
    /// Where in it a txid or a leaf id starts.
    names: Vec<usize>,
}

impl Filler {
    pub(crate) fn new(forge: &Forge) -> Result<Self> {
        let history =
            (0..PAYMENTS).try_fold(fresh_coin(forge)?, |coin, _| spend(forge, &coin))?.history;
        let mut names = Vec::new();
        for signed in history.transactions() {
            let parents = signed.tx.input.iter().map(|input| input.previous_output.txid);
            names.extend(parents.chain([signed.txid]).map(|txid| txid.to_byte_array().to_vec()));
            names.extend(signed.bonded.iter().map(|signature| signature.id.0.to_vec()));
        }
        let bytes = wire::encode(&history);
        let is_name = |at: &usize| names.iter().any(|name| bytes[*at..].starts_with(name));
        Ok(Self { names: (0..bytes.len()).filter(is_name).collect(), bytes })
    }

    pub(crate) fn copy(&self) -> Result<VerifiedHistory> {
        let (mut bytes, mask) = (self.bytes.clone(), rand::random::<[u8; 8]>());
        for at in &self.names {
            bytes[*at..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
        }
        Ok(wire::decode(&bytes, bytes.len())?)
    }
}
