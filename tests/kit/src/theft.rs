//! Spends of an accountable output that no honest party would sign.

use anyhow::Result;
use arktower_protocol::crypto::{self, SECP, Signature, public};
use arktower_protocol::output::leaf_hash;
use arktower_protocol::virtual_tx::Accountable;
use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::sighash::{Annex, Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, TapSighashType, Transaction, TxIn, TxOut};

use crate::{Net, Puppet};

/// How a theft tries to look unlike anything that the dispute program can verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disguise {
    /// One input and one output.
    Plain,
    /// An annex, which changes the sighash's length.
    Annex,
    /// So many inputs of padding before the real one.
    Padded(usize),
    /// An explicit sighash type, which the leaf forbids.
    SighashAll,
    /// Any explicit type in the operator's signature.
    Sighash(TapSighashType),
    /// An explicit type in the holder's signature, which the leaf allows.
    HolderSighash(TapSighashType),
}

impl Puppet {
    /// Where thefts pay.
    pub fn loot(&self) -> ScriptBuf {
        ScriptBuf::new_p2tr(&SECP, public(&self.key), None)
    }

    /// Spends `output`, whose holder is `holder`, to [`Puppet::loot`]. Only a miner can take this.
    pub fn steal(
        &self,
        net: &Net,
        (output, holder): (&Accountable, &Keypair),
        disguise: Disguise,
    ) -> Result<Transaction> {
        let mut spent = Vec::new();
        if let Disguise::Padded(inputs) = disguise {
            let padding =
                TxOut { value: Amount::from_sat(1_000), script_pubkey: ScriptBuf::new_p2a() };
            let txid = net.chain.fund_many(&vec![padding.clone(); inputs])?.compute_txid();
            spent.extend(
                (0..).take(inputs).map(|vout| (OutPoint::new(txid, vout), padding.clone())),
            );
        }
        let index = spent.len();
        spent.push((output.outpoint, output.output()));
        let (outpoints, prevouts): (Vec<_>, Vec<_>) = spent.into_iter().unzip();
        let input = outpoints
            .into_iter()
            .map(|previous_output| TxIn { previous_output, ..TxIn::default() });
        let mut tx = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: input.collect(),
            output: vec![TxOut { value: output.amount, script_pubkey: self.loot() }],
        };
        let annex = (disguise == Disguise::Annex).then_some(&b"\x50 a disguise"[..]);
        let digest = |kind| {
            let leaf = Some((leaf_hash(output.lock.together()), u32::MAX));
            let (prevouts, annex) = (Prevouts::All(&prevouts), annex.map(Annex::new).transpose()?);
            let digest =
                SighashCache::new(&tx).taproot_signature_hash(index, &prevouts, annex, leaf, kind);
            Ok::<_, anyhow::Error>(digest?.to_byte_array())
        };
        let default = digest(TapSighashType::Default)?;
        let operator = self.forge.sign_digest(default);
        let mut items =
            output.lock.witness_together(&operator, &crypto::sign(holder, default)).to_vec();
        let typed = |signature: Signature, kind| [&signature[..], &[kind as u8]].concat();
        let by_operator = |kind| anyhow::Ok(typed(self.forge.sign_digest(digest(kind)?), kind));
        match disguise {
            Disguise::SighashAll => items[1] = by_operator(TapSighashType::All)?,
            Disguise::Sighash(kind) => items[1] = by_operator(kind)?,
            Disguise::HolderSighash(kind) => {
                items[0] = typed(crypto::sign(holder, digest(kind)?), kind);
            }
            _ => {}
        }
        let witness = &mut tx.input[index].witness;
        *witness = items.into();
        annex.into_iter().for_each(|annex| witness.push(annex));
        Ok(tx)
    }
}
