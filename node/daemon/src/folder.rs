//! The data folder: making it, its secrets, and the lock that keeps a second process out.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{env, fmt, io};

use arktower_gossip::{peer_key, peer_name};
use arktower_protocol::keychain::{KeyRole, Keychain};
use bitcoin::Network;
use bitcoin::hex::DisplayHex;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{ClientError, Config, ConfigError, Error, Overrides, Role, files};

const MIN_TOKEN_BYTES: usize = 32;

/// `ARKTOWER_DATA`, or else `.arktower` in the user's home.
pub fn default_folder() -> Option<PathBuf> {
    let named = env::var_os("ARKTOWER_DATA").filter(|path| !path.is_empty()).map(PathBuf::from);
    named.or_else(|| Some(env::home_dir()?.join(".arktower")))
}

/// What [`init`] made.
#[non_exhaustive]
pub struct Initialized {
    /// The words that the user must write down.
    pub mnemonic: Zeroizing<String>,
    /// The node's name on the network.
    pub peer_id: String,
    /// The config file.
    pub config: PathBuf,
}

impl fmt::Debug for Initialized {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Initialized").field("peer_id", &self.peer_id).finish_non_exhaustive()
    }
}

/// Makes a node in `folder`, from a new mnemonic unless one is given. It checks everything before
/// it writes anything, and replaces no file.
pub fn init(
    folder: &Path,
    role: Role,
    network: Network,
    mnemonic: Option<&str>,
    settings: &Overrides,
) -> Result<Initialized, Error> {
    for name in [files::CONFIG, files::MNEMONIC, files::TOKEN] {
        if folder.join(name).symlink_metadata().is_ok() {
            return Err(Error::Exists(folder.join(name)));
        }
    }
    let config = Config::new(folder, role, network, settings)?;
    let words = match mnemonic {
        Some(words) => tidy_mnemonic(words),
        None => Keychain::generate_mnemonic()?,
    };
    let seed = network_seed(&Keychain::from_mnemonic(&words, network)?)?;
    if mnemonic.is_some() && config.birthday().is_none() {
        let because = "a mnemonic that was used before may own coins in earlier blocks; give a height from before its first use";
        return Err(ConfigError::Missing { key: "chain.birthday", because }.into());
    }

    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(Error::file(folder))?;
    files::create(&folder.join(files::MNEMONIC), Zeroizing::new(format!("{}\n", *words)))?;
    new_token(folder, files::TOKEN)?;
    // Last, as it marks the folder as whole.
    let path = folder.join(files::CONFIG);
    files::create(&path, Zeroizing::new(config.template()))?;
    Ok(Initialized { mnemonic: words, peer_id: peer_name(peer_key(&seed)), config: path })
}

/// A mnemonic as it was typed or pasted, in lower case with single spaces.
pub(crate) fn tidy_mnemonic(words: &str) -> Zeroizing<String> {
    let words = words.trim_start_matches('\u{feff}').split_whitespace();
    let mut words = Zeroizing::new(words.collect::<Vec<_>>().join(" "));
    words.make_ascii_lowercase();
    words
}

/// The mnemonic of the node in `folder`.
pub fn read_mnemonic(folder: &Path) -> Result<Zeroizing<String>, Error> {
    let path = folder.join(files::MNEMONIC);
    match files::read(&path)? {
        Some(text) => crate::seal::reveal(text.trim()),
        None if folder.join(files::CONFIG).exists() => {
            Err(Error::file(&path)(io::ErrorKind::NotFound.into()))
        }
        None => Err(Error::NotInitialized(folder.to_owned())),
    }
}

/// The secret behind the name that other nodes know this one by.
pub fn network_seed(keychain: &Keychain) -> Result<Zeroizing<[u8; 32]>, Error> {
    Ok(keychain.secret(KeyRole::Network, b"")?)
}

/// The token in the file `name`, which is made if it is missing.
pub(crate) fn token(folder: &Path, name: &str) -> Result<Zeroizing<String>, Error> {
    read_token(folder, name)?.map_or_else(|| new_token(folder, name), Ok)
}

pub(crate) fn read_token(folder: &Path, name: &str) -> Result<Option<Zeroizing<String>>, Error> {
    let path = folder.join(name);
    let Some(text) = files::read(&path)? else { return Ok(None) };
    let token = text.trim();
    if token.len() < MIN_TOKEN_BYTES || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let remedy = "a token has at least 32 characters and no spaces; delete the file, and the node makes a new one when it starts";
        return Err(Error::Damaged { path, remedy });
    }
    Ok(Some(Zeroizing::new(token.to_owned())))
}

pub(crate) fn new_token(folder: &Path, name: &str) -> Result<Zeroizing<String>, Error> {
    let token = Zeroizing::new(rand::random::<[u8; 32]>().to_lower_hex_string());
    files::create(&folder.join(name), &token)?;
    Ok(token)
}

/// Keeps other processes out until the result is dropped, or this process ends in any way.
pub(crate) fn lock(folder: &Path) -> Result<File, Error> {
    let path = folder.join(files::LOCK);
    let file = File::options().append(true).create(true).mode(0o600).open(&path);
    let file = file.map_err(Error::file(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked(folder.to_owned())),
        Err(TryLockError::Error(cause)) => Err(Error::File { path, cause }),
    }
}

/// Where a running node listens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Endpoint {
    /// The API's URL.
    pub api: String,
    /// The node's address and name, as `ark.operator` takes them.
    pub peer: String,
}

impl Endpoint {
    /// The endpoint of the node that runs on `folder`.
    pub fn read(folder: &Path) -> Result<Self, ClientError> {
        let path = folder.join(files::ENDPOINT);
        let not_running = || ClientError::NotRunning(folder.to_owned());
        let file = match File::open(&path) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(not_running()),
            Err(cause) => return Err(Error::File { path, cause }.into()),
        };
        // A node holds the lock while it lives. After a crash its port may be a stranger's, who
        // must not be sent the token.
        if file.try_lock_shared().is_ok() {
            return Err(not_running());
        }
        let remedy = "restart the node";
        serde_json::from_reader(file).map_err(|_| Error::Damaged { path, remedy }.into())
    }
}
