//! The operator's side of one attempt at a round. Every error from an `add_` method is the fault
//! of the participant named in the call, and changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bitcoin::key::Keypair;
use bitcoin::{OutPoint, ScriptBuf, Transaction, TxOut, Txid, XOnlyPublicKey};

use super::batch::{Batch, Leaf, Node, Plan};
use super::commitment::{self, boarding_sighash};
use super::{Authorisation, Funding, Nonces, Partials, Participant, Proposal, TreeSignatures};
use crate::Invalid;
use crate::boarding::Boarding;
use crate::bonded::LeafId;
use crate::connector::{Connector, Forfeit, SignedForfeit};
use crate::crypto::{self, Purpose, Salt, Signature};
use crate::error::{count, distinct, exactly, require};
use crate::limits::MAX_ROUND_LEAVES;
use crate::musig::{Nonce, Session};
use crate::terms::Terms;
use crate::tree::TreePath;
use crate::units::Height;
use crate::virtual_tx::{Cosigned, VirtualTx};

/// What an attempt waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Every participant's nonces.
    Nonces,
    /// Every participant's partial signatures.
    Partials,
    /// The guard's signatures on the tree.
    Operator,
    /// Every participant's forfeits and boarding signatures.
    Authorisations,
    /// Nothing: it can be finished.
    Complete,
}

struct Seat {
    participant: Participant,
    leaves: Range<usize>,
    first_connector: usize,
    nonces: Option<Nonces>,
    partials: Option<Partials>,
    authorisation: Option<Authorisation>,
}

/// What the operator must store before it signs its own inputs and broadcasts.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The commitment, with every boarding input signed.
    pub commitment: Transaction,
    /// The output that each of its inputs spends.
    pub prevouts: Vec<TxOut>,
    /// The path of every new VTXO.
    pub paths: Vec<TreePath>,
    /// The forfeit of every old one.
    pub forfeits: Vec<SignedForfeit>,
}

/// One attempt at a round. Participants are named by their position in the list given at the start.
pub struct Attempt {
    terms: Terms,
    salt: Salt,
    phase: Phase,
    commitment: Transaction,
    txid: Txid,
    prevouts: Vec<TxOut>,
    payout: ScriptBuf,
    batch: Batch,
    connectors: u16,
    seats: Vec<Seat>,
    sessions: BTreeMap<Txid, (Nonce, Session)>,
    signatures: TreeSignatures,
}

impl Attempt {
    /// Builds the commitment and its tree. `salt` must be fresh.
    ///
    /// An owner has one request in an attempt, as it is one cosigner in the tree.
    pub fn new(
        terms: &Terms,
        salt: Salt,
        expiry: Height,
        participants: Vec<Participant>,
        funding: &Funding,
    ) -> Result<Self, Invalid> {
        Self::around(terms, salt, expiry, participants, funding.change.clone(), |all, batch| {
            commitment::build(terms, all, batch, funding)
        })
    }

    /// Builds the tree, under the commitment that `commit` makes with the batch as its first output.
    pub(super) fn around(
        terms: &Terms,
        salt: Salt,
        expiry: Height,
        participants: Vec<Participant>,
        payout: ScriptBuf,
        commit: impl FnOnce(&[Participant], Option<TxOut>) -> Result<(Transaction, Vec<TxOut>), Invalid>,
    ) -> Result<Self, Invalid> {
        count("participants", participants.len(), 1, MAX_ROUND_LEAVES)?;
        distinct("participant", participants.iter().map(Participant::owner))?;
        let vtxos: Vec<_> =
            participants.iter().flat_map(|participant| participant.new_vtxos(&salt)).collect();
        let plan = Plan { terms, salt, expiry, vtxos: &vtxos };
        let root = if vtxos.is_empty() { None } else { Some(plan.root()?) };
        let output = root.as_ref().map(|root| root.output());
        let (commitment, prevouts) = commit(&participants, output)?;
        let txid = commitment.compute_txid();
        let batch = root.map(|root| plan.place(root, OutPoint::new(txid, 0))).unwrap_or_default();

        let (mut leaves, mut connectors) = (0, 0);
        let mut seats = Vec::new();
        for participant in participants {
            let (first_leaf, first_connector) = (leaves, connectors);
            leaves += participant.request.vtxos.len();
            connectors += participant.forfeits.len();
            let leaves = first_leaf..leaves;
            seats.push(Seat {
                participant,
                leaves,
                first_connector,
                nonces: None,
                partials: None,
                authorisation: None,
            });
        }
        count("forfeits in a round", connectors, 0, MAX_ROUND_LEAVES)?;
        Ok(Self {
            terms: *terms,
            salt,
            phase: Phase::Nonces,
            commitment,
            txid,
            prevouts,
            payout,
            batch,
            connectors: connectors as u16,
            seats,
            sessions: BTreeMap::new(),
            signatures: BTreeMap::new(),
        })
    }

