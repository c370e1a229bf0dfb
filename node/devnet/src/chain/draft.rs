//! Making a regtest block.

use std::time::{SystemTime, UNIX_EPOCH};

use arktower_protocol::units::Height;
use bitcoin::absolute::LockTime;
use bitcoin::block::{Header, Version};
use bitcoin::hashes::Hash;
use bitcoin::script::Builder;
use bitcoin::secp256k1::rand::random;
use bitcoin::{
    Amount, Block, BlockHash, CompactTarget, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut,
    Witness, transaction,
};

const HALVING_INTERVAL: u32 = 150;
const BITS: u32 = 0x207f_ffff;
/// OP_RETURN, a push of 36 bytes, and the tag of BIP 141.
const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

/// Seconds since 1970.
pub(crate) fn now() -> u32 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as u32)
}

/// A block before its coinbase and proof of work.
pub(crate) struct Draft {
    pub(crate) parent: BlockHash,
    pub(crate) height: Height,
    /// The block's time will be later than this.
    pub(crate) after: u32,
    pub(crate) payee: ScriptBuf,
    pub(crate) fees: Amount,
    pub(crate) transactions: Vec<Transaction>,
}

impl Draft {
    pub(crate) fn mine(self) -> Block {
        let halvings = self.height.get() / HALVING_INTERVAL;
        let subsidy = Amount::from_int_btc(50).to_sat().checked_shr(halvings).unwrap_or(0);
        let reserved = [0; 32];
        // The random bytes tell a block from one that it replaces within the same second.
        let tag = Builder::new().push_int(self.height.get().into()).push_slice(random::<[u8; 8]>());
        let coinbase = Transaction {
            version: transaction::Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn {
                script_sig: tag.into_script(),
                witness: Witness::from_slice(&[reserved]),
                ..TxIn::default()
            }],
            output: vec![TxOut {
                value: Amount::from_sat(subsidy) + self.fees,
                script_pubkey: self.payee,
            }],
        };
        let header = Header {
            version: Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: self.parent,
            merkle_root: TxMerkleNode::all_zeros(),
            time: now().max(self.after.saturating_add(1)),
            bits: CompactTarget::from_consensus(BITS),
            nonce: 0,
        };
        let txdata = [coinbase].into_iter().chain(self.transactions).collect();
        let mut block = Block { header, txdata };
        if let Some(root) = block.witness_root() {
            let commitment = Block::compute_witness_commitment(&root, &reserved);
            let script_pubkey = [&COMMITMENT_PREFIX, &commitment[..]].concat().into();
            block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey });
        }
        block.header.merkle_root = block.compute_merkle_root().unwrap_or(header.merkle_root);
        while !header.target().is_met_by(block.block_hash()) {
            block.header.nonce += 1;
        }
        block
    }
}
