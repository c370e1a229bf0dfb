//! The operator's verbs.

use arktower_api::operator::{InstancePlan, NewInstance, SetupPhase, SetupProgress};
use arktower_daemon::{Client, Role, parse_amount};
use arktower_protocol::units::Height;
use bitcoin::{Amount, XOnlyPublicKey};
use clap::{Args, Subcommand};

use crate::Context;
use crate::args::{self, example};
use crate::failure::{Failure, Result};
use crate::member::{POLL, instance_text};
use crate::output::{describe, fields, plain, sat, table, word};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make an operator's data folder and keys
    #[command(after_help = example("operator init --network signet"))]
    Init(args::Init),
    /// Show the operator's state, and the address that members dial
    #[command(after_help = example("operator status"))]
    Status,
    /// Show the money, by where it is
    #[command(after_help = example("operator balance"))]
    Balance,
    /// Show what is locked in which batch, and the earnings
    #[command(after_help = example("operator liquidity"))]
    Liquidity,
    /// List rounds
    #[command(after_help = example("operator rounds --after 100"))]
    Rounds {
        /// List the next 1,000 after this id
        #[arg(long, default_value_t = 0, value_name = "ID")]
        after: u64,
    },
    /// List applicants, members and offenders
    #[command(after_help = example("operator users"))]
    Users,
    /// Let a user into the next instance
    #[command(after_help = example("operator admit 79be667e..."))]
    Admit {
        /// The user's key
        #[arg(value_parser = parse_key)]
        key: XOnlyPublicKey,
        /// Keep the user out instead
        #[arg(long)]
        refuse: bool,
    },
    /// Manage collateral instances
    #[command(subcommand, after_help = example("operator instance list"))]
    Instance(Instance),
    /// Pay from the on-chain wallet
    #[command(after_help = example("operator withdraw bcrt1q... \"0.5 BTC\""))]
    Withdraw(args::Payout),
    /// Serve only offboards and handovers
    #[command(after_help = example("operator wind-down"))]
    WindDown {
        /// Serve everything again
        #[arg(long)]
        cancel: bool,
    },
    /// Let the guard sign again after its folder was moved
    #[command(after_help = example("operator vouch"))]
    Vouch,
}

#[derive(Subcommand)]
pub(crate) enum Instance {
    /// Show what a new instance would lock and cost
    #[command(after_help = example("operator instance plan \"0.5 BTC\""))]
    Plan(Terms),
    /// Set up a new instance with the admitted applicants
    #[command(after_help = example("operator instance setup \"0.5 BTC\" --delta-ms 1000"))]
    Setup {
        #[command(flatten)]
        terms: Terms,
        /// Return once it has begun
        #[arg(long)]
        no_wait: bool,
    },
    /// List instances
    #[command(after_help = example("operator instance list"))]
    List,
    /// Print an instance's manifest, for an audit
    #[command(after_help = example("operator instance manifest 3f9a... --json"))]
    Manifest {
        /// The instance
        id: String,
    },
    /// Ask every member to release the collateral early
    #[command(after_help = example("operator instance release 3f9a..."))]
    Release {
        /// The instance
        id: String,
    },
}

#[derive(Args)]
pub(crate) struct Terms {
    /// What a double-sign burns, and so the most that members accept in all
    #[arg(value_parser = parse_amount)]
    capacity: Amount,
    /// Δ: the longest that a broadcast may need
    #[arg(long, value_name = "MS")]
    delta_ms: Option<u32>,
    /// Receipts that a payment needs [default: a majority]
    #[arg(long)]
    quorum: Option<u16>,
    /// When the collateral returns
    #[arg(long, value_name = "HEIGHT")]
    release_height: Option<u32>,
    /// Invite only this user; repeat for more
    #[arg(long = "member", value_parser = parse_key, value_name = "KEY")]
    members: Vec<XOnlyPublicKey>,
}

fn parse_key(text: &str) -> std::result::Result<XOnlyPublicKey, &'static str> {
    text.trim().parse().map_err(|_| "a key is 64 hex digits, as `arktower operator users` lists it")
}

impl From<Terms> for NewInstance {
    fn from(terms: Terms) -> Self {
        Self {
            capacity_sat: terms.capacity,
            delta_ms: terms.delta_ms,
            quorum: terms.quorum,
            release_height: terms.release_height.map(Height::new),
            members: (!terms.members.is_empty()).then_some(terms.members),
        }
    }
}

