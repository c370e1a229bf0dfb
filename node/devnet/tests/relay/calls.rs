//! The shapes and error codes of the calls that read.

use arktower_devnet::Regtest;
use bitcoin::consensus::encode::serialize_hex;
use serde_json::{Value, json};

use crate::support::*;

/// Asserts that `actual` has all that `expected` has.
#[track_caller]
fn assert_has(actual: &Value, expected: &Value) {
    match expected {
        Value::Object(fields) => fields.iter().for_each(|(key, it)| assert_has(&actual[key], it)),
        Value::Array(items) => {
            assert_eq!(actual.as_array().map(Vec::len), Some(items.len()), "{actual}");
            items.iter().enumerate().for_each(|(index, item)| assert_has(&actual[index], item));
        }
        _ => assert_eq!(actual, expected),
    }
}

#[test]
fn blocks_with_their_prevouts() {
    let chain = Regtest::start().unwrap();
    let call = |method, params| chain.call(method, params).unwrap();
    let [coin] = coins(&chain);
    let parent = chain.tip().unwrap();
    let tx = spend(coin, 1_000);
    let height = chain.mine_only(std::slice::from_ref(&tx)).unwrap();
    let (hash, header) = (chain.tip().unwrap(), chain.block(height).unwrap().header);

    let info = json!({
        "chain": "regtest", "blocks": height, "headers": height, "bestblockhash": hash,
        "time": header.time, "initialblockdownload": false, "pruned": false,
    });
    assert_has(&call("getblockchaininfo", json!([])), &info);
    assert!(call("getnetworkinfo", json!([]))["version"].as_u64() >= Some(290_000));
    assert_eq!(call("getblockheader", json!([hash, false])), serialize_hex(&header));
    let linked = json!({"confirmations": 2, "nextblockhash": hash, "bits": "207fffff", "nTx": 2});
    assert_has(&call("getblockheader", json!({"blockhash": parent})), &linked);

    let script = json!({"hex": open(0).script_pubkey});
    let prevout =
        json!({"generated": false, "height": height - ONE, "value": 0.1, "scriptPubKey": script});
    let block = json!({"hash": hash, "height": height, "previousblockhash": parent, "tx": [
        {"vin": [{"prevout": null, "txid": null}], "fee": null},
        {
            "txid": tx.compute_txid(), "hex": serialize_hex(&tx), "vsize": 96, "fee": 0.00001,
            "vin": [{"txid": coin.at.txid, "vout": 0, "txinwitness": ["51"], "prevout": prevout}],
            "vout": [{"value": 0.09999, "n": 0, "scriptPubKey": script}],
        },
    ]});
    assert_has(&call("getblock", json!([hash, 3])), &block);
    chain.reorg(ONE, &[]).unwrap();
    assert_has(&call("getblock", json!([hash, 3])), &block);
}

