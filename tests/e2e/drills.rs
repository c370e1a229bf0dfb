//! Every drill holds, through `arktower drill`.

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
    ($($name:ident),* $(,)?) => {
        $(#[test] fn $name() { holds(stringify!($name)) })*

        #[test]
        fn every_drill_has_a_test_and_an_unknown_one_is_refused() {
            let listed: Vec<Value> = serde_json::from_slice(&drill(&["list"]).stdout).unwrap();
            let names = listed.iter().map(|drill| drill["name"].as_str().unwrap().replace('-', "_"));
            assert_eq!(names.collect::<Vec<_>>(), [$(stringify!($name)),*]);
            assert_fails(&drill(&["run", "annex", "anex"]), 2, "no drill \"anex\"");
        }
    };
}

drills![
    two_recipients,
    two_recipients_at_delta,
    two_recipients_at_two_delta,
    over_capacity,
    matured_vtxo,
    one_reset_of_two,
    poisoned_input,
    annex,
    restructured_tree,
    forfeit,
    other_sighash,
    mempool_conflict,
    offline_victim,
    just_before_expiry,
    never_slash,
    all_accuse,
    spam,
    hostage,
    paused_in_window,
    late_joiner,
    junk_and_replay,
    forged_root,
];
