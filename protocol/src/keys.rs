//! Decoding of keys that recur. A key costs a square root to parse, and a history repeats the same
//! few owners in every step.

use std::cell::RefCell;

use bitcoin::XOnlyPublicKey;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Several for each member of the largest instance. A key takes its slot from any other.
const SLOTS: usize = 1024;

type Slot = Option<([u8; 32], XOnlyPublicKey)>;

thread_local! {
    static PARSED: RefCell<Vec<Slot>> = RefCell::new(vec![None; SLOTS]);
}

/// Gives what the key's own `deserialize` does.
pub(crate) fn recurring<'de, D: Deserializer<'de>>(from: D) -> Result<XOnlyPublicKey, D::Error> {
    if from.is_human_readable() {
        return XOnlyPublicKey::deserialize(from);
    }
    let bytes @ [a, b, ..] = <[u8; 32]>::deserialize(from)?;
    PARSED.with_borrow_mut(|slots| {
        let slot = slots.get_mut(usize::from(u16::from_le_bytes([a, b])) % SLOTS);
        if let Some(Some((known, key))) = slot.as_deref()
            && *known == bytes
        {
            return Ok(*key);
        }
        let key = XOnlyPublicKey::from_slice(&bytes).map_err(D::Error::custom)?;
        slot.into_iter().for_each(|slot| *slot = Some((bytes, key)));
        Ok(key)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_slot_are_told_apart_and_bad_ones_refused() {
        let mut valid = 0;
        for last in (0..20).flat_map(|last| [last; 2]) {
            let mut bytes = [7; 32];
            bytes[31] = last;
            let found = recurring(&mut postcard::Deserializer::from_bytes(&bytes));
            assert_eq!(found, postcard::from_bytes::<XOnlyPublicKey>(&bytes));
            valid += u32::from(found.is_ok());
        }
        assert!((4..40).contains(&valid));
    }
}
