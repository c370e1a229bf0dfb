//! A user's side of one attempt at a round. It builds and signs only its own paths.

use std::collections::BTreeMap;

use bitcoin::key::Keypair;
use bitcoin::{OutPoint, TxOut, Txid};

use super::commitment::boarding_sighash;
use super::{Authorisation, Nonces, Partials, Participant, Proposal, TreeSignatures};
use crate::Invalid;
use crate::connector::{Forfeit, connector_output};
use crate::crypto::{self, Purpose, Salt};
use crate::error::{exactly, require, total};
use crate::history::{History, Step, VerifiedHistory};
use crate::musig::{KeyAgg, SecretNonce};
use crate::terms::Terms;
use crate::tree::{PathShape, TreePath};
use crate::units::Height;

/// A proposal that gives the user all it asked for.
struct Checked {
    terms: Terms,
    salt: Salt,
    commitment: Txid,
    paths: Vec<(PathShape, Vec<Txid>)>,
    forfeits: Vec<(Salt, [u8; 32])>,
    boardings: Vec<(Salt, [u8; 32])>,
}

/// The user has accepted a proposal and sent its nonces.
pub struct Joining {
    checked: Checked,
    nodes: BTreeMap<Txid, (KeyAgg, [u8; 32], SecretNonce)>,
}

/// The user has signed its paths.
pub struct Signing(Checked);

/// The user holds its new paths, fully signed.
pub struct Secured {
    checked: Checked,
    histories: Vec<VerifiedHistory>,
}

impl Joining {
    /// Verifies the commitment, the paths and the connectors against the user's own request.
    pub fn new(
        terms: &Terms,
        owner: &Keypair,
        participant: &Participant,
        tip: Height,
        proposal: Proposal,
    ) -> Result<(Self, Nonces), Invalid> {
        check_commitment(participant, &proposal)?;
        let Proposal { salt, commitment, prevouts, paths, connectors, payout } = proposal;
        let txid = commitment.compute_txid();
        let pays = |outpoint: OutPoint, output: Option<&TxOut>| {
            outpoint.txid == txid
                && output.is_some()
                && commitment.output.get(outpoint.vout as usize) == output
        };
        let mut checked = Checked {
            terms: *terms,
            salt,
            commitment: txid,
            paths: vec![],
            forfeits: vec![],
            boardings: vec![],
        };
        let (mut nodes, mut nonces) = (BTreeMap::new(), Nonces::new());

        exactly("paths", paths.len(), participant.request.vtxos.len())?;
        for ((shape, cosigners), wanted) in paths.into_iter().zip(participant.new_vtxos(&salt)) {
            require(shape.vtxo == wanted, "a path does not end in the VTXO that was asked for")?;
            let least = tip + terms.timing.lifetime;
            if shape.expiry < least {
                return Err(Invalid::EarlyExpiry { found: shape.expiry, least });
            }
            let (txs, _) = shape.build(terms)?;
            let batch = txs.first().and_then(|root| root.prevouts().first());
            require(
                pays(shape.batch, batch),
                "a path does not start at an output of the commitment",
            )?;
            exactly("lists of cosigners", cosigners.len(), txs.len())?;
            for ((tx, branch), cosigners) in txs.iter().zip(&shape.branches).zip(cosigners) {
                if nodes.contains_key(&tx.txid()) {
                    continue;
                }
                require(
                    cosigners.keys.contains(&participant.owner),
                    "a tree output can be spent without this user",
                )?;
                let outputs = tx.tx().output.split_last().map_or(&[][..], |(_anchor, rest)| rest);
                let keys = cosigners.aggregate(outputs)?;
                require(
                    keys.key() == branch.holder,
                    "a tree output's key does not match its cosigners and its children",
                )?;
                let digest = tx.sighash(0)?;
                let (secret, nonce) = keys.nonce(owner, digest)?;
                nodes.insert(tx.txid(), (keys, digest, secret));
                nonces.insert(tx.txid(), nonce);
            }
            checked.paths.push((shape, txs.iter().map(|tx| tx.txid()).collect()));
        }

        exactly("connectors", connectors.len(), participant.forfeits.len())?;
        for (connector, vtxo) in connectors.into_iter().zip(&participant.forfeits) {
            let root = connector_output(terms, connector.count.into());
            require(
                pays(connector.root, Some(&root)),
                "a connector does not descend from the commitment",
            )?;
            let forfeit = Forfeit { vtxo: *vtxo, connector, payout: payout.clone() };
            checked.forfeits.push((vtxo.spec.salt, forfeit.transaction(terms)?.sighash(0)?));
        }
        for boarding in &participant.request.boardings {
            let (_, digest) =
                boarding_sighash(terms, participant, boarding, &commitment, &prevouts)?;
            checked.boardings.push((boarding.salt, digest));
        }
        Ok((Self { checked, nodes }, nonces))
    }

