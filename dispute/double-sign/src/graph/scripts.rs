//! The large leaves of one member's graph: the program's scripts, behind Schnorr signatures.

use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::Member;
use arktower_protocol::messages::setup::Roots;
use arktower_protocol::output::leaf_hash;
use arktower_protocol::terms::Terms;
use bitcoin::consensus::serialize;
use bitcoin::opcodes::all::OP_CHECKSIGVERIFY;
use bitcoin::script::Builder;
use bitcoin::taproot::TapLeafHash;
use bitcoin::{OutPoint, Script, ScriptBuf, Transaction, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use super::fork::climb;
use crate::blueprint::Blueprint;
use crate::error::Result;
use crate::program::{
    Items, Leaf, OneTimeKeys, OneTimeSecret, PROGRAM_VERSION, Program, SignedTrace,
};

/// The secret of the one-time keys that go with `bond`. A bond is spent once, so at most one
/// Assert can ever confirm under them, however often setup is retried.
pub(crate) fn one_time_secret(
    keychain: &Keychain,
    terms: &Terms,
    bond: OutPoint,
) -> Result<OneTimeSecret> {
    let context = [&terms.id().0[..], &PROGRAM_VERSION.to_be_bytes(), &serialize(&bond)].concat();
    Ok(OneTimeSecret::from_seed(*keychain.secret(KeyRole::OneTime, &context)?))
}

/// Builds one member's leaves on demand. Together they are megabytes, so none is kept.
pub(crate) struct Scripts<'a> {
    pub(crate) program: &'a Program,
    pub(crate) keys: OneTimeKeys,
    pub(crate) member: XOnlyPublicKey,
    /// The operator's disprove key.
    pub(crate) operator: XOnlyPublicKey,
}

impl<'a> Scripts<'a> {
    pub(crate) fn new(bp: &'a Blueprint, terms: &Terms, member: &Member) -> Result<Self> {
        Ok(Self {
            program: bp.program_for(terms)?,
            keys: OneTimeKeys::from_bytes(&member.one_time_keys)?,
            member: member.key,
            operator: terms.keys.disprove,
        })
    }

    /// Without the member's signature, whoever saw an Assert could spend its inputs elsewhere.
    pub(super) fn asserts(&self) -> Vec<ScriptBuf> {
        let scripts = self.program.assert_scripts(&self.keys);
        scripts.iter().map(|script| signed_by(&[self.member], script)).collect()
    }

    /// The operator's signature keeps the accuser from pinning it; the accuser's fixes the burn.
    pub(super) fn disprove(&self, leaf: Leaf) -> ScriptBuf {
        signed_by(&[self.operator, self.member], &self.program.disprove_script(leaf, &self.keys))
    }

    pub(crate) fn hashes(&self) -> Hashes {
        Hashes {
            assert: self.asserts().iter().map(|script| leaf_hash(script)).collect(),
            disprove: self.program.leaves().map(|leaf| leaf_hash(&self.disprove(leaf))).collect(),
        }
    }

    /// Reads the trace from an Assert, which a miner may have given annexes.
    pub(crate) fn read(&self, assert: &Transaction) -> Result<SignedTrace> {
        let inputs = assert.input.iter().map(|input| {
            // Above the items lie the member's signature, the script and the control block.
            let above = 3 + usize::from(input.witness.taproot_annex().is_some());
            let items = input.witness.iter().take(input.witness.len().saturating_sub(above));
            items.map(<[u8]>::to_vec).collect()
        });
        Ok(self.program.read_assert(&self.keys, &inputs.collect::<Vec<Items>>())?)
    }
}

fn signed_by(keys: &[XOnlyPublicKey], script: &Script) -> ScriptBuf {
    let check = |builder: Builder, key| builder.push_x_only_key(key).push_opcode(OP_CHECKSIGVERIFY);
    let checks = keys.iter().fold(Builder::new(), check);
    [checks.as_bytes(), script.as_bytes()].concat().into()
}

/// The hash of each of one member's large leaves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hashes {
    pub(super) assert: Vec<TapLeafHash>,
    pub(super) disprove: Vec<TapLeafHash>,
}

impl Hashes {
    pub(crate) fn roots(&self) -> Roots {
        Roots { assert: self.assert.clone(), disprove: climb(&self.disprove, 0).0 }
    }
}
