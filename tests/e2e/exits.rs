//! Money reaches the chain, with the operator or without it.

use arktower_api::order::Board;
use arktower_devnet::Options;
use arktower_forge::key;
use arktower_kit::ChainKind;
use arktower_protocol::crypto::{SECP, public};
use bitcoin::{
    Address, CompressedPublicKey, FeeRate, Network, ScriptBuf, WitnessProgram, WitnessVersion,
};

use crate::common::*;

/// Two requests that come together share a round, on a slow machine too.
fn paired(members: usize) -> Layout {
    let mut layout = layout(members);
    layout
        .operator
        .extend(["operator.round_size=2".into(), "operator.round_interval_ms=4000".into()]);
    layout
}

#[test]
fn a_collaborative_exit_pays_every_type_of_address() -> Result<()> {
    let net = plain_ark(&layout(1), &[ALICE])?;
    let (alice, owner, network) = (&net.members[ALICE], key("payee"), Network::Regtest);
    let (key, script) = (CompressedPublicKey(owner.public_key()), ScriptBuf::new_p2a());
    for address in [
        Address::p2pkh(key, network),
        Address::p2sh(&script, network)?,
        Address::p2wpkh(&key, network),
        Address::p2wsh(&script, network),
        Address::p2tr(&SECP, public(&owner), None, network),
        Address::from_witness_program(WitnessProgram::new(WitnessVersion::V2, &[7; 32])?, network),
    ] {
        let payout = Payout { address: address.to_string(), amount_sat: Some(sat(10_000)) };
        net.finish(alice, alice.order(&Order::Offboard(payout))?.id)?;
        assert_eq!(net.chain.balance(&[address.script_pubkey()])?, sat(10_000));
    }
    offboard_all(&net, alice)?;
    ends_with(&net, alice, -60_000)
}

#[test]
fn a_boarding_output_returns_after_its_time_out() -> Result<()> {
    let mut net = Net::start(&layout(1))?;
    let board = net.members[ALICE].order(&Order::Board(Board { amount_sat: BOARDED }))?;
    net.operator.kill();
    let alice = &net.members[ALICE];
    let ended = net.mine_until("the recovery", || alice.ended(board.id))?;
    assert_verdict(&ended, Status::Failed, Some("recovered"));
    ends_with(&net, alice, 0)
}

#[test]
fn a_batch_vtxo_exits_as_estimated_without_the_operator() -> Result<()> {
    let mut net = plain_ark(&paired(2), &[ALICE, BOB])?;
    net.board([BOB], sat(330))?;
    net.operator.kill();
    let (alice, exit) = (&net.members[ALICE], Order::Exit(Selection::default()));
    let warnings = net.members[BOB].quote(&exit)?.notes;
    assert!(
        matches!(&warnings[..], [only] if only.contains("worth 330 sat, less than")),
        "{warnings:?}"
    );

    let (quote, before, start) = (alice.quote(&exit)?, alice.mining_fees()?, net.chain.height()?);
    assert_eq!((quote.amount_sat, &quote.notes[..]), (BOARDED, &[][..]));
    assert_eq!(quote.blocks, Blocks::new(2) + net.terms.timing.exit_delay);
    net.finish(alice, exit_all(alice)?)?;
    let took = alice.confirmed("sweep")?[0].height.unwrap().since(start);
    assert!(took >= quote.blocks && took <= quote.blocks + Blocks::new(4), "{took}");
    let paid = (alice.mining_fees()? - before).to_sat();
    assert!(paid.abs_diff(quote.fee_sat.to_sat()) * 10 <= paid, "{paid} against {quote:?}");
    ends_with(&net, alice, 0)
}

#[test]
fn payments_from_several_batches_and_senders_exit_with_shared_ancestors() -> Result<()> {
    let mut net = covered_ark(&paired(3), &[ALICE, BOB])?;
    net.board([ALICE], BOARDED)?;
    // Alice merges two batches, and Bob passes her payment on in two parts.
    for (from, to, amount) in
        [(ALICE, BOB, 1_500_000), (BOB, CAROL, 1_100_000), (BOB, CAROL, 300_000)]
    {
        assert_verdict(&pay(&net, from, to, sat(amount))?, Status::Accepted, None);
    }
    net.operator.kill();
    for sender in [ALICE, BOB] {
        net.members[sender].kill();
    }
    let carol = &net.members[CAROL];
    net.finish(carol, exit_all(carol)?)?;
    let counts = ["tree", "reset", "ark", "sweep"].map(|role| carol.confirmed(role).unwrap().len());
    assert_eq!(counts, [3, 4, 3, 2]);
    ends_with(&net, carol, 1_400_000)?;

    // The senders find their change on chain, and take it.
    for (sender, gain) in [(ALICE, -1_500_000), (BOB, 100_000)] {
        net.members[sender].start()?;
        net.sync()?;
        if sender == BOB {
            exit_all(&net.members[BOB])?;
        }
        ends_with(&net, &net.members[sender], gain)?;
    }
    Ok(())
}

