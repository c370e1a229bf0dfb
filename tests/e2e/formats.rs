//! Data folders of each released format still open, whole.

use std::path::Path;

use arktower_dispute::evidence::{Evidence, Spend};
use arktower_forge::Coin;

use crate::common::*;

const SAVED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/folders");

/// The story that `tests/kit/examples/save_folders.rs` tells.
#[test]
fn folders_of_format_1_keep_their_money_and_their_instance_stays_disputable() -> Result<()> {
    let mut net = Net::resume(Path::new(EXE), &Path::new(SAVED).join("1"), &["Alice", "Bob"])?;
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    assert_eq!(
        (alice.balance()?.final_sat, bob.balance()?.instant_sat),
        (sat(979_000), sat(21_000))
    );
    assert_eq!(alice.status()?.exposure_sat, sat(21_000));
    let payment = bob.activities(ActivityKind::Receive)?.remove(0);
    assert_verdict(&payment, Status::Accepted, None);
    assert_eq!(bob.invoice(&payment.invoice.unwrap())?.label.as_deref(), Some("Two coffees"));

    let api = net.operator.operator();
    assert!(api.status()?.guard_problem.is_some(), "a copy of the guard signs nothing");
    api.vouch_for_guard()?;
    offboard_all(&net, bob)?;

    let puppet = Puppet::take_over(&mut net, ALICE)?;
    let spend = |paid: Coin| {
        let ark = paid.history.tip().transactions().last().unwrap().clone();
        Spend { tx: ark.tx, input: 0, prevouts: ark.prevouts }
    };
    let spends = [net.terms.keys.sweep, net.terms.keys.manifest]
        .map(|to| spend(puppet.sign_over(&puppet.coins[0], to).unwrap()));
    let evidence = Evidence { bonded_key: net.terms.keys.bonded, spends };
    let file = net.members[BOB].folder().join("evidence.json");
    std::fs::write(&file, evidence.to_json())?;
    let submit = ["evidence", "submit", file.to_str().unwrap(), "--yes"];
    assert!(run_in(net.members[BOB].folder(), &submit, "").status.success());
    let slash = mine_for(&net, &net.members[BOB], "slash")?;
    assert!(
        slash.output.iter().any(|out| out.script_pubkey.is_op_return() && out.value == CAPACITY)
    );
    Ok(())
}
