//! Nothing disproves a true trace, and something disproves every other.

use arktower_bitvm::script::number;
use bitcoin::script::read_scriptint_non_minimal;
use bitcoin::secp256k1::constants::FIELD_SIZE;
use k256::AffinePoint;
use k256::elliptic_curve::point::DecompressPoint;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

#[test]
fn no_leaf_disproves_a_double_sign() {
    let [plain, annex] = guilty();
    for pair in [[plain, annex], [annex, plain]] {
        let trace = PROGRAM.trace(&pair);
        assert_eq!(satisfiable(&PROGRAM, &trace, Leaf::all()), []);
        assert_eq!(disprove(&trace), None);
    }
}

#[test]
fn every_chunk_catches_its_own_corrupted_output() {
    let [plain, annex] = guilty();
    for leaf in Leaf::all() {
        let signed = match leaf.check() {
            Check::Distinct | Check::Range => continue,
            Check::Hash(Hash::Annex) => annex,
            _ => plain,
        };
        let trace = PROGRAM.trace(&[signed, signed]);
        let output = leaf.values()[0];
        // The first byte of a point is its parity.
        for byte in [0, output.width().bytes() - 1] {
            let lie = flipped(&trace, output, byte);
            assert_eq!(satisfiable(&PROGRAM, &lie, [leaf].into_iter()), [leaf]);
        }
    }
}

#[test]
fn every_corrupted_value_is_disproved() {
    let trace = true_trace();
    for value in Value::all() {
        for byte in [0, value.width().bytes() - 1] {
            let lie = flipped(&trace, value, byte);
            assert!(disprove(&lie).is_some(), "{value}, byte {byte}");
        }
    }
}

#[test]
fn script_and_native_verdicts_agree_on_random_traces() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..3 {
        let mut values = Trace::blank().values().to_vec();
        for value in &mut values {
            rng.fill(&mut value[..]);
            if value.len() == 33 {
                value[0] &= 1;
            }
        }
        let trace = Trace::from_values(values).unwrap();
        assert!(!satisfiable(&PROGRAM, &trace, Leaf::all()).is_empty());
    }
}

#[test]
fn an_output_that_is_no_point_is_caught_by_the_chunk_that_makes_it() {
    let mut above_p = FIELD_SIZE;
    // 1 is an x coordinate, and this is 1 + p.
    above_p[31] += 1;
    let maker = leaf(0, Check::Sum(3));
    for x in [[0; 32], FIELD_SIZE, above_p, [0xff; 32]] {
        let mut trace = true_trace();
        trace.set(Value::Of(0, Part::Sum(3)), &[&[0][..], &x].concat());
        assert_eq!(disprove(&trace), Some(maker));
    }
}

#[test]
fn an_input_that_meets_a_table_entry_is_caught_by_the_chunk_before() {
    let mut trace = true_trace();
    let entry = PROGRAM.tables.addends(2, &trace, 0)[0];
    for point in [entry, -entry] {
        trace.set(Value::Of(0, Part::Sum(1)), &multiply::compress(point));
        assert_eq!(disprove(&trace), Some(leaf(0, Check::Sum(1))));
    }
}

/// A trace in which `chunk` starts from the point that makes it end at `end`.
fn ending_at(chunk: usize, end: ProjectivePoint) -> Trace {
    let mut trace = true_trace();
    let input = PROGRAM.tables.addends(chunk, &trace, 0).iter().fold(end, |sum, entry| sum - entry);
    trace.set(Value::Of(0, Part::Sum(chunk - 1)), &multiply::compress(input.to_affine()));
    trace
}

#[test]
fn the_last_chunk_passes_when_its_last_addition_meets_an_equal_x() {
    let last = leaf(0, Check::Sum(CHUNKS - 1));
    let entry = *PROGRAM.tables.addends(CHUNKS - 1, &true_trace(), 0).last().unwrap();
    for end in [ProjectivePoint::IDENTITY, ProjectivePoint::from(entry).double()] {
        let mut trace = ending_at(CHUNKS - 1, end);
        trace.set(Value::Of(0, Part::R), &end.to_affine().x());
        assert_eq!(satisfiable(&PROGRAM, &trace, [last].into_iter()), [last]);
    }
}

/// With an x as small as 1, x + p fits the committed value too.
#[test]
fn an_unreduced_output_is_wrong() {
    let (leaf, output) = (leaf(0, Check::Sum(2)), Value::Of(0, Part::Sum(2)));
    let one = AffinePoint::decompress(&Scalar::ONE.to_bytes(), 0.into()).unwrap();
    let mut trace = ending_at(2, one.into());
    trace.set(output, &multiply::compress(one));
    assert_eq!(satisfiable(&PROGRAM, &trace, [leaf].into_iter()), []);

    let mut above_p = FIELD_SIZE;
    above_p[31] += 1;
    trace.set(output, &[&[0][..], &above_p].concat());
    assert_eq!(satisfiable(&PROGRAM, &trace, [leaf].into_iter()), [leaf]);
}

