//! A node's money as the chain shows it, to check its own word against.

use anyhow::Result;
use arktower_protocol::crypto::{SECP, public};
use arktower_protocol::keychain::KeyRole;
use bitcoin::bip32::{DerivationPath, Xpub};
use bitcoin::{Amount, ScriptBuf};

use crate::{Net, Node};

/// Addresses searched on each of a wallet's two chains.
const ADDRESSES: u32 = 400;

impl Net {
    /// The confirmed coins at the BIP 86 addresses of the node's mnemonic. The node is not asked.
    pub fn wallet_on_chain(&self, node: &Node) -> Result<Amount> {
        let mut scripts = Vec::new();
        for path in ["86'/1'/0'/0", "86'/1'/0'/1"] {
            let chain =
                node.keychain()?.master().derive_priv(&SECP, &path.parse::<DerivationPath>()?)?;
            let chain = Xpub::from_priv(&SECP, &chain);
            for index in 0..ADDRESSES {
                let key = chain.ckd_pub(&SECP, index.into())?.to_x_only_pub();
                scripts.push(ScriptBuf::new_p2tr(&SECP, key, None));
            }
        }
        Ok(self.chain.balance(&scripts)?)
    }

    /// A dispute's outputs for fee children that the member did not need, and so left unspent.
    pub fn fee_outputs_on_chain(&self, member: &Node) -> Result<Amount> {
        let key = public(&member.keychain()?.keypair(KeyRole::User)?);
        Ok(self.chain.balance(&[ScriptBuf::new_p2tr(&SECP, key, None)])?)
    }
}

impl Node {
    /// The mining fees of its confirmed transactions, fee children included.
    pub fn mining_fees(&self) -> Result<Amount> {
        Ok(self.transactions()?.iter().filter(|tx| tx.height.is_some()).map(|tx| tx.fee_sat).sum())
    }
}
