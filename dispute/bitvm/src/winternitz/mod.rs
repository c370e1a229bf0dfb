//! One-time signatures that Script can check and read.
//!
//! A value is cut into digits, and each has a hash chain: digit d reveals the chain's d-th link.
//! Anyone can raise a digit by hashing, so two more digits sign a checksum that falls when the
//! others rise. Two values signed with one key let anyone forge a third.
//!
//! A signature is three witness items a digit: `d mod 2`, the link, and `d / 2`. The checksum is
//! deepest and the least significant digit is on top. Splitting off the low bit halves the links
//! that Script has to copy and drop: with its witness, a nibble takes at most 88 bytes.

mod decoder;
#[cfg(test)]
mod tests;

use std::fmt;

use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, hash160, sha256};
use bitcoin::script::read_scriptint_non_minimal;

use crate::script::{Items, number};

pub(crate) use decoder::Digits;

/// Bytes in a link of a hash chain.
const LINK: usize = 20;
type Link = [u8; LINK];

const CHECKSUM_DIGITS: usize = 2;
/// The base of the checksum's low digit. The high one takes what is left.
const CHECKSUM_BASE: usize = 32;

const ITEMS_PER_DIGIT: usize = 3;

/// Why witness items are not a signature. Script rejects the same items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    /// Items are missing or left over.
    #[error("it has the wrong number of items")]
    ItemCount,
    /// The digit at this position is no number within its base.
    #[error("digit {0} is out of range")]
    Digit(usize),
    /// The link at this position is not 20 bytes long.
    #[error("the preimage of digit {0} is not 20 bytes long")]
    LinkSize(usize),
    /// The link at this position does not lead to the public key.
    #[error("the preimage of digit {0} does not hash to its key")]
    Link(usize),
    /// The digits are signed, but do not add up.
    #[error("its checksum is wrong")]
    Checksum,
}

/// The size of a value. A value is the fewest big-endian bytes that hold that many bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Width(usize);

impl Width {
    /// A width of 8 to 64 nibbles, with one more bit on top or without. That bit is signed together
    /// with the top nibble.
    pub const fn bits(bits: usize) -> Self {
        assert!(32 <= bits && bits <= 257 && bits % 4 <= 1);
        Self(bits)
    }

    /// Bytes in a value.
    pub const fn bytes(self) -> usize {
        self.0.div_ceil(8)
    }

    /// Witness items in a signature.
    pub const fn items(self) -> usize {
        ITEMS_PER_DIGIT * self.chains()
    }

    /// Bytes in a public key.
    pub const fn key_len(self) -> usize {
        LINK * self.chains()
    }

    /// The most bytes that a signature takes in a witness, with its items' length prefixes.
    pub const fn max_witness_size(self) -> usize {
        (2 + 1 + LINK + 2) * self.chains()
    }

    /// Whether `value` has this width.
    pub fn holds(self, value: &[u8]) -> bool {
        let spare = 8 * self.bytes() - self.0;
        value.len() == self.bytes() && value[0].leading_zeros() as usize >= spare
    }

    /// The nibbles of a value of this width, most significant first, as the decoder leaves them.
    pub fn digits(self, value: &[u8]) -> Vec<u8> {
        assert!(self.holds(value), "the value has another width");
        let nibbles = value.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        nibbles.skip(2 * self.bytes() - self.nibbles()).collect()
    }

    pub(crate) const fn nibbles(self) -> usize {
        self.0.div_ceil(4)
    }

    const fn chains(self) -> usize {
        CHECKSUM_DIGITS + self.0 / 4
    }

    /// The base of the value's digits, most significant first.
    fn value_bases(self) -> impl Iterator<Item = u8> {
        (0..self.0 / 4).map(move |i| if i == 0 { 16 << (self.0 % 4) } else { 16 })
    }

    /// What the digits and the checksum add up to.
    fn total(self) -> usize {
        self.value_bases().map(|base| usize::from(base - 1)).sum()
    }

    /// The base of each chain: the checksum's two, and then the value's. All are even.
    fn bases(self) -> Vec<u8> {
        let checksum = [(self.total() / CHECKSUM_BASE + 1).next_multiple_of(2), CHECKSUM_BASE];
        checksum.map(|base| base as u8).into_iter().chain(self.value_bases()).collect()
    }

    fn checksum(self, digits: &[u8]) -> [u8; CHECKSUM_DIGITS] {
        let checksum = self.total() - digits.iter().map(|&d| usize::from(d)).sum::<usize>();
        [checksum / CHECKSUM_BASE, checksum % CHECKSUM_BASE].map(|digit| digit as u8)
    }
}

fn advance(link: Link, steps: u8) -> Link {
    (0..steps).fold(link, |link, _| hash160::Hash::hash(&link).to_byte_array())
}

