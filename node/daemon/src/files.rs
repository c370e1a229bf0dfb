//! The small files of a data folder: private to their owner, and whole or absent after a crash.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use arktower_dispute::evidence::decode_text;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use crate::Error;

pub(crate) const CONFIG: &str = "config.toml";
pub(crate) const MNEMONIC: &str = "mnemonic";
pub(crate) const TOKEN: &str = "token";
pub(crate) const LIMITED_TOKEN: &str = "limited-token";
pub(crate) const LOCK: &str = "lock";
pub(crate) const ENDPOINT: &str = "endpoint.json";
pub(crate) const PORTS: &str = "ports.json";
pub(crate) const CURSOR: &str = "webhook.json";

const MAX_BYTES: usize = 1 << 20;
const STATE_VERSION: u32 = 1;

/// Reads UTF-8 or UTF-16 text. `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<Zeroizing<String>>, Error> {
    let mut bytes = Zeroizing::new(Vec::new());
    match File::open(path).and_then(|file| file.take(MAX_BYTES as u64).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(Error::file(path))?,
    };
    let remedy = "save it as UTF-8 text of less than 1 MiB";
    let text = decode_text(&bytes).filter(|_| bytes.len() < MAX_BYTES);
    let text = text.ok_or_else(|| Error::Damaged { path: path.to_owned(), remedy })?;
    Ok(Some(Zeroizing::new(text.trim_start_matches('\u{feff}').to_owned())))
}

/// Writes a file that does not exist yet.
pub(crate) fn create(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Error> {
    let staged = stage(path, contents.as_ref()).map_err(Error::file(path))?;
    match staged.persist_noclobber(path).map_err(io::Error::from).and_then(|_| sync_folder(path)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            Err(Error::Exists(path.to_owned()))
        }
        done => done.map_err(Error::file(path)),
    }
}

/// Writes a file in one step. It appears locked, and stays so until the result is dropped.
pub(crate) fn replace(path: &Path, text: &str) -> Result<File, Error> {
    let write = || {
        let staged = stage(path, text.as_bytes())?;
        staged.as_file().lock()?;
        let file = staged.persist(path)?;
        sync_folder(path).map(|()| file)
    };
    write().map_err(Error::file(path))
}

/// A temporary file has mode 0600 from the start.
fn stage(path: &Path, contents: &[u8]) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    state: T,
}

/// Reads what [`save`] wrote, or the default if there is no such file.
pub(crate) fn load<T: DeserializeOwned + Default>(
    path: &Path,
    remedy: &'static str,
) -> Result<T, Error> {
    let Some(text) = read(path)? else { return Ok(T::default()) };
    match serde_json::from_str(&text) {
        Ok(Versioned { version: STATE_VERSION, state }) => Ok(state),
        _ => Err(Error::Damaged { path: path.to_owned(), remedy }),
    }
}

pub(crate) fn save(path: &Path, state: &impl Serialize) -> Result<File, Error> {
    replace(path, &format!("{}\n", serde_json::json!(Versioned { version: STATE_VERSION, state })))
}
