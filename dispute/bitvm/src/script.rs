//! The opcodes that gadgets use, and their encoding.

use bitcoin::opcodes::all::*;
use bitcoin::script::{PushBytesBuf, write_scriptint};
use bitcoin::{Opcode, ScriptBuf};

/// Witness stack items, deepest first.
pub type Items = Vec<Vec<u8>>;

/// An operation on numbers, named after its opcode.
///
/// All comparisons are numeric. Consensus lets a witness encode a number in several ways, so a
/// gadget must never compare one byte by byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Op {
    /// Pushes a constant in its shortest form.
    Int(i32),
    Dup,
    TwoDup,
    Over,
    Swap,
    Rot,
    Tuck,
    TwoSwap,
    Nip,
    Pop,
    TwoPop,
    Pick,
    Roll,
    ToAlt,
    FromAlt,
    Add,
    Sub,
    Increment,
    Decrement,
    Negate,
    Abs,
    Not,
    And,
    Or,
    Equal,
    Greater,
    AtLeast,
    Within,
    Verify,
    EqualVerify,
}

impl Op {
    /// Appends this operation to `script`.
    pub fn write(self, script: &mut ScriptBuf) {
        let opcode = match self {
            Op::Int(0) => OP_PUSHBYTES_0,
            // OP_1NEGATE and OP_1 to OP_16 lie either side of 0x50.
            Op::Int(n @ -1..=16) => Opcode::from((0x50 + n) as u8),
            Op::Int(n) => {
                let bytes = PushBytesBuf::try_from(number(n));
                return script.push_slice(bytes.expect("a number has at most five bytes"));
            }
            Op::Dup => OP_DUP,
            Op::TwoDup => OP_2DUP,
            Op::Over => OP_OVER,
            Op::Swap => OP_SWAP,
            Op::Rot => OP_ROT,
            Op::Tuck => OP_TUCK,
            Op::TwoSwap => OP_2SWAP,
            Op::Nip => OP_NIP,
            Op::Pop => OP_DROP,
            Op::TwoPop => OP_2DROP,
            Op::Pick => OP_PICK,
            Op::Roll => OP_ROLL,
            Op::ToAlt => OP_TOALTSTACK,
            Op::FromAlt => OP_FROMALTSTACK,
            Op::Add => OP_ADD,
            Op::Sub => OP_SUB,
            Op::Increment => OP_1ADD,
            Op::Decrement => OP_1SUB,
            Op::Negate => OP_NEGATE,
            Op::Abs => OP_ABS,
            Op::Not => OP_NOT,
            Op::And => OP_BOOLAND,
            Op::Or => OP_BOOLOR,
            Op::Equal => OP_NUMEQUAL,
            Op::Greater => OP_GREATERTHAN,
            Op::AtLeast => OP_GREATERTHANOREQUAL,
            Op::Within => OP_WITHIN,
            Op::Verify => OP_VERIFY,
            Op::EqualVerify => OP_NUMEQUALVERIFY,
        };
        script.push_opcode(opcode);
    }
}

/// Appends `ops` to `script`.
pub(crate) fn write(script: &mut ScriptBuf, ops: &[Op]) {
    ops.iter().for_each(|op| op.write(script));
}

/// `first` followed by `second`.
pub(crate) fn concat(first: ScriptBuf, second: &bitcoin::Script) -> ScriptBuf {
    let mut bytes = first.into_bytes();
    bytes.extend_from_slice(second.as_bytes());
    ScriptBuf::from_bytes(bytes)
}

/// The minimal encoding of `n` as a stack item.
pub fn number(n: i32) -> Vec<u8> {
    let mut buffer = [0; 8];
    let len = write_scriptint(&mut buffer, n.into());
    buffer[..len].to_vec()
}

/// `a` → `factor·a`, for a positive factor, by doubling and adding. Peak 2.
pub(crate) fn times(factor: u32) -> Vec<Op> {
    use Op::*;
    let keeps_operand = !factor.is_power_of_two();
    let mut ops = Vec::new();
    ops.extend(keeps_operand.then_some(Dup));
    for bit in (0..factor.ilog2()).rev() {
        ops.extend([Dup, Add]);
        if factor >> bit & 1 == 1 {
            ops.extend([Over, Add]);
        }
    }
    ops.extend(keeps_operand.then_some(Nip));
    ops
}
