//! Named attacks on unmodified nodes. Each fails unless the promises that it tries all hold.

mod accusers;
mod checks;
mod clock;
mod disputes;
mod floods;
mod lies;
mod links;
mod network;
mod payments;
mod requests;
mod thefts;
mod users;
mod variants;

use std::path::Path;

use anyhow::Result;
use arktower_api::InstanceState;
use arktower_api::operator::NewInstance;
use bitcoin::Amount;
use serde::Serialize;

use crate::Net;
use crate::story::{ALICE, CAROL, DELTA_MS, brief_layout, instance, plain_ark};

const SLOW_DELTA_MS: u32 = 1_500;

/// One attack.
#[derive(Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct Drill {
    /// Its name.
    pub name: &'static str,
    /// The promises that it tries.
    pub promises: &'static str,
    /// What the attacker does.
    pub attack: &'static str,
    #[serde(skip)]
    stage: Stage,
    #[serde(skip)]
    play: fn(&mut Net) -> Result<()>,
}

/// The honest Ark that a drill starts in.
#[derive(Clone, Copy)]
struct Stage {
    members: usize,
    boarders: &'static [usize],
    /// The instance's Δ, if there is an instance.
    delta_ms: Option<u32>,
    quorum: Option<u16>,
    has_fees: bool,
    has_wires: bool,
    /// More settings of the operator's own section.
    operator: &'static [&'static str],
    /// A program that must be installed.
    needs: Option<&'static str>,
}

impl Stage {
    /// For a [`Plot`](crate::Plot).
    const PLOT: Self = Self {
        members: 3,
        boarders: &[ALICE, CAROL],
        delta_ms: Some(DELTA_MS),
        quorum: None,
        has_fees: false,
        has_wires: false,
        operator: &[],
        needs: None,
    };

    /// For a drill that must get two messages into one window, on a busy machine too.
    const SLOW: Self = Self { delta_ms: Some(SLOW_DELTA_MS), ..Self::PLOT };

    fn build(self, exe: &Path) -> Result<Net> {
        let mut layout = brief_layout(exe, self.members);
        layout.operator.retain(|setting| !self.has_fees || !setting.contains("_fee_"));
        layout.operator.extend(self.operator.iter().map(|setting| format!("operator.{setting}")));
        let mut net = plain_ark(&layout, self.boarders)?;
        if self.has_wires {
            net.lay_wires()?;
        }
        if self.delta_ms.is_some() {
            let Self { delta_ms, quorum, .. } = self;
            net.set_up_instance(&NewInstance { delta_ms, quorum, ..instance() })?;
        }
        Ok(net)
    }
}

/// Every drill.
pub fn all() -> impl Iterator<Item = &'static Drill> {
    let by_operator =
        [payments::DRILLS, variants::DRILLS, thefts::DRILLS, disputes::DRILLS, lies::DRILLS];
    let by_users = [users::DRILLS, requests::DRILLS, accusers::DRILLS];
    let on_network = [network::DRILLS, links::DRILLS, floods::DRILLS, clock::DRILLS];
    by_operator.into_iter().chain(by_users).chain(on_network).flatten()
}

/// How a drill ended.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The drill.
    pub name: &'static str,
    /// Whether every promise held.
    pub held: bool,
    /// What went wrong, with the ends of the nodes' logs.
    pub failure: Option<String>,
    /// The collateral's state, if there was one.
    pub collateral: Option<InstanceState>,
    /// What each honest party has.
    pub parties: Vec<Party>,
}

/// One party's money at the end of a drill.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Party {
    /// Its name.
    pub name: String,
    /// Its wallet at the start.
    pub started_sat: Amount,
    /// Its wallet now, as the chain shows it.
    pub onchain_sat: Amount,
    /// What it has in VTXOs, bonds, batches or collateral, by its own account.
    pub elsewhere_sat: Amount,
}

impl Drill {
    /// A program that it needs, and that is not installed.
    pub fn lacks(&self) -> Option<&'static str> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let is_there =
            |program: &str| std::env::split_paths(&path).any(|dir| dir.join(program).is_file());
        self.stage.needs.filter(|program| !is_there(program))
    }

    /// Plays it with the program at `exe`. An error means that the honest Ark did not start.
    pub fn run(&self, exe: &Path) -> Result<Outcome> {
        let mut net = self.stage.build(exe)?;
        let failure = (self.play)(&mut net).err().map(|error| format!("{error:#}\n{}", net.logs()));
        let (collateral, parties) = match read_parties(&net) {
            Err(error) if failure.is_none() => return Err(error),
            read => read.unwrap_or_default(),
        };
        Ok(Outcome { name: self.name, held: failure.is_none(), failure, collateral, parties })
    }
}

fn read_parties(net: &Net) -> Result<(Option<InstanceState>, Vec<Party>)> {
    let party = |node: &crate::Node, started_sat, elsewhere_sat| {
        let onchain_sat = net.wallet_on_chain(node)?;
        Ok::<_, anyhow::Error>(Party {
            name: node.name().into(),
            started_sat,
            onchain_sat,
            elsewhere_sat,
        })
    };
    let (mut parties, mut instances) = (Vec::new(), Vec::new());
    for member in net.running() {
        let has = member.balance()?;
        let in_ark = has.final_sat + has.instant_sat + has.pending_sat + has.exiting_sat;
        parties.push(party(member, crate::Layout::MEMBER_FUNDS, in_ark + has.bonded_sat)?);
        instances = member.status()?.instances;
    }
    if net.operator.is_running() {
        let api = net.operator.operator();
        let has = api.balance()?;
        let locked = has.in_batches_sat + has.collateral_sat;
        parties.push(party(&net.operator, crate::Layout::OPERATOR_FUNDS, locked)?);
        instances = api.instances()?;
    }
    Ok((instances.first().map(|instance| instance.state), parties))
}
