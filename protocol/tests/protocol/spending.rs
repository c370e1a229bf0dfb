//! Every transaction and spending path, judged by Bitcoin Core's interpreter.

use std::collections::BTreeSet;

use arktower_forge::made_up_outpoint;
use arktower_protocol::boarding::Boarding;
use arktower_protocol::connector::connector_output;
use arktower_protocol::crypto;
use arktower_protocol::history::{History, Step};
use arktower_protocol::limits::{DUST, MAX_INPUTS, MAX_OUTPUTS};
use arktower_protocol::output::{Lock, collaborative_leaf, leaf_hash, sighash, timed_leaf};
use arktower_protocol::round::{Funding, Outcome};
use arktower_protocol::units::Blocks;
use arktower_protocol::virtual_tx::{TxKind, anchor};
use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::key::TapTweak;
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, Sequence, TapSighashType, Transaction, TxIn, Witness};
use bitcoinkernel::{KernelError, PrecomputedTransactionData, ScriptPubkey, ScriptVerifyError};

use crate::*;

/// Whether every input's script succeeds. Any other failure than the script's is a panic.
pub(crate) fn core_accepts(tx: &Transaction, prevouts: &[TxOut]) -> bool {
    let script = |output: &TxOut| ScriptPubkey::new(output.script_pubkey.as_bytes()).unwrap();
    let amount = |output: &TxOut| output.value.to_sat() as i64;
    let spent: Vec<_> =
        prevouts.iter().map(|out| bitcoinkernel::TxOut::new(&script(out), amount(out))).collect();
    let tx = bitcoinkernel::Transaction::new(&bitcoin::consensus::serialize(tx)).unwrap();
    let data = PrecomputedTransactionData::new(&tx, &spent).unwrap();
    let flags = Some(bitcoinkernel::VERIFY_ALL);
    prevouts.iter().enumerate().all(|(input, out)| {
        match bitcoinkernel::verify(&script(out), Some(amount(out)), &tx, input, flags, &data) {
            Ok(()) => true,
            Err(KernelError::ScriptVerify(ScriptVerifyError::Invalid)) => false,
            Err(other) => panic!("{other}"),
        }
    })
}

/// The outputs that exist, so that a transaction is judged by what its parents really made.
#[derive(Default)]
struct Chain(std::collections::BTreeMap<OutPoint, TxOut>);

impl Chain {
    fn after(commitment: &Transaction) -> Self {
        let mut chain = Self::default();
        chain.add(commitment);
        chain
    }

    fn add(&mut self, tx: &Transaction) {
        let txid = tx.compute_txid();
        self.0.extend((0..).map(|vout| OutPoint::new(txid, vout)).zip(tx.output.clone()));
    }

    /// Checks the scripts, and what relay asks of a transaction with a zero-value anchor.
    fn confirm(&mut self, tx: &Transaction) {
        let spend = |input: &TxIn| self.0.remove(&input.previous_output).unwrap();
        let prevouts: Vec<_> = tx.input.iter().map(spend).collect();
        assert!(core_accepts(tx, &prevouts));
        let sum = |outputs: &[TxOut]| outputs.iter().map(|output| output.value).sum::<Amount>();
        assert_eq!(sum(&prevouts), sum(&tx.output));
        assert!(tx.version == Version(3) && tx.vsize() <= 10_000);
        let (last, others) = tx.output.split_last().unwrap();
        assert_eq!(*last, anchor());
        assert!(others.iter().all(|out| out.value >= out.script_pubkey.minimal_non_dust()));
        self.add(tx);
    }
}

/// The commitment with the operator's own coin signed too.
fn funded(outcome: &Outcome) -> Transaction {
    let mut tx = outcome.commitment.clone();
    let wallet = key("wallet").tap_tweak(&SECP, None).to_keypair();
    let signature = crypto::sign(&wallet, sighash(&tx, 0, &outcome.prevouts, None).unwrap());
    tx.input[0].witness = Witness::from_slice(&[signature.serialize()]);
    tx
}

