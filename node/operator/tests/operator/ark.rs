//! An operator, its chain and its clock.

use std::fs;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use arktower_api::operator::Status;
use arktower_chain::{Auth, Config, HttpTransport};
use arktower_devnet::Regtest;
use arktower_gossip::{Command, Event, Tag, Ticket};
use arktower_operator::{Fatal, Operator, Policy, Setup};
use arktower_protocol::crypto::public;
use arktower_protocol::keychain::Keychain;
use arktower_protocol::manifest::PeerKey;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{RefusalKind, Request, Response};
use arktower_protocol::terms::Terms;
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::wire::{Signed, Statement};
use bitcoin::key::Keypair;
use bitcoin::{Amount, Network, Transaction, TxOut};
use tempfile::TempDir;

pub(crate) const DEPOSIT: Amount = Amount::from_sat(100_000_000);
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(200);

pub(crate) fn sat(amount: u64) -> Amount {
    Amount::from_sat(amount)
}

pub(crate) fn keychain() -> Keychain {
    Keychain::from_mnemonic(&Keychain::generate_mnemonic().unwrap(), Network::Regtest).unwrap()
}

pub(crate) fn peer(key: &Keypair) -> PeerKey {
    PeerKey(public(key).serialize())
}

#[track_caller]
pub(crate) fn refused(response: Response, kind: RefusalKind, reason: &str) {
    let Response::Refused(refusal) = response else { panic!("{response:?}, not {reason:?}") };
    assert!(refusal.kind == kind && refusal.reason.contains(reason), "{refusal:?}");
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        match entry.path().is_dir() {
            true => copy(&entry.path(), &target),
            false => _ = fs::copy(entry.path(), target).unwrap(),
        }
    }
}

pub(crate) struct Ark {
    running: Option<Operator>,
    pub(crate) chain: Rc<Regtest>,
    /// What it has asked its successor.
    pub(crate) questions: Vec<(Tag, Request)>,
    pub(crate) terms: Terms,
    pub(crate) now: Instant,
    pub(crate) policy: Policy,
    dir: TempDir,
    keychain: Keychain,
}

impl Ark {
    pub(crate) fn new() -> Self {
        Self::with(|_| ())
    }

    /// A funded operator whose batches are as short-lived as is safe.
    pub(crate) fn with(adjust: impl FnOnce(&mut Policy)) -> Self {
        Self::on(Rc::new(Regtest::start().unwrap()), adjust)
    }

    pub(crate) fn on(chain: Rc<Regtest>, adjust: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = Policy::recommended(Network::Regtest);
        (policy.depth_limit, policy.boarding_delay) = (4, Blocks::new(24));
        policy.lifetime = Blocks::new(54);
        let timeout = TIMEOUT.as_millis() as u32;
        [policy.round_timeout_ms, policy.enrol_timeout_ms, policy.setup_timeout_ms] = [timeout; 3];
        adjust(&mut policy);
        let (dir, keychain, questions) = (TempDir::new().unwrap(), keychain(), Vec::new());
        let operator = open(&chain, dir.path(), &keychain, &policy).unwrap();
        let (terms, now) = (*operator.terms(), Instant::now());
        let mut ark =
            Self { running: Some(operator), chain, questions, terms, now, policy, dir, keychain };
        ark.tick();
        ark.deposit(DEPOSIT);
        ark.mine(1);
        ark
    }

    pub(crate) fn deposit(&mut self, value: Amount) {
        let script_pubkey = self.operator().onchain_address().unwrap().script_pubkey();
        self.chain.fund_many(&[TxOut { value, script_pubkey }]).unwrap();
        self.tick();
    }

