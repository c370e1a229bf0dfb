//! What a fee child pays, and with which coins. No I/O.

use arktower_protocol::limits::DUST;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, Weight};

use super::Obstacle;
use crate::fee::{FRAME, KEY_INPUT, Paid, TAPROOT_OUTPUT, above, cost, input_cost, less, sum};
use crate::wallet::{Coin, best_fit, value};

/// BIP 431's limit on the child of a version 3 transaction.
const MAX_TRUC_CHILD_VBYTES: u64 = 1_000;
/// Core's limit on transactions that are connected in the mempool.
const MAX_CLUSTER_VBYTES: u64 = 101_000;

/// All that decides a fee child.
#[derive(Clone)]
pub(super) struct Bid {
    pub(super) version: Version,
    /// The parent, with any ancestors that it must pull along.
    pub(super) parent: Paid,
    pub(super) parent_in_mempool: bool,
    /// The value of the parent's output that the child spends, and that input's weight.
    pub(super) hook: (Amount, Weight),
    pub(super) rate: FeeRate,
    pub(super) floor: FeeRate,
    pub(super) increment: FeeRate,
    pub(super) cap: FeeRate,
    /// What it may pay to displace a rival, even if that is above the cap for its own size.
    pub(super) allowance: Amount,
    /// What the child or its parent would push out of the mempool.
    pub(super) displaced: Vec<Paid>,
}

/// A child that can be paid for.
#[derive(Debug, PartialEq)]
pub(super) struct Offer {
    pub(super) coins: Vec<Coin>,
    pub(super) paid: Paid,
    pub(super) change: Amount,
    /// Set if it pays all that there is, and that is less than the bid.
    pub(super) short: Option<Obstacle>,
}

impl Offer {
    /// Fails unless it pays the whole bid.
    pub(super) fn whole(mut self) -> Result<Self, Obstacle> {
        self.short.take().map_or(Ok(self), Err)
    }
}

impl Bid {
    fn vbytes(&self, coins: usize) -> u64 {
        (FRAME + self.hook.1 + KEY_INPUT * coins as u64 + TAPROOT_OUTPUT).to_vbytes_ceil()
    }

    fn max_vbytes(&self) -> u64 {
        match self.version {
            Version(3) => MAX_TRUC_CHILD_VBYTES,
            _ => MAX_CLUSTER_VBYTES.saturating_sub(self.parent.vbytes),
        }
    }

    /// The least with which Core takes a child of `vbytes`.
    fn least(&self, vbytes: u64) -> Amount {
        let entry = self.parent.lift(self.floor, vbytes).max(cost(self.floor, vbytes));
        let Some(rival) = self.displaced.iter().map(|paid| paid.rate()).max() else { return entry };
        let relayed = if self.parent_in_mempool { vbytes } else { vbytes + self.parent.vbytes };
        let fees = self.displaced.iter().map(|paid| paid.fee);
        // A replacement pays for all that it displaces and for its own relay, at a better rate.
        entry.max(sum(fees.chain([cost(self.increment, relayed)]))).max(cost(above(rival), vbytes))
    }

    fn fee(&self, coins: usize) -> Amount {
        let vbytes = self.vbytes(coins);
        self.parent.lift(self.rate, vbytes).max(self.least(vbytes))
    }

    /// Keeps the coins of the child that it replaces, unless they leave no room for larger ones.
    pub(super) fn fund(&self, held: Vec<Coin>, pool: Vec<Coin>) -> Result<Offer, Obstacle> {
        match self.top_up(held.clone(), pool.clone()) {
            whole @ Ok(Offer { short: None, .. }) => whole,
            short => {
                self.top_up(Vec::new(), [held, pool].concat()).and_then(Offer::whole).or(short)
            }
        }
    }

