//! The terms and the members of a new instance, and when a successor is due.

use std::collections::BTreeSet;
use std::time::Instant;

use arktower_api::operator::{InstancePlan, NewInstance};
use arktower_api::{ErrorKind, InstanceState};
use arktower_dispute::{Plan, check_terms, dispute_blocks};
use arktower_protocol::limits::{DUST, MAX_MEMBERS};
use arktower_protocol::manifest::{InstanceTerms, Manifest};
use arktower_protocol::units::Height;
use bitcoin::{Amount, FeeRate, XOnlyPublicKey};

use crate::fault::{Fault, Result, fail};
use crate::{Fatal, Operator};

/// The capacity that users are shown before the first instance.
const NOMINAL_CAPACITY: Amount = Amount::from_sat(10_000_000);

impl Operator {
    /// The terms of an instance of `members` set up at `tip`, and the fee reserve for it.
    fn instance_terms(
        &self,
        request: &NewInstance,
        members: usize,
        tip: Height,
    ) -> Result<(InstanceTerms, Amount)> {
        let (timing, blueprint) = (&self.terms.timing, self.blueprint());
        // A whole rate keeps the bond's amount steady, so members can use a spare bond again.
        let rate = self.chain.fee_rate(timing.margin)?.to_sat_per_vb_ceil();
        let rate = FeeRate::from_sat_per_vb(rate).unwrap_or(FeeRate::MAX);
        let plan = Plan::new(blueprint, timing, members, rate)?;
        let delta_ms = request.delta_ms.unwrap_or(self.policy.delta_ms);
        let mut terms = plan.terms(request.capacity_sat, delta_ms, tip);
        let last_expiry = tip + self.policy.instance_blocks + self.policy.batch_life();
        terms.release_height =
            request.release_height.unwrap_or(last_expiry + dispute_blocks(timing, &terms));
        check_terms(blueprint, timing, &terms, members, tip)?;
        Ok((terms, plan.operator_reserve))
    }

    /// What a user who joined now could expect.
    pub(crate) fn prospect(&mut self, now: Instant) -> Result<InstanceTerms> {
        self.check_open()?;
        let tip = self.tip(now)?;
        match (self.setups.offered(), self.setups.prospect) {
            (Some(terms), _) => return Ok(terms),
            (_, Some((height, terms))) if height == tip => return Ok(terms),
            _ => {}
        }
        let last = self.funded().pop().map(|record| record.manifest().instance.capacity());
        let request = NewInstance {
            capacity_sat: last.unwrap_or(NOMINAL_CAPACITY),
            ..NewInstance::default()
        };
        let members = self.admitted(now).len().clamp(1, MAX_MEMBERS);
        let (terms, _) = self.instance_terms(&request, members, tip)?;
        self.setups.prospect = Some((tip, terms));
        Ok(terms)
    }

    fn admitted(&self, now: Instant) -> Vec<XOnlyPublicKey> {
        self.applicants.applying(now).filter(|key| self.applicants.is_admitted(*key)).collect()
    }

    pub(crate) fn plan(
        &self,
        now: Instant,
        request: &NewInstance,
    ) -> Result<(InstanceTerms, InstancePlan)> {
        if request.capacity_sat < DUST {
            let message = "the capacity is below the smallest payment, 330 sat; raise it";
            return fail(ErrorKind::Invalid, message);
        }
        let members = request.members.clone().unwrap_or_else(|| self.admitted(now));
        let members = Vec::from_iter(BTreeSet::from_iter(members));
        let count = members.len().max(1);
        let least = Manifest::majority(count);
        if request.quorum.is_some_and(|quorum| quorum < least || usize::from(quorum) > count) {
            let message = format!("the quorum is out of range; set it between {least} and {count}");
            return fail(ErrorKind::Invalid, message);
        }
        let (terms, fee_reserve_sat) = self.instance_terms(request, count, self.tip(now)?)?;
        let plan = InstancePlan {
            members,
            capacity_sat: terms.capacity(),
            collateral_sat: terms.collateral,
            bond_sat: terms.bond,
            fee_reserve_sat,
            delta_ms: terms.delta_ms,
            disprove_window: terms.disprove_window,
            release_height: terms.release_height,
        };
        Ok((terms, plan))
    }

    /// Starts a successor while the newest instance still covers new batches.
    pub(crate) fn roll_over(&mut self, now: Instant) -> Result<(), Fatal> {
        let tip = self.height();
        if !self.policy.rollover
            || self.totals().is_winding_down
            || self.setups.is_busy()
            || tip < self.setups.next_rollover
        {
            return Ok(());
        }
        let is_active = |record: &&_| self.instance_state(record) == InstanceState::Active;
        let Some(manifest) = self.funded().pop().filter(is_active).map(|it| it.manifest()) else {
            return Ok(());
        };
        let old = manifest.instance;
        let covered = self.policy.batch_life() + dispute_blocks(&self.terms.timing, &old);
        if tip + self.policy.rollover_lead() + covered < old.release_height {
            return Ok(());
        }
        // Old members come first, and are invited even if they have not polled since a restart.
        let mut members: Vec<_> = manifest.members.iter().map(|member| member.key).collect();
        members.retain(|key| self.applicants.is_admitted(*key));
        let new =
            Vec::from_iter(self.admitted(now).into_iter().filter(|key| !members.contains(key)));
        let request = NewInstance {
            capacity_sat: old.capacity(),
            delta_ms: Some(old.delta_ms),
            members: Some(members.into_iter().chain(new).take(MAX_MEMBERS).collect()),
            ..NewInstance::default()
        };
        self.setups.next_rollover = tip + self.terms.timing.confirmations;
        match self.start_setup(now, &request) {
            Ok(_) => tracing::info!("a successor instance is being set up"),
            Err(Fault::Fatal(fatal)) => return Err(fatal),
            Err(fault) => self.setups.fail(&fault),
        }
        Ok(())
    }
}