#[test]
fn outputs_and_mempool_entries() {
    let chain = Regtest::start().unwrap();
    let call = |method, params| chain.call(method, params).unwrap();
    let [coin, idle] = coins(&chain);
    let parent = spend(coin, 1_000);
    let child = spend(output(&parent, 0), 3_000);
    package(&chain, &[&parent, &child]).unwrap();
    let (funding, first, second) = (coin.at.txid, parent.compute_txid(), child.compute_txid());

    let confirmed = json!({"confirmations": 1, "value": 0.1, "coinbase": false});
    assert_has(&call("gettxout", json!([funding, 0, false])), &confirmed);
    assert_has(&call("gettxout", json!([second, 0])), &json!({"confirmations": 0}));
    for absent in [json!([funding, 0, true]), json!([second, 0, false]), json!([second, 1])] {
        assert_eq!(call("gettxout", absent), Value::Null);
    }
    let asked = json!([[{"txid": funding, "vout": 0}, {"txid": funding, "vout": idle.at.vout}]]);
    let spenders = call("gettxspendingprevout", asked);
    let of = |vout: u32| spenders.as_array().unwrap().iter().find(|it| it["vout"] == vout).unwrap();
    assert_eq!(*of(0), json!({"txid": funding, "vout": 0, "spendingtxid": first}));
    assert_eq!(*of(1), json!({"txid": funding, "vout": 1}));

    let entry = json!({
        "vsize": 96, "ancestorsize": 96, "descendantsize": 192, "depends": [], "spentby": [second],
        "fees": {"base": 0.00001, "ancestor": 0.00001, "descendant": 0.00004},
    });
    assert_has(&call("getmempoolentry", json!([first])), &entry);
    let listed = json!({"ancestorsize": 192, "fees": {"ancestor": 0.00004}, "depends": [first]});
    assert_has(&call("getrawmempool", json!([true]))[second.to_string()], &listed);
    let info = json!({
        "size": 2, "bytes": 192, "total_fee": 0.00004, "maxmempool": 300_000_000,
        "mempoolminfee": 0.000001, "minrelaytxfee": 0.000001, "incrementalrelayfee": 0.000001,
    });
    assert_has(&call("getmempoolinfo", json!([])), &info);
    assert_eq!(chain.mempool_transaction(first).unwrap(), Some(parent));
    assert_eq!(chain.mempool_transaction(funding).unwrap(), None);
    let estimate = json!({"feerate": null, "errors": ["Insufficient data or no feerate found"]});
    assert_has(&call("estimatesmartfee", json!([2])), &estimate);
}

#[test]
fn testing_changes_nothing() {
    let chain = Regtest::start().unwrap();
    let [coin] = coins(&chain);
    let (paying, free) = (spend(coin, 1_000), spend(coin, 0));
    let child = |parent| spend(output(parent, 0), 2_000);
    let allowed = json!({"allowed": true, "vsize": 96});
    let refused = |reason| json!({"allowed": false, "reject-reason": reason});
    let unsorted = json!({"package-error": "package-not-sorted", "allowed": null});
    for (txs, expected) in [
        (vec![paying.clone()], json!([allowed])),
        (vec![paying.clone(), child(&paying)], json!([allowed, allowed])),
        (vec![child(&paying)], json!([refused("missing-inputs")])),
        (vec![child(&paying), paying.clone()], json!([unsorted, unsorted])),
        (
            vec![free.clone(), child(&free)],
            json!([refused("min relay fee not met"), {"allowed": null}]),
        ),
    ] {
        let hexes: Vec<_> = txs.iter().map(serialize_hex).collect();
        assert_has(&chain.call("testmempoolaccept", json!([hexes])).unwrap(), &expected);
    }
    assert_mempool(&chain, &[]);
}

#[test]
fn bad_calls_get_cores_codes() {
    let chain = Regtest::start().unwrap();
    let unknown = "11".repeat(32);
    for (method, params, code, words) in [
        ("fly", json!([]), -32601, "Method not found"),
        ("getblockhash", json!([]), -1, "getblockhash height"),
        ("getblockhash", json!(["one"]), -3, "expected type number"),
        ("getblockhash", json!([-1]), -8, "out of range"),
        ("getblockhash", json!([1_000_000]), -8, "out of range"),
        ("getblockhash", json!({"depth": 1}), -8, "Unknown named parameter"),
        ("getblock", json!(["beef"]), -8, "must be"),
        ("getblock", json!([unknown]), -5, "Block not found"),
        ("invalidateblock", json!([unknown]), -5, "Block not found"),
        ("getmempoolentry", json!([unknown]), -5, "not in mempool"),
        ("getrawtransaction", json!([unknown]), -5, "No such mempool transaction"),
        ("gettxspendingprevout", json!([[]]), -8, "outputs are missing"),
        ("estimatesmartfee", json!([0]), -8, "conf_target"),
        ("sendrawtransaction", json!(["00"]), -22, "TX decode failed"),
        ("submitpackage", json!([[]]), -8, "between 1 and 25"),
        ("submitblock", json!(["00"]), -22, "Block decode failed"),
        ("generatetoaddress", json!([1, "nowhere"]), -5, "Invalid address"),
        ("generateblock", json!(["raw(51)", [unknown]]), -5, "not in mempool"),
    ] {
        assert_error(chain.call(method, params), code, words);
    }
}
