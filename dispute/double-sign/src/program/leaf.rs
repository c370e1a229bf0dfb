//! The Disprove leaves: which values each one reads, its script, and the same verdict natively.

use std::fmt;

use arktower_bitvm::chunk::Body;
use arktower_bitvm::digits;
use arktower_bitvm::machine::{Item, Machine};
use arktower_bitvm::script::Op::*;
use bitcoin::secp256k1::constants::CURVE_ORDER;

use super::Program;
use super::hashing::Hash;
use super::multiply::{self, CHUNKS};
use super::trace::{Part, Trace, Value};

/// What a leaf checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Check {
    /// The two sighashes differ.
    Distinct,
    /// s is below the group's order, and the annex bytes are zero unless there is an annex.
    Range,
    /// One SHA-256 compression.
    Hash(Hash),
    /// One chunk of s·G − e·P.
    Sum(usize),
}

const PER_SIGNATURE: usize = 1 + Hash::ALL.len() + CHUNKS;

/// Disprove leaves in the program.
pub const LEAF_COUNT: usize = 1 + 2 * PER_SIGNATURE;

/// One way to disprove an Assert.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Leaf(usize);

impl Leaf {
    /// Its position among the program's leaves.
    pub fn index(self) -> usize {
        self.0
    }

    pub(super) fn all() -> impl ExactSizeIterator<Item = Self> {
        (0..LEAF_COUNT).map(Self)
    }

    /// The signature that it is about: 0 or 1.
    pub(super) fn signature(self) -> usize {
        self.0.saturating_sub(1) / PER_SIGNATURE
    }

    pub(super) fn check(self) -> Check {
        let Some(index) = self.0.checked_sub(1) else {
            return Check::Distinct;
        };
        match (index % PER_SIGNATURE).checked_sub(1) {
            None => Check::Range,
            Some(hash) if hash < Hash::ALL.len() => Check::Hash(Hash::ALL[hash]),
            Some(index) => Check::Sum(index - Hash::ALL.len()),
        }
    }

    /// The values that it reads, deepest first.
    pub(super) fn values(self) -> Vec<Value> {
        let own = |part| Value::Of(self.signature(), part);
        match self.check() {
            Check::Distinct => vec![Value::Of(0, Part::Sighash), Value::Of(1, Part::Sighash)],
            Check::Range => vec![own(Part::Midstate), own(Part::Annex), own(Part::S)],
            Check::Hash(hash) => hash.values(self.signature()),
            Check::Sum(chunk) => multiply::parts(chunk).into_iter().map(own).collect(),
        }
    }

    /// The leaf's body, with the hints for `trace`.
    pub(super) fn write(self, program: &Program, trace: &Trace) -> Body {
        let mut machine = Machine::default();
        let m = &mut machine;
        let input = |value: Value| {
            let digits = value.width().digits(trace.get(value));
            m.input(digits.into_iter().map(i32::from))
        };
        let inputs: Vec<_> = self.values().into_iter().map(input).collect();
        match self.check() {
            Check::Distinct => _ = digits::equal(m, &inputs[0], &inputs[1]),
            Check::Range => write_range(m, inputs[0][0], &inputs[1], &inputs[2]),
            Check::Hash(hash) => hash.write(m, program.bonded, &inputs),
            Check::Sum(chunk) => program.tables.write(m, chunk, &inputs),
        }
        machine.finish()
    }

    /// Whether the leaf can be satisfied against `trace`.
    pub(super) fn refutes(self, program: &Program, trace: &Trace) -> bool {
        let signature = self.signature();
        match self.check() {
            Check::Distinct => trace.word(0, Part::Sighash) == trace.word(1, Part::Sighash),
            Check::Range => {
                let stray_annex = trace.word(signature, Part::Annex) != [0; 32];
                trace.word(signature, Part::S) >= CURVE_ORDER
                    || (stray_annex && !trace.has_annex(signature))
            }
            Check::Hash(hash) => hash.refutes(program.bonded, trace, signature),
            Check::Sum(chunk) => program.tables.refutes(chunk, trace, signature),
        }
    }
}

/// Leaves 1 if s ≥ n, or if there are annex bytes without an annex.
fn write_range(m: &mut Machine, has_annex: Item, annex: &[Item], s: &[Item]) {
    let order = CURVE_ORDER.iter().rev().flat_map(|b| [b & 15, b >> 4]).map(i32::from);
    digits::below(m, s.iter().copied().rev().zip(order));
    m.run(&[Not, Int(0)]);
    for &nibble in annex {
        m.copy(nibble).run(&[Or]);
    }
    m.copy(has_annex).run(&[Not, And, Or]);
}

impl fmt::Display for Leaf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let signature = self.signature() + 1;
        match self.check() {
            Check::Distinct => f.write_str("distinct sighashes"),
            Check::Range => write!(f, "signature {signature}: ranges"),
            Check::Hash(hash) => write!(f, "signature {signature}: {hash}"),
            Check::Sum(chunk) => write!(f, "signature {signature}: sum {} of {CHUNKS}", chunk + 1),
        }
    }
}
