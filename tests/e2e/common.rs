//! Starting points and checks that the stories share.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

pub(crate) use anyhow::Result;
use arktower_api::member::{Activity, Balance};
pub(crate) use arktower_api::member::{ActivityKind, ActivityStatus as Status};
use arktower_api::operator::NewInstance;
pub(crate) use arktower_api::order::{Order, Payout, Selection};
pub(crate) use arktower_kit::{Layout, Net, Node, Puppet, wait_for};
pub(crate) use arktower_protocol::units::Blocks;
use bitcoin::{Amount, Transaction, Txid};

pub(crate) const EXE: &str = env!("CARGO_BIN_EXE_arktower");
pub(crate) const ALICE: usize = 0;
pub(crate) const BOB: usize = 1;
pub(crate) const CAROL: usize = 2;
pub(crate) const DAVE: usize = 3;
pub(crate) const BOARDED: Amount = sat(1_000_000);
pub(crate) const CAPACITY: Amount = sat(3_000_000);
pub(crate) const DELTA_MS: u32 = 200;

pub(crate) const fn sat(sats: u64) -> Amount {
    Amount::from_sat(sats)
}

/// Batches that expire after about a hundred blocks, and an operator that charges nothing, so that
/// a member's balance differs by mining fees alone.
pub(crate) fn layout(members: usize) -> Layout {
    let mut layout = Layout::new(EXE, members);
    let free =
        ["boarding_fee_sat", "swap_fee_sat", "swap_fee_ppm", "exit_fee_sat"].map(|fee| (fee, 0));
    let short =
        [("depth_limit", 6), ("boarding_delay", 30), ("lifetime", 110), ("instance_blocks", 100)];
    let settings = free.into_iter().chain(short);
    layout.operator = settings.map(|(key, value)| format!("operator.{key}={value}")).collect();
    layout
}

/// An Ark without an instance, in which `boarders` have boarded.
pub(crate) fn plain_ark(layout: &Layout, boarders: &[usize]) -> Result<Net> {
    let net = Net::start(layout)?;
    net.board(boarders.iter().copied(), BOARDED)?;
    Ok(net)
}

pub(crate) fn instance() -> NewInstance {
    NewInstance { capacity_sat: CAPACITY, delta_ms: Some(DELTA_MS), ..NewInstance::default() }
}

/// An Ark in which everyone is a member, and `boarders` have boarded.
pub(crate) fn covered_ark(layout: &Layout, boarders: &[usize]) -> Result<Net> {
    let net = plain_ark(layout, boarders)?;
    net.set_up_instance(&instance())?;
    Ok(net)
}

/// Makes a payment of one transaction, and returns the recipient's verdict.
pub(crate) fn pay(net: &Net, from: usize, to: usize, amount: Amount) -> Result<Activity> {
    let txids = net.members[from].pay(&net.members[to], amount)?;
    assert_eq!(txids.len(), 1);
    net.members[to].verdict(txids[0])
}

#[track_caller]
pub(crate) fn assert_verdict(activity: &Activity, status: Status, reason: Option<&str>) {
    let code = activity.reason.as_ref().map(|why| why.code.as_str());
    assert_eq!((activity.status, code), (status, reason), "{activity:?}");
}

/// Waits until a received payment is held back for `reason`.
pub(crate) fn held_back(member: &Node, txid: Txid, reason: &str) -> Result<()> {
    wait_for(reason, || {
        let Some(payment) = member.received(txid)? else { return Ok(None) };
        assert_ne!(payment.status, Status::Accepted);
        Ok(payment.reason.filter(|why| why.code == reason).map(drop))
    })
}

pub(crate) fn exit_all(member: &Node) -> Result<u64> {
    Ok(member.order(&Order::Exit(Selection::default()))?.id)
}

pub(crate) fn offboard_all(net: &Net, member: &Node) -> Result<()> {
    let payout = Payout { address: member.onchain_address()?, amount_sat: None };
    net.finish(member, member.order(&Order::Offboard(payout))?.id).map(drop)
}

pub(crate) fn events(member: &Node, kind: &str) -> Result<usize> {
    Ok(member.events(0, 1_000)?.iter().filter(|event| event.kind == kind).count())
}

/// Mines until the node has a confirmed transaction with this role, and returns the first.
pub(crate) fn mine_for(net: &Net, node: &Node, role: &str) -> Result<Transaction> {
    let tx = net.mine_until(role, || Ok(node.confirmed(role)?.into_iter().next()))?;
    Ok(bitcoin::consensus::encode::deserialize_hex(&tx.hex)?)
}

/// Whether the node has nothing left to confirm.
pub(crate) fn is_at_rest(node: &Node) -> Result<bool> {
    Ok(node
        .transactions()?
        .iter()
        .all(|tx| !["waiting", "in_mempool"].contains(&tx.state.as_str())))
}

/// Mines until a member holds nothing in the Ark, then checks on the chain that it has what it
/// began with, plus `gain`, less its mining fees and any bond that is still out.
pub(crate) fn assert_ends_with(net: &Net, member: &Node, gain: i64) -> Result<()> {
    let bonded =
        net.mine_until(&format!("{}'s money to reach the chain", member.name()), || {
            let balance = member.balance()?;
            let Balance { onchain_sat, bonded_sat, .. } = balance;
            let is_out = balance == Balance { onchain_sat, bonded_sat, ..Balance::default() };
            let status = member.status()?;
            let is_leaving = status.double_sign.is_some() && bonded_sat > Amount::ZERO;
            let is_quiet =
                is_at_rest(member)? && net.chain.mempool()?.iter().all(|_| net.is_flooded());
            Ok((is_out && !is_leaving && is_quiet).then_some(bonded_sat))
        })?;
    let unused = net.fee_outputs_on_chain(member)?;
    assert!(unused <= sat(2 * 330));
    let (held, fees) = (net.wallet_on_chain(member)?, member.mining_fees()?);
    assert_eq!(held, member.balance()?.onchain_sat);
    let gained = (held + bonded + unused + fees).to_signed()? - Layout::MEMBER_FUNDS.to_signed()?;
    let spent: Vec<_> =
        member.transactions()?.into_iter().map(|tx| (tx.role, tx.state, tx.fee_sat)).collect();
    assert_eq!(gained.to_sat(), gain, "{}: {spent:?}", member.name());
    Ok(())
}

/// Runs the program on a data folder, with `input` on its standard input.
pub(crate) fn run_in(folder: &Path, args: &[&str], input: &str) -> Output {
    let mut command = Command::new(EXE);
    command.arg("--data").arg(folder).args(args);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A verb that reads nothing may have ended already.
    _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    child.wait_with_output().unwrap()
}

/// Checks that a run ended with this exit code, and named `cause`.
#[track_caller]
pub(crate) fn assert_fails(output: &Output, code: i32, cause: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && said.contains(cause), "{output:?}");
}
