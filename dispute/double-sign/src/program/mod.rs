//! The double-sign relation as a BitVM2 program: what an accuser publishes, and how it is refuted.
//!
//! The accuser signs a [`Trace`] under one-time keys in the Assert. Each [`Leaf`] checks one step
//! of it. No leaf can be satisfied against the trace of a double-sign, and some leaf can be
//! against every other trace.

mod hashing;
mod keys;
mod leaf;
mod multiply;
#[cfg(test)]
mod tests;
mod trace;

use std::collections::BTreeMap;
use std::fmt;

use arktower_bitvm::chunk::{self, Body};
use arktower_bitvm::winternitz::SignatureError;
use arktower_protocol::bonded::BondedSignature;
use bitcoin::{ScriptBuf, XOnlyPublicKey};

use leaf::Check;
use multiply::Tables;
use trace::{Part, VALUES, Value};

pub use arktower_bitvm::script::Items;
pub use keys::{OneTimeKeys, OneTimeSecret};
pub use leaf::{LEAF_COUNT, Leaf};
pub use trace::{SignedTrace, Trace};

/// Changes whenever any script does, since every presigned transaction commits to them.
pub const PROGRAM_VERSION: u16 = 1;

/// Five signatures are 990 stack items at most, which just leaves room for the decoder.
const VALUES_PER_INPUT: usize = 5;

/// Inputs of the Assert transaction.
pub const ASSERT_INPUTS: usize = VALUES.div_ceil(VALUES_PER_INPUT);

/// Why keys, values or witnesses do not belong to this program.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProgramError {
    /// One-time public keys of another length.
    #[error(
        "the one-time keys are {0} bytes long, but program version {PROGRAM_VERSION} needs {len}",
        len = OneTimeKeys::LEN
    )]
    KeyLength(usize),
    /// A trace with another number of values.
    #[error("the trace has {0} values, but program version {PROGRAM_VERSION} has {VALUES}")]
    ValueCount(usize),
    /// The named value is too long or too short, or its flag byte is above 1.
    #[error("the trace's value \"{0}\" does not have the width that the program commits to")]
    ValueWidth(String),
    /// An Assert with another number of inputs.
    #[error("the Assert has {0} inputs, but program version {PROGRAM_VERSION} has {ASSERT_INPUTS}")]
    InputCount(usize),
    /// This input of the Assert has too many or too few witness items.
    #[error("input {0} of the Assert has the wrong number of witness items")]
    ItemCount(usize),
    /// A value is not signed under its one-time key.
    #[error("the Assert's value \"{value}\" is not signed under these one-time keys: {cause}")]
    Signature {
        /// The value's name.
        value: String,
        /// What is wrong with its signature.
        cause: SignatureError,
    },
}

/// The program for one bonded key. It holds about 3 MB, so build it once and share it.
pub struct Program {
    bonded: XOnlyPublicKey,
    tables: Tables,
    /// The two signatures' leaves differ only in their keys.
    bodies: BTreeMap<Check, Body>,
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Program({})", self.bonded)
    }
}

impl Program {
    /// Builds the tables, and every script but the part that depends on the one-time keys.
    pub fn new(bonded: XOnlyPublicKey) -> Self {
        let mut program = Self { bonded, tables: Tables::new(bonded), bodies: BTreeMap::new() };
        // The scripts are the same for any trace.
        let blank = Trace::blank();
        let leaves = program.leaves().filter(|leaf| leaf.signature() == 0);
        let bodies = leaves.map(|leaf| (leaf.check(), leaf.write(&program, &blank)));
        program.bodies = bodies.collect();
        program
    }

    /// The key whose double-sign this program recognises.
    pub fn bonded(&self) -> XOnlyPublicKey {
        self.bonded
    }

    /// The trace of a pair of signatures. Unless they are a double-sign, some leaf disproves it.
    pub fn trace(&self, pair: &[BondedSignature; 2]) -> Trace {
        let mut trace = Trace::blank();
        trace.set(Value::Id, &pair[0].id.0);
        for (index, signed) in pair.iter().enumerate() {
            let mut set = |part, bytes: &[u8]| trace.set(Value::Of(index, part), bytes);
            let flag = [u8::from(signed.annex.is_some())];
            set(Part::Midstate, &[&flag[..], &signed.midstate].concat());
            set(Part::Annex, &signed.annex.unwrap_or_default());
            set(Part::Sighash, &signed.sighash());
            let (r, s) = signed.signature.as_ref().split_at(32);
            set(Part::R, r);
            set(Part::S, s);
            self.complete(&mut trace, index);
        }
        trace
    }

