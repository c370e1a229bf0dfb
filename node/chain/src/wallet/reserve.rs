//! The fee reserve: which coins ordinary spending leaves alone, and when to split one.
//!
//! The reserve is chosen anew from the coins at hand each time, so there is nothing to store and
//! nothing that a reorg can leave stale.

use arktower_protocol::limits::DUST;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, TxOut};

use super::{Coin, Standing, best_fit, value};
use crate::broadcaster::Schedule;
use crate::error::Result;
use crate::fee::{CHILD_VBYTES, MIN_RATE, cost, input_cost, less, sum, wallet_vbytes};
use crate::{Bump, Chain, Job, Role};

/// More parallel claims than this share coins, which keeps a split small.
const MAX_CLAIMS: usize = 200;
/// No fee coin is made smaller.
const MIN_SHARE: Amount = Amount::from_sat(2_000);

/// What the reserve must be able to pay for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReserveNeed {
    /// The size of all transactions together. One fee child a claim is added; count
    /// [`CHILD_VBYTES`] for each further one.
    pub vbytes: u64,
    /// How many may need a fee coin at the same time.
    pub claims: usize,
    /// The rate to survive. The cap limits it.
    pub fee_rate: FeeRate,
}

/// How the reserve stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reserve {
    /// What the duties could cost, with the cost of spending the coins.
    pub needed: Amount,
    /// The value of its confirmed coins, and of those that are paying a fee now.
    pub held: Amount,
    /// What must be deposited.
    pub shortfall: Amount,
    /// How many such coins it has.
    pub coins: usize,
    /// How many claims would have to wait for a coin, until a split or a deposit confirms.
    pub missing_coins: usize,
}

/// A choice of coins for the reserve.
#[derive(Default)]
pub(super) struct Kept {
    pub(super) coins: Vec<Coin>,
    needed: Amount,
    claims: usize,
    /// What one claim's coin should hold. Half of it still counts, so that neither a fee paid nor
    /// a small change of the need calls for a split.
    share: Amount,
    /// The cost of spending a coin beyond one a claim.
    extra: Amount,
}

impl Kept {
    fn choose(need: ReserveNeed, coins: impl Iterator<Item = Coin>) -> Self {
        let claims = need.claims as u64;
        let fees = cost(need.fee_rate, need.vbytes.saturating_add(CHILD_VBYTES * claims));
        let needed = sum([fees, DUST * claims]).clamp(MIN_SHARE * claims, Amount::MAX_MONEY);
        let extra = input_cost(need.fee_rate);
        let (ready, change): (Vec<_>, Vec<_>) = coins
            .filter(|coin| !matches!(coin.standing, Standing::Incoming | Standing::Locked))
            .filter(|coin| coin.value() > extra)
            .partition(|coin| coin.standing != Standing::Change);
        // A wallet that is short still spreads what it has over the claims.
        let share = (needed.min(value(ready.iter().chain(&change))) / claims).max(MIN_SHARE);
        let mut kept = Self { coins: Vec::new(), needed, claims: need.claims, share, extra };
        let mut pools = [ready, change];
        for pool in &mut pools {
            while kept.lacking() > 0 && pool.iter().any(|coin| coin.value() >= share / 2) {
                kept.coins.extend(best_fit(pool, share / 2));
            }
        }
        for pool in &mut pools {
            while kept.gap() > Amount::ZERO || kept.coins.len() < kept.claims {
                let Some(coin) = best_fit(pool, sum([kept.gap(), extra])) else { break };
                kept.coins.push(coin);
            }
        }
        kept
    }

    fn needed(&self) -> Amount {
        sum([self.needed, self.extra * self.coins.len().saturating_sub(self.claims) as u64])
    }

    fn gap(&self) -> Amount {
        less(self.needed(), value(&self.coins))
    }

    /// The claims that have no coin of a useful size.
    fn lacking(&self) -> usize {
        let useful = self.coins.iter().filter(|coin| coin.value() >= self.share / 2);
        self.claims.saturating_sub(useful.count())
    }

    fn is_huge(&self, coin: &Coin) -> bool {
        coin.value() > self.needed * 2
    }

    /// The coins to replace by smaller ones, where a large one for each claim ties up far too much.
    fn oversized(&self) -> usize {
        let idle = || self.coins.iter().filter(|coin| coin.standing == Standing::Confirmed);
        if value(idle()) <= self.needed * 3 {
            return 0;
        }
        idle().filter(|coin| coin.value() > self.share * 2).count()
    }

    /// The largest coin, if it holds more than the reserve needs of it, and how much must stay.
    pub(super) fn spare(&self) -> Option<(&Coin, Amount)> {
        let idle = self.coins.iter().filter(|coin| coin.standing != Standing::OnDuty);
        let coin = idle.max_by_key(|coin| coin.value())?;
        let others = less(value(&self.coins), coin.value());
        let stays = less(self.needed(), others).max(self.share / 2);
        (coin.value() > stays).then_some((coin, stays))
    }
}

/// A coin to split, and the fee coins to cut from it.
pub(crate) struct Split {
    source: Coin,
    count: usize,
    each: Amount,
    /// The least that must be left over.
    rest: Amount,
}

