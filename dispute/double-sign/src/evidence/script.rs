//! The verdict of Script: a dispute under throwaway keys, run by Bitcoin Core's interpreter.

use std::fmt;

use arktower_bitvm::interpreter::{Rejected, verify_input};
use arktower_protocol::Invalid;
use arktower_protocol::bonded::{BondedSignature, LeafId};
use arktower_protocol::crypto::{SECP, Salt, Signature, public, sign};
use bitcoin::key::Keypair;
use bitcoin::secp256k1::rand::thread_rng;
use bitcoin::{OutPoint, XOnlyPublicKey};

use super::{Evidence, Spend};
use crate::blueprint::Blueprint;
use crate::error::Result;
use crate::graph::{DRY_RUN, Graph, Parties, Scripts, passed_on};
use crate::program::{LEAF_COUNT, Leaf, OneTimeSecret};

/// What would become of an Assert of the evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptVerdict {
    /// The Assert is valid and no Disprove is, so the collateral would be burned.
    DoubleSign {
        /// How many disprove leaves were tried: all of them.
        leaves: usize,
    },
    /// The accuser would lose its stake.
    Disproved {
        /// The first leaf through which a Disprove is valid.
        leaf: Leaf,
    },
}

impl fmt::Display for ScriptVerdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Bitcoin Core's interpreter accepts the Assert, and ")?;
        match self {
            Self::DoubleSign { leaves } => write!(f, "rejects all {leaves} disprove leaves"),
            Self::Disproved { leaf } => write!(f, "the leaf \"{leaf}\" disproves it"),
        }
    }
}

impl Evidence {
    /// Signs the real Assert and a real Disprove through every leaf, and lets Script decide.
    pub fn script_verdict(&self) -> Result<ScriptVerdict> {
        let bp = Blueprint::new(self.bonded_key);
        let program = bp.program();
        let [first, second] = self.spends.each_ref().map(Spend::best_claim);
        let trace = program.trace(&[first?, second?]);

        let [member, operator] = [(); 2].map(|()| Keypair::new(&SECP, &mut thread_rng()));
        let secret = OneTimeSecret::from_seed(Salt::random().0);
        let who = Parties {
            member: public(&member),
            bond: OutPoint::null(),
            operator: public(&operator),
        };
        let scripts = Scripts {
            program,
            keys: secret.public_keys(),
            member: who.member,
            operator: who.operator,
        };
        let hashes = scripts.hashes();
        let roots = hashes.roots();
        let graph = Graph::new(&bp.weights(), DRY_RUN, who, &roots);

        let assert = graph.signed_assert(&scripts, &roots, &member, &secret, &trace)?.tx;
        for input in 0..assert.input.len() {
            verify_input(&assert, input, passed_on(&graph.claim))?;
        }
        let signed = scripts.read(&assert)?;
        let digests = graph.disprove_digests(&hashes)?;
        let presigned: Vec<_> = digests.into_iter().map(|digest| sign(&member, digest)).collect();
        for leaf in program.leaves() {
            let attempt = (leaf, program.disprove_witness(leaf, &signed));
            let disprove =
                graph.signed_disprove(&scripts, &hashes, &presigned, &operator, attempt)?;
            match verify_input(&disprove.tx, 0, passed_on(&assert)) {
                Ok(()) => return Ok(ScriptVerdict::Disproved { leaf }),
                Err(Rejected::Script) => {}
                Err(other) => return Err(other.into()),
            }
        }
        Ok(ScriptVerdict::DoubleSign { leaves: LEAF_COUNT })
    }
}

impl Spend {
    /// What an accuser could assert of this spend: the operator's signature, whichever operator's
    /// leaf it is, or zeros if there is none. Script is left to find the fault.
    fn best_claim(&self) -> Result<BondedSignature> {
        // In a collaborative leaf, the key follows the size check and its own push opcode.
        const KEY: std::ops::Range<usize> = 5..37;
        let leaf =
            self.tx.input.get(self.input).and_then(|input| input.witness.taproot_leaf_script());
        let key =
            leaf.and_then(|leaf| XOnlyPublicKey::from_slice(leaf.script.as_bytes().get(KEY)?).ok());
        let zeros = Signature::from_slice(&[0; 64]).map_err(|_| Invalid::Signature("blank"))?;
        let blank = BondedSignature {
            id: LeafId([0; 15]),
            midstate: [0; 32],
            annex: None,
            signature: zeros,
        };
        Ok(key.and_then(|key| self.signature(key).ok()).unwrap_or(blank))
    }
}