    /// The attempt's name.
    pub fn salt(&self) -> Salt {
        self.salt
    }

    /// The unsigned commitment.
    pub fn commitment(&self) -> &Transaction {
        &self.commitment
    }

    /// What it waits for.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The id of every collaborative leaf that it creates, for the guard to reserve.
    pub fn leaf_ids(&self) -> Result<Vec<LeafId>, Invalid> {
        let mut ids: Vec<_> =
            self.tree().flat_map(VirtualTx::spends).map(|spend| spend.lock.id()).collect();
        for leaf in &self.batch.leaves {
            ids.extend(leaf.shape.vtxo.leaf_ids(&self.terms)?);
        }
        Ok(ids)
    }

    /// Whether the current phase still waits for participant `who`.
    pub fn awaits(&self, who: usize) -> bool {
        self.seats.get(who).is_some_and(|seat| match self.phase {
            Phase::Nonces => seat.nonces.is_none(),
            Phase::Partials => seat.partials.is_none(),
            Phase::Authorisations => seat.authorisation.is_none(),
            Phase::Operator | Phase::Complete => false,
        })
    }

    /// What `who` must check first.
    pub fn proposal(&self, who: usize) -> Result<Proposal, Invalid> {
        let seat = self.seat(who)?;
        let cosigners = |leaf| self.nodes_of(leaf).map(|node| node.cosigners.clone()).collect();
        Ok(Proposal {
            salt: self.salt,
            commitment: self.commitment.clone(),
            prevouts: self.prevouts.clone(),
            paths: self
                .leaves_of(seat)
                .iter()
                .map(|leaf| (leaf.shape.clone(), cosigners(leaf)))
                .collect(),
            connectors: self.forfeits_of(seat).map(|forfeit| forfeit.connector).collect(),
            payout: self.payout.clone(),
        })
    }

    /// Takes the nonces of `who`.
    pub fn add_nonces(&mut self, who: usize, nonces: Nonces) -> Result<(), Invalid> {
        let seat = self.turn(who, Phase::Nonces)?;
        if !nonces.keys().eq(&self.txids_of(seat)) {
            return Err(Invalid::Nonce);
        }
        nonces.values().try_for_each(Nonce::validate)?;
        if self.record(who, |seat| seat.nonces = Some(nonces)) {
            let all = by_transaction(self.seats.iter().filter_map(|seat| seat.nonces.as_ref()));
            for node in &self.batch.nodes {
                let aggregate =
                    Nonce::aggregate(all.get(&node.tx.txid()).into_iter().flatten().copied())?;
                let session = node.keys.session(&aggregate, node.tx.sighash(0)?)?;
                self.sessions.insert(node.tx.txid(), (aggregate, session));
            }
            self.phase = Phase::Partials;
        }
        Ok(())
    }

    /// The aggregate nonces under which `who` signs.
    pub fn aggregate_nonces(&self, who: usize) -> Result<Nonces, Invalid> {
        let txids = self.txids_of(self.seat(who)?).into_iter();
        txids.map(|txid| Ok((txid, self.session(txid)?.0))).collect()
    }

