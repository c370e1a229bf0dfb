//! Gadgets on single digits and on strings of them.

use crate::machine::{Item, Machine};
use crate::script::Op::*;

/// Leaves 1 if `a` and `b` agree digit by digit, or else 0. Keeps both. Peak 4.
pub fn equal(m: &mut Machine, a: &[Item], b: &[Item]) -> Item {
    assert_eq!(a.len(), b.len());
    m.run(&[Int(1)]);
    for (&a, &b) in a.iter().zip(b) {
        m.copy(a).copy(b).run(&[Equal, And]);
    }
    m.top()
}

/// Leaves 1 if a number is below a constant, or else 0. Takes each of the number's digits with
/// the constant's, least significant first, in any one base. Keeps the digits. Peak 3.
pub fn below(m: &mut Machine, digits: impl IntoIterator<Item = (Item, i32)>) -> Item {
    m.run(&[Int(0)]);
    for (digit, limit) in digits {
        // With the lower digits' verdict v in {0, 1}: v > digit − limit.
        m.copy(digit).add(-limit).run(&[Greater]);
    }
    m.top()
}

/// Consumes a nibble and leaves its bits, least significant first. Peak 5.
pub fn bits(m: &mut Machine, nibble: Item) -> [Item; 4] {
    m.fetch(nibble);
    for weight in [8, 4, 2] {
        m.run(&[Dup, Int(weight), AtLeast, Tuck]).branch(|m| _ = m.add(-weight), |_| ());
    }
    let mut bits = m.top_items();
    bits.reverse();
    bits
}

/// `v` → `scale·(v / 2^shift) + bias`, `v mod 2^shift`, for 0 ≤ v < 16·2^shift. Peak 4.
pub(crate) fn take_nibble(m: &mut Machine, shift: usize, scale: i32, bias: i32) {
    m.run(&[Int(8 << shift), TwoDup, AtLeast])
        .branch(|m| _ = m.run(&[Sub, Int(8 * scale + bias)]), |m| _ = m.run(&[Pop, Int(bias)]));
    m.run(&[Swap]);
    for bit in [4, 2, 1] {
        m.run(&[Int(bit << shift), TwoDup, AtLeast]).branch(
            |m| _ = m.run(&[Sub, Swap, Int(bit * scale), Add, Swap]),
            |m| _ = m.run(&[Pop]),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{pin, runs};

    #[test]
    fn every_nibble_splits() {
        for nibble in 0..16 {
            assert!(runs(|m| {
                let item = m.run(&[Int(nibble)]).top();
                let bits = bits(m, item);
                assert_eq!(bits.map(Item::value), [0, 1, 2, 3].map(|bit| nibble >> bit & 1));
                pin(m, &bits);
                for rest in [0, 1, 255] {
                    take_nibble(m.run(&[Int(nibble << 8 | rest)]), 8, 13, 5);
                    let parts = m.top_items();
                    assert_eq!(parts.map(Item::value), [13 * nibble + 5, rest]);
                    pin(m, &parts);
                }
            }));
        }
    }

    #[test]
    fn a_nibble_comes_off_at_every_shift() {
        for (shift, nibble) in [4, 8, 12, 16].into_iter().flat_map(|s| (0..16).map(move |n| (s, n)))
        {
            assert!(runs(|m| {
                for rest in [0, 1, (1 << shift) - 1] {
                    take_nibble(m.run(&[Int(nibble << shift | rest)]), shift, 1, 0);
                    let parts = m.top_items();
                    assert_eq!(parts.map(Item::value), [nibble, rest]);
                    pin(m, &parts);
                }
            }));
        }
    }

    #[test]
    fn every_two_strings_of_three_digits_compare_as_numbers_do() {
        let digits = |n: i32| [n % 3, n / 3 % 3, n / 9];
        for (a, b) in (0..27).flat_map(|a| (0..27).map(move |b| (a, b))) {
            assert!(runs(|m| {
                let [x, y] = [a, b].map(|n| digits(n).map(|digit| m.run(&[Int(digit)]).top()));
                let verdicts = [equal(m, &x, &y), below(m, x.into_iter().zip(digits(b)))];
                assert_eq!(verdicts.map(Item::value), [a == b, a < b].map(i32::from));
                pin(m, &verdicts);
            }));
        }
    }
}
