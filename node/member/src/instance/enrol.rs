//! Joining: the user's consent, and the conversation that sets up an instance.

use std::time::Duration;

use arktower_api::ErrorKind;
use arktower_api::member::{ActivityKind, ActivityStatus};
use arktower_api::order::{Join, Quote};
use arktower_dispute::setup::{Applicant, Application, Cosigned, Drafted};
use arktower_dispute::{Cover, check_terms};
use arktower_protocol::crypto::Salt;
use arktower_protocol::manifest::{InstanceId, InstanceTerms};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::setup::{Draft, Offer, SetupReply, SetupStep};
use arktower_protocol::wire::Signed;
use bitcoin::{Amount, Network, OutPoint};
use serde::{Deserialize, Serialize};

use super::Membership;
use super::release::Consenting;
use crate::fault::{Fault, Result, invalid, refuse};
use crate::journal::{ActivityId, why};
use crate::node::Node;
use crate::outbox::Topic;

/// Instances that an operator may have this node sign for and leave unfunded.
const MAX_UNFUNDED: usize = 4;

/// The user's standing agreement to post a bond in each instance that the operator offers.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Consent {
    max_bond: Amount,
    pub(super) activity: ActivityId,
    /// The latest offer that was taken up, and its bond, so that setup can go on after a restart.
    applied: Option<(Offer, OutPoint)>,
}

/// The setup in progress. It is never stored, so a secret nonce cannot outlive a restart.
#[derive(Default)]
pub(crate) struct Enrolment {
    applicant: Option<(Salt, Applicant)>,
    /// The draft that the stage is about.
    draft: Option<(InstanceId, OutPoint)>,
    stage: Option<Stage>,
    pub(super) release: Option<Consenting>,
    reply: Option<SetupReply>,
}

enum Stage {
    Drafted(Box<Drafted>),
    Cosigned(Box<Cosigned>),
}

impl Node {
    /// The terms of the next instance, and what a dispute in it could cost.
    fn prospect(&mut self) -> Result<(InstanceTerms, Amount)> {
        self.trust_operator()?;
        let Some(terms) = self.operator.prospect else {
            let message = "the operator has not told its terms for members; check the connection";
            return refuse(ErrorKind::Unavailable, message);
        };
        Ok((terms, self.check_offer(&terms)?))
    }

    fn check_offer(&mut self, terms: &InstanceTerms) -> Result<Amount> {
        if terms.delta_ms < self.policy.min_delta_ms {
            return Err(invalid(format!(
                "the operator's Δ of {} ms is shorter than min_delta_ms; lower that only if all \
                 members reach each other within Δ",
                terms.delta_ms
            )));
        }
        let tip = self.look()?;
        Ok(check_terms(self.blueprint(), &self.terms.timing, terms, 1, tip)?.member_reserve)
    }

    pub(crate) fn quote_join(&mut self, order: &Join) -> Result<Quote> {
        let (terms, reserve) = self.prospect()?;
        let (bond, most) = (terms.bond.to_sat(), max_bond(order, &terms)?.to_sat());
        self.check_bond_funds(&terms)?;
        let notes = vec![
            format!(
                "The bond of {bond} sat pays for an accusation, and returns when the instance ends. \
                 Each later instance takes a bond of its own, of at most {most} sat."
            ),
            format!(
                "To accept payments, the wallet must also hold about {} sat for a dispute's fees, \
                 and more for exits.",
                reserve.to_sat()
            ),
            format!(
                "Payments are accepted after about {} ms, up to the capacity that the operator gives \
                 the instance. A double-sign burns the collateral; it does not repay the victim.",
                2 * u64::from(terms.delta_ms)
            ),
        ];
        let blocks = self.terms.timing.confirmations * 2;
        Ok(Quote { amount_sat: terms.bond, fee_sat: self.funding_fee()?, blocks, notes })
    }

    pub(crate) fn join(&mut self, order: &Join) -> Result<ActivityId> {
        let (terms, _) = self.prospect()?;
        let max_bond = max_bond(order, &terms)?;
        self.check_bond_funds(&terms)?;
        self.withdraw_consent("a later order to join has replaced it")?;
        let (activity, _) = self.journal.begin(ActivityKind::Join, terms.bond);
        if self.live_covers().next().is_some() {
            self.journal.end(activity, ActivityStatus::Done, None)?;
        }
        self.consent.insert((), Consent { max_bond, activity, applied: None });
        Ok(activity)
    }

