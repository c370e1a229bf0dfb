//! One member's dispute graph.
//!
//! ```text
//! bond ─ Claim ─ Assert ─ stake ─┬─ Disprove    the operator, at once
//!                                └─ Slash       the member, after t_d
//! collateral ────────────────────────┘
//! ```
//!
//! The Slash is presigned on the Assert's txid, and a txid does not cover witnesses. So the only
//! other leaf of a Claim's outputs has a relative lock, which the Assert's sequences cannot meet.

mod bond;
mod collateral;
mod fork;
mod scripts;
mod spend;

use arktower_protocol::crypto::{Signature, sign};
use arktower_protocol::limits::DUST;
use arktower_protocol::manifest::{InstanceTerms, Manifest, Member};
use arktower_protocol::messages::setup::Roots;
use arktower_protocol::output::{NUMS, delayed_leaf, sighash};
use arktower_protocol::units::{Blocks, Height};
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::taproot::TapLeafHash;
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, FeeRate, OutPoint, Script, Sequence, Transaction, TxOut, Weight, Witness,
    XOnlyPublicKey,
};

use crate::blueprint::{Blueprint, Weights};
use crate::error::{Error, Result};
use crate::program::{
    ASSERT_INPUTS, Items, LEAF_COUNT, Leaf, OneTimeSecret, PROGRAM_VERSION, Trace,
};
use fork::{Fork, climb};
use spend::{UNLOCKED, burn, frame, pay, sweep, witnessed};

pub use bond::{bond_output, bond_script, take_back_bond};
pub(crate) use collateral::Collateral;
pub use collateral::collateral_output;
pub(crate) use scripts::{Hashes, Scripts, one_time_secret};
pub(crate) use spend::fee;
pub use spend::{Broadcast, Role};

/// What a Disprove burns, so that a false accusation costs even an accuser who mines it.
const PENALTY: Amount = Amount::from_sat(10_000);
/// The lock on the way back from a Claim. Any length keeps it from serving for the Assert.
const CLAIM_DELAY: Blocks = Blocks::new(1);

/// The value of a graph's outputs, worked back from the Disprove.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Amounts {
    pub(crate) bond: Amount,
    /// Each input of the Assert.
    part: Amount,
    stake: Amount,
    slash_fee: Amount,
}

impl Amounts {
    pub(crate) fn new(weights: &Weights, rate: FeeRate) -> Self {
        let parts = ASSERT_INPUTS as u64;
        let stake = PENALTY + DUST + fee(weights.disprove, rate);
        let claimed = stake + DUST + fee(weights.assert, rate);
        let part = Amount::from_sat(claimed.to_sat().div_ceil(parts));
        let bond = part * parts + DUST + fee(weights.claim, rate);
        Self { bond, part, stake, slash_fee: fee(weights.slash, rate) }
    }
}

/// Whose graph it is.
#[derive(Clone, Copy)]
pub(crate) struct Parties {
    pub(crate) member: XOnlyPublicKey,
    pub(crate) bond: OutPoint,
    /// The operator's disprove key.
    pub(crate) operator: XOnlyPublicKey,
}

/// The unsigned transactions of one member. It takes hashes only, so it is cheap to build.
pub(crate) struct Graph {
    member: XOnlyPublicKey,
    terms: InstanceTerms,
    amounts: Amounts,
    parts: Vec<Fork>,
    stake: Fork,
    pub(crate) claim: Transaction,
    pub(crate) assert: Transaction,
    pub(crate) disprove: Transaction,
}

impl Graph {
    /// The graph of `member`, in a manifest whose terms have been checked.
    pub(crate) fn of(bp: &Blueprint, manifest: &Manifest, member: &Member, roots: &Roots) -> Self {
        let operator = manifest.terms.keys.disprove;
        let parties = Parties { member: member.key, bond: member.bond, operator };
        Self::new(&bp.weights(), manifest.instance, parties, roots)
    }

    pub(crate) fn new(
        weights: &Weights,
        terms: InstanceTerms,
        who: Parties,
        roots: &Roots,
    ) -> Self {
        let amounts = Amounts::new(weights, terms.fee_rate);
        let fork = |delay, subtree| Fork::new(*NUMS, delayed_leaf(delay, who.member), subtree);
        let output = |value, fork: &Fork| TxOut { value, script_pubkey: fork.script_pubkey() };
        let parts: Vec<_> =
            roots.assert.iter().map(|&leaf| fork(CLAIM_DELAY, leaf.into())).collect();
        let stake = fork(terms.disprove_window, roots.disprove);
        let anchor = pay(DUST, who.member);

        let outputs = parts.iter().map(|part| output(amounts.part, part)).chain([anchor.clone()]);
        let claim = frame([(who.bond, UNLOCKED)], outputs.collect());
        let outputs = vec![output(amounts.stake, &stake), anchor];
        let assert = frame(spending(&claim, UNLOCKED), outputs);
        let outputs = vec![burn(PENALTY), pay(DUST, who.operator)];
        let disprove = frame(spending(&assert, UNLOCKED), outputs);
        Self { member: who.member, terms, amounts, parts, stake, claim, assert, disprove }
    }

