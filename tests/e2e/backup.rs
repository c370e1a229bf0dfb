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
    let (bob, swapped) = (&net.members[BOB], pay(&net, ALICE, BOB, sat(7_000))?);
    let vtxos = Some(vec![bitcoin::OutPoint::new(swapped.txids[0], 0)]);
    net.finish(bob, bob.order(&Order::Refresh(Selection { vtxos }))?.id)?;
    let mut forgotten = bob.confirmed("split")?;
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
    let is_whole = || Ok((bob.balance()?.final_sat == BOARDED + sat(7_000)).then_some(()));
    net.mine_until("the swapped payment", is_whole)?;
    assert_eq!(bob.activities(ActivityKind::Send)?[0].amount_sat, sat(20_000));
    net.members[ALICE].kill();
    assert_verdict(&pay(&net, BOB, CAROL, sat(5_000))?, Status::Accepted, None);
    let bob = &net.members[BOB];
    offboard_all(&net, bob)?;
    // Its books lack the fees that it paid after the backup.
    let known = bob.confirmed("split")?;
    forgotten.retain(|split| known.iter().all(|other| other.txid != split.txid));
    let unbooked: u64 = forgotten.iter().map(|split| split.fee_sat.to_sat()).sum();
    ends_with(&net, bob, 57_000 - i64::try_from(unbooked)?)
}

#[test]
fn a_backup_from_before_a_swap_and_the_mnemonic_alone_both_get_the_vtxos_from_the_operator()
-> Result<()> {
    let mut net = plain_ark(&layout(2), &[ALICE])?;
    let dir = tempfile::tempdir()?;
    let (folder, file) = (net.members[ALICE].folder().to_owned(), dir.path().join("old.backup"));
    assert!(run_in(&folder, &["backup", file.to_str().unwrap()], "").status.success());
    let alice = &net.members[ALICE];
    net.finish(alice, alice.order(&Order::Refresh(Selection::default()))?.id)?;
    alice.pay(&net.members[BOB], sat(100_000))?;
    net.board([ALICE], sat(50_000))?;
    let words = std::fs::read_to_string(folder.join("mnemonic"))?;

    for has_backup in [true, false] {
        net.members[ALICE].kill();
        if has_backup {
            std::fs::remove_dir_all(&folder)?;
            assert!(run_in(&folder, &["restore", file.to_str().unwrap()], &words).status.success());
        } else {
            for database in ["member", "ledger", "chain"] {
                std::fs::remove_dir_all(folder.join(database))?;
            }
        }
        net.members[ALICE].start()?;
        let alice = &net.members[ALICE];
        net.mine_until("the VTXOs", || {
            let balance = alice.balance()?;
            Ok((balance.final_sat == sat(950_000) && balance.pending_sat == sat(0)).then_some(()))
        })?;
        assert_eq!(events(alice, "vtxo.lost")?, usize::from(has_backup));
        assert_eq!(alice.balance()?.onchain_sat, net.wallet_on_chain(alice)?);
    }
    offboard_all(&net, &net.members[ALICE])?;
    assert!(net.wallet_on_chain(&net.members[ALICE])? > Layout::MEMBER_FUNDS - sat(105_000));
    Ok(())
}

#[test]
fn with_the_mnemonic_alone_a_member_gets_its_bond_back_and_stops_accepting() -> Result<()> {
    let mut net = covered_ark(&layout(2), &[ALICE])?;
    let bond = net.members[BOB].balance()?.bonded_sat;
    net.members[BOB].kill();
    for database in ["member", "ledger", "chain"] {
        std::fs::remove_dir_all(net.members[BOB].folder().join(database))?;
    }
    net.mine(Blocks::new(1))?;
    let before = net.wallet_on_chain(&net.members[BOB])?;
    net.members[BOB].start()?;
    let bob = &net.members[BOB];
    mine_for(&net, bob, "reclaim")?;
    assert_eq!(net.wallet_on_chain(bob)? + bob.mining_fees()?, before + bond);
    assert_eq!(bob.status()?.not_accepting.unwrap().code, "not_member");
    Ok(())
}
