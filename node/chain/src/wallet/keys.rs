//! The wallet's BIP 86 scripts, and signing for them.

use std::collections::BTreeMap;

use arktower_protocol::crypto::{self, SECP};
use arktower_store::{Batch, Mirror, Store};
use bdk_wallet::KeychainKind::{self, External, Internal};
use bdk_wallet::chain::keychain_txout::KeychainTxOutIndex;
use bdk_wallet::template::{Bip86, DescriptorTemplate};
use bitcoin::bip32::{ChildNumber, Xpriv};
use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{Network, Script, ScriptBuf, TapSighashType, Transaction, TxOut, Witness};

use crate::ChainError;
use crate::error::Result;

/// How many unused addresses in a row a wallet restored from its mnemonic can see past.
const LOOKAHEAD: u32 = 200;

pub(crate) struct Keys {
    account: Xpriv,
    index: KeychainTxOutIndex<KeychainKind>,
    /// The last index handed out or paid to.
    revealed: Mirror<KeychainKind, u32>,
    /// The engine's keys, by their BIP 86 script. They are never stored.
    registered: BTreeMap<ScriptBuf, Keypair>,
}

impl Keys {
    pub(super) fn load(store: &Store, network: Network, master: Xpriv) -> Result<Self> {
        let revealed = Mirror::load(store, "revealed")?;
        let mut index = KeychainTxOutIndex::new(LOOKAHEAD, false);
        for kind in [External, Internal] {
            let built = Bip86(master, kind).build(network.into()).map_err(|_| ChainError::Keys)?;
            index.insert_descriptor(kind, built.0).map_err(|_| ChainError::Keys)?;
        }
        let _ = index.reveal_to_target_multi(&revealed);
        let coin = u32::from(network != Network::Bitcoin);
        let path = [86, coin, 0].map(|index| ChildNumber::Hardened { index });
        let account = master.derive_priv(&SECP, &path).map_err(|_| ChainError::Keys)?;
        Ok(Self { account, index, revealed, registered: BTreeMap::new() })
    }

    pub(super) fn flush(&mut self, batch: &mut Batch) -> Result<()> {
        Ok(self.revealed.flush(batch)?)
    }

    /// A script that tells this wallet from any other.
    pub(super) fn first_script(&self) -> Result<ScriptBuf> {
        self.index.spk_at_index(External, 0).ok_or(ChainError::Keys)
    }

    pub(super) fn next_script(&mut self, kind: KeychainKind) -> Result<ScriptBuf> {
        let ((index, script), _) = self.index.reveal_next_spk(kind).ok_or(ChainError::Keys)?;
        self.revealed.insert(kind, index);
        Ok(script)
    }

    pub(crate) fn change_script(&mut self) -> Result<ScriptBuf> {
        self.next_script(Internal)
    }

    fn place(&self, script: &Script) -> Option<(KeychainKind, u32)> {
        script.is_p2tr().then(|| self.index.index_of_spk(script.into()).copied())?
    }

    pub(crate) fn is_ours(&self, script: &Script) -> bool {
        self.place(script).is_some()
    }

    /// Whether `script` is the wallet's. If so, it is never handed out again.
    pub(super) fn note_use(&mut self, script: &Script) -> bool {
        let Some((kind, index)) = self.place(script) else { return false };
        if self.revealed.get(&kind) < Some(&index) {
            let _ = self.index.reveal_to_target(kind, index);
            self.revealed.insert(kind, index);
        }
        true
    }

    pub(crate) fn register(&mut self, keypair: Keypair) {
        self.registered.insert(ScriptBuf::new_p2tr(&SECP, crypto::public(&keypair), None), keypair);
    }

    pub(crate) fn is_registered(&self, script: &Script) -> bool {
        self.registered.contains_key(script)
    }

    fn wallet_key(&self, script: &Script) -> Option<Keypair> {
        let (kind, index) = self.place(script)?;
        let path = [kind as u32, index].map(|index| ChildNumber::Normal { index });
        Some(self.account.derive_priv(&SECP, &path).ok()?.to_keypair(&SECP))
    }

    /// Signs the inputs that spend the wallet's coins, and counts them.
    pub(crate) fn sign(&self, tx: &mut Transaction, prevouts: &[TxOut]) -> Result<usize> {
        sign_with(tx, prevouts, |script| self.wallet_key(script))
    }

    /// Signs with the registered keys too: only for transactions that this crate has built.
    pub(crate) fn sign_own(&self, tx: &mut Transaction, prevouts: &[TxOut]) -> Result<usize> {
        let registered = |script: &Script| self.registered.get(script).copied();
        sign_with(tx, prevouts, |script| registered(script).or_else(|| self.wallet_key(script)))
    }
}

fn sign_with(
    tx: &mut Transaction,
    prevouts: &[TxOut],
    key: impl Fn(&Script) -> Option<Keypair>,
) -> Result<usize> {
    let mismatch = || ChainError::Unusable("it needs one prevout for each input");
    if prevouts.len() != tx.input.len() {
        return Err(mismatch());
    }
    let mut cache = SighashCache::new(tx);
    let mut signed = 0;
    for (input, prevout) in prevouts.iter().enumerate() {
        let Some(keypair) = key(&prevout.script_pubkey) else { continue };
        let all = Prevouts::All(prevouts);
        let sighash = cache.taproot_key_spend_signature_hash(input, &all, TapSighashType::Default);
        let sighash = sighash.map_err(|_| mismatch())?.to_byte_array();
        let signature = crypto::sign(&keypair.tap_tweak(&SECP, None).to_keypair(), sighash);
        *cache.witness_mut(input).ok_or_else(mismatch)? =
            Witness::from_slice(&[signature.as_ref()]);
        signed += 1;
    }
    Ok(signed)
}