    pub(crate) fn signed_claim(&self, member: &Keypair) -> Result<Broadcast> {
        let witness = bond::witness(&self.claim, self.amounts.bond, member)?;
        let bond = bond::output(self.amounts.bond, self.member);
        Ok(Broadcast::new(Role::Claim, witnessed(self.claim.clone(), [witness]), &[bond]))
    }

    pub(crate) fn signed_assert(
        &self,
        scripts: &Scripts,
        roots: &Roots,
        member: &Keypair,
        secret: &OneTimeSecret,
        trace: &Trace,
    ) -> Result<Broadcast> {
        let prevouts = passed_on(&self.claim);
        let leaves = self.parts.iter().zip(scripts.asserts()).zip(&roots.assert);
        let inputs = leaves.zip(scripts.program.assert_witnesses(secret, trace)).enumerate();
        let witnesses = inputs.map(|(input, (((part, script), hash), mut items))| {
            let digest = sighash(&self.assert, input, prevouts, Some(*hash))?;
            items.push(sign(member, digest).serialize().to_vec());
            Ok(part.subtree_witness(items, &script, vec![]))
        });
        let tx = witnessed(self.assert.clone(), witnesses.collect::<Result<Vec<_>>>()?);
        Ok(Broadcast::new(Role::Assert, tx, prevouts))
    }

    /// What both sides sign for each disprove leaf. The transaction is the same for all.
    pub(crate) fn disprove_digests(&self, hashes: &Hashes) -> Result<Vec<[u8; 32]>> {
        let digest = |&leaf| Ok(sighash(&self.disprove, 0, passed_on(&self.assert), Some(leaf))?);
        hashes.disprove.iter().map(digest).collect()
    }

    /// The Disprove through `leaf`. `presigned` is the member's signature for each leaf.
    pub(crate) fn signed_disprove(
        &self,
        scripts: &Scripts,
        hashes: &Hashes,
        presigned: &[Signature],
        operator: &Keypair,
        (leaf, mut items): (Leaf, Items),
    ) -> Result<Broadcast> {
        let prevouts = passed_on(&self.assert);
        let stored = hashes.disprove.get(leaf.index()).zip(presigned.get(leaf.index()));
        let (hash, member) = stored.ok_or(Error::Foreign("disprove leaf"))?;
        let operator = sign(operator, sighash(&self.disprove, 0, prevouts, Some(*hash))?);
        items.extend([member.serialize().to_vec(), operator.serialize().to_vec()]);
        let tx = self.disprove_through(leaf, &scripts.disprove(leaf), hashes, items);
        Ok(Broadcast::new(Role::Disprove, tx, prevouts))
    }

    fn disprove_through(
        &self,
        leaf: Leaf,
        script: &Script,
        hashes: &Hashes,
        items: Items,
    ) -> Transaction {
        let path = climb(&hashes.disprove, leaf.index()).1;
        witnessed(self.disprove.clone(), [self.stake.subtree_witness(items, script, path)])
    }

    /// Version 3, which limits a pin by a puppet's Slash to [`RIVAL_SLASH`](crate::RIVAL_SLASH).
    pub(crate) fn slash(&self, collateral: OutPoint) -> Transaction {
        let stake = spending(&self.assert, self.terms.disprove_window.sequence());
        let payout = self.amounts.stake + self.terms.fee_allowance - self.amounts.slash_fee;
        let outputs = vec![burn(self.terms.capacity()), pay(payout, self.member)];
        let tx = frame([(collateral, UNLOCKED)].into_iter().chain(stake), outputs);
        Transaction { version: Version(3), ..tx }
    }

    /// What the operator and every member sign for the Slash.
    pub(crate) fn slash_digest(&self, collateral: &Collateral) -> Result<[u8; 32]> {
        let prevouts = self.slash_prevouts(&collateral.output);
        Ok(sighash(&self.slash(collateral.outpoint), 0, &prevouts, None)?)
    }

