//! The operator's side of a dispute, from its stored record and the chain as it is now.

use arktower_protocol::crypto::Signature;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{FeeRate, OutPoint, ScriptBuf, Transaction, Txid};
use serde::{Deserialize, Serialize};

use crate::accuser::confirmed_at;
use crate::blueprint::Blueprint;
use crate::error::{Error, Result};
use crate::graph::{Broadcast, Hashes, Scripts};
use crate::instance::{Instance, keypair};

/// What the operator needs to disprove one member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Presigned {
    pub(crate) hashes: Hashes,
    /// The member's signature for each disprove leaf, verified.
    pub(crate) signatures: Vec<Signature>,
}

/// A confirmed Assert whose stake no block has spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Challenge {
    /// The accuser's position in the manifest.
    pub member: usize,
    /// The Assert.
    pub assert: Txid,
    /// The last height at which no Slash can take the Disprove's place.
    pub deadline: Height,
}

/// What the operator must do now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Duty {
    /// Send the Disprove of each. It does not fit in a cluster with an unconfirmed Assert.
    pub challenges: Vec<Challenge>,
    /// T_r has come and the collateral is still there.
    pub release: bool,
    /// The collateral is in neither the UTXO set nor the mempool.
    pub collateral_spent: bool,
}

/// The operator's record of an instance: all that it needs, with its keys, to disprove any member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Defence {
    pub(crate) instance: Instance,
    pub(crate) presigned: Vec<Presigned>,
}

impl Defence {
    /// The instance.
    pub fn instance(&self) -> &Instance {
        &self.instance
    }

    /// The Disprove of a member's Assert, or `None` if its trace is true.
    ///
    /// Ask again when the Assert confirms: the block may hold another trace under the same txid.
    pub fn disprove(
        &self,
        bp: &Blueprint,
        keychain: &Keychain,
        assert: &Transaction,
    ) -> Result<Option<Broadcast>> {
        let terms = &self.instance.manifest().terms;
        let position = self.instance.accuser(assert)?;
        let scripts = Scripts::new(bp, terms, self.instance.member(position)?.0)?;
        let Some(found) = scripts.program.find_disprove(&scripts.read(assert)?) else {
            return Ok(None);
        };
        let Presigned { hashes, signatures } =
            self.presigned.get(position).ok_or(Error::Foreign("member"))?;
        let operator = keypair(keychain, KeyRole::Disprove, terms.keys.disprove)?;
        let graph = self.instance.graph(bp, position)?;
        graph.signed_disprove(&scripts, hashes, signatures, &operator, found).map(Some)
    }

    /// What to look up for [`Self::step`].
    pub fn outpoints(&self) -> Vec<OutPoint> {
        let stakes = self.instance.outlines.iter().map(|outline| outline.stake());
        stakes.chain([self.instance.collateral()]).collect()
    }

    /// What to do, given the `states` of [`Self::outpoints`].
    pub fn step(&self, tip: Height, states: &[OutputState]) -> Result<Duty> {
        let outlines = &self.instance.outlines;
        let split = states.split_last().filter(|(_, stakes)| stakes.len() == outlines.len());
        let (collateral, stakes) = split.ok_or(Error::Foreign("list of output states"))?;
        let terms = &self.instance.manifest().instance;
        let challenges =
            outlines.iter().zip(stakes).enumerate().filter_map(|(member, (outline, stake))| {
                let deadline = confirmed_at(stake, tip)? + terms.disprove_window - Blocks::new(1);
                Some(Challenge { member, assert: outline.assert, deadline })
            });
        let collateral_spent = *collateral == OutputState::Absent;
        Ok(Duty {
            challenges: challenges.collect(),
            release: !collateral_spent && tip >= terms.release_height,
            collateral_spent,
        })
    }

    /// The Release to `to`, which can be sent once the tip is at T_r.
    pub fn release(
        &self,
        keychain: &Keychain,
        to: ScriptBuf,
        fee_rate: FeeRate,
    ) -> Result<Transaction> {
        let key = self.instance.manifest().terms.keys.collateral;
        self.instance.lock()?.release(&keypair(keychain, KeyRole::Collateral, key)?, to, fee_rate)
    }
}
