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

#[cfg(test)]
mod tests {
    use super::Op::*;
    use super::*;
    use crate::testing::{pin, runs};

    const MAX: i32 = i32::MAX;
    /// Both sides of each change in a number's encoding.
    const EDGES: [i32; 15] =
        [-MAX, -32_768, -128, -127, -2, -1, 0, 1, 16, 17, 127, 128, 32_768, 1 << 23, MAX];

    /// Hints come from the machine's model, so it must agree with Core on each opcode.
    #[test]
    fn each_opcode_does_what_its_name_says_in_core_and_in_the_model() {
        type Native = fn(i64, i64) -> i64;
        let natives: [(&[Op], Native); 13] = [
            (&[Add], |a, b| a + b),
            (&[Sub], |a, b| a - b),
            (&[Increment], |_, b| b + 1),
            (&[Decrement], |_, b| b - 1),
            (&[Negate], |_, b| -b),
            (&[Abs], |_, b| b.abs()),
            (&[Not], |_, b| (b == 0).into()),
            (&[And], |a, b| (a != 0 && b != 0).into()),
            (&[Or], |a, b| (a != 0 || b != 0).into()),
            (&[Equal], |a, b| (a == b).into()),
            (&[Greater], |a, b| (a > b).into()),
            (&[AtLeast], |a, b| (a >= b).into()),
            (&[Int(128), Within], |a, b| (b..128).contains(&a).into()),
        ];
        for (ops, native) in natives {
            for (a, b) in EDGES.into_iter().flat_map(|a| EDGES.map(|b| (a, b))) {
                let expected = native(a.into(), b.into());
                let fits = expected.abs() <= MAX.into();
                let passes = runs(|m| {
                    let result = m.run(&[Int(a), Int(b)]).run(ops).top();
                    assert!(!fits || i64::from(result.value()) == expected, "{a} {b} {ops:?}");
                    m.run(&[Dup, EqualVerify]);
                    if fits {
                        m.run(&[Int(a), Int(b)]).run(ops).run(&[Int(expected as i32), EqualVerify]);
                    }
                });
                // A result that has overflowed aborts the next opcode that reads it.
                assert_eq!(passes, fits, "{a} {b} {ops:?}");
            }
        }
    }

    #[test]
    fn times_multiplies_up_to_the_largest_number() {
        for factor in 1..=32 {
            assert!(runs(|m| {
                for a in [0, 1, -1, MAX / factor, -MAX / factor] {
                    let product = m.run(&[Int(a)]).run(&times(factor as u32)).top();
                    assert_eq!(product.value(), a * factor);
                    pin(m, &[product]);
                }
            }));
        }
    }
}
