//! The engine's state, and its three inputs and outputs.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use arktower_api::ErrorKind;
use arktower_chain::Chain;
use arktower_dispute::Blueprint;
use arktower_gossip::{Command, Event, Ticket, Verdict};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::{InstanceId, PeerKey};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{RefusalKind, Request, Response};
use arktower_protocol::terms::{ArkId, OperatorKeys, Terms};
use arktower_protocol::units::Height;
use arktower_protocol::wire::Signed;
use arktower_store::{Batch, Mirror, Store, Table};
use bitcoin::key::Keypair;
use bitcoin::{Amount, Network, OutPoint};
use serde::{Deserialize, Serialize};

use crate::fault::{Fault, Result, fail, refuse};
use crate::group::{Answer, Group};
use crate::guard::Guard;
use crate::instance::{Applicants, InstanceRecord, Setups};
use crate::round::{Bans, Commitment, Queue, Rounds};
use crate::watch::{Surfaced, Watch};
use crate::{Fatal, Policy};

const FORMAT: u32 = 1;
const TERMS: Table<(), Terms> = Table::new("terms");
/// A pause between ticks in which users' answers may have piled up unread.
const STALL: Duration = Duration::from_secs(5);

/// What an operator starts from.
pub struct Setup {
    /// The data folder.
    pub dir: PathBuf,
    /// The chain that the Ark lives on.
    pub network: Network,
    /// Every key but the bonded one.
    pub keychain: Keychain,
    /// Its delays, fees and time-outs.
    pub policy: Policy,
    /// How to reach Bitcoin Core.
    pub chain: arktower_chain::Config,
}

/// The operator's single values.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) is_winding_down: bool,
    pub(crate) rounds: u64,
    pub(crate) payments: u64,
    pub(crate) earned: Amount,
    /// How far the guard's record had come at the last write here.
    guard_writes: u64,
}

/// An Ark's operator. Feed it from one thread, and then drain [`Self::poll_command`]. Payments that
/// it is fed between two such drains share their synced writes.
pub struct Operator {
    pub(crate) terms: Terms,
    pub(crate) ark: ArkId,
    pub(crate) policy: Policy,
    pub(crate) keychain: Keychain,
    pub(crate) guard: Guard,
    pub(crate) chain: Chain,
    pub(crate) store: Store,
    totals: Mirror<(), Totals>,
    pub(crate) queue: Queue,
    /// The signed commitments that the chain has yet to decide, by round.
    pub(crate) commitments: Mirror<u64, Commitment>,
    pub(crate) surfaced: Mirror<OutPoint, Surfaced>,
    pub(crate) instances: Mirror<InstanceId, InstanceRecord>,
    pub(crate) applicants: Applicants,
    pub(crate) rounds: Rounds,
    pub(crate) bans: Bans,
    pub(crate) watch: Watch,
    pub(crate) setups: Setups,
    is_stale: bool,
    last_tick: Option<Instant>,
    /// Until then nobody is late, as the operator itself has just stalled.
    grace: Option<Instant>,
    signed_terms: Signed<Terms>,
    blueprint: OnceCell<Blueprint>,
    pub(crate) group: Group,
    pub(crate) commands: VecDeque<Command>,
    /// What an administrator's call or a poll met, for the next tick to return.
    fatal: Option<Fatal>,
}

impl Operator {
    /// Opens the data folder, or starts a new Ark in it. Core need not be running.
    pub fn open(setup: Setup) -> Result<Self, Fatal> {
        let Setup { dir, network, keychain, policy, chain } = setup;
        policy.validate()?;
        let store = Store::open(&dir.join("operator"), "operator", FORMAT)?;
        let pinned = store.get(&TERMS, &())?;
        let bonded = pinned.map(|terms| terms.keys.bonded);
        let guard = Guard::open(&dir.join("guard"), policy.guard_mirror.as_deref(), bonded)?;
        let keys = OperatorKeys::new(guard.bonded(), &keychain)?;
        let terms = Terms { network, keys, timing: policy.timing() };
        if pinned.is_some() && !dir.join("chain").exists() {
            return Err(Fatal::ChainMissing);
        }
        let mut chain = Chain::open(&dir.join("chain"), network, &keychain, chain)?;
        match pinned {
            None => store.put(&TERMS, &(), &terms)?,
            Some(pinned) if pinned == terms => {}
            Some(_) => return Err(Fatal::TermsChanged),
        }
        chain.set_depth(policy.confirmations);
        chain.register_key(keychain.keypair(KeyRole::Disprove)?);
        let mut operator = Self {
            ark: terms.id(),
            signed_terms: Signed::new(terms.id(), &keychain.keypair(KeyRole::Manifest)?, terms),
            totals: Mirror::load(&store, "totals")?,
            queue: Queue::load(&store)?,
            commitments: Mirror::load(&store, "commitment")?,
            surfaced: Mirror::load(&store, "surfaced")?,
            instances: Mirror::load(&store, "instance")?,
            applicants: Applicants::load(&store, policy.admit_all)?,
            rounds: Rounds::default(),
            bans: Bans::new(&policy),
            watch: Watch::default(),
            setups: Setups::default(),
            is_stale: false,
            last_tick: None,
            grace: None,
            blueprint: OnceCell::new(),
            group: Group::default(),
            commands: VecDeque::new(),
            fatal: None,
            terms,
            policy,
            keychain,
            guard,
            chain,
            store,
        };
        operator.check_against_guard();
        operator.commit(Batch::default())?;
        operator.resume()?;
        Ok(operator)
    }

