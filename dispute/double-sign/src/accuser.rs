//! A member's side of a dispute. Each step follows from the stored records and the chain as it is
//! now, so a restart or a reorg needs no handling of its own.

use std::collections::BTreeSet;

use arktower_protocol::bonded::{BondedSignature, DoubleSign};
use arktower_protocol::crypto::Signature;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::OutPoint;
use bitcoin::key::Keypair;
use serde::{Deserialize, Serialize};

use crate::blueprint::Blueprint;
use crate::error::{Error, Result};
use crate::graph::{Broadcast, Graph, Scripts, one_time_secret};
use crate::instance::{Instance, Version, keypair};
use crate::plan::dispute_blocks;
use crate::program::Trace;

const ONE: Blocks = Blocks::new(1);
/// The fewest blocks in which a Claim and its Assert confirm.
const OPENING: Blocks = Blocks::new(2);

/// The evidence that a member asserts with one bond.
///
/// Store it durably before the first [`Cover::step`], and never replace it. The trace follows from
/// it, and a second trace under the bond's one-time keys lets the operator forge a false one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accusation {
    version: Version,
    pair: [BondedSignature; 2],
    holder: bool,
    since: Height,
    true_asserts: BTreeSet<usize>,
    /// Where the member's money was when the dispute was first seen to be over, and the tip then.
    /// The UTXO set does not tell how deep a spend is.
    over: Option<(Stage, Height)>,
}

impl Accusation {
    /// `holder` says whether the double-sign affects a VTXO of this member's.
    pub fn new(evidence: &DoubleSign, holder: bool, tip: Height) -> Self {
        let (pair, true_asserts) = (*evidence.pair(), BTreeSet::new());
        Self { version: Version, pair, holder, since: tip, true_asserts, over: None }
    }

    /// The two signatures.
    pub fn pair(&self) -> &[BondedSignature; 2] {
        &self.pair
    }

    /// Ends the wait for other members, since this one's own money is affected.
    pub fn become_holder(&mut self) {
        self.holder = true;
    }

    /// Notes that the Assert of the member at this position is true.
    pub fn saw_true_assert(&mut self, member: usize) {
        self.true_asserts.insert(member);
    }
}

/// What an accuser does now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send this, in place of any earlier one. It is repeated until it confirms.
    Broadcast(Broadcast),
    /// Nothing.
    Wait {
        /// The tip at which to act, if the chain brings no news.
        until: Option<Height>,
    },
    /// The dispute has been over for k blocks. Only the bond may be left to take back.
    Finished(Outcome),
}

/// Why a dispute is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// Some member's Slash, or a Release, has spent the collateral.
    CollateralSpent,
    /// The member spent its bond otherwise, or was disproved.
    NoRoad,
    /// No Slash could confirm before T_r.
    TooLate,
}

/// The last output on the member's road to a Slash that a block has made and none has spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Stage {
    Bonded,
    Claimed,
    Staked,
    Gone,
}

/// A member's record of an instance: all that it needs, with its keys, to burn the collateral.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cover {
    pub(crate) instance: Instance,
    pub(crate) position: usize,
    pub(crate) bond: OutPoint,
    /// The collateral's signature in this member's Slash.
    pub(crate) slash: Signature,
}

impl Cover {
    /// The instance.
    pub fn instance(&self) -> &Instance {
        &self.instance
    }

    /// The member's position in the manifest.
    pub fn position(&self) -> usize {
        self.position
    }

    /// The member's bond.
    pub fn bond(&self) -> OutPoint {
        self.bond
    }

    /// What to look up for [`Self::step`]. Parents come first, so that a block which arrives
    /// between two look-ups cannot hide the member's money.
    pub fn outpoints(&self) -> Vec<OutPoint> {
        let outlines = &self.instance.outlines;
        let claim = outlines.get(self.position).map(|own| OutPoint::new(own.claim, 0));
        let stakes = outlines.iter().map(|outline| outline.stake());
        [self.bond]
            .into_iter()
            .chain(claim)
            .chain(stakes)
            .chain([self.instance.collateral()])
            .collect()
    }

