//! Every drill holds, through `arktower drill`.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use crate::common::{assert_fails, run_in};

fn drill(args: &[&str]) -> std::process::Output {
    run_in(Path::new("no-node-is-needed"), &[&["drill", "--json"], args].concat(), "")
}

fn holds(test: &str) {
    let output = drill(&["run", &test.replace('_', "-")]);
    let outcomes: Value = serde_json::from_slice(&output.stdout).unwrap();
    let failure = outcomes[0]["failure"].as_str().map_or(outcomes.to_string(), String::from);
    assert!(output.status.success() && outcomes[0]["held"] == true, "{failure}");
    assert!(!outcomes[0]["parties"].as_array().unwrap().is_empty());
}

macro_rules! drills {
    (quick: $($quick:ident),*; slow: $($slow:ident),*;) => {
        $(#[test] fn $quick() { holds(stringify!($quick)) })*
        $(#[test] #[ignore = "`make drills` plays it"] fn $slow() { holds(stringify!($slow)) })*

        #[test]
        fn every_drill_has_a_test_and_an_unknown_one_is_refused() {
            let listed: Vec<Value> = serde_json::from_slice(&drill(&["list"]).stdout).unwrap();
            let names = listed.iter().map(|drill| drill["name"].as_str().unwrap().replace('-', "_"));
            let tested = [$(stringify!($quick),)* $(stringify!($slow)),*].map(String::from);
            assert_eq!(BTreeSet::from_iter(names), BTreeSet::from(tested));
            assert_fails(&drill(&["run", "annex", "anex"]), 2, "no drill \"anex\"");
        }
    };
}

drills! {
    quick:
    two_recipients, two_recipients_at_delta, two_recipients_at_two_delta, over_capacity,
    matured_vtxo, one_reset_of_two, poisoned_input, annex, chosen_nonces, restructured_tree, forfeit,
    other_sighash, mempool_conflict, offline_victim, just_before_expiry, never_slash, early_expiry,
    withheld_slash, all_accuse, spam, hostage, race, reused_salt, oversized_preimage,
    paused_in_window, late_joiner, junk_and_replay, forged_root, borrowed_window, borrowed_receipt,
    eclipse, outsiders;

    slow:
    two_recipients_before_delta, two_recipients_after_delta, two_recipients_before_two_delta,
    two_recipients_after_two_delta, hidden_conflict, padded_inputs, holder_sighash, false_accusation,
    pinned_slash, just_before_release, missing_exit, missing_vtxo, retry_and_respend, abort_payment,
    abort_round, lie_in_each_chunk, out_of_range, bad_disprove_signature, abort_setup,
    joins_after_conflict, late_replay, partition, delay, hidden_log, flood, endless_log, forged_storm,
    clock_jump;
}
