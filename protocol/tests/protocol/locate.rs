//! Where a history stands, for each thing that the chain and the mempool can show.

use std::collections::BTreeMap;
use std::convert::Infallible;

use arktower_forge::made_up_outpoint;
use arktower_protocol::onchain::{OutputState, PathState};
use arktower_protocol::units::Blocks;
use arktower_protocol::virtual_tx::SignedTx;
use bitcoin::{OutPoint, Txid};

use crate::*;

/// The transactions of the first input's path, by position.
const ROOT: usize = 0;
const LEAF: usize = 1;
const RESET: usize = 2;
const ARK: usize = 3;

/// A coin, and a UTXO set in which its batches are ten deep.
struct World {
    coin: Coin,
    txs: Vec<SignedTx>,
    outputs: BTreeMap<OutPoint, OutputState>,
}

fn confirmed(output: &TxOut, depth: u32) -> OutputState {
    let confirmations = Blocks::new(depth);
    OutputState::Confirmed { output: output.clone(), confirmations, spender: None }
}

impl World {
    fn of(coin: Coin) -> Self {
        let txs: Vec<_> = coin.history.transactions().into_iter().cloned().collect();
        let roots = coin.history.steps().iter().filter(|step| step.inputs().is_empty());
        let outputs = (roots.map(|step| &step.transactions()[0]))
            .map(|root| (root.tx.input[0].previous_output, confirmed(&root.prevouts[0], 10)))
            .collect();
        Self { coin, txs, outputs }
    }

    fn one_payment() -> Self {
        let forge = Forge::default();
        let [coin, _] = batch(&forge, ["alice", "other"]);
        let [paid] = pay(&forge, "alice", &[&coin], [("bob", 10_000)]);
        Self::of(paid)
    }

    fn input_of(&self, position: usize) -> OutPoint {
        self.txs[position].tx.input[0].previous_output
    }

    fn txids(&self, from: usize) -> Vec<Txid> {
        self.txs[from..].iter().map(|tx| tx.txid).collect()
    }

    fn mine(&mut self, positions: impl IntoIterator<Item = usize>, depth: u32) {
        for position in positions {
            let SignedTx { tx, txid, .. } = &self.txs[position];
            for input in &tx.input {
                self.outputs.remove(&input.previous_output).unwrap();
            }
            for (vout, output) in (0..).zip(&tx.output) {
                self.outputs.insert(OutPoint::new(*txid, vout), confirmed(output, depth));
            }
        }
    }

    fn spend_in_mempool(&mut self, outpoint: OutPoint, by: Txid) {
        match self.outputs.get_mut(&outpoint).unwrap() {
            OutputState::Confirmed { spender, .. } | OutputState::Unconfirmed { spender } => {
                *spender = Some(by);
            }
            OutputState::Absent => panic!("no such output"),
        }
    }

    fn broadcast(&mut self, position: usize) {
        let txid = self.txs[position].txid;
        self.spend_in_mempool(self.input_of(position), txid);
        for vout in 0..self.txs[position].tx.output.len() as u32 {
            self.outputs
                .insert(OutPoint::new(txid, vout), OutputState::Unconfirmed { spender: None });
        }
    }

    fn locate_counting(&self) -> (PathState, usize) {
        let mut lookups = 0;
        let state = |outpoint| self.outputs.get(&outpoint).cloned().unwrap_or(OutputState::Absent);
        let Ok(found) = self.coin.history.locate(self.coin.vtxo.outpoint, |outpoints| {
            lookups += 1;
            Ok::<_, Infallible>(outpoints.iter().copied().map(state).collect())
        });
        (found, lookups)
    }

    fn locate(&self) -> PathState {
        self.locate_counting().0
    }
}

#[test]
fn an_untouched_batch_takes_one_lookup() {
    let world = World::one_payment();
    let (state, lookups) = world.locate_counting();
    assert!(state.is_quiet());
    assert_eq!((lookups, state.pending), (1, world.txids(ROOT)));
    assert_eq!(state.batches, [(world.input_of(ROOT), Blocks::new(10))].into());
    assert_eq!(world.coin.history.locate(world.coin.vtxo.outpoint, |_| Err("down")), Err("down"));
}

