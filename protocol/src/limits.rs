//! Bounds on everything that a peer can send.

use bitcoin::Amount;

/// The smallest taproot output that Bitcoin Core relays, and so the smallest VTXO.
pub const DUST: Amount = Amount::from_sat(330);
/// Children of a node in a VTXO tree or a connector tree.
pub const RADIX: usize = 4;
/// Levels of a tree over [`MAX_ROUND_LEAVES`] leaves.
pub const MAX_TREE_LEVELS: u32 = 6;
/// New VTXOs in one round, and likewise forfeited ones.
pub const MAX_ROUND_LEAVES: usize = RADIX.pow(MAX_TREE_LEVELS);
/// Transactions from a batch to its VTXO: every level, and the leaf transaction.
pub const MAX_TREE_PATH: usize = MAX_TREE_LEVELS as usize + 1;
/// Inputs of one Ark transaction or round request.
pub const MAX_INPUTS: usize = 16;
/// Outputs of one Ark transaction or round request.
pub const MAX_OUTPUTS: usize = 16;
/// Paths of one contract.
pub const MAX_PATHS: usize = 8;
/// Bytes of all conditions of one contract.
pub const MAX_CONDITION_BYTES: usize = 400;
/// Users in one handover.
pub const MAX_MOVES: usize = MAX_ROUND_LEAVES / MAX_INPUTS;
/// The largest depth limit that an operator may set.
pub const MAX_DEPTH: u16 = 200;
/// Transactions in one history, a shared tree node counting once for each path through it.
pub const MAX_HISTORY_TXS: usize = 512;
/// Entries in one page of a log, an inbox or a list of holdings.
pub const MAX_PAGE_ITEMS: usize = 64;
/// Characters of a peer's refusal that are shown or stored.
pub const MAX_REASON_CHARS: usize = 500;
/// Members of one instance.
pub const MAX_MEMBERS: usize = 128;
/// Bytes of a broadcast or a request. The largest valid history fits.
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// Bytes of a response. A manifest holds every member's one-time public keys.
pub const MAX_RESPONSE_BYTES: usize = 16 << 20;
