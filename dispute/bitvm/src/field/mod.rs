//! Arithmetic modulo secp256k1's prime, p = 2^256 − 2^32 − 977.
//!
//! A number is 13 limbs with weights 2^0, 2^20 and so on. Script never reduces one. The spender
//! supplies each result as a hint, and the script requires an identity that only that residue
//! satisfies.
//!
//! Script's arithmetic is exact or aborts, so no bound below matters to soundness except those on
//! table indices. The others show that a true witness never aborts.

mod product;
mod sum;
#[cfg(test)]
mod tests;

use std::array;
use std::sync::LazyLock;

use num_bigint::{BigInt, Sign};

use crate::digits;
use crate::machine::{Item, Machine};
use crate::script::Op::*;
use crate::script::times;

pub(crate) use product::Factor;
pub(crate) use sum::Sum;

/// Nibbles in a number.
const NIBBLES: usize = 64;
/// Nibbles in a limb. The top limb has only four.
const LIMB_NIBBLES: usize = 5;
pub(crate) const LIMBS: usize = NIBBLES.div_ceil(LIMB_NIBBLES);

/// Nibbles in a limb of a number that is only ever added. Each such limb is a push of three bytes.
const ADDEND_NIBBLES: usize = 6;
pub(crate) const ADDEND_LIMBS: usize = NIBBLES.div_ceil(ADDEND_NIBBLES);

/// The prime p.
pub(crate) static MODULUS: LazyLock<BigInt> =
    LazyLock::new(|| (BigInt::from(1) << 256) - (1i64 << 32) - 977);

/// The range of a number's 64 digits in base 16. Either range holds every residue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// −8..=7, which keeps products small. A limb is at most 559,240 in magnitude.
    Balanced,
    /// 0..=15, as in a committed value.
    Unsigned,
}

impl Form {
    fn lowest_digit(self) -> i32 {
        match self {
            Form::Balanced => -8,
            Form::Unsigned => 0,
        }
    }

    /// The values that limb `i` may take.
    fn range(self, i: usize) -> std::ops::Range<i32> {
        let count = 1 << (4 * limb_digits(i).len());
        let lowest = self.lowest_digit() * (count / 15);
        lowest..lowest + count
    }

    /// The limbs of a number in this form that is congruent to `value`.
    pub(crate) fn limbs(self, value: &BigInt) -> [i32; LIMBS] {
        let lowest = integer((0..LIMBS).map(|i| self.range(i).start), LIMB_NIBBLES);
        let raised = unsigned_limbs(&reduce(&(value - lowest)));
        array::from_fn(|i| raised[i] + self.range(i).start)
    }
}

/// A number on the stack. Whatever takes it consumes its limbs, unless it is `kept`.
#[derive(Debug)]
pub struct Element {
    /// Least significant first.
    pub(crate) limbs: Vec<Item>,
    /// Nibbles from one limb's weight to the next.
    stride: usize,
    consumed: bool,
}

impl Element {
    /// Names limbs that are on the stack.
    pub(crate) fn new(limbs: impl IntoIterator<Item = Item>) -> Self {
        Self { limbs: limbs.into_iter().collect(), stride: LIMB_NIBBLES, consumed: true }
    }

    /// Names limbs that are on the stack and came from [`addend_limbs`].
    pub(crate) fn addend(limbs: [Item; ADDEND_LIMBS]) -> Self {
        Self { stride: ADDEND_NIBBLES, ..Self::new(limbs) }
    }

    /// Consumes 64 nibbles, most significant first, and leaves their value, unsigned. Peak 1.
    pub fn from_nibbles(m: &mut Machine, nibbles: &[Item]) -> Self {
        Self::horner(m, nibbles, Machine::fetch)
    }

    fn horner(m: &mut Machine, nibbles: &[Item], raise: Raise) -> Self {
        assert_eq!(nibbles.len(), NIBBLES);
        Self::new(nibbles.rchunks(LIMB_NIBBLES).map(|limb| {
            raise(m, limb[0]);
            for &nibble in &limb[1..] {
                raise(m.run(&times(16)), nibble).run(&[Add]);
            }
            m.top()
        }))
    }

    /// Takes 13 hints, and aborts unless they are the limbs of a number in this form. `value` is
    /// the true one, modulo p. Peak 16.
    pub(crate) fn hint(m: &mut Machine, value: &BigInt, form: Form) -> Self {
        Self::new(form.limbs(value).into_iter().enumerate().map(|(i, limb)| {
            let range = form.range(i);
            m.hint(limb).run(&[Dup, Int(range.start), Int(range.end), Within, Verify]).top()
        }))
    }