pub(crate) fn spend(
    previous_output: OutPoint,
    sequence: Sequence,
    lock_time: LockTime,
) -> Transaction {
    let input = vec![TxIn { previous_output, sequence, ..TxIn::default() }];
    Transaction { version: Version::TWO, lock_time, input, output: vec![output_to("home", 400)] }
}

fn boarders(count: usize, amount: u64) -> Vec<(Keypair, Participant)> {
    let keys = (0..count).map(|number| key(&format!("user {number}")));
    keys.map(|owner| (owner, Forge::boarder(&owner, sat(amount)).unwrap())).collect()
}

/// Alice's boarding, swapped for `count` VTXOs of 1,000 sat.
fn alices_coins(forge: &Forge, count: usize) -> (Outcome, Vec<Coin>) {
    let boarder = Forge::boarder(&key("alice"), sat(1_000 * count as u64)).unwrap();
    let request = RoundRequest { vtxos: vec![sat(1_000); count], ..boarder.request().clone() };
    let alice = Participant::new(named("alice"), request, vec![]).unwrap();
    forge.round(&[(key("alice"), alice)]).unwrap()
}

#[test]
fn every_vtxo_of_a_batch_can_be_put_on_chain() {
    let forge = Forge::default();
    for (count, longest) in [(1, 1), (2, 2), (4, 2), (5, 3), (17, 4)] {
        let (outcome, coins) = forge.round(&boarders(count, 1_000)).unwrap();
        assert!(core_accepts(&funded(&outcome), &outcome.prevouts));
        assert_eq!((coins.len(), coins[0].history.transactions().len()), (count, longest));

        let (mut chain, mut seen) = (Chain::after(&outcome.commitment), BTreeSet::new());
        for (coin, path) in coins.iter().zip(&outcome.paths) {
            let txs = coin.history.transactions();
            txs.iter().filter(|tx| seen.insert(tx.txid)).for_each(|tx| chain.confirm(&tx.tx));
            assert_eq!(chain.0[&coin.vtxo.outpoint], coin.vtxo.spec.output(forge.terms()).unwrap());
            assert_eq!(coin.history.to_wire(), History(vec![Step::Tree(path.clone())]));
        }
    }
}

#[test]
fn the_widest_payment_and_one_after_it_can_be_put_on_chain() {
    let forge = Forge::default();
    let (outcome, coins) = alices_coins(&forge, MAX_INPUTS);
    let inputs: Vec<_> = coins.iter().collect();
    let paid = pay(&forge, "alice", &inputs, [("bob", 1_000); MAX_OUTPUTS]);
    let [last, _] = pay(&forge, "bob", &[&paid[3], &paid[9]], [("carol", 1_500), ("bob", 500)]);

    let mut chain = Chain::after(&outcome.commitment);
    let txs = last.history.transactions();
    txs.iter().for_each(|tx| chain.confirm(&tx.tx));
    assert_eq!(chain.0[&last.vtxo.outpoint], last.vtxo.spec.output(forge.terms()).unwrap());
    let count = |kind| txs.iter().filter(|tx| tx.kind == kind).count();
    assert_eq!([TxKind::Tree, TxKind::Reset, TxKind::Ark].map(count), [1 + 4 + 16, 16 + 2, 2]);
}

#[test]
fn every_forfeit_can_be_put_on_chain_through_its_connector() {
    let forge = Forge::default();
    let terms = forge.terms();
    for count in [1, 6] {
        let (old, coins) = alices_coins(&forge, count);
        let swap = swapper("alice", &coins.iter().collect::<Vec<_>>(), &[1_000]);
        let (new, _) = forge.round(&[swap]).unwrap();
        assert_eq!(new.commitment.output[1], connector_output(terms, count));
        assert_eq!(new.forfeits.len(), count);

        for (signed, coin) in new.forfeits.iter().zip(&coins) {
            let mut chain = Chain::after(&old.commitment);
            chain.add(&new.commitment);
            coin.history.transactions().iter().for_each(|tx| chain.confirm(&tx.tx));
            let connectors = signed.forfeit.connector.signed_path(terms, &key("connector"));
            connectors.unwrap().iter().for_each(|tx| chain.confirm(tx));
            let operator = forge.sign([&signed.forfeit.transaction(terms).unwrap()]).unwrap()[0];
            let forfeit = signed.complete(terms, operator, &key("connector")).unwrap();
            chain.confirm(&forfeit);
            assert_eq!(forfeit.output[0], output_to("wallet", 1_000 + DUST.to_sat()));
        }
    }
}

