//! Runs gadgets in Core's interpreter.

use num_bigint::{BigInt, Sign};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::chunk::Body;
use crate::field::MODULUS;
use crate::interpreter::accepts;
use crate::machine::{Item, Machine};
use crate::script::Op::*;
use crate::script::{Items, number};

/// Writes `gadget`, and ends the script with true: it passes unless the gadget aborts.
pub(crate) fn body(gadget: impl FnOnce(&mut Machine)) -> Body {
    let mut machine = Machine::default();
    gadget(&mut machine);
    machine.run(&[Int(1)]);
    machine.finish()
}

/// Whether `gadget` runs to its end with its own hints.
pub(crate) fn runs(gadget: impl FnOnce(&mut Machine)) -> bool {
    let body = body(gadget);
    accepts(body.script(), &body.hints())
}

/// Aborts unless Script gives these items the values that the model did.
pub(crate) fn pin(m: &mut Machine, items: &[Item]) {
    for &item in items {
        m.copy(item).run(&[Int(item.value()), EqualVerify]);
    }
}

pub(crate) fn numbers(values: impl IntoIterator<Item = i32>) -> Items {
    values.into_iter().map(number).collect()
}

/// Pushes the 64 nibbles of a number below 2^256, most significant first.
pub(crate) fn nibbles(m: &mut Machine, value: &BigInt) -> Vec<Item> {
    let (_, nibbles) = (value + (BigInt::from(1) << 256u32)).to_radix_be(16);
    nibbles[1..].iter().map(|&nibble| m.run(&[Int(nibble.into())]).top()).collect()
}

/// Numbers below 2^256: edges of the digits and of the field, and a few at random. The first four
/// have the largest limbs of either sign and form.
pub(crate) fn samples() -> Vec<BigInt> {
    let number = |bytes: &[u8]| BigInt::from_bytes_be(Sign::Plus, bytes);
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut samples = vec![
        &*MODULUS - number(&[0x88; 32]),
        number(&[0x77; 32]) - (1i64 << 33),
        &*MODULUS - 1,
        number(&[0xff; 32]),
        BigInt::ZERO,
        BigInt::from(1),
        BigInt::from(1) << 255,
        MODULUS.clone(),
        number(&[0xf0; 32]),
        number(&[0x0f; 32]),
        number(&[0x78; 32]),
    ];
    samples.extend((0..4).map(|_| number(&rng.random::<[u8; 32]>())));
    samples
}
