//! Connectors and forfeits. A forfeit spends a connector, so it is valid only once the commitment
//! that pays for it is on chain.

use bitcoin::key::{Keypair, TapTweak};
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut, Witness};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::crypto::{self, SECP, Signature};
use crate::error::{count, total};
use crate::limits::{DUST, MAX_ROUND_LEAVES};
use crate::output::sighash;
use crate::terms::Terms;
use crate::tree::split;
use crate::virtual_tx::{Cosigned, TxKind, VirtualTx, template};
use crate::vtxo::Vtxo;

/// The output from which `connectors` connectors descend: a BIP 86 output of the connector key.
pub fn connector_output(terms: &Terms, connectors: usize) -> TxOut {
    TxOut {
        value: Amount::from_sat(DUST.to_sat().saturating_mul(connectors as u64)),
        script_pubkey: ScriptBuf::new_p2tr(&SECP, terms.keys.connector, None),
    }
}

/// One leaf of a commitment's connector tree. The tree follows from its root and its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connector {
    /// The commitment's connector output.
    pub root: OutPoint,
    /// Leaves of the tree.
    pub count: u16,
    /// Which leaf this is.
    pub index: u16,
}

impl Connector {
    /// The unsigned transactions from the root down, each with the output that it spends, and the
    /// connector's outpoint.
    fn path(&self, terms: &Terms) -> Result<(Vec<(Transaction, TxOut)>, OutPoint), Invalid> {
        let index = usize::from(self.index);
        count("connectors", self.count.into(), index + 1, MAX_ROUND_LEAVES)?;
        let (mut outpoint, mut leaves) = (self.root, 0..usize::from(self.count));
        let mut path = Vec::new();
        while leaves.len() > 1 {
            let spent = connector_output(terms, leaves.len());
            let outputs = split(leaves.clone()).map(|child| connector_output(terms, child.len()));
            let tx = template([outpoint], outputs.collect());
            let (vout, child) = (0..)
                .zip(split(leaves))
                .find(|(_, child)| child.contains(&index))
                .ok_or(Invalid::Template("the connector is not in its tree"))?;
            (outpoint, leaves) = (OutPoint::new(tx.compute_txid(), vout), child);
            path.push((tx, spent));
        }
        Ok((path, outpoint))
    }

    /// The signed transactions that put the connector on chain, parents first.
    pub fn signed_path(
        &self,
        terms: &Terms,
        connector_key: &Keypair,
    ) -> Result<Vec<Transaction>, Invalid> {
        let path = self.path(terms)?.0.into_iter();
        path.map(|(tx, spent)| sign_last_input(tx, &[spent], connector_key)).collect()
    }
}

fn sign_last_input(
    mut tx: Transaction,
    prevouts: &[TxOut],
    key: &Keypair,
) -> Result<Transaction, Invalid> {
    let digest = sighash(&tx, tx.input.len().saturating_sub(1), prevouts, None)?;
    let signature = crypto::sign(&key.tap_tweak(&SECP, None).to_keypair(), digest);
    if let Some(input) = tx.input.last_mut() {
        input.witness = Witness::from_slice(&[signature.serialize()]);
    }
    Ok(tx)
}

/// The terms on which a VTXO is given up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forfeit {
    /// The VTXO.
    pub vtxo: Vtxo,
    /// What ties it to the commitment.
    pub connector: Connector,
    /// Where the operator wants the value.
    pub payout: ScriptBuf,
}

impl Forfeit {
    /// The unsigned transaction.
    pub fn transaction(&self, terms: &Terms) -> Result<VirtualTx, Invalid> {
        let connector = (self.connector.path(terms)?.1, connector_output(terms, 1));
        let output = TxOut {
            value: total([self.vtxo.spec.amount, DUST])?,
            script_pubkey: self.payout.clone(),
        };
        Ok(VirtualTx::with_extra_input(
            vec![self.vtxo.accountable(terms)?],
            Some(connector),
            vec![output],
        ))
    }
}

/// A forfeit that its owner has signed. The operator adds its own signature only when it must
/// broadcast, because a VTXO may have a forfeit for each attempt at a round and it may sign but one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedForfeit {
    /// What was signed.
    pub forfeit: Forfeit,
    /// The owner's signature.
    pub holder: Signature,
}

impl SignedForfeit {
    /// The transaction, ready to broadcast, given the guard's signature.
    pub fn complete(
        &self,
        terms: &Terms,
        operator: Signature,
        connector_key: &Keypair,
    ) -> Result<Transaction, Invalid> {
        let pair = Cosigned { operator, holder: self.holder };
        let signed = self.forfeit.transaction(terms)?.signed(terms, TxKind::Forfeit, &[pair])?;
        sign_last_input(signed.tx, &signed.prevouts, connector_key)
    }
}
