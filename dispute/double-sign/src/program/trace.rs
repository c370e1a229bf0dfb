//! The values that an accuser commits to.

use std::fmt;

use arktower_bitvm::winternitz::{Signature, Width};
use serde::{Deserialize, Serialize};

use super::ProgramError;
use super::multiply::CHUNKS;

/// One of the values that each of the two signatures has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    /// A byte that is 1 with an annex or else 0, then the SHA-256 state before the last block.
    Midstate,
    /// The last block's bytes before the id. Zero without an annex.
    Annex,
    Sighash,
    R,
    S,
    /// The challenge, not reduced.
    E,
    /// The point after this chunk of the sum: a byte with the parity of y, then x.
    Sum(usize),
}

const NAMED_PARTS: [Part; 6] =
    [Part::Midstate, Part::Annex, Part::Sighash, Part::R, Part::S, Part::E];

/// The last chunk of the sum ends at r, so it needs no point of its own.
const PARTS: usize = NAMED_PARTS.len() + CHUNKS - 1;
pub(super) const VALUES: usize = 1 + 2 * PARTS;

/// A committed value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Value {
    /// The leaf id. Both signatures use this one value, which is how their ids are equal.
    Id,
    /// A value of signature 0 or 1.
    Of(usize, Part),
}

impl Value {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..VALUES).map(Self::at)
    }

    pub(super) const fn at(index: usize) -> Self {
        if index == 0 {
            return Self::Id;
        }
        let (signature, part) = ((index - 1) / PARTS, (index - 1) % PARTS);
        match part.checked_sub(NAMED_PARTS.len()) {
            Some(chunk) => Self::Of(signature, Part::Sum(chunk)),
            None => Self::Of(signature, NAMED_PARTS[part]),
        }
    }

    pub(super) fn index(self) -> usize {
        let index = Self::all().position(|value| value == self);
        index.expect("leaves name only values of the program")
    }

    pub(super) const fn width(self) -> Width {
        Width::bits(match self {
            Self::Id => 120,
            Self::Of(_, Part::Midstate | Part::Sum(_)) => 257,
            Self::Of(..) => 256,
        })
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Of(signature, part) = self else {
            return f.write_str("leaf id");
        };
        write!(f, "signature {}: ", signature + 1)?;
        f.write_str(match part {
            Part::Midstate => "annex flag and midstate",
            Part::Annex => "annex bytes",
            Part::Sighash => "sighash",
            Part::R => "r",
            Part::S => "s",
            Part::E => "e",
            Part::Sum(chunk) => return write!(f, "sum {}", chunk + 1),
        })
    }
}

/// Every value that an Assert publishes. It is well formed, but need not be true.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Vec<u8>>", into = "Vec<Vec<u8>>")]
pub struct Trace(Vec<Vec<u8>>);

impl Trace {
    /// The committed values, as big-endian bytes, in the order of [`Trace::names`].
    pub fn values(&self) -> &[Vec<u8>] {
        &self.0
    }

    /// What each value is.
    pub fn names() -> Vec<String> {
        Value::all().map(|value| value.to_string()).collect()
    }

    /// Rebuilds a trace, checking only the number of values and their widths.
    pub fn from_values(values: Vec<Vec<u8>>) -> Result<Self, ProgramError> {
        if values.len() != VALUES {
            return Err(ProgramError::ValueCount(values.len()));
        }
        let misfit = (Value::all().zip(&values)).find(|(v, bytes)| !v.width().holds(bytes));
        match misfit {
            Some((value, _)) => Err(ProgramError::ValueWidth(value.to_string())),
            None => Ok(Self(values)),
        }
    }

    pub(super) fn blank() -> Self {
        Self(Value::all().map(|v| vec![0; v.width().bytes()]).collect())
    }

    pub(super) fn get(&self, value: Value) -> &[u8] {
        &self.0[value.index()]
    }

    /// The value's last 32 bytes: all of it, or all but its flag byte.
    pub(super) fn word(&self, signature: usize, part: Part) -> [u8; 32] {
        let bytes = self.get(Value::Of(signature, part));
        *bytes.last_chunk().expect("every part has 32 bytes or 33")
    }

    pub(super) fn has_annex(&self, signature: usize) -> bool {
        self.get(Value::Of(signature, Part::Midstate))[0] == 1
    }

    pub(super) fn set(&mut self, value: Value, bytes: &[u8]) {
        self.0[value.index()].copy_from_slice(bytes);
    }
}

impl TryFrom<Vec<Vec<u8>>> for Trace {
    type Error = ProgramError;

    fn try_from(values: Vec<Vec<u8>>) -> Result<Self, ProgramError> {
        Self::from_values(values)
    }
}

impl From<Trace> for Vec<Vec<u8>> {
    fn from(trace: Trace) -> Self {
        trace.0
    }
}

/// A trace with a valid one-time signature on each value, as read from an Assert.
#[derive(Clone, Debug)]
pub struct SignedTrace {
    trace: Trace,
    signatures: Vec<Signature>,
}

impl SignedTrace {
    pub(super) fn new(signatures: Vec<Signature>) -> Result<Self, ProgramError> {
        let trace = Trace::from_values(signatures.iter().map(Signature::value).collect())?;
        Ok(Self { trace, signatures })
    }

    /// The values that were signed.
    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    pub(super) fn signature(&self, value: Value) -> &Signature {
        &self.signatures[value.index()]
    }
}
