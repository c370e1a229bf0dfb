//! HTTP on either chain, and the devnet's own folder and port.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use arktower_devnet::{Control, Devnet, Error, Options, Regtest, Server};
use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

fn loopback() -> SocketAddr {
    "127.0.0.1:0".parse().unwrap()
}

fn post(url: &str, credentials: &str, body: &str) -> (u16, Value) {
    let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build();
    let authorization = format!("Basic {}", STANDARD.encode(credentials));
    let request = agent.new_agent().post(url).header("Authorization", authorization);
    let mut response = request.send(body).unwrap();
    (response.status().as_u16(), response.body_mut().read_json().unwrap_or_default())
}

#[test]
fn cookies_batches_and_both_versions() {
    let chain = Regtest::start().unwrap();
    let cookie = fs::read_to_string(chain.cookie()).unwrap();
    assert_eq!(fs::metadata(chain.cookie()).unwrap().permissions().mode() & 0o077, 0);
    let count = r#"{"id": 1, "method": "getblockcount"}"#;
    assert_eq!(post(chain.url(), "__cookie__:wrong", count), (401, Value::Null));

    let (post, height) = (|body| post(chain.url(), &cookie, body), chain.height().unwrap());
    let missing = json!({"code": -32601, "message": "Method not found"});
    assert_eq!(post(count), (200, json!({"result": height, "error": null, "id": 1})));
    let old = post(r#"{"id": 1, "method": "fly"}"#);
    assert_eq!(old, (404, json!({"result": null, "error": missing, "id": 1})));
    let batch = r#"[{"jsonrpc": "2.0", "id": 7, "method": "fly"},
        {"jsonrpc": "2.0", "method": "getblockcount"},
        {"jsonrpc": "2.0", "id": 8, "method": "getblockcount", "params": []}]"#;
    let replies = json!([
        {"jsonrpc": "2.0", "id": 7, "error": missing},
        {"jsonrpc": "2.0", "id": 8, "result": height},
    ]);
    assert_eq!(post(batch), (200, replies));
    let (status, reply) = post("{");
    assert_eq!((status, &reply["error"]["code"]), (500, &json!(-32700)));
}

#[test]
fn it_mines_by_itself_and_stops_when_told() {
    let folder = tempfile::tempdir().unwrap();
    let interval = Some(Duration::from_millis(10));
    let server = Server::start(folder.path(), loopback(), Options::default(), interval).unwrap();
    let control = Control::new(&server.url(), server.cookie());
    while control.height().unwrap().get() < 2 {
        std::thread::sleep(Duration::from_millis(10));
    }
    control.call("stop", json!([])).unwrap();
    server.wait().unwrap();
    assert!(!control.cookie().exists());
}

#[test]
fn bad_settings_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let held = Devnet::open(folder.path(), Options::default()).unwrap();
    // The folder is taken, so nothing would be served even if a guard failed.
    let start = |listen, options| Server::start(folder.path(), listen, options, None).err();
    let everywhere = "0.0.0.0:0".parse().unwrap();
    assert!(matches!(start(everywhere, Options::default()), Some(Error::NotLoopback(_))));
    assert!(matches!(start(loopback(), Options::default()), Some(Error::Locked(_))));
    let cramped = start(loopback(), Options::default().with_mempool_mb(4));
    assert!(matches!(cramped, Some(Error::Option(why)) if why.contains("5 MB")));
    drop(held);
}

#[test]
fn a_torn_write_loses_one_block_and_damage_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Devnet::open(folder.path(), Options::default());
    let mine = |blocks: u32| {
        let devnet = open().unwrap();
        devnet.call("generatetoaddress", &json!([blocks, "raw(51)"])).unwrap();
        devnet.call("getblockcount", &Value::Null).unwrap()
    };
    assert_eq!(mine(3), 3);
    let journal = folder.path().join("blocks.journal");
    let mut bytes = fs::read(&journal).unwrap();
    fs::write(&journal, &bytes[..bytes.len() - 5]).unwrap();
    assert_eq!(mine(2), 4);
    assert_eq!(mine(0), 4);

    bytes[100] ^= 1;
    fs::write(&journal, &bytes).unwrap();
    assert!(matches!(open().err(), Some(Error::Damaged(path)) if path == journal));
    assert_eq!(fs::read(&journal).unwrap(), bytes);
}

#[test]
fn control_sends_nothing_to_another_network() {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind(loopback())).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (heard, calls) = std::sync::mpsc::channel();
    let mock = axum::Router::new().fallback(async move |axum::Json(call): axum::Json<Value>| {
        heard.send(call["method"].clone()).unwrap();
        r#"{"result": {"chain": "main"}}"#
    });
    runtime.spawn(axum::serve(listener, mock).into_future());

    let cookie = tempfile::NamedTempFile::new().unwrap();
    let outcome = Control::new(&url, cookie.path()).mine_only(&[]);
    assert!(matches!(outcome, Err(Error::NotRegtest(name)) if name == "main"));
    assert_eq!(calls.try_iter().collect::<Vec<_>>(), ["getblockchaininfo"]);
}