#[test]
fn a_commitment_pays_its_exits_and_its_fee_rate() {
    let forge = Forge::default();
    let users = two_users(&forge);
    let (outcome, _) = forge.round(&users).unwrap();
    let tx = funded(&outcome);
    assert!(core_accepts(&tx, &outcome.prevouts));
    assert_eq!(tx.output[2], output_to("shop", 3_000));

    let bound = Funding::weight(&users.map(|user| user.1), 1);
    // The bound allows three bytes for each of the two counts.
    assert_eq!(bound.to_wu(), tx.weight().to_wu() + 16);
    let sum = |outputs: &[TxOut]| outputs.iter().map(|output| output.value).sum::<Amount>();
    assert_eq!(sum(&outcome.prevouts) - sum(&tx.output), sat(bound.to_vbytes_ceil()));
}

#[test]
fn a_commitment_is_197_vbytes_for_any_number_of_vtxos() {
    let forge = Forge::default();
    for (users, each) in [(1, 1), (5, 1), (7, 10)] {
        let (_, coins) = forge.round(&boarders(users, 10_000)).unwrap();
        let swaps: Vec<_> = (coins.iter().enumerate())
            .map(|(number, coin)| swapper(&format!("user {number}"), &[coin], &vec![1_000; each]))
            .collect();
        let (outcome, coins) = forge.round(&swaps).unwrap();
        let tx = funded(&outcome);
        assert!(core_accepts(&tx, &outcome.prevouts));
        assert_eq!((coins.len(), tx.input.len(), tx.output.len()), (users * each, 1, 3));
        assert_eq!(tx.vsize(), 197);
    }
}

#[test]
fn virtual_transactions_have_the_documented_sizes() {
    let forge = Forge::default();
    let [coin, ..] = batch(&forge, ["alice", "b", "c", "d"]);
    let [paid, _] = pay(&forge, "alice", &[&coin], [("bob", 5_000), ("alice", 5_000)]);
    let sizes: Vec<_> = paid.history.transactions().iter().map(|tx| tx.tx.vsize()).collect();
    // A node of four, a leaf, a reset, and an Ark transaction with change.
    assert_eq!(sizes, [304, 175, 175, 218]);
}

#[test]
fn only_the_owner_can_exit_and_only_after_the_delay() {
    let forge = Forge::default();
    let (terms, [Coin { vtxo, .. }]) = (forge.terms(), batch(&forge, ["alice"]));
    let prevouts = [vtxo.spec.output(terms).unwrap()];
    let exit = |signer, delay: Blocks| {
        let mut tx = spend(vtxo.outpoint, delay.sequence(), LockTime::ZERO);
        let mut witness = vtxo.sign_exit(terms, &key("alice"), &tx, 0, &prevouts).unwrap().to_vec();
        witness[0] = vtxo.sign_exit(terms, &key(signer), &tx, 0, &prevouts).unwrap()[0].to_vec();
        tx.input[0].witness = witness.into();
        core_accepts(&tx, &prevouts)
    };
    let delay = terms.timing.exit_delay;
    assert!(exit("alice", delay));
    assert!(!exit("alice", delay - Blocks::new(1)));
    assert!(!exit("bob", delay));
}

#[test]
fn a_boarding_output_returns_to_its_owner_only_after_the_delay() {
    let terms = *Forge::default().terms();
    let boarding =
        Boarding { outpoint: made_up_outpoint(), salt: Salt::random(), amount: sat(900) };
    let prevouts = [boarding.output(&terms, named("alice")).unwrap()];
    let recover = |delay: Blocks| {
        let mut tx = spend(boarding.outpoint, delay.sequence(), LockTime::ZERO);
        tx.input[0].witness =
            boarding.sign_recovery(&terms, &key("alice"), &tx, 0, &prevouts).unwrap();
        core_accepts(&tx, &prevouts)
    };
    assert!(recover(terms.timing.boarding_delay));
    assert!(!recover(terms.timing.boarding_delay - Blocks::new(1)));
}

