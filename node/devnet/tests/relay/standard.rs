//! Rules about one transaction.

use arktower_devnet::{Control, Regtest};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::{Amount, ScriptBuf, Transaction, Witness};
use serde_json::json;

use crate::support::*;

const DROP_THEN_TRUE: [u8; 2] = [0x75, 0x51];

fn script(hex: &str) -> ScriptBuf {
    ScriptBuf::from_hex(hex).unwrap()
}

fn spend_script(chain: &Control, script: &ScriptBuf, witness: &[&[u8]]) -> Transaction {
    let at = chain.fund(script, Amount::from_sat(COIN)).unwrap();
    let mut tx = spend(Coin { at, sats: COIN }, 20_000);
    tx.input[0].witness = Witness::from_slice(witness);
    tx
}

fn spend_leaf(chain: &Control, leaf: &[u8], version: u8, stack: &[&[u8]]) -> Transaction {
    let generator = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
    let leaf = (ScriptBuf::from(leaf.to_vec()), LeafVersion::from_consensus(version).unwrap());
    let tree = TaprootBuilder::new().add_leaf_with_ver(0, leaf.0.clone(), leaf.1).unwrap();
    let tree = tree.finalize(&Secp256k1::verification_only(), generator.parse().unwrap()).unwrap();
    let control = tree.control_block(&leaf).unwrap().serialize();
    let witness = [stack, &[leaf.0.as_bytes(), &control]].concat();
    spend_script(chain, &ScriptBuf::new_p2tr_tweaked(tree.output_key()), &witness)
}

#[test]
fn version_and_size() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    assert_refused(&chain, &build(4, &[coin], 1_000, &[]), "version");
    let mut tiny = spend(coin, 0);
    tiny.output = vec![pay(0, script("6a"))];
    assert_refused(&chain, &tiny, "tx-size-small");
    assert_refused(&chain, &sized(2, coin, 200_000, 100_001), "tx-size");
    chain.send(&sized(2, coin, 200_000, 100_000)).unwrap();
}

#[test]
fn output_and_input_scripts() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    let key = format!("2102{}", "11".repeat(32));
    let paying = |hex: &str| build(2, &[coin], 2_000, &[pay(5_000, script(hex))]);
    for odd in ["51", "6a75", "0003aabbcc", &format!("51{}54ae", key.repeat(4))] {
        assert_refused(&chain, &paying(odd), "scriptpubkey");
    }
    let mut busy = spend(coin, 1_000);
    busy.input[0].script_sig = script("61");
    assert_refused(&chain, &busy, "scriptsig-not-pushonly");
    busy.input[0].script_sig = script(&"00".repeat(1_651));
    assert_refused(&chain, &busy, "scriptsig-size");

    // A future witness version may be paid, and not yet spent.
    let future = format!("5220{}", "11".repeat(32));
    for odd in ["51", &future] {
        let tx = spend_script(&chain, &script(odd), &[]);
        assert_refused(&chain, &tx, "bad-txns-nonstandard-inputs");
    }
    let multisig = script(&format!("51{}53ae", key.repeat(3)));
    let outputs = [pay(5_000, script(&future)), pay(5_000, multisig)];
    chain.send(&build(2, &[coin], 2_000, &outputs)).unwrap();
}

#[test]
fn witness_items_and_the_annex() {
    let chain = Regtest::start().unwrap();
    let p2wsh = ScriptBuf::from(DROP_THEN_TRUE.to_vec()).to_p2wsh();
    let spends = |item: &[u8]| {
        let tapscript = spend_leaf(&chain, &DROP_THEN_TRUE, 0xc0, &[item]);
        [tapscript, spend_script(&chain, &p2wsh, &[item, &DROP_THEN_TRUE])]
    };
    let mut nonstandard = spends(&[1; 81]).to_vec();
    let mut annexed = spend_leaf(&chain, &DROP_THEN_TRUE, 0xc0, &[&[1]]);
    annexed.input[0].witness.push([0x50]);
    nonstandard.push(annexed);
    nonstandard.push(spend_script(&chain, &anchor().script_pubkey, &[&[1]]));
    for tx in &nonstandard {
        assert_refused(&chain, tx, "bad-witness-nonstandard");
    }
    chain.mine_only(&nonstandard[..3]).unwrap();
    for tx in spends(&[1; 80]) {
        chain.send(&tx).unwrap();
    }
}

