use k256::elliptic_curve::point::{AffineCoordinates, DecompressPoint};
use k256::{AffinePoint, ProjectivePoint, Scalar};
use num_bigint::{BigInt, Sign};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::bounds::{Interval, MAX_OPERAND, prove};
use crate::field::ADDEND_LIMBS;
use crate::interpreter::accepts;
use crate::testing::{body, nibbles, pin, runs, samples};

fn multiple(k: u64) -> ProjectivePoint {
    ProjectivePoint::GENERATOR * Scalar::from(k)
}

/// Points whose x is near an edge value.
fn points() -> Vec<AffinePoint> {
    let lift = |x: &BigInt| {
        let bytes = (x + (BigInt::from(1) << 256u32)).to_bytes_be().1;
        let x: [u8; 32] = bytes[1..].try_into().unwrap();
        AffinePoint::decompress(&x.into(), (x[31] & 1).into()).into_option()
    };
    let near = |x: BigInt| (0..).find_map(|step| lift(&reduce(&(&x - step))));
    samples().into_iter().filter_map(near).collect()
}

fn x_of(point: AffinePoint) -> BigInt {
    BigInt::from_bytes_be(Sign::Plus, &point.x())
}

fn constant(m: &mut Machine, point: ProjectivePoint) -> Entry {
    Window::with_origin(point, &[]).select(m, &[])
}

fn lift(m: &mut Machine, x: &BigInt, odd: u8) -> Point {
    let (x, odd) = (nibbles(m, x), m.run(&[Int(odd.into())]).top());
    Point::lift(m, &x, odd)
}

fn expect_sum(m: &mut Machine, point: Point, entry: Entry, expected: ProjectivePoint) {
    let (x, odd) = point.add_and_compress(m, entry);
    assert_eq!(x.value(), x_of(expected.to_affine()));
    assert_eq!(odd.value() == 1, bool::from(expected.to_affine().y_is_odd()));
    pin(m, &x.limbs);
    pin(m, &[odd]);
}

#[test]
fn edge_points_lift_add_and_compress_as_in_k256() {
    let points = points();
    for (i, &a) in points.iter().enumerate() {
        for (j, &b) in points.iter().enumerate().take(6).filter(|(_, b)| b.x() != a.x()) {
            // The second addition ends at an edge point too.
            let end = ProjectivePoint::from(points[(i + j) % points.len()]);
            assert!(runs(|m| {
                let first = lift(m, &x_of(a), a.y_is_odd().unwrap_u8());
                let second = constant(m, b.into());
                let sum = first.add(m, second);
                let third = constant(m, end - a - b);
                expect_sum(m, sum, third, end);
            }));
        }
    }
}

/// Points that the curve's endomorphism relates share their y.
#[test]
fn a_slope_of_zero_adds() {
    for a in points().into_iter().map(ProjectivePoint::from) {
        let b = a.endomorphism();
        assert!(runs(|m| {
            let (first, second) = (constant(m, a), constant(m, b));
            expect_sum(m, first.into(), second, a + b);
        }));
    }
}

#[test]
fn random_points_add_as_in_k256() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for _ in 0..50 {
        let [a, b, c] = [(); 3].map(|()| multiple(rng.random()));
        assert!(runs(|m| {
            let first = lift(m, &x_of(a.to_affine()), a.to_affine().y_is_odd().unwrap_u8());
            let second = constant(m, b);
            let (sum, third) = (first.add(m, second), constant(m, c));
            expect_sum(m, sum, third, a + b + c);
        }));
    }
}

#[test]
fn only_an_x_on_the_curve_lifts_and_only_with_its_parity() {
    let lifts = |x: u8| runs(|m| _ = lift(m, &x.into(), 0));
    assert!(lifts(1) && !lifts(0) && !lifts(5));
    let [even, odd] = [0, 1].map(|odd| body(|m| _ = lift(m, &1.into(), odd)));
    assert!(accepts(odd.script(), &odd.hints()));
    assert!(!accepts(even.script(), &odd.hints()));
}

/// Each lie is followed by the hints that suit it best, as a cheat's would be.
#[test]
fn no_hint_can_be_changed() {
    let start = multiple(7).to_affine();
    let gadget = |m: &mut Machine| {
        let first = lift(m, &x_of(start), start.y_is_odd().unwrap_u8());
        let second = constant(m, multiple(100));
        let sum = first.add(m, second);
        let third = constant(m, multiple(1000));
        sum.add_and_compress(m, third);
    };
    assert!(runs(gadget));
    for (at, &hint) in body(gadget).hints.iter().enumerate() {
        for lie in [hint + 1, !hint] {
            let passes = runs(|m| {
                m.lies.insert(at, lie);
                gadget(m);
            });
            assert!(!passes, "{lie} at {at}");
        }
    }
}

