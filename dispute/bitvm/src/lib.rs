//! The parts from which a BitVM2 program is built. Nothing here knows about Ark.
//!
//! A prover publishes the values of a computation under [`winternitz`] one-time keys. Each step of
//! the computation is a [`chunk`]: a tapscript leaf that can be satisfied exactly when the signed
//! values contradict that step. Chunks are written on a [`machine`] from the gadgets in [`digits`],
//! [`field`], [`curve`] and [`sha256`], and are judged by Bitcoin Core's [`interpreter`].
//!
//! Stacks are written deepest item first. "Peak" counts the items that a gadget adds to the main
//! and alt stacks together; Script allows 1,000 in all.
//!
//! ```
//! use arktower_bitvm::interpreter::accepts;
//! use bitcoin::Script;
//!
//! // OP_ADD 5 OP_EQUAL
//! let script = Script::from_bytes(&[0x93, 0x55, 0x87]);
//! assert!(accepts(script, &[vec![2], vec![3]]));
//! assert!(!accepts(script, &[vec![2], vec![4]]));
//! ```

#[cfg(test)]
mod bounds;
pub mod chunk;
pub mod curve;
pub mod digits;
pub mod field;
pub mod interpreter;
pub mod machine;
pub mod script;
pub mod sha256;
#[cfg(test)]
mod testing;
pub mod winternitz;
