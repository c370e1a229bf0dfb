//! Encryption for what a node keeps at rest: backups, and the mnemonic under a passphrase.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use bitcoin::hex::{DisplayHex, FromHex};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::pbkdf2;
use zeroize::Zeroizing;

use crate::{Error, files, folder};

/// Names the file that holds the passphrase. A variable that held it would show in `/proc`.
const PASSPHRASE_FILE: &str = "ARKTOWER_PASSPHRASE_FILE";
/// How an encrypted mnemonic starts. A salt and the sealed words follow, in hex.
const PREFIX: &str = "encrypted 1 ";
const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();
const MIN_PASSPHRASE: usize = 12;

/// A ChaCha20-Poly1305 key that comes from a fresh salt. It seals one message, so the nonce is fixed.
pub(crate) struct OneUseKey(LessSafeKey);

impl OneUseKey {
    pub(crate) fn new(secret: &[u8; 32]) -> Result<Self, Error> {
        let key =
            UnboundKey::new(&CHACHA20_POLY1305, secret).map_err(|_| Error::Panicked("cipher"))?;
        Ok(Self(LessSafeKey::new(key)))
    }

    pub(crate) fn seal(self, mut message: Vec<u8>) -> Result<Vec<u8>, Error> {
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        let sealed = self.0.seal_in_place_append_tag(nonce, Aad::empty(), &mut message);
        sealed.map(|()| message).map_err(|_| Error::Panicked("cipher"))
    }

    /// The message, unless the key is another or a byte has changed.
    pub(crate) fn open(self, sealed: &mut [u8]) -> Option<&[u8]> {
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        self.0.open_in_place(nonce, Aad::empty(), sealed).ok().map(|message| &*message)
    }
}

fn passphrase() -> Result<Zeroizing<String>, Error> {
    let path = std::env::var_os(PASSPHRASE_FILE).map(PathBuf::from);
    let text = files::read(&path.ok_or(Error::Passphrase("none was found"))?)?;
    let text = text.ok_or(Error::Passphrase("none was found, as that file does not exist"))?;
    Ok(Zeroizing::new(text.trim_end_matches(['\r', '\n']).to_owned()))
}

fn stretch(passphrase: &str, salt: &[u8]) -> Result<OneUseKey, Error> {
    let mut secret = Zeroizing::new([0; 32]);
    pbkdf2::derive(
        pbkdf2::PBKDF2_HMAC_SHA512,
        ITERATIONS,
        salt,
        passphrase.as_bytes(),
        &mut *secret,
    );
    OneUseKey::new(&secret)
}

/// The words in a mnemonic file's `text`, which may be encrypted.
pub(crate) fn reveal(text: &str) -> Result<Zeroizing<String>, Error> {
    let Some(hex) = text.strip_prefix(PREFIX) else { return Ok(Zeroizing::new(text.to_owned())) };
    let wrong = || Error::Passphrase("it is wrong, or the mnemonic file is damaged");
    let mut bytes = Zeroizing::new(Vec::from_hex(hex).map_err(|_| wrong())?);
    let (salt, sealed) = bytes.split_at_mut_checked(32).ok_or_else(wrong)?;
    let words = stretch(&passphrase()?, salt)?.open(sealed).ok_or_else(wrong)?;
    Ok(Zeroizing::new(String::from_utf8_lossy(words).into_owned()))
}

/// Encrypts the mnemonic in `folder` under the passphrase in the file that
/// `ARKTOWER_PASSPHRASE_FILE` names. Whatever reads the mnemonic then needs that file too.
pub fn encrypt_mnemonic(folder: &Path) -> Result<(), Error> {
    let (words, passphrase) = (folder::read_mnemonic(folder)?, passphrase()?);
    if passphrase.chars().count() < MIN_PASSPHRASE {
        return Err(Error::Passphrase("it has fewer than 12 characters"));
    }
    let salt = rand::random::<[u8; 32]>();
    let sealed = stretch(&passphrase, &salt)?.seal(words.as_bytes().to_vec())?;
    let text = format!("{PREFIX}{}{}\n", salt.as_hex(), sealed.as_hex());
    files::replace(&folder.join(files::MNEMONIC), &text).map(drop)
}
