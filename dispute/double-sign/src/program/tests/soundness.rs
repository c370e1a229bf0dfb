//! Nothing disproves a true trace, and something disproves every other.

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

/// The true trace with one bit flipped, for each digit of each value.
fn each_digit_flipped() -> impl Iterator<Item = (String, Trace)> {
    let trace = true_trace();
    let digits = Value::all().flat_map(|value| {
        (0..value.width().digits(trace.get(value)).len()).map(move |digit| (value, digit))
    });
    Vec::from_iter(digits).into_iter().map(move |(value, digit)| {
        let mut values = trace.values().to_vec();
        let bytes = &mut values[value.index()];
        // The 65th digit is a flag, of which only the lowest bit exists.
        let at = bytes.len() - 1 - digit / 2;
        bytes[at] ^= 1 << (4 * (digit % 2) + digit / 2 % 4);
        (format!("{value}, digit {digit}"), Trace::from_values(values).unwrap())
    })
}

#[test]
#[ignore = "`make soundness` runs it"]
fn every_corrupted_digit_is_disproved() {
    let lies =
        each_digit_flipped().inspect(|(name, lie)| assert!(disprove(lie).is_some(), "{name}"));
    assert_eq!(lies.count(), 1_450);
}

#[test]
fn every_value_is_disproved_at_both_ends_of_its_range() {
    let trace = true_trace();
    for (value, fill) in Value::all().flat_map(|value| [(value, 0), (value, 0xff)]) {
        let mut bytes = vec![fill; value.width().bytes()];
        bytes[0] &= if bytes.len() == 33 { 1 } else { 0xff };
        let mut lie = trace.clone();
        lie.set(value, &bytes);
        assert_eq!(disprove(&lie).is_some(), lie != trace, "{value}, all {fill}");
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
