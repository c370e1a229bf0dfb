//! The wallet's coins as they stand, given the locks and the jobs.

use std::collections::BTreeSet;

use arktower_protocol::units::Blocks;
use bitcoin::{Amount, OutPoint, TxOut};

use crate::Chain;
use crate::fee::{less, sum};

/// The depth at which a coinbase output can be spent in the next block.
pub(crate) const MATURITY: Blocks = Blocks::new(100);

/// The wallet's money, in parts that do not overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Balance {
    /// Confirmed and free to spend.
    pub confirmed: Amount,
    /// Paid by this node's transactions in the mempool, or by an immature coinbase.
    pub pending: Amount,
    /// Held under a label, or by a job that is not in the mempool.
    pub locked: Amount,
    /// Kept for fees.
    pub reserve: Amount,
}

impl Balance {
    /// All parts together.
    pub fn total(&self) -> Amount {
        sum([self.confirmed, self.pending, self.locked, self.reserve])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// Good for anything.
    Confirmed,
    /// The change of a fee child: a fee coin at work. A bump would change its txid.
    OnDuty,
    /// The change of a transaction that is never replaced, good for ordinary spending.
    Change,
    /// Good for nothing yet.
    Incoming,
    /// Promised to something.
    Locked,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Coin {
    pub(crate) outpoint: OutPoint,
    pub(crate) output: TxOut,
    pub(crate) standing: Standing,
}

impl Coin {
    pub(crate) fn value(&self) -> Amount {
        self.output.value
    }

    pub(crate) fn input(&self) -> (OutPoint, TxOut) {
        (self.outpoint, self.output.clone())
    }
}

pub(crate) fn value<'a>(coins: impl IntoIterator<Item = &'a Coin>) -> Amount {
    sum(coins.into_iter().map(Coin::value))
}

/// Takes the smallest coin that covers `gap`, or else the largest.
pub(crate) fn best_fit(coins: &mut Vec<Coin>, gap: Amount) -> Option<Coin> {
    let misfit = |coin: &Coin| (coin.value() < gap, coin.value().to_sat().abs_diff(gap.to_sat()));
    let (best, _) = coins.iter().enumerate().min_by_key(|(_, coin)| misfit(coin))?;
    Some(coins.swap_remove(best))
}

impl Chain {
    /// Every coin that no transaction of this node's in the mempool spends.
    pub(crate) fn purse(&self) -> Vec<Coin> {
        let next = self.height().unwrap_or_default() + Blocks::new(1);
        let confirmed = self.wallet.coins.iter().map(|(at, coin)| {
            let is_immature = coin.is_coinbase && next.since(coin.height) < MATURITY;
            let standing = if is_immature { Standing::Incoming } else { Standing::Confirmed };
            Coin { outpoint: *at, output: coin.output.clone(), standing }
        });
        let mut coins: Vec<_> = confirmed.collect();
        let labelled = self.wallet.locks.values().flat_map(|lock| &lock.coins);
        let mut locked: BTreeSet<_> = labelled.map(|(at, _)| *at).collect();
        let mut spent = BTreeSet::new();
        for record in self.book.records.values() {
            if record.in_mempool {
                spent.extend(record.spends());
                coins.extend(record.unconfirmed_coins());
            } else if record.is_live() {
                locked.extend(record.spends());
            }
            if let (Some(child), Some(hook)) = (record.pending_child(), &record.hook) {
                spent.extend(child.coins.iter().copied().chain([hook.outpoint]));
                let (outpoint, output) = (OutPoint::new(child.txid, 0), child.change.clone());
                coins.push(Coin { outpoint, output, standing: Standing::OnDuty });
            }
        }
        coins.retain(|coin| !spent.contains(&coin.outpoint));
        for coin in coins.iter_mut().filter(|coin| locked.contains(&coin.outpoint)) {
            coin.standing = Standing::Locked;
        }
        coins
    }

    /// The wallet's money. A stranger's payment shows once it is in a block.
    pub fn balance(&self) -> Balance {
        let purse = self.purse();
        let kept = self.keep(&purse);
        let part = |standing| value(purse.iter().filter(|coin| coin.standing == standing));
        let reserved = kept.coins.iter().filter(|coin| coin.standing == Standing::Confirmed);
        let spare = kept.spare().filter(|(coin, _)| coin.standing == Standing::Confirmed);
        let spare = spare.map_or(Amount::ZERO, |(coin, stays)| less(coin.value(), stays));
        let reserve = less(value(reserved), spare);
        Balance {
            confirmed: less(part(Standing::Confirmed), reserve),
            pending: sum([Standing::OnDuty, Standing::Change, Standing::Incoming].map(part)),
            locked: part(Standing::Locked),
            reserve,
        }
    }
}