    /// Takes and verifies the partial signatures of `who`.
    pub fn add_partials(&mut self, who: usize, partials: Partials) -> Result<(), Invalid> {
        let seat = self.turn(who, Phase::Partials)?;
        for (txid, nonce) in seat.nonces.iter().flatten() {
            let share = partials.get(txid).ok_or(Invalid::Signature("partial"))?;
            self.session(*txid)?.1.verify(seat.participant.owner, nonce, share)?;
        }
        exactly(
            "partial signatures",
            partials.len(),
            seat.nonces.as_ref().map_or(0, BTreeMap::len),
        )?;
        if self.record(who, |seat| seat.partials = Some(partials)) {
            self.phase = Phase::Operator;
        }
        Ok(())
    }

    /// The tree's transactions, parents first, for the guard to sign.
    pub fn tree(&self) -> impl Iterator<Item = &VirtualTx> {
        self.batch.nodes.iter().map(|node| &node.tx)
    }

    /// Takes the guard's signature on each transaction of [`Attempt::tree`].
    pub fn sign_tree(&mut self, operator: &[Signature]) -> Result<(), Invalid> {
        require(
            self.phase == Phase::Operator,
            "the tree is not ready for the operator's signatures",
        )?;
        exactly("signatures of the operator", operator.len(), self.batch.nodes.len())?;
        let all = by_transaction(self.seats.iter().filter_map(|seat| seat.partials.as_ref()));
        for (node, operator) in self.batch.nodes.iter().zip(operator) {
            let txid = node.tx.txid();
            let holder =
                self.session(txid)?.1.finish(all.get(&txid).into_iter().flatten().copied())?;
            self.signatures.insert(txid, Cosigned { operator: *operator, holder });
        }
        self.phase = Phase::Authorisations;
        Ok(())
    }

    /// The signatures on the paths of `who`.
    pub fn signatures(&self, who: usize) -> Result<TreeSignatures, Invalid> {
        let txids = self.txids_of(self.seat(who)?).into_iter();
        txids.map(|txid| Ok((txid, self.cosigned(txid)?))).collect()
    }

    /// Takes and verifies the forfeits and boarding signatures of `who`.
    pub fn add_authorisation(&mut self, who: usize, signed: Authorisation) -> Result<(), Invalid> {
        let seat = self.turn(who, Phase::Authorisations)?;
        let participant = &seat.participant;
        exactly("forfeit signatures", signed.forfeits.len(), participant.forfeits.len())?;
        exactly(
            "boarding signatures",
            signed.boardings.len(),
            participant.request.boardings.len(),
        )?;
        let holder = |purpose: Purpose, salt| -> Result<XOnlyPublicKey, Invalid> {
            purpose.key(participant.owner, &salt)
        };
        for (forfeit, signature) in self.forfeits_of(seat).zip(&signed.forfeits) {
            let digest = forfeit.transaction(&self.terms)?.sighash(0)?;
            crypto::verify(
                "forfeit",
                holder(Purpose::Vtxo, forfeit.vtxo.spec.salt)?,
                digest,
                signature,
            )?;
        }
        for (boarding, signature) in participant.request.boardings.iter().zip(&signed.boardings) {
            let (_, digest) = boarding_sighash(
                &self.terms,
                participant,
                boarding,
                &self.commitment,
                &self.prevouts,
            )?;
            crypto::verify(
                "boarding",
                holder(Purpose::Boarding, boarding.salt)?,
                digest,
                signature,
            )?;
        }
        if self.record(who, |seat| seat.authorisation = Some(signed)) {
            self.phase = Phase::Complete;
        }
        Ok(())
    }

