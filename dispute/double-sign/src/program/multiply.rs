//! s·G − e·P as 72 additions from window tables, cut into chunks.
//!
//! The first table's entries include a mask N, a point hashed from P, and the last one's include
//! −N. In between, the sum is N plus known multiples of G and P, so to make it infinity, or equal
//! in x to a table entry, is to find N's logarithm. The last addition meets an equal x only if the
//! result is infinity or has −2·N in it, and no valid signature has such a nonce.

use std::collections::VecDeque;
use std::ops::Range;

use arktower_bitvm::curve::{Entry, Point, Window};
use arktower_bitvm::digits;
use arktower_bitvm::field::Element;
use arktower_bitvm::machine::{Item, Machine};
use arktower_bitvm::script::Op::*;
use bitcoin::XOnlyPublicKey;
use k256::elliptic_curve::point::{AffineCoordinates, DecompressPoint};
use k256::{AffinePoint, ProjectivePoint};
use sha2::{Digest, Sha256};

use super::trace::{Part, Trace, Value};

/// The sum starts at an entry that the lowest nibble of each scalar selects.
const OPENING_BITS: usize = 4;
/// With 7 bits a table costs a quarter of what its addition does, and a bit is cheapest.
const WINDOW_BITS: usize = 7;
/// As many additions as fit a standard transaction, and their hints the stack.
const WINDOWS_PER_CHUNK: usize = 12;
const CHUNK_BITS: usize = WINDOW_BITS * WINDOWS_PER_CHUNK;
const CHUNKS_PER_SCALAR: usize = 3;
const _: () = assert!(OPENING_BITS + CHUNKS_PER_SCALAR * CHUNK_BITS == 256);

pub(super) const CHUNKS: usize = 2 * CHUNKS_PER_SCALAR;
const LAST: usize = CHUNKS - 1;

/// The scalar that a chunk's windows read, and which of its bits.
fn source(chunk: usize) -> (Part, Range<usize>) {
    let first = OPENING_BITS + CHUNK_BITS * (chunk % CHUNKS_PER_SCALAR);
    ([Part::S, Part::E][chunk / CHUNKS_PER_SCALAR], first..first + CHUNK_BITS)
}

/// What a chunk reads: its output, its scalar, and its input, which for the first chunk is e.
pub(super) fn parts(chunk: usize) -> [Part; 3] {
    let output = if chunk == LAST { Part::R } else { Part::Sum(chunk) };
    [output, source(chunk).0, chunk.checked_sub(1).map_or(Part::E, Part::Sum)]
}

/// The constants of the sum for one bonded key.
pub(super) struct Tables {
    opening: Window,
    /// Those of s·G, and then those of −e·P.
    windows: Vec<Window>,
}

impl Tables {
    pub(super) fn new(bonded: XOnlyPublicKey) -> Self {
        let key = lift(bonded.serialize(), 0).expect("an x-only key is a point");
        let [of_s, of_e] = [ProjectivePoint::GENERATOR, -ProjectivePoint::from(key)].map(|base| {
            let doubles = std::iter::successors(Some(base), |point| Some(point.double()));
            doubles.take(256).collect::<Vec<_>>()
        });
        let bases = [&of_s[OPENING_BITS..], &of_e[OPENING_BITS..]].concat();
        let (bases, last) = bases.split_at(bases.len() - WINDOW_BITS);
        let mut windows: Vec<_> = bases.chunks(WINDOW_BITS).map(Window::symmetric).collect();
        let mask = ProjectivePoint::from(mask(bonded));
        // The opening makes up for the symmetric tables' origins.
        let origin = windows.iter().fold(mask, |origin, window| origin - window.point(0));
        windows.push(Window::with_origin(-mask, last));
        let bases = [&of_s[..OPENING_BITS], &of_e[..OPENING_BITS]].concat();
        Self { opening: Window::with_origin(origin, &bases), windows }
    }

    /// Fills in the point after each chunk, from s and e.
    pub(super) fn fill_sums(&self, trace: &mut Trace, signature: usize) {
        let mut sum = ProjectivePoint::from(self.start(trace, signature));
        for chunk in 0..LAST {
            sum = self.addends(chunk, trace, signature).iter().fold(sum, |sum, entry| sum + entry);
            trace.set(Value::Of(signature, Part::Sum(chunk)), &compress(sum.to_affine()));
        }
    }

    fn start(&self, trace: &Trace, signature: usize) -> AffinePoint {
        let [s, e] = [Part::S, Part::E].map(|part| trace.word(signature, part)[31] & 15);
        self.opening.point(usize::from(e << OPENING_BITS | s))
    }

    fn windows(&self, chunk: usize) -> &[Window] {
        &self.windows[WINDOWS_PER_CHUNK * chunk..][..WINDOWS_PER_CHUNK]
    }

    pub(super) fn addends(
        &self,
        chunk: usize,
        trace: &Trace,
        signature: usize,
    ) -> Vec<AffinePoint> {
        let (part, bits) = source(chunk);
        let scalar = trace.word(signature, part);
        let bit = |place: usize| usize::from(scalar[31 - place / 8] >> (place % 8) & 1);
        let value = |first: usize| (0..WINDOW_BITS).map(|i| bit(first + i) << i).sum();
        let windows = self.windows(chunk).iter().zip(bits.step_by(WINDOW_BITS));
        windows.map(|(window, first)| window.point(value(first))).collect()
    }

