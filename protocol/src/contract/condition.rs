//! The part of a contract's leaf that its author writes.

use bitcoin::hashes::{Hash, hash160, sha256};
use bitcoin::opcodes::all::{
    OP_CLTV, OP_CODESEPARATOR, OP_CSV, OP_DROP, OP_EQUALVERIFY, OP_HASH160, OP_SHA256, OP_SIZE,
};
use bitcoin::opcodes::{Class, ClassifyContext};
use bitcoin::script::{Builder, Instruction};
use bitcoin::{Script, ScriptBuf};

use crate::Invalid;
use crate::error::{exactly, require};
use crate::units::{Blocks, Height};

/// What opens a hash lock. One size keeps every spend standard, and valid on other ledgers too.
pub type Preimage = [u8; 32];

/// A piece of Script whose outcome is known without an interpreter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Clause {
    /// `OP_SIZE 32 OP_EQUALVERIFY OP_SHA256 <hash> OP_EQUALVERIFY`
    Sha256([u8; 32]),
    /// `OP_SIZE 32 OP_EQUALVERIFY OP_HASH160 <hash> OP_EQUALVERIFY`
    Hash160([u8; 20]),
    /// `<height> OP_CHECKLOCKTIMEVERIFY OP_DROP`
    After(Height),
    /// `<blocks> OP_CHECKSEQUENCEVERIFY OP_DROP`
    Older(Blocks),
}

impl Clause {
    /// The condition that demands all of `clauses`.
    pub fn script(clauses: &[Self]) -> ScriptBuf {
        let hash_lock = |script: Builder, hash| {
            script.push_opcode(OP_SIZE).push_int(32).push_opcode(OP_EQUALVERIFY).push_opcode(hash)
        };
        let push = |script: Builder, clause: &Self| match *clause {
            Self::Sha256(hash) => {
                hash_lock(script, OP_SHA256).push_slice(hash).push_opcode(OP_EQUALVERIFY)
            }
            Self::Hash160(hash) => {
                hash_lock(script, OP_HASH160).push_slice(hash).push_opcode(OP_EQUALVERIFY)
            }
            Self::After(height) => {
                script.push_lock_time(height.lock_time()).push_opcode(OP_CLTV).push_opcode(OP_DROP)
            }
            Self::Older(blocks) => {
                script.push_sequence(blocks.sequence()).push_opcode(OP_CSV).push_opcode(OP_DROP)
            }
        };
        clauses.iter().fold(Builder::new(), push).into_script()
    }

    /// The clauses of `condition`, if it holds nothing else.
    pub fn parse(condition: &Script) -> Option<Vec<Self>> {
        let clauses = Self::find(condition);
        (Self::script(&clauses) == *condition).then_some(clauses)
    }

    /// The clauses that `condition` seems to hold, among whatever else.
    pub(super) fn find(condition: &Script) -> Vec<Self> {
        let instructions: Vec<_> = condition.instructions().map_while(Result::ok).collect();
        let number = |item: &Instruction| u32::try_from(item.script_num()?).ok();
        let clause = |pair: &[Instruction; 2]| match pair {
            [Instruction::Op(OP_SHA256), Instruction::PushBytes(hash)] => {
                hash.as_bytes().try_into().ok().map(Self::Sha256)
            }
            [Instruction::Op(OP_HASH160), Instruction::PushBytes(hash)] => {
                hash.as_bytes().try_into().ok().map(Self::Hash160)
            }
            [height, Instruction::Op(OP_CLTV)] => number(height)?.try_into().ok().map(Self::After),
            [blocks, Instruction::Op(OP_CSV)] => {
                let blocks = Blocks::new(number(blocks)?);
                (blocks <= Blocks::MAX_RELATIVE).then_some(Self::Older(blocks))
            }
            _ => None,
        };
        instructions.array_windows().filter_map(clause).collect()
    }
}

/// Refuses what would undo the checks that come before a condition, or hide a signature from the
/// dispute program.
pub(super) fn screen(condition: &Script) -> Result<(), Invalid> {
    for instruction in condition.instructions() {
        let instruction = instruction
            .map_err(|_| Invalid::Template("a condition ends inside a push; mend it"))?;
        let Instruction::Op(opcode) = instruction else { continue };
        require(
            opcode.classify(ClassifyContext::TapScript) != Class::SuccessOp,
            "a condition holds an OP_SUCCESS, which lets anyone spend at once; take it out",
        )?;
        require(
            opcode != OP_CODESEPARATOR,
            "a condition holds OP_CODESEPARATOR, which changes what is signed; take it out",
        )?;
    }
    Ok(())
}

/// Checks that `preimages` open the hash locks among `clauses`, in order.
pub(super) fn open(clauses: &[Clause], preimages: &[Preimage]) -> Result<(), Invalid> {
    let is_hash = |clause: &&Clause| matches!(clause, Clause::Sha256(_) | Clause::Hash160(_));
    exactly("preimages", preimages.len(), clauses.iter().filter(is_hash).count())?;
    let opens = |(clause, preimage): (&Clause, &Preimage)| match clause {
        Clause::Sha256(hash) => sha256::Hash::hash(preimage).as_byte_array() == hash,
        Clause::Hash160(hash) => hash160::Hash::hash(preimage).as_byte_array() == hash,
        Clause::After(_) | Clause::Older(_) => false,
    };
    let all = clauses.iter().filter(is_hash).zip(preimages).all(opens);
    require(all, "a preimage does not match its hash; check it")
}