const MUTATIONS: usize = 9;

/// Changes an item's value, sign, range, encoding or length, or takes it out, or doubles it.
fn mutated(items: &Items, at: usize, kind: usize) -> Items {
    let mut items = items.clone();
    let value = read_scriptint(&items[at]).unwrap_or(1) as i32;
    match kind {
        0 => items[at] = number(value + 1),
        1 => items[at] = number(-value),
        2 => items[at] = number(value + (1 << 24)),
        3 => items[at] = number(value + 256),
        4 => items[at] = padded(&items[at], 4),
        5 => items[at] = padded(&items[at], 5),
        6 => items[at] = vec![0x80],
        7 => _ = items.remove(at),
        _ => items.insert(at, items[at].clone()),
    }
    items
}

#[test]
fn no_mutated_witness_disproves_a_true_trace() {
    let signed = publish(&true_trace());
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for leaf in Leaf::all() {
        let script = PROGRAM.disprove_script(leaf, &KEYS);
        let items = PROGRAM.disprove_witness(leaf, &signed);
        let hints = PROGRAM.bodies[&leaf.check()].hints().len();
        for kind in 0..MUTATIONS {
            let digit = hints + 3 * rng.random_range(0..(items.len() - hints) / 3);
            let hint = (hints > 0).then(|| rng.random_range(0..hints));
            for at in [digit, digit + 1, digit + 2].into_iter().chain(hint) {
                let items = mutated(&items, at, kind);
                assert!(!accepts(&script, &items), "{leaf}: item {at}, kind {kind}");
            }
        }
    }
}

#[test]
fn padding_every_number_changes_no_verdict() {
    let trace = true_trace();
    let lie = flipped(&trace, Value::Of(1, Part::R), 31);
    let same = PROGRAM.trace(&[guilty()[0]; 2]);
    for trace in [trace, lie, same] {
        let signed = publish(&trace);
        for leaf in Leaf::all() {
            let mut items = PROGRAM.disprove_witness(leaf, &signed);
            let (hints, digits) = items.split_at_mut(PROGRAM.bodies[&leaf.check()].hints().len());
            for number in hints.iter_mut().chain(digits.iter_mut().skip(2).step_by(3)) {
                *number = padded(number, 4);
            }
            let passes = accepts(&PROGRAM.disprove_script(leaf, &KEYS), &items);
            assert_eq!(passes, leaf.refutes(&PROGRAM, &trace), "{leaf}");
        }
    }
}

/// Against a false trace the verdict is true whatever the sum comes to. So a mutation that a leaf
/// overlooks shows here, where against a true trace it might only fail for another reason.
#[test]
fn a_leaf_passes_only_with_the_same_numbers() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let signed = publish(&flipped(&true_trace(), Value::Of(0, Part::R), 0));
    let leaf = leaf(0, Check::Sum(CHUNKS - 1));
    let script = PROGRAM.disprove_script(leaf, &KEYS);
    let items = PROGRAM.disprove_witness(leaf, &signed);
    let hints = PROGRAM.bodies[&leaf.check()].hints().len();
    let read = |item: &[u8]| read_scriptint_non_minimal(item).ok();
    // Hints come in runs of 13 limbs and a quotient.
    let some_hints = [0, 12, 13, 14, 28, 41, hints - 28, hints - 2, hints - 1];
    let digit = hints + 3 * rng.random_range(0..(items.len() - hints) / 3);
    for at in some_hints.into_iter().chain(digit..digit + 3) {
        for kind in 0..MUTATIONS {
            let changed = mutated(&items, at, kind);
            let is_number = at != digit && at != digit + 1;
            let same_number =
                changed.len() == items.len() && read(&changed[at]) == read(&items[at]);
            let same = changed == items || (is_number && same_number);
            assert_eq!(accepts(&script, &changed), same, "item {at}, kind {kind}");
        }
    }
}

#[test]
fn hints_that_are_consistent_with_another_input_do_not_pass() {
    let trace = true_trace();
    let signed = publish(&trace);
    for chunk in 1..CHUNKS {
        let leaf = leaf(0, Check::Sum(chunk));
        // The other square root satisfies every identity. Only its parity gives it away.
        let negated = flipped(&trace, Value::Of(0, Part::Sum(chunk - 1)), 0);
        let signatures: Vec<_> = (leaf.values().iter().map(|&v| signed.signature(v))).collect();
        let items = leaf.write(&PROGRAM, &negated).disprove_witness(&signatures);
        assert!(!accepts(&PROGRAM.disprove_script(leaf, &KEYS), &items));
    }
}