#[test]
fn an_exit_survives_a_kill_at_every_block_and_a_reorg() -> Result<()> {
    let mut net = covered_ark(&layout(2), &[ALICE])?;
    assert_verdict(&pay(&net, ALICE, BOB, BOARDED)?, Status::Accepted, None);
    net.operator.kill();
    net.members[ALICE].kill();
    let exit = exit_all(&net.members[BOB])?;
    let mut reorged = false;
    while net.members[BOB].ended(exit)?.is_none() {
        net.members[BOB].start()?;
        net.sync()?;
        net.mine(Blocks::new(1))?;
        if !reorged && !net.members[BOB].confirmed("reset")?.is_empty() {
            net.chain.reorg(Blocks::new(2), &[])?;
            // A restart drops parents without a fee from the mempool, so the node must send them.
            net.regtest()?.stop()?;
            net.regtest()?.restart()?;
            net.sync()?;
            assert_eq!(net.members[BOB].confirmed("reset")?, []);
            reorged = true;
        }
        assert!(net.chain.height()?.since(net.birthday) < Blocks::new(80), "the exit is stuck");
    }
    assert!(reorged);
    ends_with(&net, &net.members[BOB], 1_000_000)
}

#[test]
fn an_exit_survives_a_twentyfold_rise_in_fees() -> Result<()> {
    let mut layout = paired(2);
    layout.chain = ChainKind::Embedded(Options::tight());
    let mut net = covered_ark(&layout, &[ALICE, BOB])?;
    assert_verdict(&pay(&net, ALICE, BOB, BOARDED)?, Status::Accepted, None);
    net.operator.kill();
    net.members[ALICE].kill();
    net.flood(FeeRate::from_sat_per_vb_u32(2))?;
    let bob = &net.members[BOB];
    exit_all(bob)?;
    mine_for(&net, bob, "tree")?;
    net.flood(FeeRate::from_sat_per_vb_u32(40))?;
    ends_with(&net, bob, 1_000_000)?;
    assert!(bob.confirmed("ark")?[0].fee_sat > sat(40 * 300));
    Ok(())
}

/// Bob has accepted all of Alice's VTXO, the operator is gone, and Alice puts that VTXO on chain.
fn unroll_spent_vtxo(layout: &Layout, bob_is_offline: bool) -> Result<Net> {
    let mut net = covered_ark(layout, &[ALICE])?;
    let spent = Puppet::take_over(&mut net, ALICE)?.coins.remove(0);
    net.members[ALICE].start()?;
    net.wait_until_accepting(&net.members[ALICE])?;
    assert_verdict(&pay(&net, ALICE, BOB, BOARDED)?, Status::Accepted, None);
    for member in &net.members {
        wait_for("the payment", || Ok((member.status()?.exposure_sat == BOARDED).then_some(())))?;
    }
    net.operator.kill();
    net.members[ALICE].kill();
    if bob_is_offline {
        net.members[BOB].kill();
    }
    net.unroll(spent.history.transactions())?;
    Ok(net)
}

#[test]
fn an_earlier_owners_exit_is_answered_within_the_exit_delay() -> Result<()> {
    let net = unroll_spent_vtxo(&layout(3), false)?;
    let (bob, unrolled) = (&net.members[BOB], net.chain.height()?);
    ends_with(&net, bob, 1_000_000)?;
    assert!(bob.confirmed("ark")?[0].height.unwrap().since(unrolled) < net.terms.timing.exit_delay);
    assert_eq!(net.members[CAROL].confirmed("reset")?, [], "watching for others is opt-in");
    Ok(())
}

#[test]
fn a_tower_answers_for_an_offline_member_within_its_budget() -> Result<()> {
    let mut layout = layout(4);
    layout.settings = vec![
        (CAROL, "member.tower_budget_sat=20000".into()),
        (DAVE, "member.tower_budget_sat=100".into()),
    ];
    let mut net = unroll_spent_vtxo(&layout, true)?;
    let (carol, unrolled) = (&net.members[CAROL], net.chain.height()?);
    let before = carol.mining_fees()?;
    mine_for(&net, carol, "ark")?;
    assert!(net.chain.height()?.since(unrolled) < net.terms.timing.exit_delay);
    assert!(carol.mining_fees()? - before <= sat(20_000));
    assert_eq!(net.members[DAVE].confirmed("reset")?, []);

    // Bob stays away until the batch has long expired.
    net.mine(net.terms.timing.lifetime)?;
    net.members[BOB].start()?;
    ends_with(&net, &net.members[BOB], 1_000_000)
}