pub(crate) fn run(context: &Context, command: Command) -> Result<()> {
    if let Command::Init(init) = &command {
        return crate::node::init(context, Role::Operator, init);
    }
    let (client, output) = (context.client()?, context.output);
    let api = client.operator();
    match command {
        Command::Init(_) | Command::Status => status(context, &client),
        Command::Balance => balance(context, &client),
        Command::Liquidity => liquidity(context, &client),
        Command::Rounds { after } => {
            let rounds = api.rounds(after, 1_000)?;
            let rows = rounds.iter().map(|round| {
                let (id, txid, requests) = (round.id, round.commitment, round.requests);
                let (batch, earned) = (sat(round.batch_sat), sat(round.earned_sat));
                [
                    id.to_string(),
                    txid.to_string(),
                    word(round.state),
                    requests.to_string(),
                    batch,
                    earned,
                ]
            });
            let header = ["id", "commitment", "state", "requests", "batch", "earned"];
            output.show(&rounds, || table(header, rows, "There are no rounds."))
        }
        Command::Users => {
            let users = api.users()?;
            let rows = users.iter().map(|user| {
                let flags = [
                    ("applying", user.applying),
                    ("admitted", user.admitted),
                    ("banned", user.banned),
                ];
                let flags: Vec<_> =
                    flags.into_iter().filter_map(|(name, set)| set.then_some(name)).collect();
                let offence = user.offence.clone().unwrap_or_default();
                [user.key.to_string(), flags.join(", "), user.instances.len().to_string(), offence]
            });
            output.show(&users, || {
                table(["key", "state", "instances", "offence"], rows, "Nobody has applied.")
            })
        }
        Command::Admit { key, refuse } => {
            api.admit(key, !refuse)?;
            output.done(if refuse {
                "The user is kept out."
            } else {
                "The next instance may invite the user."
            })
        }
        Command::Instance(command) => instance(context, &client, command),
        Command::Withdraw(args) => {
            let (payout, how) = args.split();
            let quote = api.quote_withdrawal(&payout)?;
            if how.estimate {
                return output.show(&quote, || describe(&quote));
            }
            context.confirm(&format!(
                "Pay {}.\n{}",
                plain(payout.address.trim()),
                describe(&quote)
            ))?;
            let tx = api.withdraw(&payout, how.key.as_deref())?;
            output.show(&tx, || format!("Sending {}; see `arktower transactions`.", tx.txid))
        }
        Command::WindDown { cancel } => {
            if !cancel {
                context
                    .confirm("The operator will refuse everything but offboards and handovers.")?;
            }
            api.wind_down(!cancel)?;
            output.done(if cancel {
                "The operator serves everything."
            } else {
                "The operator is winding down."
            })
        }
        Command::Vouch => {
            context.confirm(
                "You vouch that no other copy of this folder has signed anything that this one lacks. \
                 If it came from a backup, the guard may sign twice, and the collateral will burn.",
            )?;
            api.vouch_for_guard()?;
            output.done("The guard signs again.")
        }
    }
}

pub(crate) fn status(context: &Context, client: &Client) -> Result<()> {
    let (status, peer) = (client.operator().status()?, client.info()?.peer);
    let mut result = serde_json::to_value(&status).map_err(std::io::Error::from)?;
    result["peer"] = peer.clone().into();
    let head = [
        ("Address", Some(peer)),
        ("Ark", Some(status.ark.clone())),
        ("Height", status.chain.height.map(|height| height.to_string())),
        ("Blind", status.chain.blind.clone()),
        ("Alarm", status.chain.alarm.clone()),
        ("Guard", Some(status.guard_problem.clone().unwrap_or("signs".into()))),
        (
            "Rounds",
            Some(
                status
                    .round_problem
                    .clone()
                    .unwrap_or(format!("{} requests wait", status.queued_requests)),
            ),
        ),
        ("Winding down", status.winding_down.then(|| "yes".into())),
        ("Fee reserve", Some(format!("{} short", sat(status.fee_reserve.shortfall_sat)))),
        ("Setup", status.setup.as_ref().map(progress_text)),
    ];
    let instances =
        status.instances.iter().map(|instance| ("Instance", Some(instance_text(instance))));
    context.output.show(&result, || fields(head.into_iter().chain(instances)))
}

