use bitcoin::ScriptBuf;
use bitcoin::opcodes::all::{OP_0NOTEQUAL, OP_DEPTH, OP_DROP, OP_ENDIF, OP_IF};

use super::*;
use crate::chunk::assert_script;
use crate::interpreter::accepts;
use crate::machine::Machine;
use crate::script::Op::*;

const WIDTH: Width = Width::bits(33);
const VALUE: [u8; 5] = [1, 0x0f, 0x80, 0x5a, 0x00];

fn secret() -> SecretKey {
    SecretKey::derive(&[1; 32], 0, WIDTH)
}

/// Reads `items` natively, and checks that both kinds of leaf come to the same verdict, and that
/// a Disprove sees the same digits.
fn read(key: &PublicKey, items: &Items) -> Result<Vec<u8>, SignatureError> {
    let value = key.read(items).map(|signature| signature.value());
    let in_assert = accepts(&assert_script(std::slice::from_ref(key)), items);
    assert_eq!(in_assert, value.is_ok());

    let mut m = Machine::default();
    let digits = m.input(vec![0; key.width.nibbles()]);
    if let Ok(value) = &value {
        for (item, digit) in digits.into_iter().zip(key.width.digits(value)) {
            m.copy(item).run(&[Int(digit.into()), EqualVerify]);
        }
    }
    m.run(&[Int(1)]);
    let in_disprove = accepts(&m.finish().disprove_script(&[key]), items);
    assert_eq!(in_disprove, value.is_ok());
    value
}

#[test]
fn values_of_every_width_round_trip() {
    for bits in [32, 33, 36, 37, 120, 256, 257] {
        let width = Width::bits(bits);
        let secret = SecretKey::derive(&[1; 32], 0, width);
        let key = secret.public_key();
        assert_eq!(PublicKey::from_bytes(width, key.as_bytes()), Some(key.clone()));
        for fill in [0, 0xff, 0x69] {
            let mut value = vec![fill; width.bytes()];
            value[0] >>= 8 * width.bytes() - bits;
            assert_eq!(read(&key, &secret.sign(&value).items()), Ok(value));
        }
    }
}

#[test]
fn hashing_a_link_forges_nothing() {
    let (key, signature) = (secret().public_key(), secret().sign(&VALUE));
    for (i, base) in WIDTH.bases().into_iter().enumerate() {
        let mut forged = signature.clone();
        let (digit, link) = forged.links[i];
        forged.links[i] = (digit + 1, advance(link, 1));
        let expected = match digit + 1 < base {
            true => SignatureError::Checksum,
            false => SignatureError::Digit(i),
        };
        assert_eq!(read(&key, &forged.items()), Err(expected));
    }
}

#[test]
fn a_digit_has_one_value_in_any_encoding() {
    let (key, signature) = (secret().public_key(), secret().sign(&VALUE));
    for (i, base) in WIDTH.bases().into_iter().enumerate() {
        let (half, bit) = (signature.links[i].0 / 2, signature.links[i].0 % 2);
        let with = |at: usize, item: Vec<u8>| {
            let mut items = signature.items();
            items[3 * i + at] = item;
            read(&key, &items)
        };
        for other in (-2..40).filter(|&other| other != i32::from(half)) {
            let expected = match (0..i32::from(base) / 2).contains(&other) {
                true => SignatureError::Link(i),
                false => SignatureError::Digit(i),
            };
            assert_eq!(with(2, number(other)), Err(expected));
        }
        assert_eq!(with(2, vec![half, 0, 0, 0]), Ok(VALUE.to_vec()));
        assert_eq!(with(2, vec![half, 0, 0, 0, 0]), Err(SignatureError::Digit(i)));
        assert_eq!(with(2, vec![half, 0x80]).is_ok(), half == 0);

        assert_eq!(with(0, number((1 - bit).into())), Err(SignatureError::Link(i)));
        for item in [vec![0], vec![2], vec![0x80], vec![0x81], vec![bit, 0]] {
            assert_eq!(with(0, item), Err(SignatureError::Digit(i)));
        }
    }
}

/// The signer picks the keys, and so can plant a chain's end where a large digit would look.
#[test]
fn a_digit_cannot_reach_below_its_chain() {
    let mut secret = secret();
    secret.starts[4] = secret.starts[5];
    let mut signature = secret.sign(&[0, 0xff, 0xff, 0, 0]);
    assert_eq!(signature.links[4], (15, secret.public_key().ends[5]));
    // Digit 4's link is 12 items deep. Another digit falls by as much, to keep the checksum.
    signature.links[5].0 = 2 * 12 + 1;
    signature.links[3] = (5, advance(secret.starts[3], 5));
    let result = read(&secret.public_key(), &signature.items());
    assert_eq!(result, Err(SignatureError::Digit(5)));
}

/// One digit alone, on a stack of its chain's ends that is cleared afterwards. So neither the
/// checksum nor a clean stack refuses a large digit here: only the digit's own script can.
#[test]
fn a_digit_that_is_too_large_aborts_at_once() {
    const PLANTED: usize = 8;
    let start = [7; LINK];
    for (chain, base) in [Width::bits(120), Width::bits(257), WIDTH]
        .into_iter()
        .flat_map(|width| width.bases().into_iter().take(4).enumerate())
    {
        let end = advance(start, base - 1);
        for digits in [Digits::Discard, Digits::Keep] {
            let mut script = ScriptBuf::new();
            Int(0).write(&mut script);
            decoder::write_digit(&mut script, chain, &end, base, digits);
            for op in [OP_DEPTH, OP_0NOTEQUAL, OP_IF, OP_DROP, OP_ENDIF].repeat(PLANTED + 8) {
                script.push_opcode(op);
            }
            Int(1).write(&mut script);
            for digit in 0..base + 2 * (PLANTED as u8 + 4) {
                let link = advance(start, digit.min(base - 1)).to_vec();
                let signed = [number((digit % 2).into()), link, number((digit / 2).into())];
                let items = [&vec![end.to_vec(); PLANTED][..], &signed].concat();
                assert_eq!(accepts(&script, &items), digit < base, "{digit} in chain {chain}");
            }
        }
    }
}

#[test]
fn a_chain_that_starts_at_another_length_is_refused() {
    let last = WIDTH.chains() - 1;
    for len in [0, 19, 21, 80, 520] {
        let start = vec![9; len];
        let mut key = secret().public_key();
        key.ends[last] = advance(hash160::Hash::hash(&start).to_byte_array(), 14);
        let mut items = secret().sign(&VALUE).items();
        items[3 * last + 1] = start;
        assert_eq!(read(&key, &items), Err(SignatureError::LinkSize(last)));
    }
}

#[test]
fn missing_and_extra_items_are_refused() {
    let (key, items) = (secret().public_key(), secret().sign(&VALUE).items());
    for items in [items[1..].to_vec(), [&[vec![]], &items[..]].concat()] {
        assert_eq!(read(&key, &items), Err(SignatureError::ItemCount));
    }
}
