//! The collateral instances of which this node is a member.

pub(crate) mod bond;
pub(crate) mod dispute;
pub(crate) mod enrol;
mod release;

use std::collections::BTreeMap;
use std::time::Duration;

use arktower_api::InstanceState;
use arktower_api::member::ActivityStatus;
use arktower_dispute::{Cover, Role};
use arktower_gossip::{Command, Peer};
use arktower_ledger::acceptance;
use arktower_protocol::history::VerifiedHistory;
use arktower_protocol::manifest::{Manifest, PeerKey};
use arktower_protocol::onchain::OutputState;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::hex::DisplayHex;
use bitcoin::{OutPoint, Txid};
use serde::{Deserialize, Serialize};

use crate::fault::Result;
use crate::node::Node;

/// This node's place in one instance, from the moment that it holds its Slash.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub(crate) cover: Cover,
    /// The collateral has been seen k deep. Until then the operator may abandon the instance.
    funded: bool,
    /// This node has agreed to an early Release, and relies on the collateral no more.
    released: bool,
    /// The instance's transactions that are in blocks.
    sightings: Vec<Sighted>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Sighted {
    txid: Txid,
    role: Role,
    member: Option<usize>,
    height: Height,
}

impl Membership {
    pub(crate) fn manifest(&self) -> &Manifest {
        self.cover.instance().manifest()
    }

    pub(crate) fn name(&self) -> String {
        self.cover.instance().id().0.to_lower_hex_string()
    }

    pub(crate) fn dispute_blocks(&self) -> Blocks {
        let manifest = self.manifest();
        arktower_dispute::dispute_blocks(&manifest.terms.timing, &manifest.instance)
    }

    fn has_seen(&self, role: Role) -> bool {
        self.sightings.iter().any(|sighted| sighted.role == role)
    }

    pub(crate) fn state(&self, tip: Height) -> InstanceState {
        let is_over = tip >= self.manifest().instance.release_height;
        if self.has_seen(Role::Slash) {
            InstanceState::Slashed
        } else if is_over || self.released || self.has_seen(Role::Release) {
            InstanceState::Released
        } else if self.funded {
            InstanceState::Active
        } else {
            InstanceState::Funding
        }
    }

    pub(crate) fn view(&self, tip: Height) -> arktower_api::Instance {
        let Manifest { instance, quorum, members, .. } = self.manifest();
        arktower_api::Instance {
            id: self.name(),
            state: self.state(tip),
            collateral: self.cover.instance().collateral(),
            capacity_sat: instance.capacity(),
            bond_sat: instance.bond,
            delta_ms: instance.delta_ms,
            disprove_window: instance.disprove_window,
            release_height: instance.release_height,
            quorum: *quorum,
            members: members.iter().map(|member| member.key).collect(),
        }
    }
}

impl Node {
    /// The instances that back payments, the longest-lived last.
    pub(crate) fn live_covers(&self) -> impl Iterator<Item = &Membership> {
        let tip = self.height();
        let mut live: Vec<_> = self
            .covers
            .values()
            .filter(|cover| cover.state(tip) == InstanceState::Active)
            .collect();
        live.sort_by_key(|cover| cover.manifest().instance.release_height);
        live.into_iter()
    }

    /// The longest Δ among the instances, so that one wait serves them all.
    pub(crate) fn delta(&self) -> Option<Duration> {
        self.live_covers().map(|cover| cover.manifest().instance.delta()).max()
    }

    /// Whether the operator is known to have signed twice, or has been slashed.
    pub(crate) fn distrusts(&self) -> bool {
        self.ledger.evidence().is_some()
            || self.covers.values().any(|cover| cover.has_seen(Role::Slash))
    }

    /// Whether rules 5 and 6 hold for `history` in some instance.
    pub(crate) fn backs(&self, history: &VerifiedHistory) -> bool {
        self.live_covers().any(|cover| {
            let (manifest, blocks) = (cover.manifest(), cover.dispute_blocks());
            acceptance::is_backed(&self.ledger, history, self.height(), manifest, self.me, blocks)
                .is_ok()
        })
    }

