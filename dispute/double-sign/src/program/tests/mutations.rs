//! Every kind of change to every kind of witness item, for every leaf.
//!
//! Against a true trace a leaf fails whatever it overlooks, since its verdict is false. So each
//! change is also tried against a lie that the leaf catches, where only a harmless one may pass.

use arktower_bitvm::script::number;
use bitcoin::hashes::{Hash as _, hash160};
use bitcoin::script::read_scriptint_non_minimal;

use super::*;

/// Changes an item, or the list at its place.
type Mutation = fn(&mut Items, usize);

fn value(item: &[u8]) -> i32 {
    read_scriptint(item).unwrap_or(1) as i32
}

const MUTATIONS: [(&str, Mutation); 15] = [
    ("one more", |items, at| items[at] = number(value(&items[at]) + 1)),
    ("one less", |items, at| items[at] = number(value(&items[at]) - 1)),
    ("past a byte", |items, at| items[at] = number(value(&items[at]) + 256)),
    ("past a limb", |items, at| items[at] = number(value(&items[at]) + (1 << 20))),
    ("the largest number", |items, at| items[at] = number(i32::MAX)),
    ("negated", |items, at| items[at] = number(-value(&items[at]))),
    ("negative zero", |items, at| items[at] = vec![0x80]),
    ("padded to four bytes", |items, at| items[at] = padded(&items[at], 4)),
    ("padded to five bytes", |items, at| items[at] = padded(&items[at], 5)),
    ("padded to 520 bytes", |items, at| items[at] = padded(&items[at], 520)),
    ("a byte shorter", |items, at| _ = items[at].pop()),
    ("a byte longer", |items, at| items[at].push(1)),
    ("hashed", |items, at| items[at] = hash160::Hash::hash(&items[at])[..].to_vec()),
    ("missing", |items, at| _ = items.remove(at)),
    ("doubled", |items, at| items.insert(at, items[at].clone())),
];

/// Checks each mutation at each of `places` in a witness that starts with so many `hints`. The
/// script must pass exactly if it passed before and still reads the same numbers.
fn try_all(name: &str, script: &ScriptBuf, items: &Items, hints: usize, places: &[usize]) -> bool {
    let passed = accepts(script, items);
    for &at in places {
        // A digit's low bit and its link have one form. Its half, like a hint, has several.
        let is_number = at.checked_sub(hints).is_none_or(|at| at % 3 == 2);
        let read = |items: &Items| read_scriptint_non_minimal(&items[at]).ok();
        for (mutation, mutate) in MUTATIONS {
            let mut changed = items.clone();
            mutate(&mut changed, at);
            if changed != *items {
                let is_same =
                    is_number && changed.len() == items.len() && read(&changed) == read(items);
                let passes = accepts(script, &changed);
                assert_eq!(passes, passed && is_same, "{name}: item {at}, {mutation}");
            }
        }
    }
    passed
}

/// A trace that this leaf refutes.
fn lie_for(leaf: Leaf) -> Trace {
    let signed = guilty()[usize::from(leaf.check() == Check::Hash(Hash::Annex))];
    let trace = PROGRAM.trace(&[signed; 2]);
    match leaf.check() {
        Check::Distinct => trace,
        Check::Range => flipped(&trace, Value::Of(leaf.signature(), Part::Annex), 0),
        _ => flipped(&trace, leaf.values()[0], 31),
    }
}

/// Tries the places that `choose` picks, given the numbers of hints and of items.
fn try_every_leaf(choose: impl Fn(Leaf, usize, usize) -> Vec<usize>) {
    let truth = publish(&true_trace());
    for leaf in Leaf::all() {
        let script = PROGRAM.disprove_script(leaf, &KEYS);
        let hints = PROGRAM.bodies[&leaf.check()].hints().len();
        for (signed, is_lie) in [(&truth, false), (&publish(&lie_for(leaf)), true)] {
            let items = PROGRAM.disprove_witness(leaf, signed);
            let places = choose(leaf, hints, items.len());
            assert_eq!(try_all(&leaf.to_string(), &script, &items, hints, &places), is_lie);
        }
    }
}