    /// Without this, an order to join would wait for ever and not say why.
    fn check_bond_funds(&self, terms: &InstanceTerms) -> Result<()> {
        let (held, bond) = (self.chain.balance().total(), terms.bond);
        if held > bond || !self.bonds.is_empty() {
            return Ok(());
        }
        let (held, bond) = (held.to_sat(), bond.to_sat());
        let message = format!(
            "the bond is {bond} sat, but the on-chain wallet holds {held}; pay to `address --onchain`"
        );
        refuse(ErrorKind::InsufficientFunds, message)
    }

    pub(crate) fn quote_leave(&self) -> Quote {
        let end = self.live_covers().last().map(|cover| cover.manifest().instance.release_height);
        let note = "The node stays a member, and must stay online, until its instances end.";
        Quote {
            amount_sat: self.bonds.values().map(|bond| bond.value).sum(),
            fee_sat: Amount::ZERO,
            blocks: end.unwrap_or_default().since(self.height()),
            notes: Vec::from_iter(end.map(|_| note.into())),
        }
    }

    pub(crate) fn leave(&mut self) -> Result<ActivityId> {
        self.withdraw_consent("the node has left")?;
        self.enrolment = Enrolment::default();
        let bonded = self.quote_leave().amount_sat;
        let (activity, _) = self.journal.begin(ActivityKind::Leave, bonded);
        self.journal.end(activity, ActivityStatus::Done, None)?;
        Ok(activity)
    }

    fn withdraw_consent(&mut self, cause: &str) -> Result<()> {
        if let Some(earlier) = self.consent.remove(&()) {
            self.journal.end(
                earlier.activity,
                ActivityStatus::Failed,
                Some(why("withdrawn", cause)),
            )?;
        }
        Ok(())
    }

    pub(crate) fn poll_setup(&mut self) {
        if self.consent.contains_key(&()) && !self.distrusts() && self.outbox.is_due(Topic::Setup) {
            let reply = self.enrolment.reply.take().unwrap_or(SetupReply::Poll);
            let request = OperatorRequest::Setup(Signed::new(self.ark, &self.key, reply));
            self.ask(Some(Topic::Setup), request);
        }
    }

    pub(crate) fn handle_setup(&mut self, response: Option<Response>) -> Result<()> {
        let pause = if self.terms.network == Network::Regtest { 250 } else { 2_000 };
        self.rest(Topic::Setup, Duration::from_millis(pause));
        let taken = match response {
            Some(Response::Setup(SetupStep::Idle | SetupStep::Wait)) | None => return Ok(()),
            Some(Response::Setup(step)) => self.take_setup_step(step),
            Some(Response::Refused(refusal)) => Err(invalid(refusal)),
            Some(_) => return Ok(()),
        };
        self.operator.problem = match taken {
            Ok(reply) => {
                self.enrolment.reply = reply;
                None
            }
            Err(Fault::Passing(error)) => Some(format!("cannot join the instance: {error}")),
            Err(fatal) => return Err(fatal),
        };
        let (Some(consent), problem) = (self.consent.get(&()), &self.operator.problem) else {
            return Ok(());
        };
        Ok(self.journal.update(consent.activity, |entry| {
            if entry.status == ActivityStatus::InProgress {
                entry.explain(problem.as_ref().map(|problem| why("cannot_join", problem)));
            }
        })?)
    }

    /// The answer to `step`. The operator asks until it has one, so each can be given again.
    fn take_setup_step(&mut self, step: SetupStep) -> Result<Option<SetupReply>> {
        match step {
            SetupStep::Offer(offer) => self.apply(offer).map(Some),
            SetupStep::Draft(draft) => self.take_draft(*draft),
            SetupStep::Sign { instance, nonces } => {
                let enrolment = &mut self.enrolment;
                enrolment.stage = match enrolment.stage.take() {
                    Some(Stage::Drafted(drafted)) if drafted.id() == instance => {
                        Some(Stage::Cosigned(Box::new(drafted.sign(&nonces)?)))
                    }
                    stage => stage,
                };
                Ok(enrolment.cosigned(instance).map(Cosigned::reply))
            }
            SetupStep::Slash { instance, signature } => {
                if let Some(cosigned) = self.enrolment.cosigned(instance) {
                    self.keep_cover(cosigned.finish(signature)?)?;
                }
                let mut held = self.covers.values().map(|held| held.cover.instance().id());
                Ok(held.any(|id| id == instance).then_some(SetupReply::Stored(instance)))
            }
            SetupStep::Release { instance, output } => self.consent_to_release(instance, output),
            SetupStep::SignRelease { instance, nonce } => self.sign_release(instance, &nonce),
            SetupStep::Idle | SetupStep::Wait => Ok(None),
        }
    }