#[test]
fn scripts_are_run() {
    let chain = Regtest::start().unwrap();
    let failing = spend_leaf(&chain, &[0x00], 0xc0, &[]);
    assert_error(chain.send(&failing), -26, "script-verify-flag-failed");
    assert_error(chain.mine_only(&[failing]), -25, "script-verify-flag-failed");

    let success = spend_leaf(&chain, &[0x7e], 0xc0, &[]);
    assert_error(chain.send(&success), -26, "OP_SUCCESSx reserved");
    let unknown = spend_leaf(&chain, &[0x00], 0xc2, &[]);
    assert_error(chain.send(&unknown), -26, "Taproot version reserved");
    chain.mine_only(&[success, unknown]).unwrap();
}

#[test]
fn amounts_and_inputs() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    assert_refused(&chain, &spend(Coin { sats: COIN + 1, ..coin }, 0), "bad-txns-in-belowout");
    assert_refused(&chain, &build(2, &[coin, coin], 1_000, &[]), "bad-txns-inputs-duplicate");
    let huge = spend(Coin { sats: Amount::MAX_MONEY.to_sat() + 1, ..coin }, 0);
    assert_refused(&chain, &huge, "bad-txns-vout-toolarge");
    assert_error(chain.mine_only(&[huge]), -25, "bad-txns-vout-toolarge");

    let tx = spend(coin, 1_000);
    assert_error(chain.send(&spend(output(&tx, 0), 1_000)), -25, "bad-txns-inputs-missingorspent");
    assert_eq!(chain.send(&tx).unwrap(), tx.compute_txid());
    assert_eq!(chain.send(&tx).unwrap(), tx.compute_txid());
    assert_mines(&chain, &[&tx]);
    assert_error(chain.send(&tx), -27, "already in utxo set");
    assert_error(chain.mine_only(&[spend(coin, 5)]), -25, "bad-txns-inputs-missingorspent");
}

#[test]
fn dust_and_the_relay_fee() {
    let chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    assert_refused_as(&chain, &build(2, &[a], 1_000, &[open(329)]), "dust", "must be 0-fee");
    assert_refused(&chain, &build(3, &[a], 0, &[anchor(), anchor()]), "dust");
    chain.send(&build(2, &[a], 1_000, &[open(330), pay(240, anchor().script_pubkey)])).unwrap();
    assert_refused_as(&chain, &spend(b, 9), "min relay fee not met", "9 < 10");
    chain.send(&spend(b, 10)).unwrap();
}

#[test]
fn the_callers_caps() {
    let chain = Regtest::start().unwrap();
    let [a, b] = coins(&chain);
    let burn = serialize_hex(&build(2, &[a], 1_000, &[pay(5_000, data(4).script_pubkey)]));
    assert_error(chain.call("sendrawtransaction", json!([burn])), -25, "maxburnamount");
    assert_error(chain.call("submitpackage", json!([[burn], 0, 0.00004999])), -25, "maxburnamount");
    chain.call("sendrawtransaction", json!([burn, 0, 0.00005])).unwrap();

    let lavish = serialize_hex(&spend(b, 960_001));
    assert_error(chain.call("sendrawtransaction", json!([lavish])), -25, "Fee exceeds maximum");
    assert_error(chain.call("sendrawtransaction", json!([lavish, 1])), -8, "1BTC/kvB");
    let tested = chain.call("testmempoolaccept", json!([[lavish]])).unwrap();
    assert_eq!(tested[0]["reject-reason"], "max-fee-exceeded");
    let submitted = chain.call("submitpackage", json!([[lavish]])).unwrap();
    assert!(submitted["tx-results"].to_string().contains("max feerate exceeded"), "{submitted}");
    chain.call("sendrawtransaction", json!([serialize_hex(&spend(b, 960_000))])).unwrap();
}
