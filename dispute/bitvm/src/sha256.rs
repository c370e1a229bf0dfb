//! SHA-256's compression function, on nibbles and tables.
//!
//! Bitwise functions go through the *spread* of a nibble, which has the same digits in base 4.
//! Three spreads add without a carry, so one look-up of their sum gives their XOR. The majority
//! and choice functions follow from that:
//!
//! - 2·Maj(a, b, c) = a + b + c − (a ⊕ b ⊕ c)
//! - 2·Ch(e, f, g) = f + g + (e ⊕ g) − (e ⊕ f)
//!
//! There are no hints. Given nibbles, every index stays within its table.

use std::array;

use crate::machine::{Item, Machine};
use crate::script::Op::*;

/// The nibbles of a word, least significant first.
type Nibbles = [Item; 8];

/// A 32-bit word of the state or the block.
#[derive(Clone, Copy, Debug)]
enum Word {
    Constant(u32),
    Variable(Nibbles),
}

/// A byte that is known when the script is written, or else two nibbles on the stack.
#[derive(Clone, Copy, Debug)]
pub enum Byte {
    /// Whole words of these are folded into the round constants.
    Constant(u8),
    /// The high nibble and the low one, each in 0..=15.
    Variable(Item, Item),
}

impl Byte {
    /// The bytes that these nibbles spell, most significant first.
    pub fn variables(nibbles: &[Item]) -> impl Iterator<Item = Self> {
        nibbles.chunks(2).map(|pair| Self::Variable(pair[0], pair[1]))
    }

    /// Constant bytes.
    pub fn constants(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.iter().copied().map(Self::Constant)
    }
}

/// A right rotation or shift, by a count that is not a multiple of 4.
#[derive(Clone, Copy)]
enum Move {
    Rotate(usize),
    Shift(usize),
}
use Move::{Rotate, Shift};

const BIG_SIGMA_0: [Move; 3] = [Rotate(2), Rotate(13), Rotate(22)];
const BIG_SIGMA_1: [Move; 3] = [Rotate(6), Rotate(11), Rotate(25)];
const SMALL_SIGMA_0: [Move; 3] = [Rotate(7), Rotate(18), Shift(3)];
const SMALL_SIGMA_1: [Move; 3] = [Rotate(17), Rotate(19), Shift(10)];

/// A word of the working state. Only a, b, c, e, f and g still have their spreads on the stack.
#[derive(Clone, Copy)]
struct Register {
    plain: Nibbles,
    spread: Nibbles,
}

/// A machine with the tables on its stack. Each table is named by its entry 0, which is on top.
#[derive(Debug)]
pub struct Sha256<'a> {
    m: &'a mut Machine,
    /// A sum of up to three spreads → their XOR.
    xor: Item,
    half: Item,
    /// A sum of up to seven nibbles and a carry → the next carry.
    carry: Item,
    /// A carry → −16 times that.
    uncarry: Item,
    spread: Item,
    /// For a move right by 1, 2 or 3: the spread of what stays in a nibble, and of what leaves it.
    pieces: [[Item; 2]; 3],
}

impl<'a> Sha256<'a> {
    /// Pushes the tables: 518 items, which stay until the script ends.
    pub fn new(m: &'a mut Machine) -> Self {
        let spread = |n: i32| (0..4).map(|bit| (n >> bit & 1) << (2 * bit)).sum::<i32>();
        let mut table = |len: i32, entry: &dyn Fn(i32) -> i32| {
            (0..len).rev().for_each(|index| _ = m.run(&[Int(entry(index))]));
            m.top()
        };
        Self {
            xor: table(256, &|sum| (0..4).map(|bit| (sum >> (2 * bit) & 1) << bit).sum()),
            half: table(31, &|n| n / 2),
            carry: table(112, &|sum| sum / 16),
            uncarry: table(7, &|carry| -16 * carry),
            spread: table(16, &spread),
            pieces: [1, 2, 3].map(|by| {
                [table(16, &|n| spread(n >> by)), table(16, &|n| spread(n << (4 - by) & 15))]
            }),
            m,
        }
    }

    /// Consumes a state of 32 bytes and a block of 64, and leaves the next state's 64 nibbles, most
    /// significant first. Under 180 kB. With the tables and its inputs it holds under 880 items.
    pub fn compress(&mut self, state: &[Byte], block: &[Byte]) -> Vec<Item> {
        assert_eq!((state.len(), block.len()), (32, 64));
        let state: Vec<_> = state.chunks(4).map(|bytes| self.word(bytes)).collect();
        let mut schedule: Vec<_> = block.chunks(4).map(|bytes| self.word(bytes)).collect();
        let mut registers: [Register; 8] = array::from_fn(|i| self.register(state[i], i % 4 != 3));

        for (t, constant) in round_constants().enumerate() {
            if t >= 16 {
                let word = self.extend(&schedule[t - 16..]);
                schedule.push(word);
            }
            registers = self.round(registers, schedule[t], constant);
        }

        let mut spent = Vec::new();
        for word in &schedule[48..] {
            if let Word::Variable(nibbles) = word {
                spent.extend(nibbles);
            }
        }
        spent.extend([0, 1, 2, 4, 5, 6].iter().flat_map(|&i| registers[i].spread));
        self.m.discard(&spent);
        let sums = state.iter().zip(registers).flat_map(|(&before, after)| {
            self.add(&[before, Word::Variable(after.plain)], None).into_iter().rev()
        });
        sums.collect()
    }