    /// The attempt's name.
    pub fn salt(&self) -> Salt {
        self.checked.salt
    }

    /// Signs the user's paths. This uses up the nonces.
    pub fn sign(self, aggregates: &Nonces) -> Result<(Signing, Partials), Invalid> {
        let partials = self.nodes.into_iter().map(|(txid, (keys, digest, secret))| {
            let aggregate = aggregates.get(&txid).ok_or(Invalid::Nonce)?;
            Ok((txid, keys.session(aggregate, digest)?.sign(secret)))
        });
        Ok((Signing(self.checked), partials.collect::<Result<_, Invalid>>()?))
    }
}

fn check_commitment(participant: &Participant, proposal: &Proposal) -> Result<(), Invalid> {
    let Proposal { commitment, prevouts, .. } = proposal;
    require(participant.request.handover.is_none(), "a round cannot serve a handover")?;
    exactly("prevouts of the commitment", prevouts.len(), commitment.input.len())?;
    // A signature script would change the txid under the tree. A boarding signature commits to
    // these prevouts, so the operator cannot lie about them.
    let fixed_txid = prevouts.iter().all(|prevout| prevout.script_pubkey.is_witness_program())
        && commitment.input.iter().all(|input| input.script_sig.is_empty());
    require(fixed_txid, "the commitment has an input that is not native segwit")?;
    let inputs = total(prevouts.iter().map(|prevout| prevout.value))?;
    let outputs = total(commitment.output.iter().map(|output| output.value))?;
    if inputs < outputs {
        return Err(Invalid::Unbalanced { inputs, outputs });
    }
    let mut unclaimed: Vec<_> = commitment.output.iter().collect();
    for exit in &participant.request.exits {
        let found = unclaimed.iter().position(|output| *output == exit);
        unclaimed.swap_remove(
            found.ok_or(Invalid::Template("the commitment lacks an exit that was asked for"))?,
        );
    }
    Ok(())
}

impl Signing {
    /// The attempt's name.
    pub fn salt(&self) -> Salt {
        self.0.salt
    }

    /// Verifies every signature on the user's paths.
    pub fn verify(self, signatures: &TreeSignatures) -> Result<Secured, Invalid> {
        let histories = self.0.paths.iter().map(|(shape, txids)| {
            let signatures =
                txids.iter().filter_map(|txid| signatures.get(txid).copied()).collect();
            History(vec![Step::Tree(TreePath { shape: shape.clone(), signatures })])
                .verify(&self.0.terms, |_| None)
        });
        Ok(Secured { histories: histories.collect::<Result<_, _>>()?, checked: self.0 })
    }
}

impl Secured {
    /// The commitment's id.
    pub fn commitment(&self) -> Txid {
        self.checked.commitment
    }

    /// The history of each new VTXO. Store them before authorising: the operator can broadcast
    /// this commitment at any later time, whatever it says of the attempt.
    pub fn histories(&self) -> &[VerifiedHistory] {
        &self.histories
    }

    /// Signs the forfeits and the boarding inputs.
    pub fn authorise(&self, owner: &Keypair) -> Result<Authorisation, Invalid> {
        let sign = |purpose: Purpose, digests: &[(Salt, [u8; 32])]| -> Result<Vec<_>, Invalid> {
            digests
                .iter()
                .map(|(salt, digest)| Ok(crypto::sign(&purpose.keypair(owner, salt)?, *digest)))
                .collect()
        };
        Ok(Authorisation {
            forfeits: sign(Purpose::Vtxo, &self.checked.forfeits)?,
            boardings: sign(Purpose::Boarding, &self.checked.boardings)?,
        })
    }
}