    pub(crate) fn operator(&mut self) -> &mut Operator {
        self.running.as_mut().unwrap()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(crate) fn status(&mut self) -> Status {
        let now = self.now;
        self.operator().status(now).unwrap()
    }

    /// The operator does nothing when it is dropped, so this is a kill between two calls.
    pub(crate) fn stop(&mut self) {
        self.running = None;
    }

    pub(crate) fn start(&mut self) -> Result<(), Fatal> {
        self.running = Some(open(&self.chain, self.dir.path(), &self.keychain, &self.policy)?);
        self.tick();
        Ok(())
    }

    pub(crate) fn restart(&mut self) {
        self.stop();
        self.start().unwrap();
    }

    /// Copies a folder of the data. Every write is synced, so the copy is what a kill would leave.
    pub(crate) fn back_up(&self, folder: &str) {
        copy(&self.dir.path().join(folder), &self.dir.path().join("backup"));
    }

    /// Stops the operator, and undoes the writes to a folder since its backup.
    pub(crate) fn restore(&mut self, folder: &str) {
        self.stop();
        fs::remove_dir_all(self.dir.path().join(folder)).unwrap();
        fs::rename(self.dir.path().join("backup"), self.dir.path().join(folder)).unwrap();
    }

    pub(crate) fn tick(&mut self) {
        self.now += TICK;
        let now = self.now;
        self.operator().handle_tick(now).unwrap();
        while let Some(Command::Request { tag, request, .. }) = self.operator().poll_command() {
            self.questions.push((tag, request));
        }
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.tick();
        }
    }

    pub(crate) fn height(&self) -> Height {
        self.chain.height().unwrap()
    }

    /// Mines blocks one at a time, and lets the operator act on each.
    pub(crate) fn mine(&mut self, blocks: u32) {
        for _ in 0..blocks {
            self.chain.mine(Blocks::new(1)).unwrap();
            self.tick();
        }
    }

    pub(crate) fn mine_until(&mut self, height: Height) {
        self.mine(height.since(self.height()).get());
    }

    /// Puts these transactions, which need pay no fee, in a block of their own.
    pub(crate) fn confirm(&mut self, txs: &[Transaction]) -> Height {
        let height = self.chain.mine_only(txs).unwrap();
        self.tick();
        height
    }

    pub(crate) fn sign<T: Statement>(&self, key: &Keypair, body: T) -> Signed<T> {
        Signed::new(self.terms.id(), key, body)
    }

    pub(crate) fn ask(&mut self, key: &Keypair, request: OperatorRequest) -> Response {
        self.ask_as(peer(key), Request::Operator(request))
    }

    pub(crate) fn ask_as(&mut self, from: PeerKey, request: Request) -> Response {
        let (now, event) = (self.now, Event::Request { ticket: Ticket(7), from, request });
        self.operator().handle_network(now, event).unwrap();
        match self.operator().poll_command() {
            Some(Command::Respond { ticket: Ticket(7), response }) => response,
            other => panic!("{other:?} is no answer"),
        }
    }

    /// The operator's transactions in this role, oldest first.
    pub(crate) fn sent(&mut self, role: &str) -> Vec<arktower_api::Transaction> {
        let mut all = self.operator().transactions().unwrap();
        all.retain(|tx| tx.role == role);
        all
    }

    /// Checks that the wallet holds the deposit and `gain`, less mining fees, and that nothing is
    /// left elsewhere.
    #[track_caller]
    pub(crate) fn check_whole(&mut self, gain: Amount) {
        let (balance, books) =
            (self.operator().balance().unwrap(), self.operator().liquidity().unwrap());
        assert_eq!(books.batches, []);
        let elsewhere = [balance.pending_sat, balance.in_batches_sat, balance.collateral_sat];
        assert_eq!(elsewhere, [Amount::ZERO; 3]);
        assert_eq!(
            balance.available_sat + balance.reserve_sat + books.mining_fees_sat,
            DEPOSIT + gain
        );
    }
}

fn open(
    chain: &Regtest,
    dir: &Path,
    keychain: &Keychain,
    policy: &Policy,
) -> Result<Operator, Fatal> {
    let transport = HttpTransport::new(chain.url(), Auth::Cookie(chain.cookie().into())).unwrap();
    Operator::open(Setup {
        dir: dir.into(),
        network: Network::Regtest,
        keychain: keychain.clone(),
        policy: policy.clone(),
        chain: Config::new(transport),
    })
}
