//! What precedes a broadcast on the wire: the members to which its author has no link. Everyone else
//! has it from the author, so the others need to forward it only to these.

use arktower_protocol::manifest::PeerKey;

/// The start of a member's key. Two members that share one merely get each other's copies.
pub(crate) type Name = [u8; 8];

pub(crate) fn name(PeerKey(key): PeerKey) -> Name {
    key.first_chunk().copied().unwrap_or_default()
}

/// A count in one byte, so many names, and the message.
pub(crate) fn seal(unreached: impl Iterator<Item = PeerKey>, message: &[u8]) -> Vec<u8> {
    let names: Vec<_> = unreached.take(u8::MAX.into()).map(name).collect();
    [&[names.len() as u8], names.as_flattened(), message].concat()
}

pub(crate) fn open(bytes: &[u8]) -> Option<(&[Name], &[u8])> {
    let (count, rest) = bytes.split_first()?;
    let (names, message) = rest.split_at_checked(usize::from(*count) * size_of::<Name>())?;
    Some((names.as_chunks().0, message))
}
