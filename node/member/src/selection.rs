//! Which coins pay an amount.
//!
//! Whoever can invalidate one input of a payment lets the operator sweep the others, so a VTXO with
//! foreign history is never merged: a payment from several is made in several parts.

use arktower_protocol::fees::Fee;
use arktower_protocol::limits::{DUST, MAX_HISTORY_TXS, MAX_INPUTS};
use bitcoin::{Amount, OutPoint};

/// A history is kept well short of the limit, so that the recipient can pay on.
const MERGED_TXS: usize = MAX_HISTORY_TXS / 2;

/// A spendable coin.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub(crate) outpoint: OutPoint,
    pub(crate) amount: Amount,
    pub(crate) foreign: bool,
    pub(crate) transactions: usize,
}

/// One Ark transaction of a payment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) inputs: Vec<OutPoint>,
    pub(crate) paid: Amount,
    pub(crate) fee: Amount,
    pub(crate) change: Amount,
}

/// The parts that pay exactly `amount`, each with its `fee`, and no output below the dust limit.
pub(crate) fn select(mut coins: Vec<Candidate>, amount: Amount, fee: Fee) -> Option<Vec<Part>> {
    // Foreign coins come first: passing one on adds nothing to the exposure.
    coins.sort_by_key(|coin| (!coin.foreign, coin.amount));
    let alone = |coin: &Candidate| take(&[*coin], amount, fee).filter(|part| part.paid == amount);
    if let Some(part) = coins.iter().find_map(alone) {
        return Some(vec![part]);
    }
    let (mut parts, mut owed) = (Vec::new(), amount);
    while owed > Amount::ZERO {
        let mut group = vec![coins.pop()?];
        while let Some(next) = coins.pop_if(|next| joins(&group, next, owed, fee)) {
            group.push(next);
        }
        if let Some(part) = take(&group, owed, fee) {
            owed -= part.paid;
            parts.push(part);
        }
    }
    Some(parts)
}

fn joins(group: &[Candidate], next: &Candidate, owed: Amount, fee: Fee) -> bool {
    let all = || group.iter().chain([next]);
    take(group, owed, fee).is_none_or(|part| part.paid < owed)
        && group.len() < MAX_INPUTS
        && all().all(|coin| !coin.foreign)
        && all().map(|coin| coin.transactions + 1).sum::<usize>() <= MERGED_TXS
}

/// As much of `owed` as `group` can pay, leaving dust neither as change nor as debt.
fn take(group: &[Candidate], owed: Amount, fee: Fee) -> Option<Part> {
    let value: Amount = group.iter().map(|coin| coin.amount).sum();
    let fee = fee.on(value.min(owed));
    let value = value.checked_sub(fee)?;
    let whole = |rest: Amount| rest == Amount::ZERO || rest >= DUST;
    let most = value.min(owed);
    let paid = [Some(most), most.checked_sub(DUST)]
        .into_iter()
        .flatten()
        .find(|paid| *paid >= DUST && whole(value - *paid) && whole(owed - *paid))?;
    Some(Part {
        inputs: group.iter().map(|coin| coin.outpoint).collect(),
        paid,
        fee,
        change: value - paid,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Selects from own and foreign coins, and gives each part as (inputs, paid, change).
    fn parts(own: &[u64], foreign: &[u64], amount: u64) -> Option<Vec<(usize, u64, u64)>> {
        parts_at(Fee::default(), own, foreign, amount)
    }

    fn parts_at(
        fee: Fee,
        own: &[u64],
        foreign: &[u64],
        amount: u64,
    ) -> Option<Vec<(usize, u64, u64)>> {
        let coins = own.iter().map(|sats| (sats, false)).chain(foreign.iter().map(|s| (s, true)));
        let coins = coins.map(|(sats, foreign)| Candidate {
            outpoint: OutPoint::null(),
            amount: Amount::from_sat(*sats),
            foreign,
            transactions: 3,
        });
        let parts = select(coins.collect(), Amount::from_sat(amount), fee)?;
        Some(parts.iter().map(|p| (p.inputs.len(), p.paid.to_sat(), p.change.to_sat())).collect())
    }

    #[test]
    fn one_coin_is_enough_and_a_foreign_one_is_preferred() {
        assert_eq!(parts(&[1_000], &[9_000, 5_000], 1_000).unwrap(), [(1, 1_000, 4_000)]);
    }

    #[test]
    fn own_coins_are_merged_and_foreign_ones_never() {
        assert_eq!(parts(&[600, 700, 800], &[], 1_500).unwrap(), [(2, 1_500, 0)]);
        assert_eq!(parts(&[], &[700, 800], 1_500).unwrap(), [(1, 800, 0), (1, 700, 0)]);
        assert_eq!(parts(&[400; 17], &[], 6_800).unwrap(), [(16, 6_400, 0), (1, 400, 0)]);
    }

    #[test]
    fn each_part_pays_its_own_fee() {
        let fee = Fee { base: Amount::from_sat(10), ppm: 10_000 };
        assert_eq!(parts_at(fee, &[5_000], &[], 1_000).unwrap(), [(1, 1_000, 3_980)]);
        assert_eq!(
            parts_at(fee, &[], &[2_000; 2], 3_000).unwrap(),
            [(1, 1_970, 0), (1, 1_030, 949)]
        );
        assert_eq!(parts_at(fee, &[1_019], &[], 1_000), None);
    }

    #[test]
    fn no_output_is_dust() {
        assert_eq!(parts(&[1_000], &[], 900), None);
        assert_eq!(parts(&[1_000, 1_000], &[], 900).unwrap(), [(2, 900, 1_100)]);
        assert_eq!(parts(&[], &[1_000, 1_000], 1_100).unwrap(), [(1, 670, 330), (1, 430, 570)]);
        assert_eq!(parts(&[1_000], &[500], 1_501), None);
    }
}
