//! Which of the wallet's coins a fee child may take.

use std::cmp::Reverse;

use bitcoin::{OutPoint, Txid};

use super::bid::{Bid, Offer};
use super::pass::Pass;
use super::record::Record;
use super::{Bump, Obstacle, Role};
use crate::Chain;
use crate::error::Result;
use crate::fee::above;
use crate::wallet::{Coin, Standing};

/// A child, and the job whose child it takes coins from.
type Funded = Result<(Offer, Option<Txid>), Obstacle>;

impl Chain {
    /// Pays from confirmed coins that no other child uses, so that a pin on one job reaches no
    /// other. `replaced` is the transaction that spends the job's hook now.
    pub(super) fn fund_child(
        &self,
        record: &Record,
        replaced: Option<Txid>,
        bid: &Bid,
        pass: &Pass,
    ) -> Result<Funded> {
        let is_answer = matches!(record.role, Role::Reset | Role::Forfeit | Role::Connector);
        let is_ordinary = !pass.deadlines.contains_key(&record.txid)
            && (is_answer || record.hook.as_ref().is_some_and(|hook| hook.kind == Bump::Wallet));
        let own = self.child_coins(record);
        if is_ordinary && record.role == Role::Sweep {
            // Waiting costs nothing, so a sweep gives at most half of what it brings.
            let offer = bid.fund(own, Vec::new()).and_then(Offer::whole);
            return Ok(match offer {
                Ok(offer) if offer.paid.fee <= offer.change => Ok((offer, None)),
                Err(capped @ Obstacle::FeeCap { .. }) => Err(capped),
                _ => Err(Obstacle::Unbumpable),
            });
        }
        let mut pool = if is_ordinary { self.unreserved() } else { self.purse() };
        pool.retain(|coin| coin.standing == Standing::Confirmed);
        loop {
            let funded = match is_ordinary {
                true => {
                    bid.fund(own.clone(), pool.clone()).and_then(Offer::whole).map(|it| (it, None))
                }
                false => self.fund_claim(record, bid, &pool, pass),
            };
            let Ok((offer, _)) = &funded else { return Ok(funded) };
            // The mempool may hold a spend that this node has no record of, as after a restore.
            let new = offer.coins.iter().filter(|coin| pool.contains(coin));
            let new: Vec<_> = new.map(|coin| coin.outpoint).collect();
            let busy: Vec<OutPoint> = (new.iter().zip(pass.look(self, &new)?))
                .filter(|(_, state)| state.spender().is_some_and(|by| Some(by) != replaced))
                .map(|(at, _)| *at)
                .collect();
            if busy.is_empty() {
                return Ok(funded);
            }
            pool.retain(|coin| !busy.contains(&coin.outpoint));
        }
    }

    fn child_coins(&self, record: &Record) -> Vec<Coin> {
        let coins = record.pending_child().into_iter().flat_map(|child| &child.coins);
        coins.filter_map(|at| self.wallet.coin(*at)).collect()
    }

    /// If `pool` is too little, takes the coins of a child that no live job needs, or else of the
    /// job with the latest deadline.
    fn fund_claim(&self, record: &Record, bid: &Bid, pool: &[Coin], pass: &Pass) -> Funded {
        let own = self.child_coins(record);
        let offer = bid.fund(own.clone(), pool.to_vec());
        if matches!(offer, Ok(Offer { short: None, .. }) | Err(Obstacle::FeeCap { .. })) {
            return offer.map(|offer| (offer, None));
        }
        let mut victims: Vec<_> = (self.book.records.values())
            .filter(|other| !other.is_live() || pass.rank(other.txid) > pass.rank(record.txid))
            .filter_map(|other| Some((other, other.pending_child()?)))
            .filter(|(_, child)| !child.coins.is_empty())
            .collect();
        victims.sort_by_key(|(other, _)| (other.is_live(), Reverse(pass.rank(other.txid))));
        let taken = victims.into_iter().find_map(|(victim, child)| {
            let stands = if victim.is_open() { victim.paid + child.paid } else { child.paid };
            let mut bid = bid.clone();
            bid.rate = bid.rate.max(above(stands.rate())).min(bid.cap);
            bid.displaced.push(child.paid);
            let offer = bid.fund([own.clone(), self.child_coins(victim)].concat(), pool.to_vec());
            Some((offer.and_then(Offer::whole).ok()?, Some(victim.txid)))
        });
        taken.map_or(offer.map(|offer| (offer, None)), Ok)
    }
}
