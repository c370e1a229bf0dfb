//! The processes of one Ark, and mining in step with them.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use arktower_api::member::{Activity, ActivityKind, ActivityStatus};
use arktower_daemon::{Endpoint, Role};
use arktower_devnet::{Control, Flood, Options, Regtest};
use arktower_protocol::terms::Terms;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, FeeRate, TxOut};
use tempfile::TempDir;

use crate::chain::{Chain, ChainKind};
use crate::node::Node;
use crate::{Wires, wait_for};

const NAMES: [&str; 6] = ["Alice", "Bob", "Carol", "Dave", "Erin", "Frank"];
/// No story takes this many blocks.
const MAX_BLOCKS: u32 = 1_500;
/// How long a block is held back for a round that has been asked for.
const ROUND_PATIENCE: Duration = Duration::from_secs(3);

/// What to start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layout {
    /// The `arktower` program.
    pub exe: PathBuf,
    /// The chain.
    pub chain: ChainKind,
    /// How many members.
    pub members: usize,
    /// Settings of the operator, as `section.key=value`.
    pub operator: Vec<String>,
    /// Settings of members, each with the member's position.
    pub settings: Vec<(usize, String)>,
}

impl Layout {
    /// Each member's wallet starts with this much.
    pub const MEMBER_FUNDS: Amount = Amount::from_sat(40_000_000);
    /// The operator's wallet starts with this much.
    pub const OPERATOR_FUNDS: Amount = Amount::from_sat(400_000_000);

    /// An embedded chain, an operator and `members` members, with default settings.
    pub fn new(exe: impl Into<PathBuf>, members: usize) -> Self {
        let chain = ChainKind::Embedded(Options::default());
        Self { exe: exe.into(), chain, members, operator: Vec::new(), settings: Vec::new() }
    }
}

/// A running Ark. Dropping it ends its processes and removes its folders.
pub struct Net {
    /// The members, named Alice, Bob, Carol, Dave and so on.
    pub members: Vec<Node>,
    /// The operator.
    pub operator: Node,
    /// The chain's controls.
    pub chain: Control,
    /// The Ark's terms.
    pub terms: Terms,
    /// The tip before the wallets were funded.
    pub birthday: Height,
    flood: Mutex<Option<Flood>>,
    wires: Option<Wires>,
    backend: Chain,
    _folder: TempDir,
}

