//! The program for one bonded key, with the weights of the transactions that carry it.

use arktower_protocol::output::NUMS;
use arktower_protocol::terms::Terms;
use bitcoin::{Weight, XOnlyPublicKey};

use crate::error::{Error, Result};
use crate::graph::{self, Scripts};
use crate::program::{OneTimeSecret, Program};

/// The most that each transaction of a graph weighs once signed, whatever the trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Weights {
    /// The Claim.
    pub claim: Weight,
    /// The Assert. Each digit that is zero takes one unit off.
    pub assert: Weight,
    /// The Disprove through the heaviest leaf.
    pub disprove: Weight,
    /// The Slash.
    pub slash: Weight,
}

impl Weights {
    /// The Assert's weight, in weight units.
    pub fn assert_wu(&self) -> u64 {
        self.assert.to_wu()
    }

    /// The heaviest Disprove's weight, in weight units.
    pub fn disprove_wu(&self) -> u64 {
        self.disprove.to_wu()
    }
}

/// What every graph against one bonded key has in common. Build it once and share it.
#[derive(Debug)]
pub struct Blueprint {
    program: Program,
    weights: Weights,
}

impl Blueprint {
    /// Builds the program, and weighs it.
    pub fn new(bonded: XOnlyPublicKey) -> Self {
        let program = Program::new(bonded);
        // No size depends on the value of a key.
        let keys = OneTimeSecret::from_seed([0; 32]).public_keys();
        let weights =
            graph::weigh(&Scripts { program: &program, keys, member: *NUMS, operator: *NUMS });
        Self { program, weights }
    }

    /// The program.
    pub fn program(&self) -> &Program {
        &self.program
    }

    /// The weights, which set every fee in a graph.
    pub fn weights(&self) -> Weights {
        self.weights
    }

    /// The program, if it is the one for the Ark with `terms`.
    pub(crate) fn program_for(&self, terms: &Terms) -> Result<&Program> {
        let fits = self.program.bonded() == terms.keys.bonded;
        fits.then_some(&self.program).ok_or(Error::Foreign("dispute program"))
    }
}
