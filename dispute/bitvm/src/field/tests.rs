use super::*;
use crate::bounds::{Interval, MAX_OPERAND, prove};
use crate::interpreter::accepts;
use crate::testing::{body, nibbles, numbers, pin, runs, samples};

/// Pushes a number below 2^256 as a factor of either form.
fn factor(m: &mut Machine, value: &BigInt, form: Form) -> (Factor, Element) {
    match form {
        Form::Balanced => Factor::hint(m, value),
        Form::Unsigned => {
            let nibbles = nibbles(m, value);
            Factor::from_nibbles(m, &nibbles)
        }
    }
}

/// Whether Script takes `expected` for the sum, which the model must give too.
fn comes_to(expected: &BigInt, error: i64, sum: impl FnOnce(&mut Machine) -> Sum) -> bool {
    runs(|m| {
        let sum = sum(m);
        assert_eq!(reduce(&sum.value()), reduce(expected));
        sum.minus(Element::hint(m, &(expected + error), Form::Balanced)).require_zero(m);
    })
}

#[test]
fn squares_match_big_integers_and_nothing_else() {
    for a in samples() {
        for form in [Form::Balanced, Form::Unsigned] {
            for error in [0, 1, -1, 977, 1 << 32] {
                let passes = comes_to(&(&a * &a), error, |m| {
                    let (digits, limbs) = factor(m, &a, form);
                    digits.square(m, limbs)
                });
                assert_eq!(passes, error == 0, "{a} as {form:?} with error {error}");
            }
        }
    }
}

/// The largest sums that an addition of points forms.
#[test]
fn products_of_differences_match_big_integers() {
    let samples = samples();
    let extremes = &samples[..4];
    for a in &samples {
        for (b, c) in extremes.iter().flat_map(|b| samples[..8].iter().map(move |c| (b, c))) {
            for (form, products) in [(Form::Balanced, 2), (Form::Unsigned, 1)] {
                assert!(comes_to(&(a * (b - c) * products), 0, |m| {
                    (0..products).fold(Sum::default(), |sum, _| {
                        let (digits, _) = Factor::hint(m, a);
                        let (b, c) =
                            (Element::hint(m, b, Form::Balanced), Element::hint(m, c, form));
                        let difference = b.minus(m, c);
                        digits.times_plus(m, difference, sum)
                    })
                }));
            }
        }
    }
}

/// The largest sum that the curve's equation forms.
#[test]
fn an_unsigned_product_adds_to_a_square() {
    let samples = samples();
    for a in &samples {
        for b in &samples[..4] {
            assert!(comes_to(&(b * b + a * b), 0, |m| {
                let (digits, limbs) = Factor::hint(m, b);
                let square = digits.square(m, limbs.kept());
                factor(m, a, Form::Unsigned).0.times_plus(m, limbs, square)
            }));
        }
    }
}

#[test]
fn only_the_true_quotient_passes() {
    let value = &samples()[12];
    let body = body(|m| {
        let (digits, limbs) = Factor::hint(m, value);
        let square = digits.square(m, limbs);
        square.minus(Element::hint(m, &(value * value), Form::Balanced)).require_zero(m);
    });
    let (&q, others) = body.hints.split_last().unwrap();
    for other in [q, 0, q + 1, q - 1, -q, q + (1 << 24), i32::MAX, -i32::MAX] {
        let items = numbers(others.iter().copied().chain([other]));
        assert_eq!(accepts(body.script(), &items), other == q, "{other}");
    }
}

#[test]
fn hints_and_addends_have_their_value() {
    for value in samples() {
        let residue = reduce(&value);
        assert_eq!(reduce(&integer(addend_limbs(&residue).into_iter(), ADDEND_NIBBLES)), residue);
        assert!(addend_limbs(&residue).iter().all(|limb| limb.abs() <= 1 << 23));
        assert!(runs(|m| {
            assert_eq!(Element::hint(m, &value, Form::Unsigned).value(), residue);
            let hinted = Element::hint(m, &value, Form::Balanced);
            assert_eq!(reduce(&hinted.value()), residue);
            let odd = hinted.parity(m);
            assert_eq!(odd.value() == 1, residue.bit(0));
            pin(m, &[odd]);
        }));
    }
}

/// The balanced range is 2^32 + 977 longer than p, so its ends hold the same residues.
#[test]
fn both_forms_of_a_residue_have_one_parity() {
    let highest: [i32; LIMBS] = array::from_fn(|i| Form::Balanced.range(i).end - 1);
    let value = integer(highest.into_iter(), LIMB_NIBBLES);
    let other = Form::Balanced.limbs(&value);
    assert_ne!(other, highest);
    let body = body(|m| {
        let odd = Element::hint(m, &value, Form::Balanced).parity(m);
        pin(m, &[odd]);
    });
    assert!([highest, other].iter().all(|&limbs| accepts(body.script(), &numbers(limbs))));
}

#[test]
fn a_limb_out_of_range_is_refused() {
    let zero = &BigInt::ZERO;
    for (form, body) in [
        (Form::Balanced, body(|m| _ = Factor::hint(m, zero))),
        (Form::Balanced, body(|m| _ = Element::hint(m, zero, Form::Balanced))),
        (Form::Unsigned, body(|m| _ = Element::hint(m, zero, Form::Unsigned))),
    ] {
        let passes = |limbs: &[i32]| accepts(body.script(), &numbers(limbs.iter().copied()));
        for i in 0..LIMBS {
            let range = form.range(i);
            for limb in [range.start - 1, range.start, range.end - 1, range.end, i32::MAX] {
                let mut limbs = [0; LIMBS];
                limbs[i] = limb;
                assert_eq!(passes(&limbs), range.contains(&limb), "{limb} at {i}");
            }
        }
        assert!(!passes(&[0; LIMBS - 1]) && !passes(&[0; LIMBS + 1]));
    }
}

#[test]
fn comparisons_match_big_integers() {
    let element = |m: &mut Machine, value| {
        let nibbles = nibbles(m, value);
        Element::from_nibbles(m, &nibbles)
    };
    let samples = samples();
    for a in &samples {
        assert_eq!(runs(|m| element(m, a).require_reduced(m)), *a < *MODULUS);
        for b in &samples {
            assert!(runs(|m| {
                let (x, y) = (element(m, a), element(m, b));
                let same = x.equals(m, &y);
                let less = digits::below(m, x.limbs.into_iter().zip(unsigned_limbs(b)));
                assert_eq!((same.value() == 1, less.value() == 1), (a == b, a < b));
                pin(m, &[same, less]);
            }));
        }
    }
}

/// The curve's gadgets rest on these bounds, so they must be able to fail.
#[test]
fn the_bounds_foretell_an_overflow_and_a_free_hint() {
    for (products, fits) in [(3, true), (4, false)] {
        let body = body(|m| {
            let nibbles = m.input([15; NIBBLES]);
            let (digits, limbs) = Factor::from_nibbles(m, &nibbles);
            let product = |sum, _| digits.kept().times_plus(m, limbs.kept(), sum);
            let sum = (0..products).fold(Sum::default(), product);
            let result = Element::hint(m, &sum.value(), Form::Balanced);
            sum.minus(result).require_zero(m);
        });
        let proof = prove(&body, &[Interval::new(0, 15); NIBBLES]);
        assert_eq!(proof.largest_operand <= MAX_OPERAND.into(), fits);
        let items = [body.hints(), numbers([15; NIBBLES])].concat();
        assert_eq!(accepts(body.script(), &items), fits);
    }
    assert_eq!(prove(&body(|m| _ = m.hint(0).add(1)), &[]).free_hints, 1);
}