impl Net {
    /// Starts every process and funds every wallet.
    pub fn start(layout: &Layout) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("arktower-").tempdir()?;
        let (exe, root) = (&layout.exe, folder.path());
        let (backend, chain) = Chain::start(layout.chain, exe, root)?;
        // The faucet's coinbases mature before any node has to read their blocks.
        chain.fund(&bitcoin::ScriptBuf::new_p2a(), Amount::from_sat(1_000))?;
        let birthday = chain.height()?;
        let mut common = vec![
            format!("chain.url={}", chain.url()),
            format!("chain.cookie={}", chain.cookie().display()),
            format!("chain.birthday={birthday}"),
        ];
        let settings = common.iter().chain(&layout.operator);
        let mut operator = Node::create(exe, root, ("Operator", Role::Operator), settings)?;
        operator.wait_until_up()?;
        common.push(format!("ark.operator={}", Endpoint::read(operator.folder())?.peer));
        let members = (0..layout.members).map(|index| {
            let name = NAMES.get(index).map_or(format!("Member{index}"), |name| (*name).to_owned());
            let own = layout.settings.iter().filter(|(whose, _)| *whose == index);
            let settings = common.iter().chain(own.map(|(_, setting)| setting));
            Node::create(exe, root, (&name, Role::Member), settings)
        });
        let net =
            Self::assemble(members.collect::<Result<_>>()?, operator, (backend, chain), folder)?;
        net.fund()?;
        Ok(net)
    }

    pub(crate) fn assemble(
        mut members: Vec<Node>,
        operator: Node,
        (backend, chain): (Chain, Control),
        _folder: TempDir,
    ) -> Result<Self> {
        members.iter_mut().try_for_each(Node::wait_until_up)?;
        let (terms, birthday, flood) = (operator.terms()?, chain.height()?, Mutex::new(None));
        let wires = None;
        let net =
            Self { members, operator, chain, terms, birthday, flood, wires, backend, _folder };
        net.sync()?;
        Ok(net)
    }

    /// Several coins each, so that a payment in flight leaves others confirmed.
    fn fund(&self) -> Result<()> {
        let members = self.members.iter().map(|member| (member, Layout::MEMBER_FUNDS));
        let mut outputs = Vec::new();
        for (node, funds) in members.chain([(&self.operator, Layout::OPERATOR_FUNDS)]) {
            let coin = TxOut { value: funds / 10, script_pubkey: node.wallet_script()? };
            outputs.extend(std::iter::repeat_n(coin, 10));
        }
        self.chain.fund_many(&outputs)?;
        self.sync()
    }

    /// The embedded chain, to stop and start it.
    pub fn regtest(&mut self) -> Result<&mut Regtest> {
        self.backend.regtest()
    }

    /// Puts [`Wires`] between the members. It must come before their first instance.
    pub fn lay_wires(&mut self) -> Result<()> {
        self.wires = Some(Wires::lay(&mut self.members)?);
        self.sync()
    }

    /// The links among the members.
    pub fn wires(&self) -> Result<&Wires> {
        self.wires.as_ref().context("no wires were laid")
    }

    /// The members that are running.
    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.members.iter().filter(|member| member.is_running())
    }

    /// Waits until every running node has processed the tip.
    pub fn sync(&self) -> Result<()> {
        let tip = Some(self.chain.height()?);
        let is_level =
            |chain: arktower_api::ChainStatus| chain.height == tip && chain.blind.is_none();
        if self.operator.is_running() {
            let status = || Ok(self.operator.operator().status()?.chain);
            wait_for("the operator to reach the tip", || {
                status().map(|s| is_level(s).then_some(()))
            })?;
        }
        self.running().try_for_each(|member| {
            let what = format!("{} to reach the tip", member.name());
            wait_for(&what, || Ok(is_level(member.status()?.chain).then_some(())))
        })
    }

    /// Mines `blocks` at once, and lets the nodes read them.
    pub fn mine(&self, blocks: Blocks) -> Result<()> {
        match self.flood.lock().map_err(|_| anyhow!("a miner has panicked"))?.as_mut() {
            Some(flood) => flood.mine(blocks)?,
            None => self.chain.mine(blocks)?,
        };
        self.sync()
    }

    /// Keeps the mempool full at `rate` from now on. The chain needs [`Options::tight`].
    pub fn flood(&self, rate: FeeRate) -> Result<()> {
        match &mut *self.flood.lock().map_err(|_| anyhow!("a miner has panicked"))? {
            Some(flood) => flood.raise(rate)?,
            none => *none = Some(self.chain.flood(rate)?),
        }
        self.sync()
    }

    /// Whether the mempool is being kept full.
    pub fn is_flooded(&self) -> bool {
        self.flood.lock().is_ok_and(|flood| flood.is_some())
    }

    /// Mines one block at a time until `probe` finds something.
    pub fn mine_until<T>(
        &self,
        what: &str,
        mut probe: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        for _ in 0..MAX_BLOCKS {
            self.let_rounds_finish()?;
            if let Some(found) = probe()? {
                return Ok(found);
            }
            self.mine(Blocks::new(1))?;
        }
        bail!("gave up after {MAX_BLOCKS} blocks of waiting for {what}")
    }

    /// Real blocks are far slower than a round, and deadlines count on it.
    fn let_rounds_finish(&self) -> Result<()> {
        let start = Instant::now();
        wait_for("a round to end", || {
            if !self.operator.is_running() {
                return Ok(Some(()));
            }
            let api = self.operator.operator();
            let status = api.status()?;
            let is_signing = status.queued_requests > 0 && status.round_problem.is_none();
            let is_asked = start.elapsed() < ROUND_PATIENCE && self.is_round_asked()?;
            Ok((!is_signing && !is_asked).then_some(()))
        })
    }

    /// Whether a member is about to ask for a round, and no commitment is under way.
    fn is_round_asked(&self) -> Result<bool> {
        let depth = self.terms.timing.confirmations;
        let tip = self.chain.height()?;
        let is_fresh = |tx: &arktower_api::Transaction| {
            tx.role == "commitment"
                && tx.height.is_none_or(|height| height + depth > tip + Blocks::new(1))
        };
        for member in self.running() {
            let is_asking = |activity: &Activity| {
                matches!(activity.kind, ActivityKind::Refresh | ActivityKind::Offboard)
                    && activity.status == ActivityStatus::InProgress
                    && activity.reason.is_none()
            };
            if member.history_after(0)?.iter().any(is_asking) {
                return Ok(!self.operator.transactions()?.iter().any(is_fresh));
            }
        }
        Ok(false)
    }

    /// The end of each node's log.
    pub fn logs(&self) -> String {
        self.members.iter().chain([&self.operator]).map(Node::log_tail).collect()
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.logs());
        }
    }
}
