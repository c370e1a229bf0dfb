//! The script that checks a one-time signature.

use bitcoin::ScriptBuf;
use bitcoin::opcodes::all::{OP_ENDIF, OP_EQUALVERIFY, OP_HASH160, OP_IF, OP_NOTIF, OP_SIZE};

use super::{CHECKSUM_BASE, LINK, Link, PublicKey};
use crate::script::Op::*;
use crate::script::{times, write};

/// What becomes of a value that Script has verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Digits {
    Discard,
    /// Left on the alt stack as nibbles in minimal encoding, the most significant on top.
    Keep,
}

impl PublicKey {
    /// Appends the decoder: it consumes a signature from the top of the stack, and aborts unless
    /// that is valid. Peak 9.
    pub(crate) fn write_decoder(&self, script: &mut ScriptBuf, digits: Digits) {
        Int(0).write(script);
        for (chain, (end, base)) in self.ends.iter().zip(self.width.bases()).enumerate().rev() {
            write_digit(script, chain, end, base, digits);
        }
        write(script, &[Int(self.width.total() as i32), EqualVerify]);
    }
}

/// `bit link half sum` → `sum`, with this chain's digit added. Aborts unless that is signed.
pub(super) fn write_digit(
    script: &mut ScriptBuf,
    chain: usize,
    end: &Link,
    base: u8,
    digits: Digits,
) {
    write_chain(script, end, base);
    // Each arm adds the top item to another, which is what refuses a digit that is too large.
    match (chain, digits) {
        (0, _) => {
            write(script, &[Rot, Dup, Add, Add]);
            write(script, &times(CHECKSUM_BASE as u32));
        }
        (1, _) | (_, Digits::Discard) => write(script, &[Add, Over, Add]),
        (_, Digits::Keep) => write_keep(script, base),
    }
    Add.write(script);
}

/// `bit link half sum` → `half sum bit`, for the digit 2·half + bit.
///
/// Aborts unless the link has 20 bytes, the bit is 0 or 1, and base − 1 − digit hashes lead from
/// the link to `end`. If `half` is too large, it leaves a link on top instead. What follows does
/// arithmetic on that item, and so aborts.
fn write_chain(script: &mut ScriptBuf, end: &Link, base: u8) {
    let links = base / 2;
    TwoSwap.write(script);
    // A chain may start at any string. A long one would make the Disprove non-standard.
    script.push_opcode(OP_SIZE);
    write(script, &[Int(LINK as i32), EqualVerify, Over]);
    // In tapscript, consensus lets OP_NOTIF take nothing but an empty item or the byte 1.
    [OP_NOTIF, OP_HASH160, OP_ENDIF].into_iter().for_each(|op| script.push_opcode(op));
    for _ in 1..links {
        Dup.write(script);
        [OP_HASH160; 2].into_iter().for_each(|op| script.push_opcode(op));
    }
    // OP_ROLL refuses a negative depth. A large one takes no link away, so one outlasts the drops.
    write(script, &[Int(i32::from(links) + 2), Pick, Roll]);
    script.push_slice(end);
    script.push_opcode(OP_EQUALVERIFY);
    (0..(links - 1) / 2).for_each(|_| TwoPop.write(script));
    if links.is_multiple_of(2) {
        Pop.write(script);
    }
}

/// `half sum bit` → `sum digit`, and puts the digit's nibbles on the alt stack.
fn write_keep(script: &mut ScriptBuf, base: u8) {
    write(script, &[Rot, Dup, Add, Add, Dup]);
    if base > 16 {
        write(script, &[Dup, Int(16), AtLeast, Tuck]);
        script.push_opcode(OP_IF);
        write(script, &[Int(16), Sub]);
        script.push_opcode(OP_ENDIF);
        ToAlt.write(script);
    }
    ToAlt.write(script);
}