    /// The same number, to be used without consuming it.
    pub(crate) fn kept(&self) -> Self {
        Self { limbs: self.limbs.clone(), consumed: false, ..*self }
    }

    /// Leaves `self − other`, limb by limb. Peak 15.
    pub(crate) fn minus(self, m: &mut Machine, other: Self) -> Self {
        Self::new((0..LIMBS).map(|i| {
            self.raise(m, i);
            other.raise(m, i).run(&[Sub]).top()
        }))
    }

    /// Leaves 1 if the two have the same limbs, or else 0. Keeps both. Peak 4.
    pub fn equals(&self, m: &mut Machine, other: &Self) -> Item {
        digits::equal(m, &self.limbs, &other.limbs)
    }

    /// Leaves the lowest bit of a balanced number's residue in 0..p. Keeps the number. Peak 4.
    ///
    /// The number is less than p in magnitude and p is odd, so that is its own lowest bit, flipped
    /// if it is negative. It has the sign of its highest limb that is not 0.
    pub(crate) fn parity(&self, m: &mut Machine) -> Item {
        m.copy(self.limbs[0]).run(&[Abs]);
        for bit in (1..4 * LIMB_NIBBLES).rev() {
            m.run(&[Int(1 << bit), TwoDup, AtLeast]);
            m.branch(|m| _ = m.run(&[Sub]), |m| _ = m.run(&[Pop]));
        }
        digits::below(m, self.limbs.iter().map(|&limb| (limb, 0)));
        m.run(&[Equal, Not]).top()
    }

    /// Aborts unless an unsigned number is below p. Keeps the number. Peak 3.
    pub(crate) fn require_reduced(&self, m: &mut Machine) {
        digits::below(m, self.limbs.iter().copied().zip(unsigned_limbs(&MODULUS)));
        m.run(&[Verify]);
    }

    /// The value in this run.
    pub(crate) fn value(&self) -> BigInt {
        integer(self.limbs.iter().map(|limb| limb.value()), self.stride)
    }

    fn raise<'m>(&self, m: &'m mut Machine, i: usize) -> &'m mut Machine {
        raiser(self.consumed)(m, self.limbs[i])
    }
}

/// A way to put an item on top.
type Raise = fn(&mut Machine, Item) -> &mut Machine;

fn raiser(consumed: bool) -> Raise {
    if consumed { Machine::fetch } else { Machine::copy }
}

/// `value` modulo p, in 0..p.
pub(crate) fn reduce(value: &BigInt) -> BigInt {
    let rest = value % &*MODULUS;
    match rest.sign() {
        Sign::Minus => rest + &*MODULUS,
        _ => rest,
    }
}

/// Limbs of at most 2^23 in magnitude, for a number congruent to `value`, which is in 0..p.
pub(crate) fn addend_limbs(value: &BigInt) -> [i32; ADDEND_LIMBS] {
    const HALF: i32 = 1 << (4 * ADDEND_NIBBLES - 1);
    // The smaller of the value and its negative has a top limb of two bytes.
    let (sign, magnitude) = match value.bit(255) {
        true => (-1, &*MODULUS - value),
        false => (1, value.clone()),
    };
    let mut carry = 0;
    split(&magnitude, ADDEND_NIBBLES).map(|limb| {
        let limb = limb + carry;
        carry = (limb >= HALF).into();
        sign * (limb - 2 * HALF * carry)
    })
}

/// The positions of the digits in limb `i`.
fn limb_digits(i: usize) -> std::ops::Range<usize> {
    LIMB_NIBBLES * i..NIBBLES.min(LIMB_NIBBLES * (i + 1))
}

fn unsigned_limbs(value: &BigInt) -> [i32; LIMBS] {
    split(value, LIMB_NIBBLES)
}

/// Cuts a number that is not negative into limbs of `stride` nibbles.
fn split<const N: usize>(value: &BigInt, stride: usize) -> [i32; N] {
    let (_, nibbles) = value.to_radix_le(16);
    let mut limbs = nibbles.chunks(stride);
    let join = |limb: &[u8]| limb.iter().rev().fold(0, |sum, &digit| sum << 4 | i32::from(digit));
    array::from_fn(|_| limbs.next().map_or(0, join))
}

fn integer<T: Into<i64>>(limbs: impl DoubleEndedIterator<Item = T>, stride: usize) -> BigInt {
    limbs.rev().fold(BigInt::ZERO, |sum, limb| (sum << (4 * stride)) + limb.into())
}
