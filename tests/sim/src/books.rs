//! Conservation of money, to the sat: in the Ark after every run, and on chain after a full one.

use std::collections::BTreeMap;

use anyhow::Result;
use arktower_api::member::{ActivityKind, ActivityStatus, VtxoState};
use arktower_protocol::crypto::{SECP, public};
use arktower_protocol::keychain::KeyRole;
use bitcoin::bip32::{DerivationPath, Xpub};
use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut};

use crate::chain::burned;
use crate::genesis::{MEMBER_FUNDS, OPERATOR_FUNDS};
use crate::world::{Id, OPERATOR, World};

/// Addresses searched on each of a wallet's two chains.
const ADDRESSES: u32 = 150;

/// Whose each script is, from the mnemonics. No node is asked.
#[derive(Default)]
pub(crate) struct Books(BTreeMap<ScriptBuf, Id>);

impl Books {
    fn owner(&self, output: &TxOut) -> Option<Id> {
        self.0.get(&output.script_pubkey).copied()
    }
}

/// What has entered and left a member's VTXOs.
#[derive(Debug, Default)]
struct Flows {
    received: Amount,
    sent: Amount,
    boarded: Amount,
    offboarded: Amount,
    boarding_fees: Amount,
    swap_fees: Amount,
    swept: Amount,
    held: Amount,
    /// Stolen or rejected.
    void: Amount,
}

impl World {
    pub(crate) fn open_books(&mut self) -> Result<()> {
        for (id, node) in self.nodes.iter().enumerate() {
            // A dispute's outputs for fee children pay these keys.
            let role = if id == OPERATOR { KeyRole::Disprove } else { KeyRole::User };
            let mut keys = vec![public(&node.keychain.keypair(role)?)];
            for path in ["86'/1'/0'/0", "86'/1'/0'/1"] {
                let path: DerivationPath = path.parse()?;
                let chain =
                    Xpub::from_priv(&SECP, &node.keychain.master().derive_priv(&SECP, &path)?);
                for index in 0..ADDRESSES {
                    keys.push(chain.ckd_pub(&SECP, index.into())?.to_x_only_pub());
                }
            }
            self.books
                .0
                .extend(keys.iter().map(|key| (ScriptBuf::new_p2tr(&SECP, *key, None), id)));
        }
        Ok(())
    }

    fn flows(&self, id: Id) -> Flows {
        let (key, record, mut flows) =
            (self.nodes[id].key, &self.witness.records[id], Flows::default());
        for (txid, payment) in &self.witness.payments {
            let is_sender = payment.history.tip().sender() == Some(key);
            for spec in payment.history.tip().outputs().iter().map(|vtxo| vtxo.spec) {
                if is_sender && spec.owner != key {
                    flows.sent += spec.amount;
                } else if !is_sender && spec.owner == key && record.credited.contains(txid) {
                    flows.received += spec.amount;
                }
            }
        }
        for done in self.history(id).iter().filter(|it| it.status == ActivityStatus::Done) {
            match done.kind {
                ActivityKind::Board => {
                    flows.boarded += done.amount_sat;
                    flows.boarding_fees += done.fee_sat - self.chain.fee(done.txids[0]);
                }
                ActivityKind::Offboard => {
                    flows.offboarded += done.amount_sat;
                    flows.swap_fees += done.fee_sat;
                }
                ActivityKind::Refresh => flows.swap_fees += done.fee_sat,
                _ => {}
            }
        }
        let held = self.member(id).map(|member| member.vtxos()).unwrap_or_default();
        for vtxo in &held {
            let part =
                if vtxo.state == VtxoState::Void { &mut flows.void } else { &mut flows.held };
            *part += vtxo.amount_sat;
        }
        let gone = record.shown.iter().filter(|(at, _)| held.iter().all(|it| it.outpoint != **at));
        for (at, (amount, was_void)) in gone {
            match self.chain.spender(*at) {
                Some((_, tx)) if self.books.owner(&tx.output[0]) == Some(id) => {
                    flows.swept += *amount
                }
                _ if *was_void => flows.void += *amount,
                _ => {}
            }
        }
        flows
    }

    pub(crate) fn check_ark_book(&mut self, id: Id) {
        let it = self.flows(id);
        let accounted = it.held + it.void + it.sent + it.offboarded + it.swap_fees + it.swept;
        if accounted != it.received + it.boarded {
            self.breach("money", format!("{}'s VTXOs do not add up: {it:?}", self.nodes[id].name));
        }
    }

    /// A node's unspent outputs, and the mining fees that it has paid.
    fn on_chain(&self, id: Id) -> (Amount, Amount) {
        let (mut unspent, mut fees) = (Amount::ZERO, Amount::ZERO);
        for (txid, tx) in self.chain.transactions() {
            for (vout, output) in (0..).zip(&tx.output) {
                let is_unspent = self.chain.spender(OutPoint::new(txid, vout)).is_none();
                if is_unspent && self.books.owner(output) == Some(id) {
                    unspent += output.value;
                }
            }
            // A sweep or a step of a dispute has no input from a wallet, and pays its maker.
            let prevouts = self.chain.prevouts(tx);
            let payer = prevouts.iter().chain(&tx.output).find_map(|it| self.books.owner(it));
            let is_gift = prevouts[0].script_pubkey.is_p2wsh();
            let is_disprove = id == OPERATOR && burned(tx) > Amount::ZERO;
            if payer == Some(id) && !is_gift && !is_disprove {
                fees += self.chain.fee(txid);
            }
        }
        (unspent, fees)
    }

    /// After its exit, a member has on chain what it started with, as its payments and fees changed it.
    pub(crate) fn check_wallet(&mut self, id: Id) {
        let (it, (unspent, fees), manifest) =
            (self.flows(id), self.on_chain(id), &self.instance().manifest);
        let (_, entry) = manifest.member(self.nodes[id].key).expect("a member");
        let is_bonded = self.chain.spender(entry.bond).is_none();
        let bond = manifest.instance.bond * u64::from(is_bonded);
        let slash = self.slash().and(self.chain.spender(self.instance().collateral));
        let has_slashed = slash
            .is_some_and(|(_, tx)| tx.output.iter().any(|it| self.books.owner(it) == Some(id)));
        let allowance = manifest.instance.fee_allowance * u64::from(has_slashed);
        let accounted = unspent + bond + fees + it.boarding_fees + it.swap_fees + it.sent + it.void;
        let due = MEMBER_FUNDS + it.received + allowance;
        if accounted != due {
            let name = self.nodes[id].name;
            self.breach(
                "money",
                format!("the chain accounts for {accounted} of {name}'s {due}: {it:?}"),
            );
        }
    }

    /// What an honest operator must end with, before mining fees: its funds, its fees, and what the
    /// puppet lets expire.
    pub(crate) fn operators_due(&self) -> Amount {
        let flows = Vec::from_iter(self.honest().into_iter().map(|id| self.flows(id)));
        let sum = |part: fn(&Flows) -> Amount| flows.iter().map(part).sum::<Amount>();
        let abandoned = self.puppet.as_ref().map_or(Amount::ZERO, |puppet| puppet.boarded);
        OPERATOR_FUNDS + abandoned + sum(|it| it.boarding_fees + it.swap_fees + it.sent)
            - sum(|it| it.received)
    }

    /// How much of `due` the operator has neither in its wallet nor paid to miners.
    pub(crate) fn operators_loss(&self, due: Amount) -> Amount {
        let (unspent, fees) = self.on_chain(OPERATOR);
        due.checked_sub(unspent + fees).unwrap_or_default()
    }
}