    pub(crate) fn signed_slash(
        &self,
        (outpoint, output): (OutPoint, &TxOut),
        presigned: &Signature,
        member: &Keypair,
    ) -> Result<Broadcast> {
        let (tx, prevouts) = (self.slash(outpoint), self.slash_prevouts(output));
        let stake = self.stake.sign_leaf(&tx, 1, &prevouts, member)?;
        let tx = witnessed(tx, [Witness::from_slice(&[presigned.serialize()]), stake]);
        Ok(Broadcast::new(Role::Slash, tx, &prevouts))
    }

    fn slash_prevouts(&self, collateral: &TxOut) -> Vec<TxOut> {
        [collateral].into_iter().chain(passed_on(&self.assert)).cloned().collect()
    }

    pub(crate) fn take_back_claim(&self, member: &Keypair) -> Result<Broadcast> {
        self.take_back(&self.claim, &self.parts, CLAIM_DELAY, member)
    }

    /// It uses the Slash's own leaf, so it leaves the operator just as long to disprove.
    pub(crate) fn take_back_stake(&self, member: &Keypair) -> Result<Broadcast> {
        let stake = std::slice::from_ref(&self.stake);
        self.take_back(&self.assert, stake, self.terms.disprove_window, member)
    }

    fn take_back(
        &self,
        parent: &Transaction,
        forks: &[Fork],
        delay: Blocks,
        member: &Keypair,
    ) -> Result<Broadcast> {
        let prevouts = passed_on(parent);
        let all = pay(prevouts.iter().map(|output| output.value).sum(), self.member);
        let tx = frame(spending(parent, delay.sequence()), vec![]);
        let tx = sweep(tx, all.value, all.script_pubkey, self.terms.fee_rate, |tx, input| {
            let fork = forks.get(input).ok_or(Error::Foreign("output"))?;
            fork.sign_leaf(tx, input, prevouts, member)
        })?;
        Ok(Broadcast::new(Role::TakeBack, tx, prevouts))
    }
}

/// The outputs that the next transaction spends: all but the last, which is for a fee child.
pub(crate) fn passed_on(parent: &Transaction) -> &[TxOut] {
    parent.output.split_last().map_or(&[], |(_, rest)| rest)
}

fn spending(
    parent: &Transaction,
    sequence: Sequence,
) -> impl Iterator<Item = (OutPoint, Sequence)> {
    let txid = parent.compute_txid();
    (0..passed_on(parent).len() as u32).map(move |vout| (OutPoint::new(txid, vout), sequence))
}

/// Terms for a graph that is never funded. Its relative lock takes as many bytes as any.
pub(crate) const DRY_RUN: InstanceTerms = InstanceTerms {
    program_version: PROGRAM_VERSION,
    delta_ms: 0,
    disprove_window: Blocks::MAX_RELATIVE,
    release_height: Height::MAX,
    collateral: Amount::ZERO,
    fee_allowance: Amount::ZERO,
    bond: Amount::ZERO,
    fee_rate: FeeRate::ZERO,
};

/// Weighs the real transactions, with blank signatures and the most that their items can take.
pub(crate) fn weigh(scripts: &Scripts) -> Weights {
    let blank = |count| vec![TapLeafHash::all_zeros(); count];
    let hashes = Hashes { assert: blank(ASSERT_INPUTS), disprove: blank(LEAF_COUNT) };
    let zero = Weight::ZERO;
    let none = Weights { claim: zero, assert: zero, disprove: zero, slash: zero };
    let who =
        Parties { member: scripts.member, bond: OutPoint::null(), operator: scripts.operator };
    let graph = Graph::new(&none, DRY_RUN, who, &hashes.roots());

    let signatures = |count| vec![vec![0; 64]; count];
    let key_path = Witness::from_slice(&signatures(1));
    // With hundreds of items, their count takes three bytes instead of one.
    let items = |size: usize| Weight::from_wu_usize(size + 2);
    let asserts = graph.parts.iter().zip(scripts.asserts());
    let asserts =
        asserts.map(|(part, script)| part.subtree_witness(signatures(1), &script, vec![]));
    let disproves = scripts.program.leaves().map(|leaf| {
        graph.disprove_through(leaf, &scripts.disprove(leaf), &hashes, signatures(2)).weight()
            + items(scripts.program.max_disprove_witness_size(leaf))
    });
    let stake = graph.stake.leaf_witness([0; 64]);
    Weights {
        claim: witnessed(graph.claim.clone(), [key_path.clone()]).weight(),
        assert: witnessed(graph.assert.clone(), asserts).weight()
            + scripts.program.max_assert_witness_size().into_iter().map(items).sum(),
        disprove: disproves.max().unwrap_or(zero),
        slash: witnessed(graph.slash(OutPoint::null()), [key_path, stake]).weight(),
    }
}
