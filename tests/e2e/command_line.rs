//! The verbs, as people and scripts use them.

use arktower_api::operator::NewInstance;
use arktower_forge::{Forge, key};
use arktower_protocol::address::Address;
use arktower_protocol::crypto::public;
use arktower_protocol::terms::Terms;
use bitcoin::Network;
use serde_json::Value;

use crate::common::*;

fn json(node: &Node, args: &[&str]) -> Value {
    let output = run_in(node.folder(), &[args, &["--json", "--yes"]].concat(), "");
    assert!(output.status.success(), "{args:?}: {output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn a_payment_asks_first_takes_input_as_typed_and_is_made_once() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let send = |args: &[&str], answer| run_in(alice.folder(), &[&["send"], args].concat(), answer);
    let address = bob.status()?.address.unwrap();

    for answer in ["", "n\n"] {
        let declined = send(&[&address, "21000"], answer);
        assert_fails(&declined, 5, "Amount  21000 sat");
        assert_fails(&declined, 5, "--yes");
    }
    let elsewhere = |terms: &Terms| Address::new(terms, public(&key("payee"))).to_string();
    let mainnet = Terms { network: Network::Bitcoin, ..net.terms };
    for (to, amount, code, cause) in [
        (&address[..], "1,000", 2, "comma"),
        (&address, "0.5", 2, "BTC"),
        (&address, "329", 2, "below the relay minimum"),
        (&address, "1 BTC", 4, "only 1000000 sat"),
        (&address[..address.len() - 1], "21000", 2, "typing mistakes"),
        (&elsewhere(&mainnet), "21000", 2, "is for mainnet"),
        (&elsewhere(Forge::default().terms()), "21000", 2, "another operator"),
        (&bob.onchain_address()?, "21000", 2, "not an arktower address"),
    ] {
        assert_fails(&send(&[to, amount], "y\n"), code, cause);
    }
    assert_eq!(alice.balance()?.final_sat, BOARDED);

    let shouted = format!("  {} ", address.to_uppercase());
    assert!(send(&[&shouted, "21_000 sat"], "y\r\n").status.success());
    let everything = ["send", &address, "0.00979 BTC", "--key", "once"];
    assert_eq!(json(alice, &everything), json(alice, &everything));
    assert_fails(&send(&[&address, "400", "--key", "once", "--yes"], ""), 5, "another order");
    wait_for("both payments", || Ok((bob.balance()?.instant_sat == BOARDED).then_some(())))
}

#[test]
fn an_invoice_shows_under_and_overpayment_and_its_label_stays_text() -> Result<()> {
    let net = covered_ark(&layout(2), &[ALICE])?;
    let (alice, bob) = (&net.members[ALICE], &net.members[BOB]);
    let label = "=1+1 & \"café\"\u{1b}[2J";
    let invoice = json(bob, &["invoice", "5000", "--label", label]);
    let (id, uri) = (invoice["id"].as_str().unwrap(), invoice["uri"].as_str().unwrap());
    assert!(uri.starts_with("bitcoin:?ratw=") && uri.contains("&amount=0.00005&"), "{uri}");
    for (amount, paid, status) in
        [("2000", 2_000, "underpaid"), ("3000", 5_000, "paid"), ("330", 5_330, "overpaid")]
    {
        assert_eq!(json(alice, &["send", uri, amount])["label"], label);
        let shown = wait_for(status, || {
            Ok(Some(json(bob, &["invoice", "--id", id])).filter(|i| i["paid_sat"] == paid))
        })?;
        assert_eq!(shown["status"], status);
    }
    let text = |args| String::from_utf8(run_in(bob.folder(), args, "").stdout).unwrap();
    assert!(text(&["history"]).contains("=1+1 & \"café\"\\u{1b}[2J"));
    assert!(text(&["history", "--csv"]).contains("\"'=1+1 & \"\"café\"\""));

    let brief = json(bob, &["invoice", "5000", "--expires-in", "0"]);
    let waited =
        run_in(bob.folder(), &["invoice", "--id", brief["id"].as_str().unwrap(), "--wait"], "");
    assert_fails(&waited, 1, "Waiting");
    assert_fails(
        &run_in(alice.folder(), &["send", brief["uri"].as_str().unwrap(), "-y"], ""),
        2,
        "expired",
    );
    Ok(())
}

#[test]
fn every_view_has_json_and_the_doctor_names_what_is_wrong() -> Result<()> {
    // The doctor compares a round trip with Δ, and the machine may be busy.
    let mut net = plain_ark(&layout(2), &[ALICE])?;
    net.set_up_instance(&NewInstance { delta_ms: Some(10_000), ..instance() })?;
    let member =
        "status address balance history vtxos peers dispute doctor transactions config web";
    let operator = "status balance liquidity rounds users";
    let views = member.split(' ').map(|verb| (&net.members[ALICE], vec![verb]));
    let views =
        views.chain(operator.split(' ').map(|verb| (&net.operator, vec!["operator", verb])));
    for (node, args) in views.chain([(&net.operator, vec!["operator", "instance", "list"])]) {
        assert!(matches!(json(node, &args), Value::Object(_) | Value::Array(_)));
        let text = run_in(node.folder(), &args, "");
        assert!(text.status.success() && text.stdout.len() > 1, "{args:?}: {text:?}");
    }
    assert_eq!(json(&net.operator, &["doctor"])["ok"], true);

    net.members[BOB].stop()?;
    assert_fails(&run_in(net.members[BOB].folder(), &["balance"], ""), 3, "running");
    net.regtest()?.stop()?;
    wait_for("the doctor's findings", || {
        let output = run_in(net.members[ALICE].folder(), &["doctor", "--json"], "");
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let failing =
            report["checks"].as_array().unwrap().iter().filter(|check| check["ok"] == false);
        let names: Vec<_> =
            failing.map(|check| check["name"].as_str().unwrap().to_owned()).collect();
        Ok((names == ["core", "peers"] && output.status.code() == Some(1)).then_some(()))
    })
}

#[test]
fn mainnet_needs_its_flag_and_init_overwrites_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let init =
        ["operator", "init", "--network", "mainnet", "--set", "gossip.listen=/ip4/127.0.0.1/tcp/0"];
    let made = run_in(dir.path(), &init, "");
    let words = std::fs::read_to_string(dir.path().join("mnemonic")).unwrap();
    assert!(made.status.success() && !String::from_utf8_lossy(&made.stdout).contains(words.trim()));
    assert_fails(&run_in(dir.path(), &["run"], ""), 2, "--accept-unaudited-mainnet");
    assert_fails(&run_in(dir.path(), &["config", "--set", "chain.ulr=x"], ""), 2, "chain.url");
    assert_fails(&run_in(dir.path(), &init, ""), 2, "exists already");
    assert_eq!(std::fs::read_to_string(dir.path().join("mnemonic")).unwrap(), words);
}