    /// Derives the rest of one signature's values from its sighash, r and s.
    fn complete(&self, trace: &mut Trace, signature: usize) {
        let e = hashing::Hash::Challenge.digest(self.bonded, trace, signature);
        trace.set(Value::Of(signature, Part::E), &e);
        self.tables.fill_sums(trace, signature);
    }

    /// The leaf of each input of the Assert.
    pub fn assert_scripts(&self, keys: &OneTimeKeys) -> Vec<ScriptBuf> {
        let inputs = keys.all().chunks(VALUES_PER_INPUT);
        inputs.map(chunk::assert_script).collect()
    }

    /// The witness items of each input of the Assert.
    ///
    /// Record `trace` durably first, and never sign another with the same secret: from two, the
    /// operator can forge a faulty third and take the stake.
    pub fn assert_witnesses(&self, secret: &OneTimeSecret, trace: &Trace) -> Vec<Items> {
        let signatures = secret.sign(trace);
        let inputs = signatures.chunks(VALUES_PER_INPUT);
        inputs.map(|input| input.iter().flat_map(|signed| signed.items()).collect()).collect()
    }

    /// The most bytes that each input's items take, with their length prefixes.
    pub fn max_assert_witness_size(&self) -> Vec<usize> {
        let sizes: Vec<_> = Value::all().map(|v| v.width().max_witness_size()).collect();
        let inputs = sizes.chunks(VALUES_PER_INPUT);
        inputs.map(|input| input.iter().sum()).collect()
    }

    /// Reads the trace from the items of each input of an Assert.
    ///
    /// It succeeds exactly when the Assert's leaves do under consensus rules, so it cannot fail for
    /// a confirmed Assert. Odd encodings are dropped, which keeps the Disprove standard.
    pub fn read_assert(
        &self,
        keys: &OneTimeKeys,
        inputs: &[Items],
    ) -> Result<SignedTrace, ProgramError> {
        if inputs.len() != ASSERT_INPUTS {
            return Err(ProgramError::InputCount(inputs.len()));
        }
        let mut values = Value::all();
        let mut signatures = Vec::with_capacity(VALUES);
        let keys = keys.all().chunks(VALUES_PER_INPUT);
        for (input, (items, keys)) in inputs.iter().zip(keys).enumerate() {
            let mut rest = items.as_slice();
            for (key, value) in keys.iter().zip(&mut values) {
                let items = rest.split_off(..key.width().items());
                let signature = key.read(items.ok_or(ProgramError::ItemCount(input))?);
                signatures.push(signature.map_err(|cause| ProgramError::Signature {
                    value: value.to_string(),
                    cause,
                })?);
            }
            if !rest.is_empty() {
                return Err(ProgramError::ItemCount(input));
            }
        }
        SignedTrace::new(signatures)
    }

    /// Every Disprove leaf, in a fixed order.
    pub fn leaves(&self) -> impl ExactSizeIterator<Item = Leaf> + use<> {
        Leaf::all()
    }

    /// The script of a Disprove leaf.
    pub fn disprove_script(&self, leaf: Leaf, keys: &OneTimeKeys) -> ScriptBuf {
        let keys: Vec<_> = leaf.values().into_iter().map(|v| keys.get(v)).collect();
        self.bodies[&leaf.check()].disprove_script(&keys)
    }

    /// Items that satisfy `leaf` if any do.
    pub fn disprove_witness(&self, leaf: Leaf, signed: &SignedTrace) -> Items {
        let values = leaf.values().into_iter();
        let signatures: Vec<_> = values.map(|value| signed.signature(value)).collect();
        match leaf.check() {
            Check::Sum(_) => leaf.write(self, signed.trace()).disprove_witness(&signatures),
            // The others have no hints.
            check => self.bodies[&check].disprove_witness(&signatures),
        }
    }

    /// The most bytes that a leaf's items take, with their length prefixes.
    pub fn max_disprove_witness_size(&self, leaf: Leaf) -> usize {
        let values = leaf.values().into_iter();
        let signatures: usize = values.map(|value| value.width().max_witness_size()).sum();
        signatures + self.bodies[&leaf.check()].max_hints_size()
    }

    /// A leaf that can be satisfied, with its items, or `None` if the trace shows a double-sign.
    pub fn find_disprove(&self, signed: &SignedTrace) -> Option<(Leaf, Items)> {
        let mut leaves = self.leaves();
        let leaf = leaves.find(|leaf| leaf.refutes(self, signed.trace()))?;
        Some((leaf, self.disprove_witness(leaf, signed)))
    }
}
