//! The SHA-256 compressions: one for each sighash, and two for each BIP 340 challenge.

use std::fmt;

use arktower_bitvm::digits;
use arktower_bitvm::machine::{Item, Machine};
use arktower_bitvm::script::Op::*;
use arktower_bitvm::sha256::{Byte, Sha256};
use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::{Hash as _, HashEngine, sha256};

use super::trace::{Part, Trace, Value};

const BLOCK: usize = 64;

/// What follows the id in a script-path message: key version 0, and "no code separator".
const MESSAGE_END: [u8; 5] = [0, 0xff, 0xff, 0xff, 0xff];

/// A hash that one leaf checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hash {
    /// The last block of a message without an annex. It applies if the annex flag is 0.
    Plain,
    /// The last block of a message with an annex. It applies if the annex flag is 1.
    Annex,
    /// r, the bonded key and the sighash, from the challenge tag's state.
    Challenge,
}

impl Hash {
    pub(super) const ALL: [Self; 3] = [Self::Plain, Self::Annex, Self::Challenge];

    /// The output, and then the inputs.
    pub(super) fn values(self, signature: usize) -> Vec<Value> {
        let own = |part| Value::Of(signature, part);
        let (sighash, midstate) = (own(Part::Sighash), own(Part::Midstate));
        match self {
            Self::Plain => vec![sighash, midstate, Value::Id],
            Self::Annex => vec![sighash, midstate, own(Part::Annex), Value::Id],
            Self::Challenge => vec![own(Part::E), own(Part::R), sighash],
        }
    }

    /// The annex flag under which it applies, if it does not always.
    fn annex(self) -> Option<bool> {
        match self {
            Self::Plain => Some(false),
            Self::Annex => Some(true),
            Self::Challenge => None,
        }
    }

    /// The starting state and then the padded blocks, from the inputs without their flag. Script
    /// and the native check share this, with bytes of their own kind.
    fn layout<B: Clone>(
        self,
        bonded: XOnlyPublicKey,
        inputs: &[Vec<B>],
        constant: fn(u8) -> B,
    ) -> Vec<B> {
        let constants = |bytes: &[u8]| bytes.iter().copied().map(constant).collect::<Vec<_>>();
        // The messages' lengths include the 64 bytes of their tags.
        let (mut bytes, length) = match self {
            Self::Plain => ([inputs.concat(), constants(&MESSAGE_END)].concat(), 276),
            Self::Annex => ([inputs.concat(), constants(&MESSAGE_END)].concat(), 308),
            Self::Challenge => {
                let (tag, key) = (constants(&challenge_tag()), constants(&bonded.serialize()));
                ([&tag[..], &inputs[0], &key, &inputs[1]].concat(), 160)
            }
        };
        bytes.push(constant(0x80));
        bytes.extend(constants(&vec![0; BLOCK - length % BLOCK - 9]));
        bytes.extend(constants(&(8 * length as u64).to_be_bytes()));
        bytes
    }

    /// The output that the trace's inputs give.
    pub(super) fn digest(self, bonded: XOnlyPublicKey, trace: &Trace, signature: usize) -> Vec<u8> {
        let unflagged = |value: &Value| match *value {
            Value::Id => trace.get(Value::Id).to_vec(),
            Value::Of(_, part) => trace.word(signature, part).to_vec(),
        };
        let inputs: Vec<_> = self.values(signature)[1..].iter().map(unflagged).collect();
        let bytes = self.layout(bonded, &inputs, |byte| byte);
        let mut state = std::array::from_fn(|i| u32::from_be_bytes(bytes.as_chunks().0[i]));
        for &block in bytes[32..].as_chunks::<BLOCK>().0 {
            sha2::compress256(&mut state, &[block.into()]);
        }
        state.map(u32::to_be_bytes).concat()
    }

    /// Whether the script below can be satisfied.
    pub(super) fn refutes(self, bonded: XOnlyPublicKey, trace: &Trace, signature: usize) -> bool {
        let applies = self.annex().is_none_or(|a| a == trace.has_annex(signature));
        applies && self.digest(bonded, trace, signature) != trace.get(self.values(signature)[0])
    }

    /// On the digits of [`Self::values`], leaves 1 if the output is wrong. Aborts if the hash does
    /// not apply.
    pub(super) fn write(self, m: &mut Machine, bonded: XOnlyPublicKey, values: &[Vec<Item>]) {
        if let Some(annex) = self.annex() {
            m.fetch(values[1][0]).run(&[Int(annex.into()), EqualVerify]);
        }
        let unflagged = |digits: &Vec<Item>| Byte::variables(&digits[digits.len() % 2..]).collect();
        let inputs: Vec<Vec<_>> = values[1..].iter().map(unflagged).collect();
        let bytes = self.layout(bonded, &inputs, Byte::Constant);

        let mut sha256 = Sha256::new(m);
        let (mut state, mut output) = (bytes[..32].to_vec(), Vec::new());
        for block in bytes[32..].chunks(BLOCK) {
            output = sha256.compress(&state, block);
            state = Byte::variables(&output).collect();
        }
        digits::equal(m, &values[0], &output);
        m.run(&[Not]);
    }
}

/// The state after the block that holds BIP 340's challenge tag twice.
fn challenge_tag() -> [u8; 32] {
    let tag = sha256::Hash::hash(b"BIP0340/challenge").to_byte_array();
    let mut engine = sha256::Hash::engine();
    engine.input(&[tag, tag].concat());
    engine.midstate().to_byte_array()
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Plain => "sighash without annex",
            Self::Annex => "sighash with annex",
            Self::Challenge => "challenge",
        })
    }
}