    /// Adds to `coins` from `pool` as few as will pay.
    fn top_up(&self, mut coins: Vec<Coin>, mut pool: Vec<Coin>) -> Result<Offer, Obstacle> {
        pool.retain(|coin| coin.value() > input_cost(self.rate));
        let funds = |coins: &[Coin]| sum([self.hook.0, value(coins)]);
        let gap = |coins: &[Coin], count| less(sum([self.fee(count), DUST]), funds(coins));
        while gap(&coins, coins.len()) > Amount::ZERO
            && self.vbytes(coins.len() + 1) <= self.max_vbytes()
            && let Some(coin) = best_fit(&mut pool, gap(&coins, coins.len() + 1))
        {
            coins.push(coin);
        }
        let vbytes = self.vbytes(coins.len());
        let least = self.least(vbytes);
        if least > self.parent.lift(self.cap, vbytes).max(self.allowance) {
            let needed = (self.parent + Paid { fee: least, vbytes }).rate();
            return Err(Obstacle::FeeCap { needed, cap: self.cap });
        }
        let fee = self.fee(coins.len()).min(less(funds(&coins), DUST));
        let lack = Obstacle::NoFeeCoin { missing: gap(&coins, coins.len() + 1) };
        if fee < least {
            return Err(lack);
        }
        let short = (fee < self.fee(coins.len())).then_some(lack);
        Ok(Offer { change: less(funds(&coins), fee), coins, paid: Paid { fee, vbytes }, short })
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::{OutPoint, ScriptBuf, TxOut};

    use super::*;
    use crate::fee::{ANCHOR_INPUT, MIN_RATE, times};
    use crate::wallet::Standing;

    fn coins(sats: &[u64]) -> Vec<Coin> {
        let coin = |sats: &u64| Coin {
            outpoint: OutPoint::null(),
            output: TxOut { value: Amount::from_sat(*sats), script_pubkey: ScriptBuf::new() },
            standing: Standing::Confirmed,
        };
        sats.iter().map(coin).collect()
    }

    fn bid(version: i32, vbytes: u64) -> Bid {
        Bid {
            version: Version(version),
            parent: Paid { fee: Amount::ZERO, vbytes },
            parent_in_mempool: false,
            hook: (Amount::ZERO, ANCHOR_INPUT),
            rate: times(MIN_RATE, 10),
            floor: MIN_RATE,
            increment: MIN_RATE,
            cap: times(MIN_RATE, 50),
            allowance: Amount::ZERO,
            displaced: Vec::new(),
        }
    }

    #[test]
    fn the_smallest_coin_that_pays_is_used() {
        let offer = bid(3, 200).fund(vec![], coins(&[3_000, 900_000, 5_000])).unwrap();
        assert_eq!(offer.coins, coins(&[5_000]));
        assert_eq!((offer.paid.fee.to_sat(), offer.change.to_sat()), (3_530, 1_470));
    }

    #[test]
    fn a_child_stays_within_what_core_relays() {
        for (bid, limit) in [(bid(3, 9_000), 1_000), (bid(2, 99_000), 2_000)] {
            let offer = bid.fund(vec![], coins(&[4_000; 100])).unwrap();
            assert!((limit - 58..=limit).contains(&offer.paid.vbytes), "{offer:?}");
            assert!(matches!(offer.short, Some(Obstacle::NoFeeCoin { .. })));
        }
    }

    #[test]
    fn a_child_that_is_full_of_small_coins_gives_them_up_for_a_deposit() {
        let bid = bid(2, 99_000);
        let full = bid.fund(vec![], coins(&[4_000; 100])).unwrap();
        let offer = bid.fund(full.coins, coins(&[2_000_000])).unwrap();
        assert_eq!((offer.coins, offer.short), (coins(&[2_000_000]), None));
    }

    #[test]
    fn only_an_allowance_outbids_a_swollen_rival_whose_fee_is_above_the_cap() {
        let rival = Paid { fee: Amount::from_sat(9 * 11_000), vbytes: 11_000 };
        let fund = |sats| {
            let (allowance, displaced) = (Amount::from_sat(sats), vec![rival]);
            Bid { allowance, displaced, ..bid(3, 206) }.fund(vec![], coins(&[900_000]))
        };
        assert!(matches!(fund(99_000), Err(Obstacle::FeeCap { .. })));
        assert_eq!(fund(500_000).unwrap().paid.fee.to_sat(), 99_000 + 206 + 153);
    }

    #[test]
    fn the_coin_that_is_said_to_be_missing_is_enough() {
        let Err(Obstacle::NoFeeCoin { missing }) = bid(3, 200).fund(vec![], coins(&[500])) else {
            panic!("a coin that costs more than it holds was used");
        };
        assert_eq!(bid(3, 200).fund(vec![], coins(&[missing.to_sat()])).unwrap().short, None);
    }
}
