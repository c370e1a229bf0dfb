//! Weights, and the terms that follow from them.

use arktower_dispute::*;
use arktower_protocol::limits::DUST;
use arktower_protocol::manifest::InstanceTerms;
use arktower_protocol::terms::Timing;
use arktower_protocol::units::{Blocks, Height};
use bitcoin::{Amount, FeeRate, Network};

use crate::world::*;

#[test]
fn assert_and_disprove_leave_room_for_a_fee_child() {
    let weights = ARK.bp.weights();
    println!("{weights:?}");
    assert!(weights.assert_wu() <= 396_000 && weights.disprove_wu() <= 396_000);
}

#[test]
fn the_window_and_the_operators_reserve_grow_with_the_members() {
    let timing = Timing::recommended(Network::Bitcoin);
    let plans = [1, 16, 128].map(|members| Plan::new(&ARK.bp, &timing, members, RATE).unwrap());
    println!("{plans:#?}");
    assert_eq!(plans.map(|plan| plan.disprove_window.get()), [79, 82, 110]);
    assert_eq!(plans[2].operator_reserve, plans[0].operator_reserve * 128);
    let at_base = |weight: bitcoin::Weight| RATE.fee_vb(weight.to_vbytes_ceil()).unwrap();
    assert!(plans[0].operator_reserve > at_base(ARK.bp.weights().disprove) * 19);
    assert!(plans[0].fee_allowance > at_base(ARK.bp.weights().assert) * 20);
}

#[test]
fn each_unsafe_term_is_named() {
    let good = ARK.instance;
    let check =
        |terms, members| check_terms(&ARK.bp, &ARK.terms.timing, &terms, members, TIP).err();
    assert_eq!((check(good, 4), good.capacity()), (None, CAPACITY));
    assert_eq!(check(good, 5), Some(Unsafe::DisproveWindow(Blocks::new(10)).into()));
    assert_eq!(check(good, 0), Some(Unsafe::Members(0).into()));

    let (sat, f) = (Amount::ONE_SAT, good.fee_allowance);
    let window = Unsafe::DisproveWindow(good.disprove_window);
    let cases = [
        (InstanceTerms { program_version: 0, ..good }, Unsafe::Program(0)),
        (InstanceTerms { fee_rate: FeeRate::from_sat_per_kwu(249), ..good }, Unsafe::FeeRate),
        (InstanceTerms { fee_rate: FeeRate::MAX, ..good }, Unsafe::FeeRate),
        (InstanceTerms { delta_ms: 0, ..good }, Unsafe::Delta),
        (InstanceTerms { bond: good.bond + sat, ..good }, Unsafe::Bond(good.bond)),
        (InstanceTerms { fee_allowance: f - sat, ..good }, Unsafe::FeeAllowance(f)),
        (InstanceTerms { fee_allowance: Amount::MAX, ..good }, Unsafe::Collateral(Amount::MAX)),
        (InstanceTerms { collateral: f, ..good }, Unsafe::Collateral(f + DUST)),
        (InstanceTerms { collateral: Amount::MAX, ..good }, Unsafe::Collateral(f + DUST)),
        (InstanceTerms { disprove_window: Blocks::new(65_536), ..good }, window),
        (
            InstanceTerms { release_height: Height::new(130), ..good },
            Unsafe::ReleaseHeight(Height::new(131)),
        ),
    ];
    for (terms, reason) in cases {
        assert_eq!(check(terms, 3), Some(reason.into()));
    }
}
