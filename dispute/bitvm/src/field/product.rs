//! Multiplication with one table look-up, four bytes of script, for each digit and limb.
//!
//! One operand is a [`Factor`]: 64 digits in base 16. The other's 13 limbs, times each value of a
//! digit, make a table of 208 items. Each digit becomes an index of its row, and the indices are
//! pushed one by one. Each push puts the table one item deeper, so the 13 indices on top all move
//! on to their row's next limb without any arithmetic, and all are within reach of a one-byte
//! push. They come in an order that makes each such step the sum of two of the product's columns.

use std::array;

use num_bigint::BigInt;

use super::{Element, Form, LIMB_NIBBLES, LIMBS, NIBBLES, Sum, limb_digits, raiser};
use crate::digits;
use crate::machine::{Item, Machine};
use crate::script::Op::*;
use crate::script::times;

/// Columns of a product, with weights 16^0 to 16^123.
pub(super) const COLUMNS: usize = NIBBLES + LIMB_NIBBLES * (LIMBS - 1);

/// A number's digits as table indices. A product consumes them, unless it is [`Factor::kept`].
#[derive(Debug)]
pub(crate) struct Factor {
    /// Least significant first. Each is within its table by construction.
    indices: Vec<Item>,
    form: Form,
    consumed: bool,
}

/// The digit that is pushed at this step: all the limbs' lowest digits, then their next, and so on.
fn digit_at(step: usize) -> usize {
    LIMB_NIBBLES * (step % LIMBS) + step / LIMBS
}

/// The index of this digit if it has its lowest value: past the indices pushed by then, a column's
/// running sum, and all of the last row but its first limb.
fn bias(digit: usize) -> i32 {
    let step = LIMBS * (digit % LIMB_NIBBLES) + digit / LIMB_NIBBLES;
    (step + 1 + LIMBS) as i32
}

impl Factor {
    /// Takes 13 hints, and leaves a balanced number both as digits and as limbs. Aborts unless the
    /// limbs are in range, which puts every digit in range. 3.5 kB. Peak 81.
    pub(crate) fn hint(m: &mut Machine, value: &BigInt) -> (Self, Element) {
        let form = Form::Balanced;
        let (mut indices, mut limbs) = (Vec::new(), Vec::new());
        for (i, limb) in form.limbs(value).into_iter().enumerate() {
            let (range, digits) = (form.range(i), limb_digits(i));
            limbs.push(m.hint(limb).top());
            m.run(&[Dup]).add(-range.start);
            m.run(&[Dup, Int(0), Int(range.len() as i32), Within, Verify]);
            let mut from_top = Vec::new();
            for (place, digit) in digits.clone().enumerate().skip(1).rev() {
                digits::take_nibble(m, 4 * place, LIMBS as i32, bias(digit));
                let [index, _rest] = m.top_items();
                from_top.push(index);
            }
            indices.push(index(m, digits.start));
            indices.extend(from_top.into_iter().rev());
        }
        (Self { indices, form, consumed: true }, Element::new(limbs))
    }

    /// Consumes 64 nibbles, most significant first, and leaves their value both as digits and as
    /// limbs. Peak 15.
    pub(crate) fn from_nibbles(m: &mut Machine, nibbles: &[Item]) -> (Self, Element) {
        let limbs = Element::horner(m, nibbles, Machine::copy);
        let digits = nibbles.iter().rev().enumerate();
        let indices = digits.map(|(digit, &nibble)| index(m.fetch(nibble), digit)).collect();
        (Self { indices, form: Form::Unsigned, consumed: true }, limbs)
    }

    /// The same number, to be used without consuming it.
    pub(crate) fn kept(&self) -> Self {
        Self { indices: self.indices.clone(), consumed: false, ..*self }
    }

    /// `sum + self·other`. [`Sum`] gives the bounds. 5 kB. Peak 424, or 300 if `sum` has a product.
    pub(crate) fn times_plus(self, m: &mut Machine, other: Element, mut sum: Sum) -> Sum {
        sum.columns = Some(self.product(m, other, sum.columns.take(), false));
        sum
    }