    /// What to do, given the `states` of [`Self::outpoints`], in an instance that was funded.
    ///
    /// It notes in `accusation` when the dispute ended. To lose that note only lengthens a wait.
    pub fn step(
        &self,
        bp: &Blueprint,
        keychain: &Keychain,
        accusation: &mut Accusation,
        tip: Height,
        states: &[OutputState],
    ) -> Result<Step> {
        let misfit = Error::Foreign("list of output states");
        let [bond, claim, stakes @ .., collateral] = states else { return Err(misfit) };
        let complete = stakes.len() == self.instance.outlines.len();
        let stake = stakes.get(self.position).filter(|_| complete).ok_or(misfit)?;
        let manifest = self.instance.manifest();
        let (timing, terms) = (&manifest.terms.timing, &manifest.instance);
        let (window, release) = (terms.disprove_window, terms.release_height);

        let exists = |state: &OutputState| *state != OutputState::Absent;
        // The stage, whether its next transaction is in the mempool, and the soonest Slash.
        let (stage, in_flight, soonest) = match (confirmed_at(claim, tip), confirmed_at(stake, tip))
        {
            (_, Some(height)) => (Stage::Staked, false, height + window),
            (Some(_), None) => (Stage::Claimed, exists(stake), tip + ONE + window),
            _ if [bond, claim, stake].into_iter().any(exists) => {
                (Stage::Bonded, exists(claim) || exists(stake), tip + OPENING + window)
            }
            _ => (Stage::Gone, false, tip),
        };
        let outcome = match stage {
            _ if !exists(collateral) => Some(Outcome::CollateralSpent),
            Stage::Gone => Some(Outcome::NoRoad),
            Stage::Bonded | Stage::Claimed if !in_flight && soonest > release => {
                Some(Outcome::TooLate)
            }
            _ => None,
        };
        let wait = |until| Ok(Step::Wait { until: Some(until) });
        let signer = || Signer::new(self, bp, keychain);

        if let Some(outcome) = outcome {
            if in_flight {
                accusation.over = None;
                return Ok(Step::Wait { until: None });
            }
            // A take-back closes the road for good, so a reorg must not bring the collateral back.
            let noted = accusation.over.filter(|(then, since)| *then == stage && *since <= tip);
            let (_, since) = *accusation.over.insert(noted.unwrap_or((stage, tip)));
            let settled = since + timing.confirmations - ONE;
            let ready = if stage == Stage::Staked { settled.max(soonest - ONE) } else { settled };
            return match stage {
                _ if tip < ready => wait(ready),
                Stage::Staked => signer()?.take_back(Graph::take_back_stake),
                Stage::Claimed => signer()?.take_back(Graph::take_back_claim),
                Stage::Bonded | Stage::Gone => Ok(Step::Finished(outcome)),
            };
        }

        accusation.over = None;
        let evidence = || DoubleSign::verify(manifest.terms.keys.bonded, accusation.pair);
        // Each transaction is due a margin after it could first be sent, and in time for T_r.
        let (broadcast, from, latest) = match stage {
            Stage::Staked if tip < soonest - ONE => return wait(soonest - ONE),
            Stage::Staked => (signer()?.slash()?, soonest - ONE, release),
            Stage::Claimed => {
                let assert = signer()?.assert(&bp.program().trace(evidence()?.pair()))?;
                (assert, confirmed_at(claim, tip).unwrap_or(tip), release - window)
            }
            Stage::Bonded | Stage::Gone => {
                let start = self.start(accusation, tip, stakes);
                if tip < start && !in_flight {
                    return wait(start);
                }
                evidence()?;
                (signer()?.claim()?, start.min(tip), release - window - ONE)
            }
        };
        let deadline = Some((from + timing.margin).min(latest));
        Ok(Step::Broadcast(Broadcast { deadline, ..broadcast }))
    }

    /// The tip at which this member claims.
    fn start(&self, accusation: &Accusation, tip: Height, stakes: &[OutputState]) -> Height {
        if accusation.holder {
            return accusation.since.min(tip);
        }
        let manifest = self.instance.manifest();
        let (timing, terms) = (&manifest.terms.timing, &manifest.instance);
        let gap = OPENING + timing.confirmations;
        let turn = accusation.since + gap * (self.position as u32 + 1);
        // Only an Assert from before its turn holds a member back, so puppets that assert one
        // after another and never slash delay it by one window at most.
        let asserts = accusation.true_asserts.iter().filter_map(|&member| stakes.get(member));
        let first =
            asserts.filter_map(|stake| confirmed_at(stake, tip)).filter(|at| *at <= turn).min();
        let overdue = first.map_or(turn, |at| at + terms.disprove_window + timing.margin);
        turn.max(overdue).min(terms.release_height - dispute_blocks(timing, terms))
    }

    /// The Claim, and the Assert of `trace`, which is signed whether it is true or not.
    ///
    /// Never use one bond for two traces. [`Self::step`] is the safe way to accuse.
    pub fn claim_and_assert(
        &self,
        bp: &Blueprint,
        keychain: &Keychain,
        trace: &Trace,
    ) -> Result<[Broadcast; 2]> {
        let signer = Signer::new(self, bp, keychain)?;
        Ok([signer.claim()?, signer.assert(trace)?])
    }

    pub(crate) fn keypair(&self, keychain: &Keychain) -> Result<Keypair> {
        keypair(keychain, KeyRole::User, self.instance.member(self.position)?.0.key)
    }
}

/// The height of the block that made an output which no block has spent.
pub(crate) fn confirmed_at(state: &OutputState, tip: Height) -> Option<Height> {
    let depth = state.confirmations();
    (depth > Blocks::ZERO).then(|| tip + ONE - depth)
}

/// A member's graph with its keys.
struct Signer<'a> {
    cover: &'a Cover,
    bp: &'a Blueprint,
    keychain: &'a Keychain,
    keypair: Keypair,
    graph: Graph,
}

impl<'a> Signer<'a> {
    fn new(cover: &'a Cover, bp: &'a Blueprint, keychain: &'a Keychain) -> Result<Self> {
        let graph = cover.instance.graph(bp, cover.position)?;
        Ok(Self { cover, bp, keychain, keypair: cover.keypair(keychain)?, graph })
    }

    fn claim(&self) -> Result<Broadcast> {
        self.graph.signed_claim(&self.keypair)
    }

    fn assert(&self, trace: &Trace) -> Result<Broadcast> {
        let terms = &self.cover.instance.manifest().terms;
        let (member, outline) = self.cover.instance.member(self.cover.position)?;
        let scripts = Scripts::new(self.bp, terms, member)?;
        let secret = one_time_secret(self.keychain, terms, member.bond)?;
        self.graph.signed_assert(&scripts, &outline.roots, &self.keypair, &secret, trace)
    }

    fn slash(&self) -> Result<Broadcast> {
        let Cover { instance, slash, .. } = self.cover;
        self.graph.signed_slash((instance.collateral(), &instance.output), slash, &self.keypair)
    }

    fn take_back(&self, way: fn(&Graph, &Keypair) -> Result<Broadcast>) -> Result<Step> {
        way(&self.graph, &self.keypair).map(Step::Broadcast)
    }
}
