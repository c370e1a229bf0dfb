//! Handovers: users move from one operator's Ark to its successor's in one commitment.
//!
//! The commitment holds the successor's new batch and the old operator's connector, and the old
//! operator's coins pay for both. So the new VTXOs, the forfeits and the reimbursement take effect
//! together or not at all. A user signs its forfeits only on the word of its own node in the new Ark,
//! an [`Arrival`].

use bitcoin::absolute::LockTime;
use bitcoin::key::Keypair;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use super::commitment::{FRAME, KEY_PATH_INPUT, OUTPUT};
use super::{Attempt, Authorisation, Participant, RoundRequest};
use crate::Invalid;
use crate::address::ArkPrefix;
use crate::connector::{Connector, Forfeit, SignedForfeit, connector_output};
use crate::crypto::{self, Purpose, Salt};
use crate::error::{above_dust, count, distinct, exactly, require, total};
use crate::limits::{DUST, MAX_MOVES};
use crate::terms::{ArkId, Terms};
use crate::units::Height;
use crate::virtual_tx::unsigned_input;
use crate::wire::{Signed, Statement};

/// A VTXO that a user wants in the successor's Ark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// That Ark, as its addresses name it.
    pub ark: ArkPrefix,
    /// The owner there.
    pub owner: XOnlyPublicKey,
    /// The VTXO's value.
    pub amount: Amount,
    /// Fresh for each request, so that one VTXO cannot pass for two.
    pub salt: Salt,
}

impl Move {
    /// The new owner's place in the successor's attempt.
    pub fn guest(&self) -> Result<Participant, Invalid> {
        above_dust(self.amount)?;
        let request = RoundRequest { vtxos: vec![self.amount], ..RoundRequest::empty(self.salt) };
        Ok(Participant { owner: self.owner, request, forfeits: Vec::new() })
    }
}

/// What the old operator asks of its successor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// Names it.
    pub salt: Salt,
    /// The old Ark.
    pub from: ArkId,
    /// The VTXOs to make.
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_MOVES>")]
    pub moves: Vec<Move>,
    /// The old operator's coins, all spent by a taproot key path.
    pub coins: Vec<(OutPoint, TxOut)>,
    /// The root of its connectors.
    pub connector: TxOut,
    /// Receives its change and any forfeit.
    pub change: ScriptBuf,
    /// The commitment's fee rate.
    pub fee_rate: FeeRate,
}

impl Plan {
    /// The mining fee of a commitment with so many `coins`.
    pub fn mining_fee(coins: usize, fee_rate: FeeRate) -> Result<Amount, Invalid> {
        let weight = FRAME + KEY_PATH_INPUT * coins as u64 + OUTPUT * 4;
        fee_rate.fee_vb(weight.to_vbytes_ceil()).ok_or(Invalid::Overflow)
    }

    /// The successor's attempt, in which each new owner cosigns its path. `salt` must be fresh.
    pub fn attempt(
        &self,
        terms: &Terms,
        salt: Salt,
        expiry: Height,
        fee: Option<&TxOut>,
    ) -> Result<Attempt, Invalid> {
        count("users in a handover", self.moves.len(), 1, MAX_MOVES)?;
        let guests = self.moves.iter().map(Move::guest).collect::<Result<_, _>>()?;
        Attempt::around(terms, salt, expiry, guests, ScriptBuf::new(), |_, batch| {
            self.commitment(&batch.ok_or(Invalid::Template("a handover needs a batch"))?, fee)
        })
    }

    /// The unsigned commitment and its prevouts. Its outputs are the batch, the connector, the
    /// successor's fee and the change.
    fn commitment(
        &self,
        batch: &TxOut,
        fee: Option<&TxOut>,
    ) -> Result<(Transaction, Vec<TxOut>), Invalid> {
        let moved = total(self.moves.iter().map(|moved| moved.amount))?;
        require(batch.value == moved, "the batch does not hold what is handed over")?;
        distinct("input", self.coins.iter().map(|coin| coin.0))?;
        let mut output = Vec::from_iter([batch, &self.connector].into_iter().chain(fee).cloned());
        let mining = Self::mining_fee(self.coins.len(), self.fee_rate)?;
        let inputs = total(self.coins.iter().map(|coin| coin.1.value))?;
        let outputs = total(output.iter().map(|output| output.value).chain([mining]))?;
        let value = inputs.checked_sub(outputs).ok_or(Invalid::Unbalanced { inputs, outputs })?;
        output.push(TxOut { value, script_pubkey: self.change.clone() });
        for output in &output {
            above_dust(output.value)?;
            require(output.script_pubkey.is_p2tr(), "an output of a handover is not taproot")?;
        }
        let (input, prevouts) =
            self.coins.iter().map(|(at, spent)| (unsigned_input(*at), spent.clone())).unzip();
        let tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };
        Ok((tx, prevouts))
    }

    /// Rebuilds the commitment that the successor has signed a tree for, and gives each user's part.
    /// `forfeits` tells how many VTXOs each gives up.
    pub fn departures(
        &self,
        landing: &Landing,
        forfeits: &[usize],
    ) -> Result<Vec<Departure>, Invalid> {
        exactly("arrivals", landing.arrivals.len(), self.moves.len())?;
        exactly("users in a handover", forfeits.len(), self.moves.len())?;
        let (commitment, _) = self.commitment(&landing.batch, landing.fee.as_ref())?;
        let root = OutPoint::new(commitment.compute_txid(), 1);
        let count = u16::try_from(forfeits.iter().sum::<usize>()).map_err(|_| Invalid::Overflow)?;
        let mut connectors = (0..count).map(|index| Connector { root, count, index });
        let users = self.moves.iter().zip(&landing.arrivals).zip(forfeits);
        let departures = users.map(|((moved, arrival), forfeits)| {
            Arrival::verify(arrival, self.from, moved, root.txid)?;
            Ok(Departure {
                commitment: commitment.clone(),
                arrival: arrival.clone(),
                connectors: connectors.by_ref().take(*forfeits).collect(),
                payout: self.change.clone(),
            })
        });
        departures.collect()
    }

    /// What the successor charges for `moves` at this `fee` each, if anything.
    pub fn successors_fee(&self, fee: crate::fees::Fee) -> Result<Option<Amount>, Invalid> {
        let sum = total(self.moves.iter().map(|moved| fee.on(moved.amount)))?;
        Ok((sum > Amount::ZERO).then(|| sum.max(DUST)))
    }
}

