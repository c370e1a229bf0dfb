//! A dispute reaches the burn through crashes, reorgs and rising fees. The thefts are in `drills`.

use arktower_devnet::Options;
use arktower_kit::{ChainKind, Disguise, Plot};
use bitcoin::FeeRate;

use crate::common::*;

#[test]
fn a_dispute_survives_a_kill_at_every_block_and_reorgs_of_assert_and_slash() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE, CAROL])?;
    let plot = Plot::new(&mut net)?;
    plot.mine_theft(&plot.pay_bob(plot.coin()?)?, Disguise::Plain)?;
    let net = &mut *plot.net;
    net.members[ALICE].pause(true)?;
    for role in ["assert", "slash"] {
        while net.members[BOB].confirmed(role)?.is_empty() {
            net.members[BOB].start()?;
            net.sync()?;
            net.mine(Blocks::new(1))?;
            assert!(net.chain.height()?.since(net.birthday) < Blocks::new(80), "no {role}");
        }
        net.chain.reorg(Blocks::new(1), &[])?;
        net.sync()?;
        assert_eq!(net.members[BOB].confirmed(role)?, []);
    }
    mine_for(net, &net.members[BOB], "slash")?;
    net.members[ALICE].pause(false)?;
    net.sync()?;
    plot.avenged(BOB)
}

#[test]
fn a_dispute_survives_a_twentyfold_rise_in_fees() -> Result<()> {
    let mut layout = layout(3);
    layout.chain = ChainKind::Embedded(Options::tight());
    let mut net = covered_ark(&layout, &[ALICE, CAROL])?;
    let plot = Plot::new(&mut net)?;
    let bob = &plot.net.members[BOB];
    plot.net.flood(FeeRate::from_sat_per_vb_u32(2))?;
    plot.mine_theft(&plot.pay_bob(plot.coin()?)?, Disguise::Plain)?;
    mine_for(plot.net, bob, "claim")?;
    plot.net.flood(FeeRate::from_sat_per_vb_u32(40))?;
    plot.avenged(BOB)?;
    let assert = bob.confirmed("assert")?.remove(0);
    assert!(assert.fee_sat > sat(40 * 30_000), "{}", assert.fee_sat);
    Ok(())
}
