//! `arktower backup` and `restore`.

use crate::common::*;

#[test]
fn a_backup_of_a_running_member_restores_and_learns_what_it_did_since() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE, BOB])?;
    assert_verdict(&pay(&net, ALICE, BOB, sat(70_000))?, Status::Accepted, None);
    let dir = tempfile::tempdir()?;
    let (folder, file) = (net.members[BOB].folder().to_owned(), dir.path().join("bob.backup"));
    let (back_up, restore) =
        (["backup", file.to_str().unwrap()], ["restore", file.to_str().unwrap()]);
    assert!(run_in(&folder, &back_up, "").status.success());
    assert_fails(&run_in(&folder, &back_up, ""), 2, "exists already");
    assert_fails(&run_in(net.operator.folder(), &back_up, ""), 2, "sign twice");
    assert!(!std::fs::read(&file)?.windows(5).any(|bytes| bytes == b"coins"));

    assert_verdict(&pay(&net, BOB, CAROL, sat(20_000))?, Status::Accepted, None);
    assert_verdict(&pay(&net, ALICE, BOB, sat(5_000))?, Status::Accepted, None);
    net.members[BOB].kill();
    let words = std::fs::read_to_string(folder.join("mnemonic"))?;
    assert_fails(&run_in(&folder, &restore, &words), 2, "exists already");
    std::fs::remove_dir_all(&folder)?;
    let others = std::fs::read_to_string(net.members[ALICE].folder().join("mnemonic"))?;
    assert_fails(&run_in(&folder, &restore, &others), 2, "another mnemonic");
    assert!(
        run_in(&folder, &restore, &format!("\u{feff}{}\r\n", words.to_uppercase()))
            .status
            .success()
    );

    net.members[BOB].start()?;
    let bob = &net.members[BOB];
    wait_for("the later payments", || {
        Ok((bob.balance()?.instant_sat == sat(55_000)).then_some(()))
    })?;
    assert_eq!(bob.activities(ActivityKind::Send)?[0].amount_sat, sat(20_000));
    net.members[ALICE].kill();
    assert_verdict(&pay(&net, BOB, CAROL, sat(5_000))?, Status::Accepted, None);
    let bob = &net.members[BOB];
    offboard_all(&net, bob)?;
    assert_ends_with(&net, bob, 50_000)
}
