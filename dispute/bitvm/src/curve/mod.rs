//! Points of secp256k1: decompression, affine addition, and multiples of a fixed base.
//!
//! There is no point at infinity and no doubling. A program keeps clear of both by starting its
//! sum at a point whose logarithm nobody knows.

#[cfg(test)]
mod tests;
mod window;

use crate::field::{Element, Factor, Form, MODULUS, Sum, reduce};
use crate::machine::{Item, Machine};
use crate::script::Op::*;

pub use window::Window;

/// A point from a [`Window`]: 24 items.
#[derive(Debug)]
pub struct Entry {
    /// Balanced.
    x: Element,
    y: Element,
}

impl Entry {
    /// Makes an addition to `point` safe. Leaves a flag, 1 if the two have the same x, and in that
    /// case changes this x, so that the addition runs and gives nonsense. `point` must be the
    /// result of an addition. The flag can be 1 only if their x is the same, and with the true
    /// hints it then is.
    pub fn avoid(&mut self, m: &mut Machine, point: &Point) -> Item {
        let same_x = point.x.equals(m, &self.x);
        self.x.limbs[0] = m.run(&[Dup]).fetch(self.x.limbs[0]).run(&[Add]).top();
        same_x
    }
}

/// A point on the stack: up to 148 items.
#[derive(Debug)]
pub struct Point {
    x: Element,
    /// Unreduced, since only the next identity uses it. It holds at most one product.
    y: Sum,
}

impl From<Entry> for Point {
    fn from(entry: Entry) -> Self {
        Self { x: entry.x, y: Sum::default().plus(entry.y) }
    }
}

impl Point {
    /// Consumes the 64 nibbles of `x`, most significant first, and the bit `odd`, and leaves the
    /// point with that x modulo p and that parity of y. Aborts if there is none, so never apply it
    /// to a value that the chunk has to judge.
    ///
    /// 28 hints: −x², y, and two quotients. 23 kB.
    pub fn lift(m: &mut Machine, x: &[Item], odd: Item) -> Self {
        let (x_digits, x) = Factor::from_nibbles(m, x);
        // p ≡ 3 (mod 4), so this power is a square root if there is one.
        let root = (x.value().pow(3) + 7u8).modpow(&((&*MODULUS + 1u8) >> 2), &MODULUS);
        let y = if root.bit(0) == (odd.value() == 1) { root } else { -root };

        let square = x_digits.kept().square(m, x.kept());
        let minus_square = Element::hint(m, &-square.value(), Form::Balanced);
        square.plus(minus_square.kept()).require_zero(m);

        let (y_digits, y) = Factor::hint(m, &y);
        y.parity(m);
        m.fetch(odd).run(&[EqualVerify]);
        let square = y_digits.square(m, y.kept());
        let curve = x_digits.times_plus(m, minus_square, square);
        curve.minus(Element::new([m.run(&[Int(7)]).top()])).require_zero(m);
        Self { x, y: Sum::default().plus(y) }
    }

    /// Consumes both points and leaves their sum. The caller must see to it that they differ in x:
    /// no slope passes for opposite points, and any slope does for equal ones.
    ///
    /// 28 hints: the slope, the sum's x, and two quotients. 22 kB.
    pub fn add(self, m: &mut Machine, other: Entry) -> Self {
        self.add_as(m, other, Form::Balanced)
    }

    /// Like [`Point::add`], but leaves the sum's x, below p, and the parity of its y.
    ///
    /// 14 more hints: y and a quotient. 3 kB more.
    pub fn add_and_compress(self, m: &mut Machine, other: Entry) -> (Element, Item) {
        let sum = self.add_as(m, other, Form::Unsigned);
        let y = Element::hint(m, &sum.y.value(), Form::Balanced);
        let odd = y.parity(m);
        sum.y.minus(y).require_zero(m);
        sum.x.require_reduced(m);
        (sum.x, odd)
    }

    fn add_as(self, m: &mut Machine, other: Entry, form: Form) -> Self {
        // slope·(x₂ − x₁) + y₁ − y₂ = 0
        let run = reduce(&(other.x.value() - self.x.value()));
        let slope = (other.y.value() - self.y.value()) * run.modinv(&MODULUS).unwrap_or_default();
        let (slope, slope_limbs) = Factor::hint(m, &slope);
        let run = other.x.kept().minus(m, self.x.kept());
        slope.kept().times_plus(m, run, self.y).minus(other.y.kept()).require_zero(m);

        // slope² − x₁ − x₂ − x = 0
        let sum = slope.kept().square(m, slope_limbs).minus(self.x).minus(other.x.kept());
        let x = Element::hint(m, &sum.value(), form);
        sum.minus(x.kept()).require_zero(m);

        // y = slope·(x₂ − x) − y₂
        let run = other.x.minus(m, x.kept());
        Self { x, y: slope.times_plus(m, run, Sum::default().minus(other.y)) }
    }
}
