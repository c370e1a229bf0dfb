//! Making, locking and reopening a data folder.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use arktower_daemon::{Client, ClientError, Config, Error, Mainnet, Overrides, Role};
use arktower_daemon::{init, read_mnemonic, run};
use bitcoin::Network;
use tempfile::TempDir;

use crate::world::World;

#[test]
fn init_writes_private_files_once() {
    let parent = TempDir::new().unwrap();
    let folder = parent.path().join("node");
    let make = || init(&folder, Role::Member, Network::Regtest, None, &Overrides::new());
    let made = make().unwrap();
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(&folder), 0o700);
    let modes: Vec<_> =
        fs::read_dir(&folder).unwrap().map(|file| mode(&file.unwrap().path())).collect();
    assert_eq!(modes, [0o600; 3]);
    assert!(!format!("{made:?}").contains(made.mnemonic.as_str()));

    assert!(matches!(make(), Err(Error::Exists(path)) if path == made.config));
    fs::remove_file(&made.config).unwrap();
    assert!(matches!(make(), Err(Error::Exists(path)) if path.ends_with("mnemonic")));
    assert_eq!(read_mnemonic(&folder).unwrap(), made.mnemonic);
}

#[test]
fn a_given_mnemonic_is_checked_before_anything_is_written() {
    let (parent, none) = (TempDir::new().unwrap(), Overrides::new());
    let first = init(&parent.path().join("a"), Role::Member, Network::Signet, None, &none).unwrap();
    let folder = parent.path().join("b");
    let restore =
        |words, settings| init(&folder, Role::Member, Network::Signet, Some(words), settings);
    let untidy = format!("\u{feff} {}\r\n", first.mnemonic.to_uppercase().replace(' ', "\t "));
    assert!(matches!(restore("not twelve words", &none), Err(Error::Mnemonic(_))));
    assert!(restore(&untidy, &none).unwrap_err().to_string().contains("set chain.birthday"));
    assert!(!folder.exists());
    let birthday = Overrides::new().with("chain.birthday=5");
    let second = restore(&untidy, &birthday).unwrap();
    assert_eq!((second.mnemonic, second.peer_id), (first.mnemonic, first.peer_id));
}

#[test]
fn mainnet_needs_consent() {
    let (folder, core) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("chain.url=http://{}", core.local_addr().unwrap());
    let settings = Overrides::new().with_all([&url, "api.listen=127.0.0.1:0", "gossip.listen=[]"]);
    init(folder.path(), Role::Member, Network::Bitcoin, None, &settings).unwrap();
    let start =
        |mainnet| run(Config::load(folder.path(), &settings).unwrap(), mainnet).unwrap_err();
    assert!(start(Mainnet::Refuse).to_string().contains("unaudited"));
    assert!(start(Mainnet::AcceptUnaudited).to_string().contains("set ark.operator"));
}

#[test]
fn a_node_has_its_folder_to_itself_and_comes_back_on_its_port() {
    let world = World::blind(Role::Member);
    let (folder, (node, client)) = (world.folder.path(), world.start(&[]));
    assert!(matches!(world.try_start(&[]), Err(Error::Locked(_))));
    let peer = Client::from_folder(folder).unwrap().info().unwrap().peer;
    assert!(!format!("{client:?}").contains(&world.token()));
    let endpoint = fs::read(folder.join("endpoint.json")).unwrap();
    node.stop().unwrap();
    assert!(matches!(Client::from_folder(folder), Err(ClientError::NotRunning(_))));
    // As a crash would leave it.
    fs::write(folder.join("endpoint.json"), endpoint).unwrap();
    assert!(matches!(Client::from_folder(folder), Err(ClientError::NotRunning(_))));

    let parts: Vec<_> = peer.split('/').collect();
    let squatter = TcpListener::bind(format!("{}:{}", parts[2], parts[4]));
    assert!(squatter.is_ok() && matches!(world.try_start(&[]), Err(Error::PortTaken(_))));
    drop(squatter);
    let old_token = world.token();
    fs::remove_file(folder.join("token")).unwrap();
    assert_eq!(world.start(&[]).1.info().unwrap().peer, peer);
    assert_ne!(world.token(), old_token);
}
