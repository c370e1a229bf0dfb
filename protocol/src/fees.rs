//! What an operator charges for a place in a round, and for a payment.

use bitcoin::Amount;
use serde::{Deserialize, Serialize};

/// A flat part and a proportional part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fee {
    /// Charged once a request.
    pub base: Amount,
    /// Charged on the amount, in millionths, rounded up.
    pub ppm: u32,
}

impl Fee {
    /// The fee on `amount`: none on nothing, and never more than there can be.
    pub fn on(&self, amount: Amount) -> Amount {
        if amount == Amount::ZERO {
            return Amount::ZERO;
        }
        let share = (u128::from(amount.to_sat()) * u128::from(self.ppm)).div_ceil(1_000_000);
        let sats = u64::try_from(share + u128::from(self.base.to_sat())).unwrap_or(u64::MAX);
        Amount::from_sat(sats).min(Amount::MAX_MONEY)
    }
}

/// The operator's published fees. A request pays the sum of those that apply to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeeSchedule {
    /// On the boarding outputs that a request spends.
    pub boarding: Fee,
    /// On the VTXOs that it forfeits.
    pub swap: Fee,
    /// On what it puts on chain.
    pub exit: Fee,
    /// On the VTXOs that it hands over to the successor, in place of all else.
    pub handover: Fee,
    /// On what a payment gives to others, or takes out of a contract.
    pub payment: Fee,
}

impl FeeSchedule {
    /// The fee of a request with these sums.
    pub fn fee(&self, boarded: Amount, forfeited: Amount, exited: Amount) -> Amount {
        self.boarding.on(boarded) + self.swap.on(forfeited) + self.exit.on(exited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_parts_that_apply_are_charged_and_nothing_overflows() {
        let fee = |base, ppm| Fee { base: Amount::from_sat(base), ppm };
        let fees = FeeSchedule {
            boarding: fee(500, 0),
            swap: fee(10, 1_500),
            exit: fee(200, 1),
            ..FeeSchedule::default()
        };
        let sats = Amount::from_sat;
        assert_eq!(fees.fee(sats(0), sats(10_001), sats(0)), sats(10 + 16));
        assert_eq!(fees.fee(sats(1), sats(0), sats(1)), sats(500 + 201));
        assert_eq!(fee(u64::MAX, u32::MAX).on(Amount::MAX), Amount::MAX_MONEY);
    }
}
