//! Users against an honest operator.

use anyhow::{Result, ensure};
use arktower_api::member::ActivityStatus;
use arktower_api::operator::Balance;
use arktower_protocol::units::Blocks;
use arktower_protocol::virtual_tx::TxKind;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Transaction};

use super::checks::*;
use super::{Drill, Stage};
use crate::story::*;
use crate::{Layout, Net, Puppet};

pub(super) const DRILLS: &[Drill] = &[
    Drill {
        name: "all-accuse",
        promises: "P2 P5",
        attack: "has every member accuse falsely in one block, while the operator is down",
        stage: Stage { boarders: &[ALICE, BOB, CAROL], ..Stage::PLOT },
        play: all_accuse,
    },
    Drill {
        name: "spam",
        promises: "P2",
        attack: "leaves the Ark, then puts a chain of its spent VTXOs on chain",
        stage: Stage { members: 2, boarders: &[ALICE, BOB], has_fees: true, ..Stage::PLOT },
        play: spam,
    },
    Drill {
        name: "hostage",
        promises: "P2",
        attack: "merges two batches, and exits with the younger input once the older is swept",
        stage: Stage {
            members: 2,
            boarders: &[ALICE],
            delta_ms: None,
            has_fees: true,
            ..Stage::PLOT
        },
        play: hostage,
    },
];

fn all_accuse(net: &mut Net) -> Result<()> {
    let accuse = |member| Puppet::take_over(net, member)?.false_accusation();
    let accusations = [ALICE, BOB, CAROL].map(accuse).into_iter().collect::<Result<Vec<_>>>()?;
    net.operator.kill();
    let asserted = net.chain.mine_only(&accusations.concat())?;
    net.operator.start()?;
    let api = net.operator.operator();
    net.mine_until("the Disproves", || {
        Ok((net.operator.confirmed("disprove")?.len() == 3).then_some(()))
    })?;
    let window = api.instances()?.remove(0).disprove_window;
    ensure!(net.chain.height()?.since(asserted) < window, "a Disprove came after t_d");
    net.mine(window)?;
    is_unharmed(net)?;
    owes(net, BOARDED * 3)
}

fn spam(net: &mut Net) -> Result<()> {
    offboard_all(net, &net.members[BOB])?;
    for (from, to) in [(ALICE, BOB), (BOB, ALICE), (ALICE, BOB)] {
        expect(&pay(net, from, to, sat(900_000))?, ActivityStatus::Accepted, None)?;
    }
    let last = copy_coins(net, BOB)?.remove(0);
    net.members.iter().try_for_each(|member| offboard_all(net, member))?;

    // The attacker publishes all but the resets.
    for tx in last.history.transactions() {
        match tx.kind {
            TxKind::Reset => answered(net, "a reset", || Ok(net.chain.confirmed(tx.txid)?))?,
            _ => net.unroll([tx])?,
        }
    }
    answered(net, "the forfeit", || {
        let forfeits = net.operator.confirmed("forfeit")?.into_iter();
        let mut forfeits = forfeits.filter_map(|tx| deserialize_hex::<Transaction>(&tx.hex).ok());
        Ok(forfeits.find(|tx| tx.input[0].previous_output == last.vtxo.outpoint))
    })?;
    ensure!(
        net.operator.confirmed("ark")?.is_empty(),
        "the operator paid for the attacker's chain"
    );
    ends_whole(net)?;
    net.members.iter().try_for_each(|member| {
        net.mine_until(
            "a bond",
            || Ok((member.balance()?.bonded_sat == Amount::ZERO).then_some(())),
        )
    })
}

fn hostage(net: &mut Net) -> Result<()> {
    net.mine(Blocks::new(35))?;
    net.board([ALICE, BOB], BOARDED)?;
    let mut coins = copy_coins(net, ALICE)?;
    coins.sort_by_key(|coin| coin.vtxo.expiry);
    let (bob, merged) = (&net.members[BOB], pay(net, ALICE, BOB, BOARDED * 2)?);
    net.mine_until("the swap", || Ok(bob.activity(merged.id)?.settled.then_some(())))?;
    offboard_all(net, bob)?;

    // Once the older batch is swept, the Ark transaction can never confirm.
    net.mine(coins[0].vtxo.expiry.since(net.chain.height()?))?;
    mine_for(net, &net.operator, "sweep")?;
    ensure!(
        net.chain.height()? <= coins[0].vtxo.expiry + net.terms.timing.margin,
        "the sweep was held up"
    );
    net.operator.kill();
    net.unroll(coins[1].history.transactions())?;
    net.operator.start()?;
    let reset = coins[1].vtxo.reset(&net.terms)?.0.txid();
    answered(net, "the reset", || Ok(net.chain.confirmed(reset)?))?;
    ends_whole(net)
}

/// Winds down, and checks on the chain that the operator has what it put in, less mining fees, plus
/// what the members say that they paid it.
fn ends_whole(net: &Net) -> Result<()> {
    let api = net.operator.operator();
    api.wind_down(true)?;
    net.mine_until("the last sweep", || {
        let Balance { in_batches_sat, collateral_sat, pending_sat, .. } = api.balance()?;
        let is_back = [in_batches_sat, collateral_sat, pending_sat] == [Amount::ZERO; 3];
        if !is_back && is_at_rest(&net.operator)? {
            net.mine(Blocks::new(4))?;
        }
        Ok((is_back && api.liquidity()?.batches.is_empty() && is_at_rest(&net.operator)?)
            .then_some(()))
    })?;
    let mut paid = Amount::ZERO;
    for member in &net.members {
        let done =
            member.history_after(0)?.into_iter().filter(|it| it.status == ActivityStatus::Done);
        let mined = member.confirmed("boarding")?.into_iter().map(|tx| tx.fee_sat).sum();
        paid += done.map(|entry| entry.fee_sat).sum::<Amount>() - mined;
    }
    let earned = api.liquidity()?.earned_sat;
    ensure!(paid > Amount::ZERO && earned == paid, "it has earned {earned}, but was paid {paid}");
    let (held, due) = (net.wallet_on_chain(&net.operator)?, Layout::OPERATOR_FUNDS + paid);
    ensure!(held + net.operator.mining_fees()? == due, "it holds {held} of {due}");
    Ok(())
}