#[test]
fn an_encrypted_mnemonic_runs_only_with_its_passphrase() {
    let dir = tempfile::tempdir().unwrap();
    let (folder, file) = (dir.path().join("node"), dir.path().join("passphrase"));
    // Its chain is a port that this test holds and never answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let chain = format!("--set=chain.url=http://{}", silent.local_addr().unwrap());
    let made =
        run_in(&folder, &["operator", "init", "--json", &chain, "--set=chain.cookie=none"], "");
    let made: Value = serde_json::from_slice(&made.stdout).unwrap();
    let words = std::fs::read_to_string(folder.join("mnemonic")).unwrap();
    let with = |passphrase: &str, args: &[&str]| {
        std::fs::write(&file, passphrase).unwrap();
        let mut command = std::process::Command::new(EXE);
        command.arg("--data").arg(&folder).args(args).env("ARKTOWER_PASSPHRASE_FILE", &file);
        command.stdin(std::process::Stdio::null()).output().unwrap()
    };
    assert_fails(&with("too short", &["encrypt", "-y"]), 2, "fewer than 12");
    assert!(with("correct horse battery\n", &["encrypt", "-y"]).status.success());
    assert!(!std::fs::read_to_string(folder.join("mnemonic")).unwrap().contains(words.trim()));

    let run = ["run", "--until-stdin-closes"];
    assert_fails(&run_in(&folder, &["run"], ""), 2, "ARKTOWER_PASSPHRASE_FILE");
    assert_fails(&with("wrong horse battery", &["run"]), 2, "it is wrong");
    let ran = with("\u{feff}correct horse battery\r\n", &run);
    assert!(
        String::from_utf8_lossy(&ran.stdout).contains(made["peer_id"].as_str().unwrap()),
        "{ran:?}"
    );
}