/// The first items of both checksum digits and of the top digit of the first value, and of the
/// lowest digit of the last.
fn digits(hints: usize, items: usize) -> [usize; 4] {
    [hints, hints + 3, hints + 6, items - 3]
}

/// Hints come in runs of 13 limbs and a quotient. These are the lowest limb, the short top limb and
/// the quotient of the first two runs and the last two.
fn hint_kinds(hints: usize) -> Vec<usize> {
    let runs = [0, 14, hints.wrapping_sub(28), hints.wrapping_sub(14)];
    runs.into_iter().filter(|run| *run < hints).flat_map(|run| [run, run + 12, run + 13]).collect()
}

/// The leaves take turns at the kinds of digit and of hint.
#[test]
fn no_mutation_fools_a_leaf() {
    try_every_leaf(|leaf, hints, items| {
        let digit = digits(hints, items)[leaf.index() % 4];
        let turn = 6 * leaf.signature() + (leaf.index() + 9) % 10 % 6;
        (digit..digit + 3).chain(hint_kinds(hints).get(turn).copied()).collect()
    });
}

#[test]
#[ignore = "`make soundness` runs it"]
fn no_mutation_of_any_kind_of_digit_or_hint_fools_any_leaf() {
    try_every_leaf(|_, hints, items| {
        let digits = digits(hints, items).into_iter().flat_map(|digit| digit..digit + 3);
        digits.chain(hint_kinds(hints)).collect()
    });
}

#[test]
#[ignore = "`make soundness` runs it"]
fn no_hint_of_any_sum_is_free() {
    for leaf in (0..CHUNKS).map(|chunk| leaf(0, Check::Sum(chunk))) {
        let script = PROGRAM.disprove_script(leaf, &KEYS);
        let items = PROGRAM.disprove_witness(leaf, &publish(&lie_for(leaf)));
        assert!(accepts(&script, &items), "{leaf}");
        for at in 0..PROGRAM.bodies[&leaf.check()].hints().len() {
            let mut changed = items.clone();
            changed[at] = number(value(&items[at]) + 1);
            assert!(!accepts(&script, &changed), "{leaf}: hint {at}");
        }
    }
}

#[test]
fn no_mutation_fools_a_leaf_of_the_assert() {
    let inputs = PROGRAM.assert_witnesses(&secret(), &true_trace());
    for (input, (script, items)) in PROGRAM.assert_scripts(&KEYS).iter().zip(&inputs).enumerate() {
        let digit = digits(0, items.len())[input % 4];
        assert!(try_all(
            &format!("input {input}"),
            script,
            items,
            0,
            &[digit, digit + 1, digit + 2]
        ));
    }
}

/// Anyone can raise a digit by hashing its link. Here the hints suit the forged value too.
#[test]
fn a_raised_digit_fools_no_leaf() {
    let (trace, mut forged) = (true_trace(), 0);
    let signed = publish(&trace);
    for leaf in Leaf::all() {
        let output = leaf.values()[0];
        let even = (1..15).find(|&byte| trace.get(output)[byte] & 1 == 0).unwrap();
        let lie = publish(&flipped(&trace, output, even));
        let mut items = PROGRAM.disprove_witness(leaf, &lie);
        let script = PROGRAM.disprove_script(leaf, &KEYS);
        forged += usize::from(accepts(&script, &items));
        // The one part that hashing cannot give is the lower checksum.
        let hints = PROGRAM.bodies[&leaf.check()].hints().len();
        items[hints..][..6].clone_from_slice(&signed.signature(output).items()[..6]);
        assert!(!accepts(&script, &items), "{leaf}");
    }
    // With that checksum it would have worked on all but the ranges, the pair and the unused blocks.
    assert_eq!(forged, LEAF_COUNT - 5);
}