    fn apply(&mut self, offer: Offer) -> Result<SetupReply> {
        if let Some((id, applicant)) = &self.enrolment.applicant
            && *id == offer.id
        {
            return Ok(applicant.reply());
        }
        let most = self.consent.get(&()).map_or(Amount::ZERO, |consent| consent.max_bond);
        if offer.instance.bond > most {
            return Err(invalid(format!(
                "the bond is {} sat, but {} were agreed to; join again to agree to more",
                offer.instance.bond.to_sat(),
                most.to_sat()
            )));
        }
        self.check_offer(&offer.instance)?;
        let bond = self.bond_for(&offer.instance)?;
        self.consent
            .edit(&())
            .into_iter()
            .for_each(|consent| consent.applied = Some((offer, bond)));
        self.enrol(offer, bond)
    }

    fn enrol(&mut self, offer: Offer, bond: OutPoint) -> Result<SetupReply> {
        let application = Application {
            bond,
            peer: self.peer.key,
            addresses: self.peer.addresses.clone(),
            quota: self.policy.quota_sat,
        };
        let (keys, tip) = (&self.keychain, self.height());
        let applicant =
            Applicant::new(self.blueprint(), keys, self.terms, offer, application, tip)?;
        let reply = applicant.reply();
        self.enrolment =
            Enrolment { applicant: Some((offer.id, applicant)), ..Enrolment::default() };
        Ok(reply)
    }

    fn take_draft(&mut self, draft: Draft) -> Result<Option<SetupReply>> {
        let name = Some((draft.manifest.id(), draft.collateral));
        if self.enrolment.draft != name {
            let tip = self.look()?;
            let applied = self.consent.get(&()).and_then(|consent| consent.applied);
            if let Some((offer, bond)) = applied.filter(|_| self.enrolment.applicant.is_none()) {
                self.enrol(offer, bond)?;
            }
            let Some((_, applicant)) = &self.enrolment.applicant else { return Ok(None) };
            let drafted = applicant.accept(self.blueprint(), &self.keychain, draft, tip)?;
            self.enrolment.stage = Some(Stage::Drafted(Box::new(drafted)));
            self.enrolment.draft = name;
        }
        Ok(match &self.enrolment.stage {
            Some(Stage::Drafted(drafted)) => Some(drafted.reply()),
            _ => None,
        })
    }

    fn keep_cover(&mut self, cover: Cover) -> Result<()> {
        let collateral = cover.instance().collateral();
        if self.covers.contains_key(&collateral) {
            return Ok(());
        }
        let unfunded = self.covers.iter().filter(|(_, held)| !held.funded).map(|(at, _)| *at);
        let unfunded: Vec<_> = unfunded.collect();
        // Dropping one costs only the cover that it would have given.
        if let Some(dropped) = unfunded.get(MAX_UNFUNDED - 1) {
            self.covers.remove(dropped);
        }
        let membership =
            Membership { cover, funded: false, released: false, sightings: Vec::new() };
        self.covers.insert(collateral, membership);
        self.set_members();
        Ok(())
    }
}

impl Enrolment {
    fn cosigned(&self, instance: InstanceId) -> Option<&Cosigned> {
        match &self.stage {
            Some(Stage::Cosigned(cosigned)) if cosigned.id() == instance => Some(cosigned),
            _ => None,
        }
    }
}

fn max_bond(order: &Join, terms: &InstanceTerms) -> Result<Amount> {
    match order.max_bond_sat {
        Some(most) if most < terms.bond => {
            Err(invalid(format!("the bond is {} sat; allow that much", terms.bond.to_sat())))
        }
        most => Ok(most.unwrap_or(terms.bond * 2)),
    }
}