    /// Whether the true hints are sure to satisfy the script below.
    ///
    /// They are not if the chunk's input is no point, or was chosen to meet a table entry. Such an
    /// input is not the true sum, so an earlier chunk can be disproved instead.
    pub(super) fn refutes(&self, chunk: usize, trace: &Trace, signature: usize) -> bool {
        let committed = |chunk| trace.get(Value::Of(signature, Part::Sum(chunk)));
        let input = match chunk.checked_sub(1) {
            Some(before) => lift(trace.word(signature, Part::Sum(before)), committed(before)[0]),
            None => Some(self.start(trace, signature)),
        };
        let addends = self.addends(chunk, trace, signature);
        let (others, last) = addends.split_at(WINDOWS_PER_CHUNK - 1);
        let Some(sum) = input.and_then(|input| others.iter().copied().try_fold(input, add)) else {
            return false;
        };
        let sum = add(sum, last[0]).map(compress);
        match chunk {
            LAST => sum != Some([&[0][..], &trace.word(signature, Part::R)].concat()),
            _ => sum.is_some_and(|sum| sum != committed(chunk)),
        }
    }

    /// On the digits of [`parts`], leaves 1 if the chunk's output is wrong.
    ///
    /// The output is only ever compared with the true one, which is reduced. So one that is no
    /// point, or is p or more, is simply wrong, and cannot abort the script.
    pub(super) fn write(&self, m: &mut Machine, chunk: usize, values: &[Vec<Item>]) {
        let (output, scalar, input) = (&values[0], &values[1], &values[2]);
        let bits = source(chunk).1;
        let mut scalars = match chunk {
            0 => {
                let lowest_of_e = Bits::only(m, input, 0..OPENING_BITS);
                let mut of_s = Bits::only(m, scalar, 0..bits.end);
                of_s.nibbles.insert(1, lowest_of_e.nibbles[0]);
                of_s
            }
            _ => Bits::only(m, scalar, bits),
        };
        let (claimed_odd, claimed_x) = match chunk {
            LAST => (m.run(&[Int(0)]).top(), &output[..]),
            _ => (output[0], &output[1..]),
        };
        let claimed_x = Element::from_nibbles(m, claimed_x);

        let mut sum = match chunk {
            0 => scalars.select(m, &self.opening, 2 * OPENING_BITS).into(),
            _ => Point::lift(m, &input[1..], input[0]),
        };
        let (others, last) = self.windows(chunk).split_at(WINDOWS_PER_CHUNK - 1);
        for window in others {
            let entry = scalars.select(m, window, WINDOW_BITS);
            sum = sum.add(m, entry);
        }
        let mut entry = scalars.select(m, &last[0], WINDOW_BITS);
        let no_nonce = (chunk == LAST).then(|| entry.avoid(m, &sum));
        let (x, odd) = sum.add_and_compress(m, entry);

        x.equals(m, &claimed_x);
        m.fetch(odd).fetch(claimed_odd).run(&[Equal, And, Not]);
        if let Some(no_nonce) = no_nonce {
            m.fetch(no_nonce).run(&[Or]);
        }
    }
}

/// Bits of a scalar, least significant first. Nibbles are split late, to keep the stack small.
struct Bits {
    split: Vec<Item>,
    nibbles: VecDeque<Item>,
}

impl Bits {
    /// Keeps the nibbles of `scalar` that hold these bits, and drops the rest.
    fn only(m: &mut Machine, scalar: &[Item], bits: Range<usize>) -> Self {
        let mut rest: Vec<_> = scalar.iter().rev().copied().collect();
        let nibbles = rest.drain(bits.start / 4..bits.end / 4).collect();
        m.discard(&rest);
        Self { split: Vec::new(), nibbles }
    }

    /// Consumes the next `count` bits, and leaves the entry that they select.
    fn select(&mut self, m: &mut Machine, window: &Window, count: usize) -> Entry {
        while self.split.len() < count {
            let nibble = self.nibbles.pop_front().expect("the windows cover the bits exactly");
            self.split.extend(digits::bits(m, nibble));
        }
        window.select(m, self.split.drain(..count).as_slice())
    }
}

/// A point whose logarithm nobody knows. It depends on the key, so the key cannot depend on it.
fn mask(bonded: XOnlyPublicKey) -> AffinePoint {
    let seeded = Sha256::new_with_prefix(b"arktower/dispute/mask").chain_update(bonded.serialize());
    let candidate = |counter: u32| seeded.clone().chain_update(counter.to_be_bytes());
    (0..=u32::MAX)
        .find_map(|counter| lift(candidate(counter).finalize().into(), 0))
        .expect("half of all hashes are x coordinates")
}

fn lift(x: [u8; 32], odd: u8) -> Option<AffinePoint> {
    AffinePoint::decompress(&x.into(), odd.into()).into()
}

pub(super) fn compress(point: AffinePoint) -> Vec<u8> {
    [&[point.y_is_odd().unwrap_u8()][..], &point.x()].concat()
}

/// The sum, where Script can form it.
fn add(a: AffinePoint, b: AffinePoint) -> Option<AffinePoint> {
    (a.x() != b.x()).then(|| (ProjectivePoint::from(a) + b).to_affine())
}