#[test]
fn batch_tree_and_reset_outputs_are_swept_by_the_sweep_key_from_expiry() {
    let forge = Forge::default();
    let terms = forge.terms();
    let (outcome, coins) = forge.round(&boarders(5, 1_000)).unwrap();
    let (txs, vtxo) = outcome.paths[0].shape.build(terms).unwrap();
    assert_eq!((txs.len(), vtxo), (3, coins[0].vtxo));
    let reset = vtxo.reset(terms).unwrap().1;
    for output in txs.iter().flat_map(|tx| tx.spends()).chain([&reset]) {
        let prevouts = [output.output()];
        let sweep = |signer, early| {
            let lock_time = (vtxo.expiry - Blocks::new(early)).lock_time();
            let mut tx = spend(output.outpoint, Sequence::ZERO, lock_time);
            tx.input[0].witness = output.lock.sign_alone(&tx, 0, &prevouts, &key(signer)).unwrap();
            core_accepts(&tx, &prevouts)
        };
        assert_eq!(
            [sweep("sweep", 0), sweep("sweep", 1), sweep("bonded", 0)],
            [true, false, false]
        );
    }
}

#[test]
fn the_collaborative_leaf_needs_both_and_the_default_sighash_from_the_operator() {
    let leaf = collaborative_leaf(named("bonded"), named("holder"));
    let lock = Lock::new(leaf.clone(), timed_leaf(arktower_forge::TIP, named("sweep")));
    let prevouts = [TxOut { value: sat(900), script_pubkey: lock.script_pubkey() }];
    let tx = spend(made_up_outpoint(), Sequence::ZERO, LockTime::ZERO);
    let sign = |name, sighash_type| {
        let all = Prevouts::All(&prevouts);
        let digest = SighashCache::new(&tx).taproot_script_spend_signature_hash(
            0,
            &all,
            leaf_hash(&leaf),
            sighash_type,
        );
        let signature = crypto::sign(&key(name), digest.unwrap().to_byte_array());
        bitcoin::taproot::Signature { signature, sighash_type }.to_vec()
    };
    let spends = |operator, holder| {
        let filler = crypto::sign(&key("filler"), [0; 32]);
        let mut witness = lock.witness_together(&filler, &filler).to_vec();
        (witness[0], witness[1]) = (holder, operator);
        let mut tx = tx.clone();
        tx.input[0].witness = witness.into();
        core_accepts(&tx, &prevouts)
    };
    let (default, all) = (TapSighashType::Default, TapSighashType::All);
    assert!(spends(sign("bonded", default), sign("holder", default)));
    assert!(spends(sign("bonded", default), sign("holder", all)));
    assert!(!spends(sign("bonded", all), sign("holder", default)));
    assert!(!spends(sign("bonded", default), vec![]));
    assert!(!spends(vec![], sign("holder", default)));
}

#[test]
fn no_two_outputs_share_a_leaf_id() {
    let forge = Forge::default();
    // One owner, equal amounts and one request: only the salts tell these outputs apart.
    let [coin] = batch(&forge, ["alice"]);
    let (_, alice) = swapper("alice", &[&coin], &[500; 16]);
    let mut ids = Vec::new();
    for _attempt in 0..2 {
        ids.extend(forge.attempt(vec![alice.clone()]).unwrap().leaf_ids().unwrap());
    }
    for _payment in 0..2 {
        for paid in pay(&forge, "alice", &[&coin], [("alice", 5_000); 2]) {
            let listed = paid.vtxo.spec.leaf_ids(forge.terms()).unwrap();
            let (reset, output) = paid.vtxo.reset(forge.terms()).unwrap();
            assert_eq!(listed, [reset.spends()[0].lock.id(), output.lock.id()]);
            ids.extend(listed);
        }
    }
    assert_eq!(ids.into_iter().collect::<BTreeSet<_>>().len(), 2 * (21 + 2 * 16) + 4 * 2);
}