/// A new owner's word that it has stored a fully signed path. It is signed for the old Ark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// What the path leads to.
    pub moved: Move,
    /// Where it starts.
    pub commitment: Txid,
    /// The last block in which that may confirm, for the VTXO to exit before it expires.
    pub confirm_by: Height,
}

impl Statement for Arrival {
    const TAG: &'static str = "arktower/arrival";
}

impl Arrival {
    /// Checks that the new owner vouches for `moved` in this `commitment`.
    pub fn verify(
        signed: &Signed<Self>,
        from: ArkId,
        moved: &Move,
        commitment: Txid,
    ) -> Result<Self, Invalid> {
        let (signer, arrival) = signed.verify(from)?;
        require(signer == moved.owner, "the arrival is not signed by the new owner")?;
        require(arrival.moved == *moved, "the arrival is for another VTXO")?;
        require(arrival.commitment == commitment, "the arrival is for another commitment")?;
        Ok(*arrival)
    }
}

/// The successor's answer to a [`Plan`], once every new owner has its path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Landing {
    /// The new batch.
    pub batch: TxOut,
    /// The successor's fee.
    pub fee: Option<TxOut>,
    /// One for each move, in order.
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_MOVES>")]
    pub arrivals: Vec<Signed<Arrival>>,
}

/// What a user needs to give up its old VTXOs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    /// The unsigned commitment.
    pub commitment: Transaction,
    /// The word of its node in the new Ark.
    pub arrival: Signed<Arrival>,
    /// A connector for each VTXO to forfeit.
    pub connectors: Vec<Connector>,
    /// Where forfeits pay.
    pub payout: ScriptBuf,
}

impl Departure {
    /// Checks that the forfeits can take effect only together with the VTXO that was asked for.
    pub fn verify(&self, terms: &Terms, participant: &Participant) -> Result<Arrival, Invalid> {
        let moved = participant.request.handover;
        let moved = moved.ok_or(Invalid::Template("no handover was asked for"))?;
        let txid = self.commitment.compute_txid();
        exactly("connectors", self.connectors.len(), participant.forfeits.len())?;
        for Connector { root, count, .. } in &self.connectors {
            let found = self.commitment.output.get(root.vout as usize);
            require(
                root.txid == txid && found == Some(&connector_output(terms, (*count).into())),
                "a connector does not descend from the commitment",
            )?;
        }
        Arrival::verify(&self.arrival, terms.id(), &moved, txid)
    }

    /// Verifies it, and signs the forfeits.
    pub fn authorise(
        &self,
        terms: &Terms,
        owner: &Keypair,
        participant: &Participant,
    ) -> Result<Authorisation, Invalid> {
        self.verify(terms, participant)?;
        let sign = |forfeit: Forfeit| {
            let holder = Purpose::Vtxo.keypair(owner, &forfeit.vtxo.spec.salt)?;
            Ok(crypto::sign(&holder, forfeit.transaction(terms)?.sighash(0)?))
        };
        let forfeits = self.forfeits(participant).map(sign).collect::<Result<_, Invalid>>()?;
        Ok(Authorisation { forfeits, boardings: Vec::new() })
    }

    /// Verifies the user's answer, for the old operator.
    pub fn accept(
        &self,
        terms: &Terms,
        participant: &Participant,
        signed: &Authorisation,
    ) -> Result<Vec<SignedForfeit>, Invalid> {
        exactly("forfeit signatures", signed.forfeits.len(), participant.forfeits.len())?;
        let accept = |(forfeit, holder): (Forfeit, &crypto::Signature)| {
            let key = Purpose::Vtxo.key(participant.owner, &forfeit.vtxo.spec.salt)?;
            crypto::verify("forfeit", key, forfeit.transaction(terms)?.sighash(0)?, holder)?;
            Ok(SignedForfeit { forfeit, holder: *holder })
        };
        self.forfeits(participant).zip(&signed.forfeits).map(accept).collect()
    }

    fn forfeits(&self, participant: &Participant) -> impl Iterator<Item = Forfeit> {
        participant.forfeits.iter().zip(&self.connectors).map(|(vtxo, connector)| Forfeit {
            vtxo: *vtxo,
            connector: *connector,
            payout: self.payout.clone(),
        })
    }
}
