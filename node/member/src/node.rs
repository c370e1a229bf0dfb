//! A member's whole state, and the turn in which it changes.
//!
//! Handlers change memory and queue commands. [`Node::end_turn`] then writes every change in one
//! batch, and only after that can a command be taken: nothing is sent that is not stored.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use arktower_chain::Chain;
use arktower_dispute::Blueprint;
use arktower_gossip::{Event, Peer};
use arktower_ledger::Ledger;
use arktower_protocol::crypto::public;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::Response;
use arktower_protocol::terms::{ArkId, Terms};
use arktower_protocol::units::Height;
use arktower_store::{Batch, Mirror, Store};
use bitcoin::key::Keypair;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Txid, XOnlyPublicKey};

use crate::coin::{Coin, Standing, Task};
use crate::contract::Held;
use crate::exit::Load;
use crate::fault::{Fatal, Fault, Result};
use crate::instance::Membership;
use crate::instance::bond::Bond;
use crate::instance::dispute::Case;
use crate::instance::enrol::{Consent, Enrolment};
use crate::journal::{ActivityId, Journal};
use crate::operator::Link;
use crate::outbox::{Outbox, Topic};
use crate::peers::Peers;
use crate::policy::Policy;
use crate::receive::Arrival;
use crate::reclaim::Reclaim;
use crate::recovery::Recovery;
use crate::send::Outgoing;
use crate::swap::Swap;
use crate::swap::boarding::Deposit;
use crate::swap::pledge::Pledge;
use crate::swap::session::Session;
use crate::waiting::Waiting;
use crate::withdraw::Withdrawal;

pub(crate) const COINS: &str = "coins";
pub(crate) const COVERS: &str = "covers";
pub(crate) const CURSORS: &str = "cursors";
pub(crate) const RELEARNING: &str = "relearning";
pub(crate) const RECOVERED: &str = "recovered";
pub(crate) const RESTORED: &str = "restored";
/// Different troubles that are logged once each, before the node forgets and logs them again.
const REMEMBERED_TROUBLES: usize = 256;

pub(crate) struct Node {
    pub(crate) terms: Terms,
    pub(crate) ark: ArkId,
    pub(crate) keychain: Keychain,
    pub(crate) key: Keypair,
    pub(crate) me: XOnlyPublicKey,
    pub(crate) bond_script: ScriptBuf,
    pub(crate) peer: Peer,
    pub(crate) policy: Policy,
    blueprint: OnceLock<Blueprint>,

    pub(crate) chain: Chain,
    pub(crate) ledger: Ledger,
    pub(crate) store: Store,
    /// This turn's writes to tables that are not held in memory.
    pub(crate) batch: Batch,
    pub(crate) journal: Journal,
    pub(crate) coins: Mirror<OutPoint, Coin>,
    pub(crate) contracts: Mirror<OutPoint, Held>,
    pub(crate) outgoing: Mirror<Txid, Outgoing>,
    pub(crate) deposits: Mirror<OutPoint, Deposit>,
    pub(crate) swaps: Mirror<ActivityId, Swap>,
    pub(crate) pledges: Mirror<Txid, Pledge>,
    pub(crate) reclaims: Mirror<OutPoint, Reclaim>,
    pub(crate) withdrawals: Mirror<Txid, Withdrawal>,
    pub(crate) consent: Mirror<(), Consent>,
    pub(crate) bonds: Mirror<OutPoint, Bond>,
    /// By collateral.
    pub(crate) covers: Mirror<OutPoint, Membership>,
    /// By bond.
    pub(crate) accusations: Mirror<OutPoint, Case>,
    /// How far each member's log, and the operator's inbox, has been read.
    pub(crate) cursors: Mirror<PeerKey, u64>,
    /// Where members that have moved say they are.
    pub(crate) addresses: Mirror<PeerKey, Vec<String>>,
    /// Set from a restore until the ledger is whole again.
    pub(crate) relearning: Mirror<(), ()>,
    /// Set once the operator has listed this key's VTXOs.
    pub(crate) recovered: Mirror<(), ()>,
    /// Set from a restore until the operator's list has been compared with a whole ledger.
    pub(crate) restored: Mirror<(), ()>,
    /// Others' outputs that are on chain and spent in the ledger.
    pub(crate) guarded: Mirror<OutPoint, ()>,
    /// What was published for others, and its fee.
    pub(crate) favours: Mirror<Txid, Amount>,

