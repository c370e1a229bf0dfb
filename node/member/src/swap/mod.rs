//! Requests to a round: boarding, batch swaps, collaborative exits and handovers.
//!
//! A [`Swap`] is what the user wants. [`session`] signs each attempt at it, and [`pledge`] follows
//! every commitment that was signed for until one is deep enough.

pub(crate) mod boarding;
pub(crate) mod handover;
pub(crate) mod pledge;
pub(crate) mod session;

use arktower_api::ErrorKind;
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_api::order::Quote;
use arktower_protocol::address::ArkPrefix;
use arktower_protocol::crypto::Salt;
use arktower_protocol::limits::{DUST, MAX_INPUTS};
use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::round::handover::Move;
use arktower_protocol::round::{Participant, RoundRequest};
use arktower_protocol::terms::Timing;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::wire::Signed;
use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::coin::Task;
use crate::fault::{Result, refuse};
use crate::journal::{ActivityId, why};
use crate::node::Node;

/// Requests made for one swap before it fails.
const MAX_REQUESTS: u8 = 3;

/// What goes into a round, and what leaves for the chain. The rest comes back as one VTXO.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Wish {
    pub(crate) deposit: Option<OutPoint>,
    pub(crate) coins: Vec<OutPoint>,
    /// A script and its amount; with none, all that the fee leaves.
    pub(crate) payout: Option<(ScriptBuf, Option<Amount>)>,
    /// The Ark and the key for which the VTXO is made, if not this node's.
    pub(crate) elsewhere: Option<(ArkPrefix, XOnlyPublicKey)>,
}