    /// Whether an instance that both are in still backs payments. A member that was restored may
    /// have forgotten a Release, and then gets no receipts from those who remember it.
    pub(crate) fn shares_cover(&self, peer: PeerKey) -> bool {
        self.covers.values().any(|cover| {
            matches!(cover.state(self.height()), InstanceState::Funding | InstanceState::Active)
                && cover.manifest().members.iter().any(|member| member.peer == peer)
        })
    }

    /// With how many members the ledger is level. A restored node cannot vouch even for itself.
    pub(crate) fn caught_up_with(&self, manifest: &Manifest) -> usize {
        if self.is_relearning() { 0 } else { self.peers.caught_up_with(manifest) }
    }

    /// What the acceptance rules need to know of an instance.
    pub(crate) fn cover_now<'a>(
        &self,
        membership: &'a Membership,
        fee_reserve: bool,
    ) -> Result<acceptance::Cover<'a>> {
        let (cover, manifest) = (&membership.cover, membership.manifest());
        let mut states = self.chain.outputs(&[cover.instance().collateral(), cover.bond()])?;
        let mut last = || states.pop().unwrap_or(OutputState::Absent);
        Ok(acceptance::Cover {
            bond: last(),
            collateral: last(),
            member: self.me,
            dispute_blocks: membership.dispute_blocks(),
            caught_up_with: self.caught_up_with(manifest),
            accept_early: self.policy.accept_early,
            manifest,
            fee_reserve,
        })
    }

    /// Every member's addresses: its own latest word, or else the newest manifest's.
    fn members(&self) -> BTreeMap<PeerKey, &Vec<String>> {
        let mut manifests: Vec<_> = self.covers.values().map(Membership::manifest).collect();
        manifests.sort_by_key(|manifest| manifest.instance.release_height);
        let members = manifests.into_iter().flat_map(|manifest| &manifest.members);
        members.map(|it| (it.peer, self.addresses.get(&it.peer).unwrap_or(&it.addresses))).collect()
    }

    /// Tells the network who the members are.
    pub(crate) fn set_members(&mut self) {
        let members = self.members().into_iter();
        let members = members.map(|(key, addresses)| Peer { key, addresses: addresses.clone() });
        self.outbox.push(Command::SetMembers(members.collect()));
    }

    pub(crate) fn handle_addresses(&mut self, member: PeerKey, addresses: Vec<String>) {
        if self.members().get(&member).is_some_and(|known| **known != addresses) {
            self.addresses.insert(member, addresses);
            self.set_members();
        }
    }

    /// Notes collaterals that have become deep enough, and forgets instances that are long over.
    pub(crate) fn watch_instances(&mut self, tip: Height) -> Result<()> {
        for collateral in self.covers.keys().copied().collect::<Vec<_>>() {
            let Some(membership) = self.covers.get(&collateral) else { continue };
            let end = membership.manifest().instance.release_height + self.terms.timing.margin;
            if tip > end && !self.accusations.contains_key(&membership.cover.bond()) {
                self.covers.remove(&collateral);
                self.set_members();
            } else if !membership.funded
                && membership.cover.instance().is_funded(&self.output(collateral)?)
            {
                self.activate(collateral)?;
            }
        }
        Ok(())
    }

    fn activate(&mut self, collateral: OutPoint) -> Result<()> {
        // A retried setup can leave several Slashes on one bond, whose stake can reach only one. And
        // the operator can fund an instance after its members have taken their bonds back.
        let bond = self.covers.get(&collateral).map(|membership| membership.cover.bond());
        if !bond.is_some_and(|bond| self.is_unbound(bond)) {
            self.covers.remove(&collateral);
            self.set_members();
            return Ok(());
        }
        let Some(membership) = self.covers.edit(&collateral) else { return Ok(()) };
        membership.funded = true;
        let (name, bond) = (membership.name(), membership.cover.bond());
        self.journal.tell("instance.joined", format!("instance {name} now backs payments"));
        self.bind_bond(bond);
        if let Some(consent) = self.consent.get(&()) {
            self.journal.end(consent.activity, ActivityStatus::Done, None)?;
        }
        Ok(())
    }
}