pub(crate) fn balance(context: &Context, client: &Client) -> Result<()> {
    let balance = client.operator().balance()?;
    let parts = [
        ("Available", balance.available_sat),
        ("Pending", balance.pending_sat),
        ("Fee reserve", balance.reserve_sat),
        ("In batches", balance.in_batches_sat),
        ("Collateral", balance.collateral_sat),
    ];
    context.output.show(&balance, || fields(parts.map(|(name, amount)| (name, Some(sat(amount))))))
}

fn liquidity(context: &Context, client: &Client) -> Result<()> {
    let report = client.operator().liquidity()?;
    let parts = [
        ("Available", report.available_sat),
        ("Owed to users", report.owed_sat),
        ("Exposure", report.exposure_sat),
        ("Capacity", report.capacity_sat),
        ("Earned", report.earned_sat),
        ("Mining fees", report.mining_fees_sat),
    ];
    let rows = report.batches.iter().map(|batch| {
        [batch.commitment.to_string(), sat(batch.locked_sat), batch.expiry.to_string()]
    });
    context.output.show(&report, || {
        let batches = table(["batch", "locked", "returns at"], rows, "No batch is open.");
        format!("{}\n{batches}", fields(parts.map(|(name, amount)| (name, Some(sat(amount))))))
    })
}

fn instance(context: &Context, client: &Client, command: Instance) -> Result<()> {
    let (api, output) = (client.operator(), context.output);
    match command {
        Instance::Plan(terms) => {
            let plan = api.plan_instance(&terms.into())?;
            output.show(&plan, || plan_text(&plan))
        }
        Instance::Setup { terms, no_wait } => {
            let request = terms.into();
            context.confirm(&plan_text(&api.plan_instance(&request)?))?;
            let plan = api.set_up_instance(&request)?;
            match no_wait {
                true => {
                    output.show(&plan, || "It has begun; see `arktower operator status`.".into())
                }
                false => follow(context, client),
            }
        }
        Instance::List => {
            let instances = api.instances()?;
            output.show(&instances, || match instances.len() {
                0 => "There are no instances.".into(),
                _ => instances.iter().map(|instance| instance_text(instance) + "\n").collect(),
            })
        }
        Instance::Manifest { id } => {
            let published = api.manifest(&id.trim().to_lowercase())?;
            output.show(&published, || published.manifest.clone())
        }
        Instance::Release { id } => {
            context.confirm("The members will stop accepting payments under this instance.")?;
            api.release_instance(&id.trim().to_lowercase())?;
            follow(context, client)
        }
    }
}

fn plan_text(plan: &InstancePlan) -> String {
    fields([
        ("Members", Some(plan.members.len().to_string())),
        ("Capacity", Some(sat(plan.capacity_sat))),
        (
            "Collateral",
            Some(format!(
                "{}, locked until height {}",
                sat(plan.collateral_sat),
                plan.release_height
            )),
        ),
        ("Fee reserve", Some(sat(plan.fee_reserve_sat))),
        ("Each bond", Some(sat(plan.bond_sat))),
        ("Δ", Some(format!("{} ms", plan.delta_ms))),
        (
            "Disprove window",
            Some(format!("{} blocks: never be offline that long", plan.disprove_window)),
        ),
    ])
}

fn progress_text(progress: &SetupProgress) -> String {
    let mut parts = vec![word(progress.phase)];
    parts.extend(
        (!progress.awaited.is_empty()).then(|| format!("waiting for {}", progress.awaited.len())),
    );
    parts.extend(
        progress.left_out.iter().map(|out| format!("left out {} ({})", out.key, out.reason)),
    );
    parts.extend(progress.instance.as_ref().map(|id| format!("instance {id}")));
    parts.extend(progress.error.clone());
    plain(&parts.join(", "))
}

/// Waits for a setup or a Release, with a line for each change.
fn follow(context: &Context, client: &Client) -> Result<()> {
    let mut shown = String::new();
    loop {
        let Some(progress) = client.operator().status()?.setup else {
            return Err(Failure::new(
                crate::failure::Code::No,
                "the operator has restarted; try again",
            ));
        };
        let line = progress_text(&progress);
        if matches!(progress.phase, SetupPhase::Done | SetupPhase::Failed) {
            context.output.show(&progress, || line)?;
            return if progress.phase == SetupPhase::Done { Ok(()) } else { Err(Failure::NO) };
        }
        if line != shown {
            eprintln!("  {line}");
            shown = line;
        }
        std::thread::sleep(POLL);
    }
}
