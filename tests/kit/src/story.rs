//! The setting that drills and tests share, and the checks that they end with.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use arktower_api::member::{Activity, ActivityStatus, Balance};
use arktower_api::operator::NewInstance;
use arktower_api::order::{Order, Payout, Selection};
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Transaction};

use crate::{Layout, Net, Node};

/// The first member's position.
pub const ALICE: usize = 0;
/// The second's.
pub const BOB: usize = 1;
/// The third's.
pub const CAROL: usize = 2;
/// The fourth's.
pub const DAVE: usize = 3;
/// What a member boards.
pub const BOARDED: Amount = sat(1_000_000);
/// The capacity of [`instance`].
pub const CAPACITY: Amount = sat(3_000_000);
/// Its Δ.
pub const DELTA_MS: u32 = 200;

/// So many sats.
pub const fn sat(sats: u64) -> Amount {
    Amount::from_sat(sats)
}

/// Batches that expire after about a hundred blocks, and an operator that charges nothing, so that
/// a member's balance differs by mining fees alone.
pub fn brief_layout(exe: &Path, members: usize) -> Layout {
    let mut layout = Layout::new(exe, members);
    let free =
        ["boarding_fee_sat", "swap_fee_sat", "swap_fee_ppm", "exit_fee_sat"].map(|fee| (fee, 0));
    let short =
        [("depth_limit", 6), ("boarding_delay", 30), ("lifetime", 110), ("instance_blocks", 100)];
    let settings = free.into_iter().chain(short);
    layout.operator = settings.map(|(key, value)| format!("operator.{key}={value}")).collect();
    layout
}

/// An instance with a short Δ.
pub fn instance() -> NewInstance {
    NewInstance { capacity_sat: CAPACITY, delta_ms: Some(DELTA_MS), ..NewInstance::default() }
}

/// An Ark without an instance, in which `boarders` have boarded.
pub fn plain_ark(layout: &Layout, boarders: &[usize]) -> Result<Net> {
    let net = Net::start(layout)?;
    net.board(boarders.iter().copied(), BOARDED)?;
    Ok(net)
}

/// An Ark in which everyone is a member, and `boarders` have boarded.
pub fn covered_ark(layout: &Layout, boarders: &[usize]) -> Result<Net> {
    let net = plain_ark(layout, boarders)?;
    net.set_up_instance(&instance())?;
    Ok(net)
}

/// Makes a payment of one transaction, and returns the recipient's verdict.
pub fn pay(net: &Net, from: usize, to: usize, amount: Amount) -> Result<Activity> {
    match net.members[from].pay(&net.members[to], amount)?[..] {
        [txid] => net.members[to].verdict(txid),
        _ => bail!("the payment took several transactions"),
    }
}

/// Fails unless the activity has this status and this reason.
pub fn expect(activity: &Activity, status: ActivityStatus, reason: Option<&str>) -> Result<()> {
    let code = activity.reason.as_ref().map(|why| why.code.as_str());
    ensure!(
        (activity.status, code) == (status, reason),
        "not {status:?} for {reason:?}: {activity:?}"
    );
    Ok(())
}

/// Starts a unilateral exit of all that `member` has, and returns the activity's id.
pub fn exit_all(member: &Node) -> Result<u64> {
    Ok(member.order(&Order::Exit(Selection::default()))?.id)
}

/// Moves all that `member` has to its wallet, through a round.
pub fn offboard_all(net: &Net, member: &Node) -> Result<()> {
    let payout = Payout { address: member.onchain_address()?, amount_sat: None };
    net.finish(member, member.order(&Order::Offboard(payout))?.id).map(drop)
}

/// Mines until the node has a confirmed transaction with this role, and returns the first.
pub fn mine_for(net: &Net, node: &Node, role: &str) -> Result<Transaction> {
    let tx = net.mine_until(role, || Ok(node.confirmed(role)?.into_iter().next()))?;
    Ok(deserialize_hex(&tx.hex)?)
}

/// Whether the node has nothing left to confirm.
pub fn is_at_rest(node: &Node) -> Result<bool> {
    Ok(node
        .transactions()?
        .iter()
        .all(|tx| !["waiting", "in_mempool"].contains(&tx.state.as_str())))
}

/// What a transaction burns.
pub fn burned(tx: &Transaction) -> Amount {
    tx.output.iter().filter(|out| out.script_pubkey.is_op_return()).map(|out| out.value).sum()
}

/// Mines until a member holds nothing in the Ark, then checks on the chain that it has what it
/// began with, plus `gain`, less its mining fees and any bond that is still out.
pub fn ends_with(net: &Net, member: &Node, gain: i64) -> Result<()> {
    let name = member.name();
    let bonded = net.mine_until(&format!("{name}'s money to reach the chain"), || {
        let balance = member.balance()?;
        let Balance { onchain_sat, bonded_sat, .. } = balance;
        let is_out = balance == Balance { onchain_sat, bonded_sat, ..Balance::default() };
        let is_leaving = member.status()?.double_sign.is_some() && bonded_sat > Amount::ZERO;
        let is_quiet = is_at_rest(member)? && (net.is_flooded() || net.chain.mempool()?.is_empty());
        Ok((is_out && !is_leaving && is_quiet).then_some(bonded_sat))
    })?;
    let (held, unused) = (net.wallet_on_chain(member)?, net.fee_outputs_on_chain(member)?);
    ensure!(held == member.balance()?.onchain_sat, "{name}'s wallet is not what the chain shows");
    ensure!(unused <= sat(2 * 330), "{name} has left {unused} outside its wallet");
    let all = held + bonded + unused + member.mining_fees()?;
    let gained = (all.to_signed()? - Layout::MEMBER_FUNDS.to_signed()?).to_sat();
    ensure!(gained == gain, "{name} has gained {gained} sat before mining fees, not {gain}");
    Ok(())
}
