//! The worlds from which runs start. Each is set up once, by the nodes themselves.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use arktower_api::InstanceState;
use arktower_api::operator::{NewInstance, SetupPhase};
use arktower_api::order::{Board, Join, Leave, Order};
use arktower_member::Holdings;
use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Network, TxOut};

use crate::host;
use crate::node::{Engine, Node, Policy};
use crate::world::{DELTA, Id, Instance, OPERATOR, World};

pub(crate) const OPERATOR_FUNDS: Amount = Amount::from_sat(200_000_000);
pub(crate) const MEMBER_FUNDS: Amount = Amount::from_sat(20_000_000);
pub(crate) const CAPACITY: Amount = Amount::from_sat(3_000_000);
pub(crate) const BOARDED: Amount = Amount::from_sat(500_000);
/// Alice's, in a quartet.
pub(crate) const QUOTA: Amount = Amount::from_sat(1_200_000);
pub(crate) const ALICE: Id = 1;
pub(crate) const BOB: Id = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shape {
    /// Two members who have boarded, and no instance yet.
    Bare,
    /// Two honest members and the puppet, with a quorum of two. P3 rests on Δ alone.
    Trio,
    /// Three and the puppet, with a quorum of three. Alice has a quota, and Carol accepts early.
    Quartet,
}

/// Delays near the shortest that members agree to, so that exits take few blocks.
fn operator_policy() -> Policy {
    let mut policy = arktower_operator::Policy::recommended(Network::Regtest);
    [policy.confirmations, policy.margin, policy.commit_delay] = [3, 4, 3].map(Blocks::new);
    [policy.exit_delay, policy.boarding_delay, policy.lifetime] = [17, 30, 150].map(Blocks::new);
    (policy.depth_limit, policy.instance_blocks) = (8, Blocks::new(30));
    (policy.round_interval_ms, policy.round_timeout_ms) = (100, 1_000);
    (policy.enrol_timeout_ms, policy.setup_timeout_ms) = (5_000, 3_000);
    policy.delta_ms = DELTA as u32;
    Policy::Operator(policy)
}

/// Builds a world whose keys follow from `era`.
pub(crate) fn build(folder: &Path, shape: Shape, era: u64) -> Result<World> {
    host::seed_entropy(!era);
    let names: &[_] = match shape {
        Shape::Bare => &["alice", "bob"],
        Shape::Trio => &["alice", "bob", "puppet"],
        Shape::Quartet => &["alice", "bob", "carol", "puppet"],
    };
    let mut nodes = vec![Node::new(folder, "operator", operator_policy())?];
    for &name in names {
        let mut policy = arktower_member::Policy::recommended(Network::Regtest);
        policy.quota_sat = (shape == Shape::Quartet && name == "alice").then_some(QUOTA);
        policy.accept_early = name == "carol";
        nodes.push(Node::new(folder, name, Policy::Member(policy))?);
    }
    let mut world = World::new(host::stream("genesis", era), nodes)?;
    world.open_books()?;
    (0..world.nodes.len()).for_each(|id| world.start(id));
    world.terms = Some(*world.operator().context("the operator did not start")?.terms());
    world.run(1_000);
    world.fund_and_board()?;
    if shape != Shape::Bare {
        world.set_up_instance()?;
        ensure!(world.instance().manifest.members.len() == names.len(), "a member was left out");
        // A member who has left keeps its instance, and stops asking for another.
        world.honest().into_iter().for_each(|id| _ = world.order(id, Order::Leave(Leave {})));
        world.take_over(names.len())?;
    }
    for _ in 0..world.terms().timing.confirmations.get() {
        world.chain.mine();
        world.run(500);
    }
    ensure!(world.outcome.breaches.is_empty(), "in its setup: {:?}", world.outcome.breaches);
    world.outcome.tally.clear();
    Ok(world)
}

impl World {
    fn fund_and_board(&mut self) -> Result<()> {
        let mut outputs = Vec::new();
        for id in 0..self.nodes.len() {
            let funds = if id == OPERATOR { OPERATOR_FUNDS } else { MEMBER_FUNDS };
            for _ in 0..4 {
                let address = self.onchain_address(id).context("a node has no address")?;
                outputs.push(TxOut { value: funds / 4, script_pubkey: address.script_pubkey() });
            }
        }
        self.chain.fund(outputs)?;
        self.run(200);
        let puppet = self.nodes.iter().position(|node| node.name == "puppet");
        let boarders = self.honest().into_iter().chain(puppet);
        let board = |id| self.order(id, Order::Board(Board { amount_sat: BOARDED }));
        let wishes = Vec::from_iter(boarders.map(board));
        self.run(200);
        self.mine_until("the first batch", 40, |world| wishes.iter().all(|it| world.is_done(*it)))
    }

    /// Has every member join. The administrator starts the setup again whenever it comes to nothing.
    pub(crate) fn set_up_instance(&mut self) -> Result<()> {
        self.honest().into_iter().for_each(|id| _ = self.order(id, Order::Join(Join::default())));
        let members = Some(self.honest().into_iter().map(|id| self.nodes[id].key).collect());
        let request = NewInstance { capacity_sat: CAPACITY, members, ..NewInstance::default() };
        let is_funded = |world: &mut Self| {
            world.run(400);
            let funded = world.call(OPERATOR, |engine, now| {
                let Engine::Operator(operator) = engine else { return None };
                let status = operator.status(now.instant).ok()?;
                let is_idle = status.setup.is_none_or(|setup| setup.phase == SetupPhase::Failed);
                if is_idle && status.instances.is_empty() {
                    _ = operator.set_up_instance(now.instant, &request);
                }
                status.instances.into_iter().find(|it| it.state == InstanceState::Active)
            });
            funded.is_some() && world.weather.is_settled()
        };
        self.mine_until("the collateral", 60, is_funded)?;
        let funded = self.operator().context("the operator is down")?.instances().remove(0);
        // Whoever the instance names has said that it stored its Slash.
        for id in self
            .honest()
            .into_iter()
            .filter(|id| funded.members.contains(&self.nodes[*id].key))
            .collect::<Vec<_>>()
        {
            let covers = Holdings::read(&self.nodes[id].dir)?.context("no terms")?.covers;
            let Some(cover) =
                covers.iter().find(|it| it.instance().collateral() == funded.collateral)
            else {
                self.breach("durability", format!("{} has lost its Slash", self.nodes[id].name));
                continue;
            };
            let manifest = cover.instance().manifest().clone();
            self.instance = Some(Instance { manifest, collateral: funded.collateral });
        }
        Ok(())
    }
}