impl Chain {
    /// Says what the reserve must cover, until the next restart.
    pub fn set_reserve(&mut self, need: ReserveNeed) {
        let need = (need.vbytes > 0 || need.claims > 0).then(|| ReserveNeed {
            claims: need.claims.clamp(1, MAX_CLAIMS),
            fee_rate: need.fee_rate.clamp(MIN_RATE, self.cap),
            ..need
        });
        if std::mem::replace(&mut self.wallet.need, need) != need {
            self.schedule = Schedule::Now;
        }
    }

    /// How the reserve stands.
    pub fn reserve(&self) -> Reserve {
        let Some(need) = self.wallet.need else { return Reserve::default() };
        let kept = self.keep(&self.purse());
        let ready = || kept.coins.iter().filter(|coin| coin.standing != Standing::Change);
        // A deposit must also pay for being spent and split.
        let overhead = cost(need.fee_rate, wallet_vbytes(2, kept.lacking() + 1));
        Reserve {
            needed: kept.needed(),
            held: value(ready()),
            shortfall: match kept.gap() {
                Amount::ZERO => Amount::ZERO,
                gap => sum([gap, overhead]),
            },
            coins: ready().count(),
            missing_coins: need.claims.saturating_sub(ready().count()),
        }
    }

    pub(super) fn keep(&self, purse: &[Coin]) -> Kept {
        let Some(need) = self.wallet.need else { return Kept::default() };
        let all = Kept::choose(need, purse.iter().cloned());
        if !all.coins.iter().any(|coin| all.is_huge(coin)) {
            return all;
        }
        // A huge coin is the best single fit for a gap that several small ones could fill.
        let others = purse.iter().filter(|it| !all.is_huge(it) && it.standing != Standing::Change);
        let small = Kept::choose(need, others.cloned());
        if small.lacking() == 0 && small.gap() == Amount::ZERO { small } else { all }
    }

    /// The coins that the reserve does not need.
    pub(crate) fn unreserved(&self) -> Vec<Coin> {
        let mut purse = self.purse();
        let kept = self.keep(&purse);
        purse.retain(|coin| !kept.coins.contains(coin));
        purse
    }

    /// A split is due if the reserve has too few coins, or ties up far more than it needs.
    pub(crate) fn plan_split(&self) -> Option<Split> {
        let need = self.wallet.need?;
        let purse = self.purse();
        let free: Vec<_> =
            purse.iter().filter(|coin| coin.standing == Standing::Confirmed).collect();
        let is_under_way = self.book.live().any(|record| record.role == Role::Split);
        let all = self.keep(&purse);
        // A split would take the last fee coin away from the claims for a block. Dust, which anyone
        // can send, is no fee coin.
        let useful = free.iter().filter(|coin| coin.value() >= all.share / 2).count();
        if is_under_way || (useful < 2 && self.book.has_claims()) {
            return None;
        }
        let is_huge = |coin: &Coin| all.is_huge(coin);
        let huge = free.iter().filter(|coin| is_huge(coin)).min_by_key(|coin| coin.value());
        let Some(&source) = huge else {
            let source = (*free.iter().max_by_key(|coin| coin.value())?).clone();
            let (each, rest) = (all.share, all.share / 2);
            let wanted = all.lacking() + all.oversized();
            let count = wanted.min((less(source.value(), rest).to_sat() / each.to_sat()) as usize);
            return (count > 0).then_some(Split { source, count, each, rest });
        };
        let mut small = Kept::choose(need, purse.iter().filter(|coin| !is_huge(coin)).cloned());
        small.share = all.share;
        if small.lacking() == 0 && small.gap() == Amount::ZERO {
            return None;
        }
        let count = small.lacking().max(1);
        let least = all.share.max(sum([small.gap() / count as u64, all.extra, Amount::ONE_SAT]));
        // Where money is plenty, a margin saves a split each time the need grows a little.
        let each = if source.value() > all.needed * 10 { least + least / 2 } else { least };
        Some(Split { source: source.clone(), count, each: each.min(all.needed * 2), rest: DUST })
    }

    /// Nothing if the fee would eat too much of the new coins.
    pub(crate) fn build_split(&mut self, split: Split, rate: FeeRate) -> Result<Option<Job>> {
        let fee = cost(rate, wallet_vbytes(1, split.count + 1));
        let cut = split.each * split.count as u64;
        let rest = less(split.source.value(), sum([cut, fee]));
        if rest < split.rest || fee > cut / 2 {
            return Ok(None);
        }
        let values = std::iter::repeat_n(split.each, split.count).chain([rest]);
        let keys = &mut self.wallet.keys;
        let outputs = values.map(|value| Ok(TxOut { value, script_pubkey: keys.change_script()? }));
        let outputs = outputs.collect::<Result<_>>()?;
        let tx = self.wallet.build(Version::TWO, [split.source.input()], outputs)?;
        Ok(Some(Job { tx, role: Role::Split, fee, bump: Bump::Wallet, deadline: None }))
    }
}