/// The sum's x is 1. 1 + p fits the limbs too, and satisfies every identity.
#[test]
fn a_compressed_x_has_no_second_form() {
    let end = AffinePoint::decompress(&Scalar::ONE.to_bytes(), 0.into()).unwrap();
    let passes = |x: BigInt, reduced: bool| {
        runs(|m| {
            let limb = |i: usize| i32::try_from(&x >> (20 * i) & BigInt::from(0xf_ffff)).unwrap();
            // The slope and a quotient come first.
            m.lies.extend((0..13).map(|i| (14 + i, limb(i))));
            let (point, entry) = (constant(m, multiple(5)), constant(m, -multiple(5) + end));
            match reduced {
                true => _ = Point::from(point).add_and_compress(m, entry),
                false => _ = Point::from(point).add_as(m, entry, Form::Unsigned),
            }
        })
    };
    assert!(passes(1.into(), true) && passes(&*MODULUS + 1, false));
    assert!(!passes(&*MODULUS + 1, true));
}

#[test]
fn opposite_points_add_only_once_flagged() {
    let five = |m: &mut Machine| {
        let (two, three) = (constant(m, multiple(2)), constant(m, multiple(3)));
        Point::from(two).add(m, three)
    };
    assert!(!runs(|m| {
        let (point, entry) = (five(m), constant(m, -multiple(5)));
        point.add(m, entry);
    }));
    for (other, same_x) in [(multiple(5), 1), (-multiple(5), 1), (multiple(10), 0)] {
        assert!(runs(|m| {
            let (point, mut entry) = (five(m), constant(m, other));
            let flag = entry.avoid(m, &point);
            assert_eq!(flag.value(), same_x);
            pin(m, &[flag]);
            match same_x {
                0 => expect_sum(m, point, entry, multiple(15)),
                _ => _ = point.add_and_compress(m, entry),
            }
        }));
    }
}

#[test]
fn every_value_selects_its_multiple() {
    // As wide as the program's windows.
    let bases = [3, 6, 12, 24, 48, 96, 192].map(multiple);
    for window in [Window::symmetric(&bases), Window::with_origin(multiple(1000), &bases)] {
        for value in 0..128 {
            let point = ProjectivePoint::from(window.point(value));
            assert_eq!(point - window.point(0), multiple(3 * value as u64));
            assert!(runs(|m| {
                let bits =
                    [0, 1, 2, 3, 4, 5, 6].map(|bit| m.run(&[Int(value as i32 >> bit & 1)]).top());
                let (start, entry) = (constant(m, multiple(500)), window.select(m, &bits));
                expect_sum(m, start.into(), entry, point + multiple(500));
            }));
        }
    }
}

/// An operand past four bytes would abort a true Disprove. This covers every point and table entry,
/// and each kind of addition after each kind of start.
#[test]
fn no_points_make_an_operand_overflow() {
    const ENTRIES: usize = 4;
    let addends = [Interval::new(-1 << 23, 1 << 23); ENTRIES * ADDEND_LIMBS];
    let inputs = [&[Interval::new(0, 1)][..], &[Interval::new(0, 15); 64], &addends].concat();
    for lifted in [false, true] {
        let body = body(|m| {
            let (odd, x) = (m.input([0])[0], m.input([0; 64]));
            let ys = [(); ENTRIES].map(|()| m.input([0; ADDEND_LIMBS]).try_into().unwrap());
            let [first, second, third, mut last] = ys.map(|y| Entry {
                x: Element::hint(m, &BigInt::ZERO, Form::Balanced),
                y: Element::addend(y),
            });
            let start = if lifted { Point::lift(m, &x, odd) } else { first.into() };
            let sum = start.add(m, second).add(m, third);
            last.avoid(m, &sum);
            sum.add_and_compress(m, last);
        });
        let proof = prove(&body, &inputs);
        println!("no operand is above {}", proof.largest_operand);
        assert!(proof.largest_operand <= MAX_OPERAND.into());
        assert_eq!(proof.free_hints, 0);
        // Each equation says that a sum is a multiple of p, and of nothing else.
        assert_eq!(proof.pinned_by, vec![-&*MODULUS; if lifted { 9 } else { 7 }]);
    }
}