    /// Hands the broadcaster what a crash kept from it, and frees the coins of all else.
    fn resume(&mut self) -> Result<(), Fatal> {
        self.resume_commitments()?;
        self.resume_instances()?;
        for label in self.chain.labels() {
            self.chain.unlock(&label)?;
        }
        self.set_reserve();
        Ok(())
    }

    /// The Ark's keys and delays.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Takes an event from the network.
    pub fn handle_network(&mut self, now: Instant, event: Event) -> Result<(), Fatal> {
        self.fatal.take().map_or(Ok(()), Err)?;
        match event {
            Event::Request { ticket, from, request } => {
                let served = self.serve(now, ticket, from, request);
                // Half a request may be in the group, so it must never be written.
                served.inspect_err(|_| self.group = Group::default())?;
            }
            Event::Broadcast { ticket, .. } => {
                self.commands.push_back(Command::Validate { ticket, verdict: Verdict::Ignore });
            }
            Event::Response { tag, result } => {
                self.settle()?;
                self.handle_successor(now, tag, result)?;
                self.commit(Batch::default())?;
            }
            _ => {}
        }
        Ok(())
    }

    fn serve(
        &mut self,
        now: Instant,
        ticket: Ticket,
        from: PeerKey,
        request: Request,
    ) -> Result<(), Fatal> {
        use OperatorRequest::{Complete, Pay};
        let is_alone = !matches!(request, Request::Operator(Pay(_) | Complete(_)));
        if is_alone {
            self.settle()?;
        }
        let answer = match self.answer(now, from, request) {
            Ok(answer) => answer,
            Err(fault) => Answer::Ready(Response::Refused(fault.into_refusal()?)),
        };
        self.hold(ticket, answer)?;
        if is_alone { self.settle() } else { Ok(()) }
    }

    fn answer(&mut self, now: Instant, from: PeerKey, request: Request) -> Result<Answer> {
        let Request::Operator(request) = request else {
            return refuse(RefusalKind::Forbidden, "this is the operator; ask a member");
        };
        Ok(Answer::Ready(match request {
            OperatorRequest::Terms => Response::Terms(Box::new(self.signed_terms.clone())),
            OperatorRequest::Fees => Response::Fees(self.policy.fees()),
            OperatorRequest::Prospect => Response::Prospect(self.prospect(now)?),
            OperatorRequest::Pay(request) => return Ok(Answer::Promised(self.pay(now, &request)?)),
            OperatorRequest::Complete(transfer) => {
                self.complete(transfer).map(|()| Response::Done)?
            }
            OperatorRequest::Inbox(query) => self.inbox(&query)?,
            OperatorRequest::Holdings(query) => self.holdings(now, &query)?,
            OperatorRequest::Register(request) => Response::Round(self.register(now, &request)?),
            OperatorRequest::Round(message) => Response::Round(self.handle_round(now, &message)?),
            OperatorRequest::Setup(reply) => Response::Setup(self.handle_setup(now, from, &reply)?),
            OperatorRequest::Host(plan) => Response::Host(self.host(now, from, *plan)?),
            OperatorRequest::Guest(reply) => Response::Guest(self.handle_guest(now, &reply)?),
        }))
    }