    fn word(&mut self, bytes: &[Byte]) -> Word {
        let constant = bytes.iter().try_fold(0, |word: u32, byte| match byte {
            Byte::Constant(byte) => Some(word << 8 | u32::from(*byte)),
            Byte::Variable(..) => None,
        });
        constant.map(Word::Constant).unwrap_or_else(|| {
            Word::Variable(array::from_fn(|i| match bytes[3 - i / 2] {
                Byte::Constant(byte) => self.m.run(&[Int(nibble(byte.into(), i % 2))]).top(),
                Byte::Variable(high, low) => [low, high][i % 2],
            }))
        })
    }

    /// Leaves a copy of `word`, with its spread if asked.
    fn register(&mut self, word: Word, with_spread: bool) -> Register {
        let plain = array::from_fn(|i| match word {
            Word::Constant(word) => self.m.run(&[Int(nibble(word, i))]).top(),
            Word::Variable(nibbles) => self.m.copy(nibbles[i]).top(),
        });
        let spread = match with_spread {
            true => plain.map(|nibble| self.m.copy(nibble).look_up(self.spread, 0).top()),
            false => plain,
        };
        Register { plain, spread }
    }

    /// The next word of the schedule, from the last sixteen. Consumes the oldest.
    fn extend(&mut self, last: &[Word]) -> Word {
        let mut sigma = |word, moves: [Move; 3]| match word {
            Word::Variable(nibbles) => Word::Variable(self.sigma(nibbles, moves)),
            Word::Constant(word) => Word::Constant(moves.iter().fold(0, |xor, step| match *step {
                Rotate(by) => xor ^ word.rotate_right(by as u32),
                Shift(by) => xor ^ word >> by,
            })),
        };
        let terms = [sigma(last[1], SMALL_SIGMA_0), sigma(last[14], SMALL_SIGMA_1), last[0]];
        Word::Variable(self.add(&terms, Some(last[9])))
    }

    /// Leaves the XOR of three moves of `word`. Keeps the word. Peak 19.
    fn sigma(&mut self, word: Nibbles, moves: [Move; 3]) -> Nibbles {
        let m = &mut *self.m;
        // Each nibble indexes six tables, so it pays to add most of their depth to it once.
        let bias = m.depth(self.pieces[1][1]) + 9;
        let biased = word.map(|nibble| m.copy(nibble).add(bias).top());
        for i in (0..8).rev() {
            let pieces = moves.iter().flat_map(|step| {
                let (Rotate(by) | Shift(by)) = *step;
                let sources = (i + by / 4..).zip(self.pieces[by % 4 - 1]);
                sources.filter(move |(source, _)| *source < 8 || matches!(step, Rotate(_)))
            });
            for (position, (source, table)) in pieces.enumerate() {
                m.copy(biased[source % 8]).look_up(table, bias);
                if position > 0 {
                    m.run(&[Add]);
                }
            }
            m.look_up(self.xor, 0).run(&[ToAlt]);
        }
        m.discard(&biased);
        array::from_fn(|_| m.run(&[FromAlt]).top())
    }

    /// Leaves the sum modulo 2^32 of `consumed` and `kept`.
    fn add(&mut self, consumed: &[Word], kept: Option<Word>) -> Nibbles {
        let terms = consumed.iter().map(|&word| (word, true)).chain(kept.map(|word| (word, false)));
        let constant = terms.clone().fold(0u32, |sum, (word, _)| match word {
            Word::Constant(word) => sum.wrapping_add(word),
            Word::Variable(_) => sum,
        });
        let mut carry = self.m.run(&[Int(0)]).top();
        array::from_fn(|i| {
            self.m.fetch(carry).add(nibble(constant, i));
            for term in terms.clone() {
                match term {
                    (Word::Variable(word), true) => _ = self.m.fetch(word[i]).run(&[Add]),
                    (Word::Variable(word), false) => _ = self.m.copy(word[i]).run(&[Add]),
                    (Word::Constant(_), _) => (),
                }
            }
            self.split(i, &mut carry)
        })
    }

    /// `sum` → `carry nibble`, or just the nibble if it is the word's last.
    fn split(&mut self, i: usize, carry: &mut Item) -> Item {
        self.m.run(&[Dup]).look_up(self.carry, 0);
        if i == 7 {
            return self.m.look_up(self.uncarry, 0).run(&[Add]).top();
        }
        *carry = self.m.top();
        self.m.run(&[Dup]).look_up(self.uncarry, 0).run(&[Rot, Add]).top()
    }