    /// `self²`, where `limbs` are those that came with these digits. 4 kB. Peak 424.
    pub(crate) fn square(self, m: &mut Machine, limbs: Element) -> Sum {
        Sum { columns: Some(self.product(m, limbs, None, true)), terms: Vec::new() }
    }

    fn product(
        self,
        m: &mut Machine,
        other: Element,
        earlier: Option<[Item; COLUMNS]>,
        squaring: bool,
    ) -> [Item; COLUMNS] {
        let mut scratch = table(m, other, self.form);
        let first_index = scratch.len();
        let mut order = Vec::with_capacity(COLUMNS);
        for now in 0..NIBBLES + LIMBS - 1 {
            scratch.push(match now < NIBBLES {
                true => raiser(self.consumed)(m, self.indices[digit_at(now)]).top(),
                false => m.run(&[Int(0)]).top(),
            });
            // The index that was pushed at `step` now points at limb `now − step`.
            let column = |step: usize| digit_at(step) + LIMB_NIBBLES * (now - step);
            let on_diagonal = |step: usize| step % LIMBS == now - step;
            let steps = now.saturating_sub(LIMBS - 1)..NIBBLES.min(now + 1);
            // A square has each pair of different limbs twice, so it takes one and doubles it.
            let steps: Vec<_> = steps.filter(|s| !squaring || s % LIMBS <= now - s).collect();

            for group in steps.chunk_by(|&a, &b| column(a) == column(b)) {
                let column = column(group[0]);
                let mut started = earlier.map(|earlier| _ = m.fetch(earlier[column])).is_some();
                let mut undoubled = false;
                for &step in group {
                    // The diagonal comes last in its group, if at all.
                    if squaring && on_diagonal(step) && std::mem::take(&mut undoubled) {
                        m.run(&[Dup, Add]);
                    }
                    undoubled |= squaring && !on_diagonal(step);
                    m.copy(scratch[first_index + step]);
                    m.run(if started { &[Pick, Add] } else { &[Decrement, Pick] });
                    started = true;
                }
                m.run(if undoubled { &[Dup, Add, ToAlt] } else { &[ToAlt] });
                order.push(column);
            }
        }
        assert_eq!(order.len(), COLUMNS);
        let mut columns = [m.top(); COLUMNS];
        m.discard(&scratch);
        order.into_iter().rev().for_each(|column| columns[column] = m.run(&[FromAlt]).top());
        columns
    }
}

/// `nibble` → its index as this digit of a factor.
fn index(m: &mut Machine, digit: usize) -> Item {
    m.run(&times(LIMBS as u32)).add(bias(digit)).top()
}

/// Leaves `number` and then a row of its multiples for each digit, the lowest digit's on top.
fn table(m: &mut Machine, number: Element, form: Form) -> Vec<Item> {
    let base: [Item; LIMBS] = array::from_fn(|i| number.raise(m, i).top());
    let highest = form.lowest_digit() + 15;
    let mut rows: Vec<[Item; LIMBS]> = Vec::new();
    for digit in (form.lowest_digit()..=highest).rev() {
        let row = |digit: i32| rows[(highest - digit) as usize];
        rows.push(array::from_fn(|i| {
            match digit {
                _ if digit == highest => m.copy(base[i]).run(&times(highest as u32)),
                2 => m.copy(base[i]).run(&[Dup, Add]),
                1 => m.copy(base[i]),
                0 => m.run(&[Int(0)]),
                -7..0 => m.copy(row(-digit)[i]).run(&[Negate]),
                -8 => m.copy(row(-4)[i]).run(&[Dup, Add]),
                _ => m.copy(row(digit + 1)[i]).copy(base[i]).run(&[Sub]),
            };
            m.top()
        }));
    }
    [&base[..], rows.as_flattened()].concat()
}