    /// Follows the chain and does whatever is due. Call it many times a second.
    pub fn handle_tick(&mut self, now: Instant) -> Result<(), Fatal> {
        self.fatal.take().map_or(Ok(()), Err)?;
        self.settle()?;
        if self.last_tick.replace(now).is_some_and(|last| now > last + STALL) {
            self.grace = Some(now + crate::RETRY);
        }
        if self.follow(now)? {
            // This comes before the broadcaster, which must not send an overdue commitment.
            self.withdraw_overdue()?;
            self.keep_watch(now)?;
        }
        self.drive_rounds(now)?;
        self.drive_setup(now)?;
        self.commit(Batch::default())?;
        Ok(self.chain.tick(now)?)
    }

    /// The next thing to send. All that it depends on is on disk.
    pub fn poll_command(&mut self) -> Option<Command> {
        if let Err(fatal) = self.settle() {
            self.fatal = Some(fatal);
        }
        self.commands.pop_front()
    }

    pub(crate) fn send(&mut self, command: Command) {
        self.commands.push_back(command);
    }

    /// Writes `batch` together with every change to the tables in memory.
    pub(crate) fn commit(&mut self, mut batch: Batch) -> Result<(), Fatal> {
        if let Some(writes) = self.guard.writes()
            && !self.is_stale
            && writes != self.totals().guard_writes
        {
            self.edit_totals(|totals| totals.guard_writes = writes);
        }
        self.totals.flush(&mut batch)?;
        self.queue.flush(&mut batch)?;
        self.commitments.flush(&mut batch)?;
        self.surfaced.flush(&mut batch)?;
        self.instances.flush(&mut batch)?;
        self.applicants.flush(&mut batch)?;
        Ok(self.store.write(batch)?)
    }

    /// Compares these tables with a guard that has just opened. A crash can leave it one write ahead,
    /// and never behind.
    pub(crate) fn check_against_guard(&mut self) {
        self.guard.require(self.totals().guard_writes);
        self.is_stale = self.guard.writes() > Some(self.totals().guard_writes + 1);
    }

    /// Why nothing new may be signed, if these tables are older than the guard's record. They may
    /// lack forfeits, which the guard never sees, and so pay for a VTXO twice.
    pub(crate) fn staleness(&self) -> Option<&'static str> {
        self.is_stale.then_some(
            "the operator's folder is older than its guard's record, so it serves nobody; put the \
             latest one back, or let this Ark expire",
        )
    }

    /// Runs an administrator's call.
    pub(crate) fn administer<T>(
        &mut self,
        call: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T, arktower_api::Error> {
        let done = self.settle().map_err(Fault::from).and_then(|()| call(self));
        let done = done.and_then(|value| Ok(self.commit(Batch::default()).map(|()| value)?));
        done.map_err(|fault| {
            let error = fault.to_api();
            if let Fault::Fatal(fatal) = fault {
                self.fatal = Some(fatal);
            }
            error
        })
    }

    pub(crate) fn totals(&self) -> Totals {
        self.totals.get(&()).copied().unwrap_or_default()
    }

    pub(crate) fn edit_totals(&mut self, edit: impl FnOnce(&mut Totals)) -> Totals {
        let mut totals = self.totals();
        edit(&mut totals);
        self.totals.insert((), totals);
        totals
    }

    /// The tip, if the operator's view of the chain is good enough to take on anything new.
    pub(crate) fn tip(&self, now: Instant) -> Result<Height> {
        if let Some(stale) = self.staleness() {
            return fail(ErrorKind::Unavailable, stale);
        }
        match self.chain.alarm() {
            Some(alarm) => fail(ErrorKind::Unavailable, alarm),
            None => self.chain.sight(now).or_else(|blind| fail(ErrorKind::Unavailable, blind)),
        }
    }

    /// Whether users have had their time to answer.
    pub(crate) fn is_late(&self, now: Instant, deadline: Instant) -> bool {
        now >= deadline && Some(now) >= self.grace
    }

    /// The last block that was read.
    pub(crate) fn height(&self) -> Height {
        self.chain.height().unwrap_or_default()
    }

    /// Whether the block at `height` is k deep.
    pub(crate) fn is_deep(&self, height: Height) -> bool {
        height + self.terms.timing.confirmations <= self.height() + crate::ONE_BLOCK
    }

    pub(crate) fn keypair(&self, role: KeyRole) -> Result<Keypair, Fatal> {
        Ok(self.keychain.keypair(role)?)
    }

    /// It is slow to build, and an Ark without members never needs it.
    pub(crate) fn blueprint(&self) -> &Blueprint {
        self.blueprint.get_or_init(|| Blueprint::new(self.terms.keys.bonded))
    }
}