impl Wish {
    fn kind(&self) -> ActivityKind {
        match self {
            Self { elsewhere: Some(_), .. } => ActivityKind::Handover,
            Self { payout: Some(_), .. } => ActivityKind::Offboard,
            _ => ActivityKind::Refresh,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Swap {
    wish: Wish,
    /// The request that stands, if any.
    request: Option<(Signed<RoundRequest>, Participant)>,
    requests: u8,
    /// How often the operator has called an input unknown.
    doubts: u8,
    since: Height,
}

/// A wish that has been priced.
pub(crate) struct Priced {
    participant: Participant,
    /// What the user gets, or what leaves for the chain if anything does.
    amount: Amount,
    fee: Amount,
}

impl Node {
    /// Builds the request for `wish` at the operator's present fees.
    pub(crate) fn price(&self, wish: &Wish) -> Result<Priced> {
        let fees = self.fees()?;
        let deposit = wish.deposit.and_then(|outpoint| self.deposits.get(&outpoint));
        let boardings = Vec::from_iter(deposit.map(|deposit| deposit.boarding));
        let coins = wish.coins.iter().filter_map(|outpoint| self.coins.get(outpoint));
        let forfeits: Vec<_> = coins.map(|coin| coin.vtxo).collect();
        let boarded: Amount = boardings.iter().map(|boarding| boarding.amount).sum();
        let forfeited: Amount = forfeits.iter().map(|vtxo| vtxo.spec.amount).sum();
        let total = boarded + forfeited;

        let asked = wish.payout.as_ref().map(|(_, amount)| amount.unwrap_or(total));
        let fee = match wish.elsewhere {
            Some(_) => fees.handover.on(forfeited),
            None => fees.fee(boarded, forfeited, asked.unwrap_or_default()),
        };
        self.check_fee(fee, total)?;
        let short = |needed: Amount| {
            let (total, needed, fee) = (total.to_sat(), needed.to_sat(), fee.to_sat());
            let message = format!(
                "the VTXOs hold {total} sat, but {needed} are needed, with a fee of {fee} and no \
                 output below {} sat; change the amount",
                DUST.to_sat()
            );
            refuse(ErrorKind::InsufficientFunds, message)
        };
        let Some(net) = total.checked_sub(fee).filter(|net| *net >= DUST) else {
            return short(fee + DUST);
        };
        let exit = wish
            .payout
            .clone()
            .map(|(script_pubkey, amount)| TxOut { value: amount.unwrap_or(net), script_pubkey });
        let exited = exit.as_ref().map(|exit| exit.value);
        let kept = net.checked_sub(exited.unwrap_or_default());
        let Some(kept) = kept.filter(|kept| *kept == Amount::ZERO || *kept >= DUST) else {
            let change = if kept.is_some() { DUST } else { Amount::ZERO };
            return short(exited.unwrap_or_default() + fee + change);
        };
        let salt = Salt::random();
        let handover = wish.elsewhere.map(|(ark, owner)| Move { ark, owner, amount: kept, salt });
        let request = RoundRequest {
            salt,
            forfeits: wish.coins.clone(),
            vtxos: Vec::from_iter((kept > Amount::ZERO && handover.is_none()).then_some(kept)),
            exits: Vec::from_iter(exit),
            handover,
            boardings,
        };
        let participant = Participant::new(self.me, request, forfeits)?;
        Ok(Priced { participant, amount: exited.unwrap_or(kept), fee })
    }

    pub(crate) fn quote_swap(&self, wish: &Wish) -> Result<Quote> {
        let Priced { amount, fee, .. } = self.price(wish)?;
        let left =
            self.coins.values().filter(|coin| coin.is_swappable()).count() - wish.coins.len();
        let note = format!("A round takes {MAX_INPUTS} VTXOs; repeat this for the other {left}.");
        let notes = Vec::from_iter((wish.coins.len() == MAX_INPUTS && left > 0).then_some(note));
        Ok(Quote {
            amount_sat: amount,
            fee_sat: fee,
            blocks: self.terms.timing.confirmations,
            notes,
        })
    }

    /// Starts a batch swap, a collaborative exit or a handover.
    pub(crate) fn swap(&mut self, wish: Wish) -> Result<ActivityId> {
        let amount = self.price(&wish)?.amount;
        let (activity, _) = self.journal.begin(wish.kind(), amount);
        self.start_swap(activity, wish);
        Ok(activity)
    }

    fn start_swap(&mut self, activity: ActivityId, wish: Wish) {
        self.assign(&wish.coins, Task::Swapping(activity));
        self.swaps.insert(
            activity,
            Swap { wish, request: None, requests: 0, doubts: 0, since: self.height() },
        );
    }

    /// Makes a new request for a swap that has none.
    fn request_swap(&mut self, activity: ActivityId) -> Result<()> {
        let Some(swap) = self.swaps.get(&activity).filter(|swap| swap.request.is_none()) else {
            return Ok(());
        };
        let Priced { participant, amount, fee } = self.price(&swap.wish)?;
        let request = Signed::new(self.ark, &self.key, participant.request().clone());
        if let Some(swap) = self.swaps.edit(&activity) {
            swap.request = Some((request, participant));
            swap.requests += 1;
        }
        let mined = self.deposits.values().find(|deposit| deposit.activity == activity);
        let fee = fee + mined.map_or(Amount::ZERO, |deposit| deposit.funding_fee);
        Ok(self.journal.update(activity, |entry| (entry.amount, entry.fee) = (amount, fee))?)
    }

    /// A sender may have kept its payment from the operator, which is soon mended. If it is not, one
    /// of the coins is no coin of the operator's, and must not hold up the others.
    fn handle_unknown_input(&mut self, activity: ActivityId, refusal: &Refusal) -> Result<()> {
        let Some(swap) = self.swaps.get(&activity) else { return Ok(()) };
        let (coins, doubts) = (swap.wish.coins.clone(), swap.doubts);
        if coins.len() > 1 {
            if doubts >= MAX_REQUESTS {
                return self.cancel_swap(activity, refusal);
            }
            self.swaps.edit(&activity).into_iter().for_each(|swap| swap.doubts += 1);
        }
        self.complete_parents(&coins);
        self.note_delay(activity, refusal)
    }

    /// The operator has refused or dropped the request.
    fn handle_refused_swap(&mut self, activity: ActivityId, refusal: &Refusal) -> Result<()> {
        self.sessions.remove(&activity);
        let Some(swap) = self.swaps.edit(&activity) else { return Ok(()) };
        swap.request = None;
        let (coins, requests) = (swap.wish.coins.clone(), swap.requests);
        if refusal.kind == RefusalKind::FeeTooLow {
            self.forget_fees();
        }
        let is_lasting = matches!(refusal.kind, RefusalKind::Spent | RefusalKind::Unusable);
        if requests < MAX_REQUESTS && !is_lasting {
            return self.note_delay(activity, refusal);
        }
        self.cancel_swap(activity, refusal)?;
        self.handle_refused_coins(&coins, refusal)
    }

    /// Stops asking, and frees the coins. What was signed is still followed.
    pub(crate) fn cancel_swap(
        &mut self,
        activity: ActivityId,
        cause: impl std::fmt::Display,
    ) -> Result<()> {
        self.sessions.remove(&activity);
        let Some(Swap { wish, .. }) = self.swaps.remove(&activity) else { return Ok(()) };
        self.release(Task::Swapping(activity));
        if wish.coins.len() > 1 {
            self.single_out(&wish.coins);
        } else {
            self.swaps_rest_until = self.height() + Blocks::new(1);
        }
        if wish.kind() != ActivityKind::Refresh && self.is_pledged(activity) {
            let message = format!("{cause}, but it can still pay this out; do not pay again yet");
            return Ok(self.journal.end(
                activity,
                ActivityStatus::Pending,
                Some(why("withheld", message)),
            )?);
        }
        let why = why("not_served", cause);
        match wish.deposit {
            // It ends when the deposit is back in the wallet.
            Some(_) => Ok(self.journal.update(activity, |entry| entry.explain(Some(why)))?),
            None => Ok(self.journal.end(activity, ActivityStatus::Failed, Some(why))?),
        }
    }

    /// Gives up the swaps that have had time for two commitments and have got none on chain.
    pub(crate) fn time_out_swaps(&mut self, tip: Height) -> Result<()> {
        let overdue = self.swaps.iter().filter(|(activity, swap)| {
            tip.since(swap.since) > self.round_blocks() * 2 && !self.is_committed(**activity)
        });
        for activity in overdue.map(|(activity, _)| *activity).collect::<Vec<_>>() {
            self.cancel_swap(activity, "the operator did not serve the request in time")?;
        }
        Ok(())
    }

    pub(crate) fn round_blocks(&self) -> Blocks {
        round_blocks(&self.terms.timing)
    }
}

/// How long an honest operator may need from a request to a deep commitment.
pub(crate) fn round_blocks(timing: &Timing) -> Blocks {
    timing.commit_delay + timing.confirmations + timing.margin
}
