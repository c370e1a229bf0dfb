//! Tables of constant points, of which some bits of a scalar select one.

use k256::elliptic_curve::sec1::ToEncodedPoint;
use k256::elliptic_curve::{BatchNormalize, PrimeField};
use k256::{AffinePoint, ProjectivePoint, Scalar};
use num_bigint::{BigInt, Sign};

use super::Entry;
use crate::field::{ADDEND_LIMBS, Element, Form, LIMBS, addend_limbs};
use crate::machine::{Item, Machine};
use crate::script::Op::*;

/// A table with a point for each value of some bits. A stored point is 96 bytes of script.
#[derive(Debug)]
pub struct Window {
    stored: Vec<AffinePoint>,
    /// Whether the lower half of the values select the upper half's negatives, in reverse.
    symmetric: bool,
}

impl Window {
    /// The table in which each bit that is set adds its base to `origin`. No sum may be infinity.
    pub fn with_origin(origin: ProjectivePoint, bases: &[ProjectivePoint]) -> Self {
        let mut points = vec![origin];
        for base in bases {
            points.extend(points.clone().iter().map(|point| point + base));
        }
        let stored = <ProjectivePoint as BatchNormalize<[_]>>::batch_normalize(&points);
        Self { stored, symmetric: false }
    }

    /// The table for `bases` B, 2·B, 4·B and so on, whose origin is minus half their sum. That
    /// makes it symmetric, which halves it, and keeps infinity out of it.
    pub fn symmetric(bases: &[ProjectivePoint]) -> Self {
        let upper_half = Self::with_origin(bases[0] * Scalar::TWO_INV, &bases[..bases.len() - 1]);
        Self { symmetric: true, ..upper_half }
    }

    /// The point that the bits of `value` select.
    pub fn point(&self, value: usize) -> AffinePoint {
        match (self.symmetric, value.checked_sub(self.stored.len())) {
            (false, _) => self.stored[value],
            (true, Some(index)) => self.stored[index],
            (true, None) => -self.stored[self.stored.len() - 1 - value],
        }
    }

    /// Consumes `bits`, least significant first, and leaves the point that they select. Each must
    /// be 0 or 1, and the result of an opcode. No hints. Peak 26.
    pub fn select(&self, m: &mut Machine, bits: &[Item]) -> Entry {
        assert_eq!(1 << bits.len(), self.stored.len() << usize::from(self.symmetric));
        let (index, upper_half) = bits.split_at(self.stored.len().ilog2() as usize);
        for &bit in index {
            m.fetch(bit);
            upper_half.iter().for_each(|&upper| _ = m.copy(upper).run(&[Equal]));
        }
        push_one(m, &self.stored);
        let x = Element::new(m.top_items::<{ LIMBS + ADDEND_LIMBS }>().into_iter().take(LIMBS));
        for &upper in upper_half {
            let negate_deepest = [Int(ADDEND_LIMBS as i32 - 1), Roll, Negate];
            m.fetch(upper).run(&[Not]);
            m.branch(|m| _ = m.run(&negate_deepest.repeat(ADDEND_LIMBS)), |_| ());
        }
        Entry { x, y: Element::addend(m.top_items()) }
    }
}

/// A tree of branches on an index whose most significant bit is on top. Leaves x and then y.
fn push_one(m: &mut Machine, points: &[AffinePoint]) {
    if let [point] = points {
        let encoded = point.to_encoded_point(false);
        let [x, y] = [encoded.x(), encoded.y()]
            .map(|bytes| BigInt::from_bytes_be(Sign::Plus, bytes.expect("no entry is infinity")));
        m.run(&Form::Balanced.limbs(&x).map(Int)).run(&addend_limbs(&y).map(Int));
    } else {
        let (lower, upper) = points.split_at(points.len() / 2);
        m.branch(|m| push_one(m, upper), |m| push_one(m, lower));
    }
}
