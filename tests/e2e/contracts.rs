//! Hash-time-locked payments and other contracts, through the command line and the API.

use arktower_api::member::{Contract, ContractState};
use arktower_api::order::{Claim, ContractPath, Htlc, NewContract, Way};
use bitcoin::hashes::{Hash, sha256};

use crate::common::*;

const SECRET: [u8; 32] = [7; 32];

fn secret() -> String {
    "07".repeat(32)
}

fn address(member: &Node) -> Result<String> {
    Ok(member.status()?.address.unwrap())
}

/// Waits for the one open contract that `member` has.
fn open_contract(member: &Node) -> Result<Contract> {
    wait_for("a contract", || {
        Ok(member.contracts()?.into_iter().find(|it| it.state == ContractState::Open))
    })
}

fn htlc(net: &Net, blocks: u32) -> Result<Contract> {
    net.members[ALICE].order(&Order::Htlc(Htlc {
        to: address(&net.members[BOB])?,
        amount_sat: sat(100_000),
        hash: sha256::Hash::hash(&SECRET).to_string(),
        timeout: net.chain.height()? + Blocks::new(blocks),
        label: None,
    }))?;
    open_contract(&net.members[BOB])
}

fn learns_the_secret(payer: &Node) -> Result<()> {
    wait_for("the secret", || {
        let is_told =
            |it: &Contract| it.preimages == [secret()] && it.state == ContractState::Closed;
        Ok(payer.contracts()?.iter().any(is_told).then_some(()))
    })
}

#[test]
fn an_htlc_pays_for_its_secret_without_fast_finality_or_returns_by_itself() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let at = htlc(&net, 40)?.vtxo.to_string();
    assert_eq!(
        (alice.balance()?.locked_sat, bob.balance()?.locked_sat),
        (sat(100_000), sat(100_000))
    );
    let claim = |member: &Node, witness: &[&str]| {
        run_in(
            member.folder(),
            &[&["contract", "claim", "-y", "--wait", &at], witness].concat(),
            "",
        )
    };
    assert_fails(&claim(bob, &[&"08".repeat(32)]), 2, "check the preimage");
    assert_fails(&claim(alice, &[]), 5, "opens at height");
    assert!(claim(bob, &[&format!(" {} ", secret())]).status.success());
    let txid = bob.activities(ActivityKind::Claim)?[0].txids[0];
    assert_verdict(&bob.verdict(txid)?, Status::Pending, Some("contract"));
    learns_the_secret(alice)?;
    assert_fails(&claim(bob, &[&secret()]), 5, "closed");

    htlc(&net, 5)?;
    net.mine(Blocks::new(5))?;
    wait_for("the refund", || Ok((alice.balance()?.locked_sat == sat(0)).then_some(())))?;
    let holds =
        |member: &Node, sats| Ok::<_, anyhow::Error>(member.balance()?.final_sat == sat(sats));
    net.mine_until("the swaps", || {
        Ok((holds(alice, 900_000)? && holds(bob, 100_000)?).then_some(()))
    })?;
    for (member, gain) in [(alice, -100_000), (bob, 100_000)] {
        offboard_all(&net, member)?;
        ends_with(&net, member, gain)?;
    }
    Ok(())
}

#[test]
fn without_the_operator_an_htlc_is_claimed_or_refunded_on_chain() -> Result<()> {
    let mut net = plain_ark(&layout(2), &[ALICE])?;
    let vtxo = htlc(&net, 45)?.vtxo;
    net.members[BOB].kill();
    net.operator.kill();
    net.members[BOB].start()?;
    net.members[BOB].order(&Order::Claim(Claim { vtxo, witness: vec![secret()], path: None }))?;
    ends_with(&net, &net.members[BOB], 100_000)?;
    learns_the_secret(&net.members[ALICE])?;

    // Her change has followed their common history on chain.
    ends_with(&net, &net.members[ALICE], -100_000)?;
    net.operator.start()?;
    net.board([ALICE], BOARDED)?;
    htlc(&net, 3)?;
    net.operator.kill();
    ends_with(&net, &net.members[ALICE], -100_000)?;
    ends_with(&net, &net.members[BOB], 100_000)
}

