//! A member's backup file: a header, then everything else under ChaCha20-Poly1305.
//!
//! The key comes from the mnemonic and the header's salt, so a backup needs no passphrase to make,
//! and is useless without the words.

use std::fs::{DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use arktower_member::Backup;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::wire;
use bitcoin::Network;
use bitcoin::p2p::Magic;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::seal::OneUseKey;
use crate::{Config, Error, Role, files, folder, seal};

const MAGIC: &[u8; 18] = b"arktower backup 1\n";
/// The magic, the network's four bytes, and a salt.
const HEADER_BYTES: usize = MAGIC.len() + 4 + 32;
const MAX_BYTES: usize = 1 << 30;
/// The small files that are saved. The config comes last, as it marks a folder as whole.
const FILES: [&str; 3] = [files::PORTS, files::CURSOR, files::CONFIG];

#[derive(Serialize, Deserialize)]
struct Contents {
    files: [Option<String>; FILES.len()],
    databases: Backup,
}

fn key(words: &str, network: Network, header: &[u8]) -> Result<OneUseKey, Error> {
    OneUseKey::new(&*Keychain::from_mnemonic(words, network)?.secret(KeyRole::Backup, header)?)
}

/// Writes an encrypted backup of a member to a new `file`, whether or not the node is running.
pub fn back_up(config: &Config, file: &Path) -> Result<(), Error> {
    if config.role() == Role::Operator {
        return Err(Error::OperatorBackup);
    }
    if file.exists() {
        return Err(Error::BackupExists(file.to_owned()));
    }
    let (folder, network) = (config.folder(), config.network());
    let mut contents = Contents { files: Default::default(), databases: Backup::take(folder)? };
    for (slot, name) in contents.files.iter_mut().zip(FILES) {
        *slot = files::read(&folder.join(name))?.map(|text| text.to_string());
    }
    let header = [&MAGIC[..], &network.magic().to_bytes(), &rand::random::<[u8; 32]>()].concat();
    let key = key(&folder::read_mnemonic(folder)?, network, &header)?;
    let sealed = key.seal(wire::encode(&contents))?;
    files::create(file, [header, sealed].concat())
}

/// Makes a member in `folder`, which must be empty or absent, from a backup and its mnemonic.
pub fn restore(folder: &Path, file: &Path, mnemonic: &str) -> Result<(), Error> {
    if let Some(entry) = folder.read_dir().ok().and_then(|mut entries| entries.next()?.ok()) {
        return Err(Error::Exists(entry.path()));
    }
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(file)
        .and_then(|file| file.take(MAX_BYTES as u64).read_to_end(&mut bytes))
        .map_err(Error::file(file))?;
    let unreadable = |cause| Error::Backup { path: file.to_owned(), cause };
    let foreign = || unreadable("it is no backup, or is from a later version");
    let (header, sealed) = bytes.split_at_mut_checked(HEADER_BYTES).ok_or_else(foreign)?;
    let magic = header.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk);
    let network = magic.and_then(|magic| Network::from_magic(Magic::from_bytes(*magic)));
    let saved_words = folder::tidy_mnemonic(mnemonic);
    let words = seal::reveal(&saved_words)?;
    let opened = key(&words, network.ok_or_else(foreign)?, header)?.open(sealed);
    let opened =
        opened.ok_or_else(|| unreadable("it belongs to another mnemonic, or is damaged"))?;
    let contents: Contents = wire::decode(opened, MAX_BYTES).map_err(|_| foreign())?;

    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(Error::file(folder))?;
    contents.databases.restore(folder)?;
    files::create(&folder.join(files::MNEMONIC), Zeroizing::new(format!("{}\n", *saved_words)))?;
    folder::new_token(folder, files::TOKEN)?;
    let mut saved = FILES.into_iter().zip(contents.files);
    saved.try_for_each(|(name, text)| {
        text.map_or(Ok(()), |text| files::create(&folder.join(name), text))
    })
}