    pub(crate) now: Instant,
    pub(crate) outbox: Outbox,
    pub(crate) operator: Link,
    pub(crate) peers: Peers,
    pub(crate) arrivals: BTreeMap<Txid, Arrival>,
    pub(crate) sessions: BTreeMap<ActivityId, Session>,
    pub(crate) enrolment: Enrolment,
    pub(crate) recovery: Option<Recovery>,
    pub(crate) next_watch: Instant,
    /// The tip at the last pass over the coins.
    pub(crate) watched_at: Height,
    /// Histories so far that were signed well, but whose outputs could not be taken.
    pub(crate) uncollected: usize,
    /// Whether the free disk was below the reserve at the last look.
    pub(crate) is_disk_low: bool,
    /// After a failed request, the node starts no swap of its own before this height.
    pub(crate) swaps_rest_until: Height,
    /// What the fee reserve must be able to publish.
    pub(crate) exits: Load,
    pub(crate) going_rate: FeeRate,
    pub(crate) alarm_told: bool,
    pub(crate) shortfall_told: bool,
    troubles: BTreeSet<String>,
}

impl Node {
    pub(crate) fn open(waiting: Waiting, terms: Terms, now: Instant) -> Result<Self, Fatal> {
        let Waiting { dir, store, mut chain, keychain, peer, policy, operator, outbox, .. } =
            waiting;
        let key = keychain.keypair(KeyRole::User)?;
        chain.set_depth(terms.timing.confirmations);
        chain.register_key(key);
        Ok(Self {
            ark: terms.id(),
            me: public(&key),
            bond_script: arktower_dispute::bond_script(public(&key)),
            blueprint: OnceLock::new(),
            ledger: Ledger::open(&dir.join("ledger"), terms)?,
            batch: Batch::default(),
            journal: Journal::load(&store)?,
            coins: Mirror::load(&store, COINS)?,
            contracts: Mirror::load(&store, "contracts")?,
            outgoing: Mirror::load(&store, "outgoing")?,
            deposits: Mirror::load(&store, "deposits")?,
            swaps: Mirror::load(&store, "swaps")?,
            pledges: Mirror::load(&store, "pledges")?,
            reclaims: Mirror::load(&store, "reclaims")?,
            withdrawals: Mirror::load(&store, "withdrawals")?,
            consent: Mirror::load(&store, "consent")?,
            bonds: Mirror::load(&store, "bonds")?,
            covers: Mirror::load(&store, COVERS)?,
            accusations: Mirror::load(&store, "accusations")?,
            cursors: Mirror::load(&store, CURSORS)?,
            addresses: Mirror::load(&store, "addresses")?,
            relearning: Mirror::load(&store, RELEARNING)?,
            recovered: Mirror::load(&store, RECOVERED)?,
            restored: Mirror::load(&store, RESTORED)?,
            guarded: Mirror::load(&store, "guarded")?,
            favours: Mirror::load(&store, "favours")?,
            peers: Peers::default(),
            arrivals: BTreeMap::new(),
            sessions: BTreeMap::new(),
            enrolment: Enrolment::default(),
            recovery: None,
            next_watch: now,
            watched_at: Height::default(),
            uncollected: 0,
            is_disk_low: false,
            swaps_rest_until: Height::default(),
            exits: Load::default(),
            going_rate: FeeRate::BROADCAST_MIN,
            alarm_told: false,
            shortfall_told: false,
            troubles: BTreeSet::new(),
            terms,
            keychain,
            key,
            peer,
            policy,
            chain,
            store,
            now,
            outbox,
            operator,
        })
    }

    /// Takes up what was under way when the node last stopped.
    pub(crate) fn resume(&mut self) -> Result<()> {
        self.set_members();
        self.measure_disk();
        let unjudged = self.coins.values().filter(|coin| coin.standing == Standing::Checking);
        for payment in unjudged.map(|coin| coin.vtxo.outpoint.txid).collect::<Vec<_>>() {
            self.expect(payment);
        }
        self.count_exits();
        self.start_relearning()?;
        self.resume_wallet()?;
        self.resume_payments()
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        let mut batch = std::mem::take(&mut self.batch);
        self.journal.flush(&mut batch)?;
        self.coins.flush(&mut batch)?;
        self.contracts.flush(&mut batch)?;
        self.outgoing.flush(&mut batch)?;
        self.deposits.flush(&mut batch)?;
        self.swaps.flush(&mut batch)?;
        self.pledges.flush(&mut batch)?;
        self.reclaims.flush(&mut batch)?;
        self.withdrawals.flush(&mut batch)?;
        self.consent.flush(&mut batch)?;
        self.bonds.flush(&mut batch)?;
        self.covers.flush(&mut batch)?;
        self.accusations.flush(&mut batch)?;
        self.cursors.flush(&mut batch)?;
        self.addresses.flush(&mut batch)?;
        self.relearning.flush(&mut batch)?;
        self.recovered.flush(&mut batch)?;
        self.restored.flush(&mut batch)?;
        self.guarded.flush(&mut batch)?;
        self.favours.flush(&mut batch)?;
        if !batch.is_empty() {
            // A cursor or a coin must not outlast the ledger's entry that it stands on.
            self.ledger.sync()?;
        }
        Ok(self.store.write(batch)?)
    }