#[test]
fn a_contract_with_one_collaborative_path_is_instant_and_any_script_opens_on_chain() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let contract = |condition: &str| -> Result<NewContract> {
        let path = |way, condition: &str| -> Result<_> {
            let (owner, condition) = (address(bob)?, condition.to_owned());
            Ok(ContractPath { way, owner, condition, leaf_version: None })
        };
        let paths = vec![path(Way::Collaborative, "")?, path(Way::Unilateral, condition)?];
        Ok(NewContract { amount_sat: sat(100_000), paths, label: None })
    };
    let refusal = alice.execute(&Order::Contract(contract("50")?), None).unwrap_err();
    assert!(refusal.to_string().contains("OP_SUCCESS"), "{refusal}");

    // OP_ADD 5 OP_EQUALVERIFY
    let (folder, sum) = (tempfile::tempdir()?, contract("935588")?);
    let file = folder.path().join("contract.json");
    std::fs::write(&file, format!("\u{feff}{}\r\n", serde_json::to_string(&sum)?))?;
    let fund = || run_in(alice.folder(), &["contract", "fund", file.to_str().unwrap(), "-y"], "");
    assert!(fund().status.success());
    let claim = Claim { vtxo: open_contract(bob)?.vtxo, witness: vec![], path: None };
    let id = bob.order(&Order::Claim(claim))?.id;
    let txid = wait_for("the claim", || bob.ended(id))?.txids[0];
    assert_verdict(&bob.verdict(txid)?, Status::Accepted, None);
    offboard_all(&net, bob)?;

    assert!(fund().status.success());
    let witness = vec!["02".into(), "03".into()];
    bob.order(&Order::Claim(Claim { vtxo: open_contract(bob)?.vtxo, witness, path: Some(1) }))?;
    ends_with(&net, bob, 200_000)
}

#[test]
fn a_payment_fee_is_quoted_capped_and_no_obstacle_to_an_exit() -> Result<()> {
    let mut layout = layout(2);
    layout.operator.extend(["operator.payment_fee_ppm=1000".into()]);
    layout
        .settings
        .extend(["base_sat=0", "ppm=900"].map(|cap| (BOB, format!("member.max_fee_{cap}"))));
    let mut net = covered_ark(&layout, &[ALICE])?;
    // One anchor is below the dust limit, and one above.
    for sats in [100_000, 400_000] {
        assert_verdict(&pay(&net, ALICE, BOB, sat(sats))?, Status::Accepted, None);
    }
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let fees = Vec::from_iter(alice.activities(ActivityKind::Send)?.iter().map(|it| it.fee_sat));
    assert_eq!((fees, alice.balance()?.final_sat), (vec![sat(100), sat(400)], sat(499_500)));
    let send = |from: &Node, to: &Node| {
        run_in(from.folder(), &["send", &address(to).unwrap(), "50000", "--estimate", "--json"], "")
    };
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&send(alice, bob).stdout)?["fee_sat"],
        50
    );
    assert_fails(&send(bob, alice), 5, "above this node's cap of 45");

    // Whoever publishes a payment gets what its anchor holds.
    net.members[ALICE].kill();
    net.operator.kill();
    exit_all(&net.members[BOB])?;
    ends_with(&net, &net.members[BOB], 500_500)
}