    /// One round. Keeps `word`.
    fn round(&mut self, registers: [Register; 8], word: Word, constant: u32) -> [Register; 8] {
        let [a, b, c, d, e, f, g, h] = registers;
        let (sigma_0, sigma_1) =
            (self.sigma(a.plain, BIG_SIGMA_0), self.sigma(e.plain, BIG_SIGMA_1));
        let constant = match word {
            Word::Constant(word) => constant.wrapping_add(word),
            Word::Variable(_) => constant,
        };
        let (mut next_a, mut next_e) = (a, e);
        let [mut carry_a, mut carry_e] = self.m.run(&[Int(0), Int(0)]).top_items();
        for i in 0..8 {
            let m = &mut *self.m;
            m.copy(e.spread[i]).fetch(g.spread[i]).run(&[Add]).look_up(self.xor, 0);
            m.copy(e.spread[i]).copy(f.spread[i]).run(&[Add]).look_up(self.xor, 0).run(&[Sub]);
            m.copy(f.plain[i]).run(&[Add]).copy(g.plain[i]).run(&[Add]).look_up(self.half, 0);
            m.fetch(sigma_1[i]).run(&[Add]).fetch(h.plain[i]).run(&[Add]).add(nibble(constant, i));
            if let Word::Variable(word) = word {
                m.copy(word[i]).run(&[Add]);
            }
            let shared = m.top();

            m.run(&[Dup]).fetch(d.plain[i]).run(&[Add]).fetch(carry_e).run(&[Add]);
            next_e.plain[i] = self.split(i, &mut carry_e);
            next_e.spread[i] = self.m.run(&[Dup]).look_up(self.spread, 0).top();

            let m = &mut *self.m;
            m.copy(a.plain[i]).copy(b.plain[i]).run(&[Add]).copy(c.plain[i]).run(&[Add]);
            m.copy(a.spread[i]).copy(b.spread[i]).run(&[Add]).fetch(c.spread[i]).run(&[Add]);
            m.look_up(self.xor, 0).run(&[Sub]).look_up(self.half, 0);
            for term in [shared, sigma_0[i], carry_a] {
                m.fetch(term).run(&[Add]);
            }
            next_a.plain[i] = self.split(i, &mut carry_a);
            next_a.spread[i] = self.m.run(&[Dup]).look_up(self.spread, 0).top();
        }
        [next_a, a, b, c, next_e, e, f, g]
    }
}

fn nibble(word: u32, i: usize) -> i32 {
    (word >> (4 * i) & 15) as i32
}

/// The first 32 bits of the fractional parts of the cube roots of the first 64 primes.
fn round_constants() -> impl Iterator<Item = u32> {
    let primes = (2u128..).filter(|n| (2..*n).all(|divisor| n % divisor != 0));
    primes.take(64).map(|prime| {
        let bits = (0..36).rev().map(|bit| 1u128 << bit);
        bits.fold(0, |root, bit| if (root | bit).pow(3) <= prime << 96 { root | bit } else { root })
            as u32
    })
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::interpreter::accepts;
    use crate::testing::{body, numbers, pin};

    /// Checks one compression against `sha2`, with the bytes from `variable` on constant.
    fn check(input: [u8; 96], variable: std::ops::Range<usize>) {
        let mut expected = array::from_fn(|i| u32::from_be_bytes(input.as_chunks().0[i]));
        sha2::compress256(&mut expected, &[(*input.last_chunk::<64>().unwrap()).into()]);
        let expected = expected.iter().flat_map(|&word| (0..8).rev().map(move |i| nibble(word, i)));

        let nibbles = input[variable.clone()].iter().flat_map(|b| [b >> 4, b & 15].map(i32::from));
        let body = body(|m| {
            let items = m.input(nibbles.clone());
            let mut bytes: Vec<_> = Byte::constants(&input).collect();
            bytes.splice(variable, Byte::variables(&items));
            let output = Sha256::new(m).compress(&bytes[..32], &bytes[32..]);
            assert!(output.iter().map(|item| item.value()).eq(expected));
            pin(m, &output);
        });
        assert!(accepts(body.script(), &numbers(nibbles)));
        assert!(body.script().len() < 180_000, "{} bytes", body.script().len());
        assert!(body.peak() < 880, "{} items", body.peak());
    }

    #[test]
    fn compression_matches_sha2_whichever_bytes_are_constant() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let random = [(); 3].map(|()| array::from_fn(|_| rng.random()));
        for input in [[0; 96], [0xff; 96], [0x80; 96], [0x0f; 96]].into_iter().chain(random) {
            for variable in [0..96, 0..47, 0..79, 32..64, 0..64, 95..96] {
                check(input, variable);
            }
        }
    }
}