    /// Starts whatever has become due, and stores the turn.
    pub(crate) fn end_turn(&mut self) -> Result<()> {
        let checked = self.check_arrivals();
        self.tolerate(checked)?;
        let pushed = self.push_swaps();
        self.tolerate(pushed)?;
        self.push_payments();
        self.catch_up();
        self.poll_setup();
        self.poll_operator();
        self.commit()
    }

    /// Lets a passing fault pass, with one line in the log however often it recurs.
    pub(crate) fn tolerate(&mut self, result: Result<()>) -> Result<()> {
        let Err(Fault::Passing(error)) = result else { return result };
        if self.troubles.len() >= REMEMBERED_TROUBLES {
            self.troubles.clear();
        }
        if self.troubles.insert(error.to_string()) {
            tracing::warn!("{error}");
        }
        Ok(())
    }

    pub(crate) fn handle_network(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Broadcast { ticket, author, message } => {
                return self.handle_broadcast(ticket, author, message);
            }
            Event::Request { ticket, from, request } => {
                return self.handle_request(ticket, from, request);
            }
            Event::Response { tag, result } => {
                let topic = self.outbox.answered(tag);
                return topic.map_or(Ok(()), |topic| self.handle_response(topic, result.ok()));
            }
            Event::Published { tag, result } => {
                if let Some(Topic::Window(payment)) = self.outbox.answered(tag) {
                    self.handle_announced(payment, result.is_ok());
                }
            }
            Event::Barrier { tag } => {
                if let Some(Topic::Window(payment)) = self.outbox.answered(tag) {
                    self.handle_barrier(payment);
                }
            }
            Event::Connected(peer) if peer == self.operator.peer => self.operator.connected = true,
            Event::Disconnected(peer) if peer == self.operator.peer => {
                self.operator.connected = false
            }
            Event::Connected(peer) => self.greet(peer),
            Event::Disconnected(peer) => self.peers.handle_disconnected(peer),
            Event::Latency(peer, round_trip) => self.peers.handle_latency(peer, round_trip),
            // An event that this release does not know may stand for a lost message too.
            _ => self.peers.handle_gap(),
        }
        Ok(())
    }

    fn handle_response(&mut self, topic: Topic, response: Option<Response>) -> Result<()> {
        match topic {
            Topic::Fees | Topic::Prospect => self.handle_prices(topic, response),
            Topic::Inbox => self.handle_inbox(response)?,
            Topic::Holdings => self.handle_holdings(response)?,
            Topic::Setup => self.handle_setup(response)?,
            Topic::Pay(txid) => self.handle_payment(txid, response)?,
            Topic::Round(activity) => self.handle_round(activity, response)?,
            Topic::CatchUp(peer) => self.handle_page(peer, response)?,
            Topic::Terms | Topic::Window(_) | Topic::Tip | Topic::Block => {}
        }
        Ok(())
    }

    pub(crate) fn rest(&mut self, topic: Topic, pause: Duration) {
        self.outbox.rest(topic, self.now + pause);
    }

    /// The dispute program for this operator, built when first needed.
    pub(crate) fn blueprint(&self) -> &Blueprint {
        self.blueprint.get_or_init(|| Blueprint::new(self.terms.keys.bonded))
    }

    pub(crate) fn assign(&mut self, coins: &[OutPoint], task: Task) {
        for outpoint in coins {
            self.coins.edit(outpoint).into_iter().for_each(|coin| coin.task = task);
        }
    }

    pub(crate) fn is_assigned(&self, task: Task) -> bool {
        self.coins.values().any(|coin| coin.task == task)
    }

    /// Gives up the payment or the swap that a coin is in.
    pub(crate) fn interrupt(&mut self, outpoint: OutPoint, cause: &str) -> Result<()> {
        match self.coins.get(&outpoint).map(|coin| coin.task) {
            Some(Task::Sending(txid)) => self.cancel_payment(txid, "interrupted", cause),
            Some(Task::Swapping(swap)) => self.cancel_swap(swap, cause),
            _ => Ok(()),
        }
    }

    /// Frees the coins that were at `task`.
    pub(crate) fn release(&mut self, task: Task) {
        let coins = self.coins.iter().filter(|(_, coin)| coin.task == task);
        self.assign(&coins.map(|(outpoint, _)| *outpoint).collect::<Vec<_>>(), Task::Idle);
    }
}