    /// Cosigns the boarding inputs and hands over everything to keep.
    pub fn finish(self, boarding_key: &Keypair) -> Result<Outcome, Invalid> {
        let mut commitment = self.commitment.clone();
        let mut forfeits = Vec::new();
        for seat in &self.seats {
            let signed = seat
                .authorisation
                .as_ref()
                .ok_or(Invalid::Template("a participant has not signed"))?;
            let pairs = self.forfeits_of(seat).zip(signed.forfeits.iter().copied());
            forfeits.extend(pairs.map(|(forfeit, holder)| SignedForfeit { forfeit, holder }));
            let participant = &seat.participant;
            for (boarding, holder) in participant.request.boardings.iter().zip(&signed.boardings) {
                let (index, digest) = boarding_sighash(
                    &self.terms,
                    participant,
                    boarding,
                    &commitment,
                    &self.prevouts,
                )?;
                let lock = Boarding::lock(&self.terms, participant.owner, &boarding.salt)?;
                if let Some(input) = commitment.input.get_mut(index) {
                    input.witness =
                        lock.witness_together(&crypto::sign(boarding_key, digest), holder);
                }
            }
        }
        Ok(Outcome { commitment, paths: self.paths()?, prevouts: self.prevouts, forfeits })
    }

    /// The path of every new VTXO, once the tree is signed.
    pub fn paths(&self) -> Result<Vec<TreePath>, Invalid> {
        let paths = self.batch.leaves.iter().map(|leaf| {
            let signatures = self.nodes_of(leaf).map(|node| self.cosigned(node.tx.txid()));
            Ok(TreePath {
                shape: leaf.shape.clone(),
                signatures: signatures.collect::<Result<_, Invalid>>()?,
            })
        });
        paths.collect()
    }

    fn seat(&self, who: usize) -> Result<&Seat, Invalid> {
        self.seats.get(who).ok_or(Invalid::Template("no such participant"))
    }

    fn turn(&self, who: usize, phase: Phase) -> Result<&Seat, Invalid> {
        require(
            self.phase == phase && self.awaits(who),
            "the round does not wait for this message",
        )?;
        self.seat(who)
    }

    /// Stores an answer, and tells whether it was the last of its phase.
    fn record(&mut self, who: usize, store: impl FnOnce(&mut Seat)) -> bool {
        if let Some(seat) = self.seats.get_mut(who) {
            store(seat);
        }
        !(0..self.seats.len()).any(|other| self.awaits(other))
    }

    fn session(&self, txid: Txid) -> Result<&(Nonce, Session), Invalid> {
        self.sessions.get(&txid).ok_or(Invalid::Nonce)
    }

    fn cosigned(&self, txid: Txid) -> Result<Cosigned, Invalid> {
        self.signatures.get(&txid).copied().ok_or(Invalid::Template("the tree is not signed yet"))
    }

    fn leaves_of(&self, seat: &Seat) -> &[Leaf] {
        self.batch.leaves.get(seat.leaves.clone()).unwrap_or_default()
    }

    fn nodes_of<'a>(&'a self, leaf: &'a Leaf) -> impl Iterator<Item = &'a Node> {
        leaf.nodes.iter().filter_map(|index| self.batch.nodes.get(*index))
    }

    fn txids_of(&self, seat: &Seat) -> BTreeSet<Txid> {
        self.leaves_of(seat)
            .iter()
            .flat_map(|leaf| self.nodes_of(leaf))
            .map(|node| node.tx.txid())
            .collect()
    }

    fn forfeits_of<'a>(&'a self, seat: &'a Seat) -> impl Iterator<Item = Forfeit> {
        let root = OutPoint::new(self.txid, u32::from(!self.batch.nodes.is_empty()));
        (seat.first_connector..).zip(&seat.participant.forfeits).map(move |(index, vtxo)| Forfeit {
            vtxo: *vtxo,
            connector: Connector { root, count: self.connectors, index: index as u16 },
            payout: self.payout.clone(),
        })
    }
}

fn by_transaction<'a, T>(
    answers: impl Iterator<Item = &'a BTreeMap<Txid, T>>,
) -> BTreeMap<Txid, Vec<&'a T>> {
    let mut all: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (txid, answer) in answers.flatten() {
        all.entry(*txid).or_default().push(answer);
    }
    all
}
