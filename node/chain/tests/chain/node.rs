//! A `Chain` on a regtest chain of its own, with a transport that a test can watch and spoil.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arktower_chain::{
    Auth, Call, Chain, ChainError, Config, Event, HttpTransport, JobState, Obstacle, Refusal,
    RpcError, Transport,
};
use arktower_devnet::{Control, Options, Regtest};
use arktower_forge::key;
use arktower_protocol::keychain::Keychain;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, FeeRate, Network, OutPoint, TxOut, Txid};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) type Answer = Result<Value, Refusal>;
type Spoiler = Box<dyn FnMut(&Call, &mut Answer) -> Result<(), RpcError> + Send>;

#[derive(Default)]
struct Tap {
    methods: Vec<&'static str>,
    spoiler: Option<Spoiler>,
}

struct Tapped(HttpTransport, Arc<Mutex<Tap>>);

impl Transport for Tapped {
    fn call(&self, batch: &[Call]) -> Result<Vec<Answer>, RpcError> {
        let mut answers = self.0.call(batch)?;
        let mut tap = self.1.lock().unwrap();
        for (call, answer) in batch.iter().zip(&mut answers) {
            tap.methods.push(call.method);
            tap.spoiler.as_mut().map_or(Ok(()), |spoil| spoil(call, answer))?;
        }
        Ok(answers)
    }
}

pub(crate) const fn sat(sats: u64) -> Amount {
    Amount::from_sat(sats)
}

pub(crate) const fn rate(sat_per_vb: u64) -> FeeRate {
    FeeRate::from_sat_per_kwu(250 * sat_per_vb)
}

pub(crate) const fn blocks(count: u32) -> Blocks {
    Blocks::new(count)
}

pub(crate) struct Node {
    chain: Option<Chain>,
    pub(crate) regtest: Regtest,
    pub(crate) core: Control,
    pub(crate) now: Instant,
    // What the next `open` uses.
    pub(crate) dir: TempDir,
    pub(crate) words: String,
    pub(crate) network: Network,
    pub(crate) cap: FeeRate,
    pub(crate) birthday: Option<Height>,
    tap: Arc<Mutex<Tap>>,
}

impl Deref for Node {
    type Target = Chain;

    fn deref(&self) -> &Chain {
        self.chain.as_ref().unwrap()
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Chain {
        self.chain.as_mut().unwrap()
    }
}

impl Node {
    pub(crate) fn start() -> Self {
        Self::start_with(Options::default())
    }

    pub(crate) fn start_with(options: Options) -> Self {
        let regtest = Regtest::start_with(options).unwrap();
        let mut node = Self {
            chain: None,
            core: regtest.control(),
            regtest,
            now: Instant::now(),
            dir: tempfile::tempdir().unwrap(),
            words: Keychain::generate_mnemonic().unwrap().to_string(),
            network: Network::Regtest,
            cap: rate(500),
            birthday: None,
            tap: Arc::default(),
        };
        node.restart();
        node.sync();
        node
    }

    /// Nothing is written on the way down, so this is all that `kill -9` would do.
    pub(crate) fn open(&mut self) -> Result<(), ChainError> {
        self.chain = None;
        let http = HttpTransport::new(self.core.url(), Auth::Cookie(self.core.cookie().into()))?;
        let mut config = Config::new(Tapped(http, self.tap.clone()));
        (config.max_fee_rate, config.birthday) = (self.cap, self.birthday);
        let keychain = Keychain::from_mnemonic(&self.words, self.network).unwrap();
        self.chain = Some(Chain::open(self.dir.path(), self.network, &keychain, config)?);
        self.register_key(key("member"));
        Ok(())
    }

    pub(crate) fn restart(&mut self) {
        self.open().unwrap();
    }

    /// Starts again with the same mnemonic and an empty folder.
    pub(crate) fn restore(&mut self) {
        self.chain = None;
        self.dir = tempfile::tempdir().unwrap();
        self.restart();
    }

    /// Lets `spoiler` change or lose each answer, after Core has acted on the call.
    pub(crate) fn spoil(
        &self,
        spoiler: impl FnMut(&Call, &mut Answer) -> Result<(), RpcError> + Send + 'static,
    ) {
        self.tap.lock().unwrap().spoiler = Some(Box::new(spoiler));
    }

    pub(crate) fn mend(&self) {
        self.tap.lock().unwrap().spoiler = None;
    }

    /// The calls made since the last time that this was asked.
    pub(crate) fn calls(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.tap.lock().unwrap().methods)
    }

    pub(crate) fn peek(&mut self) -> Option<Event> {
        let now = self.now;
        self.next_event(now).unwrap()
    }

    /// One turn of an engine, a second after the last.
    pub(crate) fn sync(&mut self) -> Vec<Event> {
        self.now += Duration::from_secs(1);
        let (mut events, now) = (Vec::new(), self.now);
        while let Some(event) = self.peek() {
            events.push(event);
            self.acknowledge().unwrap();
        }
        self.tick(now).unwrap();
        events
    }

    pub(crate) fn mine(&mut self, count: u32) -> Height {
        let height = self.core.mine(blocks(count)).unwrap();
        self.sync();
        height
    }

    pub(crate) fn mine_empty(&mut self, count: u32) {
        self.core.mine_empty(blocks(count)).unwrap();
        self.sync();
    }

    /// Pays the wallet a confirmed coin of each size.
    pub(crate) fn deposit(&mut self, coins: &[u64]) -> Vec<OutPoint> {
        let outputs: Vec<_> = coins.iter().map(|sats| self.output(*sats)).collect();
        let txid = self.core.fund_many(&outputs).unwrap().compute_txid();
        self.sync();
        (0..coins.len() as u32).map(|vout| OutPoint::new(txid, vout)).collect()
    }

    pub(crate) fn output(&mut self, sats: u64) -> TxOut {
        TxOut { value: sat(sats), script_pubkey: self.new_address().unwrap().script_pubkey() }
    }

    /// The height so many blocks after Core's tip.
    pub(crate) fn after(&self, count: u32) -> Option<Height> {
        Some(self.core.height().unwrap() + blocks(count))
    }

    pub(crate) fn state(&self, txid: Txid) -> (JobState, Option<Obstacle>) {
        let status = self.status(txid).unwrap();
        (status.state, status.error)
    }

    pub(crate) fn confirmed(&self, txid: Txid) -> Option<Height> {
        self.status(txid).unwrap().height()
    }

    pub(crate) fn fee(&self, txid: Txid) -> Amount {
        self.status(txid).unwrap().fee
    }

    pub(crate) fn fees(&self) -> Amount {
        self.jobs().unwrap().iter().map(|(status, _)| status.fee).sum()
    }
}
