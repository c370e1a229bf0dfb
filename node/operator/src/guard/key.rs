//! The bonded key's file. The key is random, so that no mnemonic can bring it back without its record.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use arktower_protocol::crypto::{SECP, public};
use bitcoin::key::Keypair;
use bitcoin::secp256k1::rand::rngs::OsRng;
use zeroize::Zeroizing;

use super::Halt;
use super::record::Record;

/// More than a key and any white space around it.
const MAX_BYTES: usize = 256;

/// Makes a key with an empty record. The key file appears last, so a crash leaves none or both.
pub(super) fn create_if_missing(dir: &Path) -> Result<(), Halt> {
    let path = dir.join("key");
    if path.try_exists().map_err(Halt::file(&path))? {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(Halt::file(dir))?;
    let keypair = Keypair::new(&SECP, &mut OsRng);
    Record::create(dir, public(&keypair))?;
    let draft = dir.join("key.new");
    let write = || {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(Zeroizing::new(keypair.display_secret().to_string()).as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(dir)?.sync_all()?;
        File::open(dir.join(".."))?.sync_all()
    };
    write().map_err(Halt::file(&path))
}

pub(super) fn read(dir: &Path) -> Result<Keypair, Halt> {
    let path = dir.join("key");
    let file = File::open(&path).map_err(Halt::file(&path))?;
    if file.metadata().map_err(Halt::file(&path))?.mode() & 0o077 != 0 {
        return Err(Halt::Exposed);
    }
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_BYTES));
    file.take(MAX_BYTES as u64).read_to_end(&mut bytes).map_err(Halt::file(&path))?;
    let text = str::from_utf8(&bytes).map_err(|_| Halt::BadKey)?;
    Keypair::from_seckey_str(&SECP, text.trim()).map_err(|_| Halt::BadKey)
}
