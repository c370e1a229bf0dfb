//! An honest operator loses nothing but mining fees.

use arktower_api::InstanceState;
use arktower_api::operator::Balance;
use arktower_forge::Coin;
use arktower_protocol::virtual_tx::TxKind;
use bitcoin::Amount;

use crate::common::*;

/// Like [`layout`], but with the default fees.
fn charging(members: usize) -> Layout {
    let mut layout = layout(members);
    layout.operator.retain(|setting| !setting.contains("_fee_"));
    layout
}

/// What a member holds now, kept for a later attack.
fn copy_coins(net: &mut Net, member: usize) -> Result<Vec<Coin>> {
    let coins = Puppet::take_over(net, member)?.coins;
    net.members[member].start()?;
    Ok(coins)
}

/// Winds down, and checks on the chain that the operator has what it put in, less mining fees, plus
/// what the members say that they paid it.
fn assert_whole(net: &Net) -> Result<()> {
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
        let fees =
            member.history(0, 1_000)?.into_iter().filter(|entry| entry.status == Status::Done);
        let mined = member.confirmed("boarding")?.into_iter().map(|tx| tx.fee_sat).sum();
        paid += fees.map(|entry| entry.fee_sat).sum::<Amount>() - mined;
    }
    assert!(paid > Amount::ZERO);
    assert_eq!(api.liquidity()?.earned_sat, paid);
    let expected = Layout::OPERATOR_FUNDS + paid - net.operator.mining_fees()?;
    assert_eq!(net.wallet_on_chain(&net.operator)?, expected);
    Ok(())
}

#[test]
fn the_spam_attack_costs_the_attacker_every_ark_transaction_and_gains_nothing() -> Result<()> {
    let mut net = covered_ark(&charging(2), &[ALICE, BOB])?;
    let amount = sat(900_000);
    offboard_all(&net, &net.members[BOB])?;
    for (from, to) in [(ALICE, BOB), (BOB, ALICE), (ALICE, BOB)] {
        assert_verdict(&pay(&net, from, to, amount)?, Status::Accepted, None);
    }
    let last = copy_coins(&mut net, BOB)?.remove(0);
    for member in &net.members {
        offboard_all(&net, member)?;
    }

    // The attacker publishes all but the resets, which the operator must supply in time.
    for tx in last.history.transactions() {
        if tx.kind == TxKind::Reset {
            let start = net.chain.height()?;
            net.mine_until("a reset", || Ok(net.chain.confirmed(tx.txid)?))?;
            assert!(net.chain.height()?.since(start) < net.terms.timing.exit_delay);
        } else {
            net.unroll([tx])?;
        }
    }
    let start = net.chain.height()?;
    net.mine_until("the forfeit", || {
        let spends = |tx: &arktower_api::Transaction| {
            let tx: bitcoin::Transaction =
                bitcoin::consensus::encode::deserialize_hex(&tx.hex).unwrap();
            tx.input[0].previous_output == last.vtxo.outpoint
        };
        Ok(net.operator.confirmed("forfeit")?.iter().any(spends).then_some(()))
    })?;
    assert!(net.chain.height()?.since(start) < net.terms.timing.exit_delay);
    assert_eq!(net.operator.confirmed("ark")?, []);
    assert_whole(&net)?;
    assert_eq!(net.operator.operator().instances()?[0].state, InstanceState::Released);
    // Their bonds return too.
    net.mine_until("the bonds", || {
        Ok(net
            .members
            .iter()
            .all(|m| m.balance().unwrap().bonded_sat == Amount::ZERO)
            .then_some(()))
    })
}

#[test]
fn the_hostage_attack_delays_no_sweep() -> Result<()> {
    let mut net = plain_ark(&charging(2), &[ALICE])?;
    net.mine(Blocks::new(35))?;
    net.board([ALICE, BOB], BOARDED)?;
    let mut coins = copy_coins(&mut net, ALICE)?;
    coins.sort_by_key(|coin| coin.vtxo.expiry);
    let merged = pay(&net, ALICE, BOB, BOARDED * 2)?;
    let bob = &net.members[BOB];
    net.mine_until("the swap", || Ok(bob.activity(merged.id)?.settled.then_some(())))?;
    offboard_all(&net, bob)?;

    // Once the older batch is swept, the Ark transaction can never confirm.
    net.mine(coins[0].vtxo.expiry.since(net.chain.height()?))?;
    mine_for(&net, &net.operator, "sweep")?;
    assert!(net.chain.height()? <= coins[0].vtxo.expiry + net.terms.timing.margin);
    net.operator.kill();
    net.unroll(coins[1].history.transactions())?;
    net.operator.start()?;
    let reset = mine_for(&net, &net.operator, "reset")?;
    assert_eq!(reset.input[0].previous_output, coins[1].vtxo.outpoint);
    assert_whole(&net)
}
