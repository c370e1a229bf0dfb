//! Sums of numbers and products, and the check that one is a multiple of p.

use num_bigint::BigInt;

use super::product::COLUMNS;
use super::{Element, MODULUS, NIBBLES, integer};
use crate::machine::{Item, Machine};
use crate::script::Op::{self, *};
use crate::script::times;

/// 2^256 ≡ 16^8 + 4·16² − 3·16 + 1. So a column this far past the 64th lands past it again.
const SPILLS: usize = NIBBLES - 8;

/// The columns of some products, and numbers that are yet to be added to them.
///
/// A column of a product adds up 13 terms at most, each a digit times a limb and below 2^24. The
/// operands in [`Sum::require_zero`] come to about three columns, so three products fit Script's
/// 2^31, and this crate sums two at most. The curve's tests work the bound out from the script.
#[derive(Debug, Default)]
#[must_use]
pub(crate) struct Sum {
    pub(super) columns: Option<[Item; COLUMNS]>,
    pub(super) terms: Vec<(Element, Op)>,
}

impl Sum {
    /// Adds a number.
    pub(crate) fn plus(mut self, term: Element) -> Self {
        self.terms.push((term, Add));
        self
    }

    /// Subtracts a number.
    pub(crate) fn minus(mut self, term: Element) -> Self {
        self.terms.push((term, Sub));
        self
    }

    /// The value in this run.
    pub(crate) fn value(&self) -> BigInt {
        let signed = |(term, sign): &(Element, Op)| match sign {
            Sub => -term.value(),
            _ => term.value(),
        };
        let columns = self.columns.iter().flatten().map(|column| column.value());
        integer(columns, 1) + self.terms.iter().map(signed).sum::<BigInt>()
    }

    /// Aborts unless the sum, which must have a product in it, is a multiple of p. Takes one hint,
    /// the quotient q that is left after folding. 2 kB. Peak 4.
    ///
    /// It evaluates `sum − q·p` by Horner's rule from the top column down, and requires 0. That is
    /// exact, so only one q passes and there are no carries to hint. When the result is 0, each
    /// partial value is minus the carry from the columns below it, and stays small; when it is
    /// not, the script overflows or fails the last comparison.
    pub(crate) fn require_zero(self, m: &mut Machine) {
        let columns = self.columns.expect("the sum has a product");
        let (low, mut high) = (&columns[..NIBBLES], columns[NIBBLES..].to_vec());
        // Folding a column of weight 2^256·w takes w·p from the sum.
        let folded = |columns: &[Item]| integer(columns.iter().map(|column| column.value()), 1);
        let quotient = self.value() / &*MODULUS - folded(&high) - folded(&high[SPILLS..]);

        for k in SPILLS..high.len() {
            high[k - SPILLS] = m.fetch(high[k - SPILLS]).copy(high[k]).run(&[Add]).top();
        }
        // −q·p = −q·2^256 + q·(what 2^256 folds to).
        let q = m.hint(i32::try_from(quotient).unwrap_or(0)).top();
        high[0] = m.run(&[Dup]).fetch(high[0]).run(&[Add]).top();
        m.fetch(q).run(&[Negate]);

        for k in (0..NIBBLES).rev() {
            let high = |back: usize| k.checked_sub(back).and_then(|k| high.get(k).copied());
            let include = |m: &mut Machine, back, sign| {
                high(back).into_iter().for_each(|column| _ = m.copy(column).run(&[sign]));
            };
            include(m.run(&times(4)), 2, Add);
            include(m, 1, Sub);
            include(m.run(&times(4)), 1, Add);
            if let Some(column) = high(0) {
                m.fetch(column).run(&[Add]);
            }
            // This is a high column's first use. It stays near the top for the other four.
            if let Some(column) = high(8) {
                m.fetch(column).run(&[Tuck, Add]);
            }
            m.fetch(low[k]).run(&[Add]);
            for (term, sign) in &self.terms {
                if k % term.stride == 0 && k / term.stride < term.limbs.len() {
                    term.raise(m, k / term.stride).run(&[*sign]);
                }
            }
        }
        m.run(&[Not, Verify]);
    }
}