/// The key for one value. It must sign one value only, ever.
pub struct SecretKey {
    width: Width,
    starts: Vec<Link>,
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

impl SecretKey {
    /// The key for the value at `index`. Each index has independent chains.
    pub fn derive(seed: &[u8; 32], index: u32, width: Width) -> Self {
        let mut keyed = HmacEngine::<sha256::Hash>::new(seed);
        keyed.input(b"bitvm/winternitz/1");
        keyed.input(&index.to_be_bytes());
        let start = |chain: usize| {
            let mut engine = keyed.clone();
            engine.input(&[chain as u8]);
            let bytes = Hmac::from_engine(engine).to_byte_array();
            std::array::from_fn(|i| bytes[i])
        };
        let starts = (0..width.chains()).map(start).collect();
        Self { width, starts }
    }

    /// The ends of the chains.
    pub fn public_key(&self) -> PublicKey {
        let chains = self.starts.iter().zip(self.width.bases());
        PublicKey {
            width: self.width,
            ends: chains.map(|(&s, base)| advance(s, base - 1)).collect(),
        }
    }

    /// Signs `value`, which must have the key's width.
    pub fn sign(&self, value: &[u8]) -> Signature {
        let mut digits = self.width.digits(value);
        if digits.len() > self.width.0 / 4 {
            let top_bit = digits.remove(0);
            digits[0] |= top_bit << 4;
        }
        let chains = self.width.checksum(&digits).into_iter().chain(digits).zip(&self.starts);
        let links = chains.map(|(digit, &start)| (digit, advance(start, digit))).collect();
        Signature { width: self.width, links }
    }
}

/// The public key for one value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    width: Width,
    ends: Vec<Link>,
}

impl PublicKey {
    /// Reads a key. Any [`Width::key_len`] bytes are one.
    pub fn from_bytes(width: Width, bytes: &[u8]) -> Option<Self> {
        let ends = bytes.as_chunks().0.to_vec();
        (bytes.len() == width.key_len()).then_some(Self { width, ends })
    }

    /// The key's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        self.ends.as_flattened()
    }

    /// The width of the value that it signs.
    pub fn width(&self) -> Width {
        self.width
    }

    /// Reads a signature. Accepts exactly what the script accepts under consensus rules, which let
    /// `d / 2` be padded to four bytes or be a negative zero, and give `d mod 2` one form.
    pub fn read(&self, items: &[Vec<u8>]) -> Result<Signature, SignatureError> {
        if items.len() != self.width.items() {
            return Err(SignatureError::ItemCount);
        }
        let mut links = Vec::with_capacity(self.ends.len());
        let chains = items.as_chunks().0.iter().zip(&self.ends).zip(self.width.bases());
        for (i, (([bit, link, half], end), base)) in chains.enumerate() {
            let digit = read_digit(bit, half, base).ok_or(SignatureError::Digit(i))?;
            let link = Link::try_from(&link[..]).map_err(|_| SignatureError::LinkSize(i))?;
            if advance(link, base - 1 - digit) != *end {
                return Err(SignatureError::Link(i));
            }
            links.push((digit, link));
        }
        let digits: Vec<_> = links.iter().map(|&(digit, _)| digit).collect();
        let (checksum, digits) = digits.split_at(CHECKSUM_DIGITS);
        if self.width.checksum(digits) != checksum {
            return Err(SignatureError::Checksum);
        }
        Ok(Signature { width: self.width, links })
    }
}

fn read_digit(bit: &[u8], half: &[u8], base: u8) -> Option<u8> {
    let half = u8::try_from(read_scriptint_non_minimal(half).ok()?).ok()?;
    (half < base / 2 && matches!(bit, [] | [1])).then(|| 2 * half + u8::from(bit == [1]))
}

/// A valid signature on one value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    width: Width,
    links: Vec<(u8, Link)>,
}

impl Signature {
    /// The value that is signed.
    pub fn value(&self) -> Vec<u8> {
        let mut value = vec![0; self.width.bytes()];
        let digits = self.links[CHECKSUM_DIGITS..].iter().map(|&(digit, _)| digit);
        let nibbles = digits.clone().rev().map(|digit| digit & 15);
        let top_bit = digits.take(self.width.0 % 4).map(|digit| digit >> 4);
        for (place, nibble) in nibbles.chain(top_bit).enumerate() {
            value[place / 2] |= nibble << (4 * (place % 2));
        }
        value.reverse();
        value
    }

    /// The witness items, minimally encoded.
    pub fn items(&self) -> Items {
        let items = |&(digit, link): &(u8, Link)| {
            [number((digit % 2).into()), link.to_vec(), number((digit / 2).into())]
        };
        self.links.iter().flat_map(items).collect()
    }
}
