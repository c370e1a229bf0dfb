//! A short run of every target, with seeded mutations and no feedback.

#![allow(clippy::unwrap_used)]

use arktower_fuzz::TARGETS;
use bitcoin::hex::DisplayHex;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const RUNS: usize = 1_000;

fn mutate(bytes: &mut Vec<u8>, donor: &[u8], rng: &mut ChaCha8Rng) {
    let at = rng.random_range(0..=bytes.len());
    let end = bytes.len().min(at + rng.random_range(1..4));
    let from = rng.random_range(0..donor.len());
    // The largest numbers of 32 and 64 bits, as postcard writes them.
    let edges: [&[u8]; 5] =
        [&[0], &[0x80], b"9", b"\xff\xff\xff\xff\x0f", b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"];
    match rng.random_range(0..6) {
        0 => {
            bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << rng.random_range(0..8))
        }
        1 => bytes.truncate(at),
        2 => drop(bytes.drain(at..end)),
        3 => rng.fill(&mut bytes[at..end]),
        4 => drop(bytes.splice(at..end, edges.choose(rng).unwrap().iter().copied())),
        _ => {
            drop(bytes.splice(at..at, donor[from..].iter().copied().take(rng.random_range(1..80))))
        }
    }
}

#[test]
fn every_seed_decodes_and_no_mutation_of_one_breaks_a_target() {
    for target in TARGETS {
        let (seeds, mut rng) = ((target.seeds)().unwrap(), ChaCha8Rng::seed_from_u64(1));
        assert!(seeds.iter().all(|seed| (target.run)(seed)), "{}", target.name);
        let decodes = |_: &usize| {
            let mut bytes = seeds.choose(&mut rng).unwrap().clone();
            for _ in 0..rng.random_range(1..4) {
                mutate(&mut bytes, seeds.choose(&mut rng).unwrap(), &mut rng);
            }
            std::panic::catch_unwind(|| (target.run)(&bytes))
                .unwrap_or_else(|_| panic!("{} fails on {}", target.name, bytes.as_hex()))
        };
        let decoded = (0..RUNS).filter(decodes).count();
        assert!((1..RUNS).contains(&decoded), "{}: {decoded} mutations decode", target.name);
    }
}