#[test]
fn a_claim_that_is_not_swapped_is_on_chain_before_the_time_out_and_a_late_one_is_refused()
-> Result<()> {
    let net = plain_ark(&layout(2), &[ALICE])?;
    let (bob, time_out) = (&net.members[BOB], net.chain.height()? + Blocks::new(40));
    let vtxo = htlc(&net, 40)?.vtxo;
    htlc(&net, 30)?;
    let late = wait_for("the second contract", || {
        Ok(bob.contracts()?.into_iter().find(|it| it.vtxo != vtxo))
    })?;
    let claim = |vtxo| Order::Claim(Claim { vtxo, witness: vec![secret()], path: None });
    let refusal = bob.execute(&claim(late.vtxo), None).unwrap_err();
    assert!(refusal.to_string().contains("too soon to go on chain"), "{refusal}");

    // It now signs claims, but swaps nothing.
    net.operator.operator().wind_down(true)?;
    let id = bob.order(&claim(vtxo))?.id;
    let txid = wait_for("the claim", || bob.ended(id))?.txids[0];
    let height = net.mine_until("the claim to confirm", || {
        Ok(bob.confirmed("ark")?.iter().find(|tx| tx.txid == txid).and_then(|tx| tx.height))
    })?;
    assert!(height < time_out, "{height}");
    Ok(())
}

#[test]
fn a_forged_path_from_a_contract_does_not_make_its_parties_give_it_up() -> Result<()> {
    let mut net = covered_ark(&layout(3), &[ALICE])?;
    let vtxo = htlc(&net, 60)?.vtxo;
    let puppet = Puppet::take_over(&mut net, CAROL)?;
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let like = puppet.private_batch(&net, BOARDED)?.coin.vtxo;
    let forged = puppet.forge.path(&puppet.key, vtxo, like)?;
    // Its rejection shows that the path is in the ledger.
    let halves = [(alice.status()?.key, 500_000), (bob.status()?.key, 500_000)];
    let paid = puppet.forge.pay(&puppet.key, &[&forged], &halves)?.remove(0);
    for member in [alice, bob] {
        puppet.deliver(&net, member, &paid)?;
        assert_eq!(member.verdict(paid.vtxo.outpoint.txid)?.status, Status::Rejected);
    }
    net.mine(Blocks::new(2))?;
    assert_eq!(open_contract(alice)?.vtxo, vtxo);
    bob.order(&Order::Claim(Claim { vtxo, witness: vec![secret()], path: None }))?;
    learns_the_secret(alice)
}

#[test]
fn a_secret_is_not_given_for_a_contract_that_is_about_to_expire() -> Result<()> {
    let mut net = plain_ark(&layout(2), &[ALICE])?;
    let Contract { vtxo, expiry, .. } = htlc(&net, 300)?;
    net.members[ALICE].kill();
    net.mine((expiry - net.terms.timing.margin).since(net.chain.height()?))?;
    let claim = Order::Claim(Claim { vtxo, witness: vec![secret()], path: None });
    let refusal = net.members[BOB].execute(&claim, None).unwrap_err().to_string();
    assert!(refusal.contains(&format!("expires at height {expiry}, too soon")), "{refusal}");
    Ok(())
}

#[test]
fn a_claim_that_a_backup_lacks_comes_back_from_another_member() -> Result<()> {
    let mut net = covered_ark(&layout(2), &[ALICE])?;
    let vtxo = htlc(&net, 60)?.vtxo;
    let dir = tempfile::tempdir()?;
    let (folder, file) = (net.members[BOB].folder().to_owned(), dir.path().join("backup"));
    assert!(run_in(&folder, &["backup", file.to_str().unwrap()], "").status.success());
    net.operator.operator().wind_down(true)?;
    net.members[BOB].order(&Order::Claim(Claim { vtxo, witness: vec![secret()], path: None }))?;
    learns_the_secret(&net.members[ALICE])?;

    net.operator.kill();
    net.members[BOB].kill();
    let words = std::fs::read_to_string(folder.join("mnemonic"))?;
    std::fs::remove_dir_all(&folder)?;
    assert!(run_in(&folder, &["restore", file.to_str().unwrap()], &words).status.success());
    net.members[BOB].start()?;
    wait_for("the claimed VTXO", || {
        let has = net.members[BOB].balance()?;
        Ok(((has.locked_sat, has.pending_sat) == (sat(0), sat(100_000))).then_some(()))
    })
}