#[test]
fn a_batch_in_the_mempool_has_no_depth() {
    let mut world = World::one_payment();
    world.outputs.insert(world.input_of(ROOT), OutputState::Unconfirmed { spender: None });
    let state = world.locate();
    assert_eq!((state.lost, state.batches[&world.input_of(ROOT)]), (None, Blocks::ZERO));
}

#[test]
fn a_batch_that_is_missing_or_not_as_claimed_is_lost() {
    let mut world = World::one_payment();
    let (batch, claimed) = (world.input_of(ROOT), world.txs[ROOT].prevouts[0].clone());
    let poorer = TxOut { value: claimed.value - sat(1), ..claimed.clone() };
    let other_script = output_to("operator", claimed.value.to_sat());
    for state in [OutputState::Absent, confirmed(&poorer, 10), confirmed(&other_script, 10)] {
        world.outputs.insert(batch, state);
        let state = world.locate();
        assert_eq!((state.lost, state.is_quiet()), (Some(batch), false));
    }
}

#[test]
fn an_exit_is_followed_step_by_step() {
    let mut world = World::one_payment();
    let old_vtxo = world.input_of(RESET);
    for position in ROOT..=ARK {
        // The old owner's exit delay can run from when its VTXO appears until the reset confirms.
        world.broadcast(position);
        let state = world.locate();
        assert_eq!(state.pending, world.txids(position));
        assert_eq!(state.unrolled == [old_vtxo], position == LEAF || position == RESET);
        assert_eq!((state.lost, &state.contested[..]), (None, &[][..]));
        assert_eq!(state.is_quiet(), position == ROOT);

        world.mine([position], 3);
        let state = world.locate();
        assert_eq!(state.pending, world.txids(position + 1));
        assert_eq!(state.unrolled == [old_vtxo], position == LEAF);
        assert_eq!(state.is_quiet(), position == ROOT || position == RESET);
        assert_eq!(state.batches[&world.input_of(ROOT)], Blocks::new(3));
    }
    assert_eq!(world.locate().vtxo, Some(confirmed(&world.txs[ARK].tx.output[0], 3)));
}

#[test]
fn a_spend_off_the_path_is_contested_in_the_mempool_and_lost_in_a_block() {
    for position in ROOT..=ARK {
        let mut world = World::one_payment();
        world.mine(ROOT..position, 1);
        let (taken, thief) = (world.input_of(position), made_up_outpoint().txid);
        world.spend_in_mempool(taken, thief);
        let state = world.locate();
        assert!(!state.is_quiet());
        assert_eq!((state.lost, state.contested), (None, vec![(taken, thief)]));

        world.outputs.remove(&taken);
        assert_eq!(world.locate().lost, Some(world.input_of(ROOT)));
    }
}

#[test]
fn a_neighbours_exit_changes_nothing_but_the_work_left() {
    let mut world = World::one_payment();
    world.mine([ROOT], 5);
    world.outputs.remove(&OutPoint::new(world.txs[ROOT].txid, 1)).unwrap();
    let state = world.locate();
    assert!(state.is_quiet());
    assert_eq!(state.pending, world.txids(LEAF));
}

#[test]
fn every_input_of_a_payment_must_have_its_way() {
    let forge = Forge::default();
    let ([first], [second]) = (batch(&forge, ["alice"]), batch(&forge, ["alice"]));
    let [paid] = pay(&forge, "alice", &[&first, &second], [("bob", 20_000)]);
    let mut world = World::of(paid);
    assert_eq!(world.locate().batches.len(), 2);
    let other_batch = world.input_of(1);
    world.outputs.remove(&other_batch);
    assert_eq!(world.locate().lost, Some(other_batch));
}

#[test]
fn paths_that_part_and_meet_again_are_followed_on_both_sides() {
    let forge = Forge::default();
    let [coin] = batch(&forge, ["alice"]);
    let [left, right] = pay(&forge, "alice", &[&coin], [("bob", 5_000); 2]);
    let [paid] = pay(&forge, "bob", &[&left, &right], [("carol", 10_000)]);
    let mut world = World::of(paid);
    // The leaf, Alice's reset and payment, and the reset of the left output.
    world.mine(0..4, 2);
    let state = world.locate();
    assert_eq!((state.pending, state.lost), (world.txids(4), None));
    assert_eq!(state.unrolled, [right.vtxo.outpoint]);

    world.outputs.remove(&right.vtxo.outpoint);
    assert_eq!(world.locate().lost, Some(world.input_of(0)));
}
