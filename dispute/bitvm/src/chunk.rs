//! The two kinds of leaf: those that make the prover publish values, and those that refute them.
//!
//! Both use one decoder, so whatever an Assert leaf lets through can be replayed in a Disprove.

use bitcoin::{Script, ScriptBuf};

use crate::script::Op::*;
use crate::script::{Items, concat, number};
use crate::winternitz::{Digits, PublicKey, Signature};

/// The most bytes that a hint takes in a witness: four, and a length prefix.
const MAX_HINT_SIZE: usize = 5;

/// The part of a Disprove leaf that does not depend on the one-time keys.
///
/// It starts on `hints digits`, where the digits are those of each value in turn, and leaves one
/// item: true if the values are faulty.
#[derive(Clone, Debug)]
pub struct Body {
    pub(crate) script: ScriptBuf,
    pub(crate) hints: Vec<i32>,
    pub(crate) peak: usize,
}

impl Body {
    /// The script.
    pub fn script(&self) -> &Script {
        &self.script
    }

    /// The hints for the values that the body was written with.
    pub fn hints(&self) -> Items {
        self.hints.iter().map(|&hint| number(hint)).collect()
    }

    /// The most bytes that the hints take in a witness, whatever the values.
    pub fn max_hints_size(&self) -> usize {
        MAX_HINT_SIZE * self.hints.len()
    }

    /// The most items on both stacks while the body runs.
    pub fn peak(&self) -> usize {
        self.peak
    }

    /// The leaf that runs this body on the values signed under `keys`.
    pub fn disprove_script(&self, keys: &[&PublicKey]) -> ScriptBuf {
        let mut script = ScriptBuf::new();
        for key in keys.iter().rev() {
            key.write_decoder(&mut script, Digits::Keep);
        }
        let digits: usize = keys.iter().map(|key| key.width().nibbles()).sum();
        (0..digits).for_each(|_| FromAlt.write(&mut script));
        concat(script, &self.script)
    }

    /// The witness of that leaf, if the body was written with the values that are signed.
    pub fn disprove_witness(&self, signatures: &[&Signature]) -> Items {
        let mut items = self.hints();
        items.extend(signatures.iter().flat_map(|signature| signature.items()));
        items
    }
}

/// The leaf that takes a signature under each of `keys`, the first deepest, and nothing else.
pub fn assert_script(keys: &[PublicKey]) -> ScriptBuf {
    let mut script = ScriptBuf::new();
    for key in keys.iter().rev() {
        key.write_decoder(&mut script, Digits::Discard);
    }
    Int(1).write(&mut script);
    script
}
