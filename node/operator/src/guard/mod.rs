//! The signing guard: the only code that can reach the bonded key.
//!
//! It signs each leaf for one sighash, ever. Whatever the rest of the operator gets wrong, no two
//! of its signatures make a double-sign.

mod archive;
mod key;
mod record;
mod seal;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use arktower_protocol::Invalid;
use arktower_protocol::bonded::LeafId;
use arktower_protocol::connector::Forfeit;
use arktower_protocol::crypto::{self, Signature};
use arktower_protocol::round::Attempt;
use arktower_protocol::terms::Terms;
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::virtual_tx::VirtualTx;
use arktower_protocol::vtxo::Vtxo;
use arktower_store::StoreError;
use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;

pub use archive::{ArchiveError, Imported, export_guard, import_guard};
use record::{Entry, Record};

/// Why the guard signs nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Halt {
    /// One of its files cannot be used.
    #[error("the guard cannot use {path}: {source}; check the file and the disk, then restart")]
    File {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        source: std::io::Error,
    },
    /// The record or its mirror cannot be used.
    #[error("the guard cannot use its record: {0}")]
    Store(#[from] StoreError),
    /// The key file holds no key.
    #[error("guard/key does not hold a key of 64 hex digits; put the original back")]
    BadKey,
    /// Other users can read the key file.
    #[error("other users can read guard/key; set its mode to 600, then restart")]
    Exposed,
    /// The key, the record and the Ark do not belong together.
    #[error("the guard's key, record or mirror belongs to another Ark; put the originals back")]
    OtherKey,
    /// The key has no record.
    #[error(
        "the bonded key has no record of what it has signed; put the latest guard/record back, or \
         let this Ark expire and start another"
    )]
    NoRecord,
    /// The folder is a copy, so the key may have signed since it was made.
    #[error(
        "the guard's folder was copied or restored, so its record may be stale; use the original, \
         or vouch for this one if nothing was signed since it was copied"
    )]
    Copied,
    /// An import found the record behind.
    #[error(
        "the guard's record was behind an import, so it may still be stale; vouch for it if \
         nothing was signed since that export"
    )]
    Imported,
    /// The record is known to lack writes.
    #[error(
        "the guard's record is older than its last write; put the latest one back, or import it"
    )]
    RolledBack,
    /// The mirror has writes that the record lacks.
    #[error("the guard's record is behind its mirror; vouch for the guard to catch up from it")]
    BehindMirror,
    /// The mirror lacks writes that it was given, and so proves nothing.
    #[error(
        "the guard's mirror is unset, empty or old; mount its disk and restart, or, only if \
         this machine was not rolled back to a snapshot, vouch for the guard to fill it again"
    )]
    MirrorBehind,
}

impl Halt {
    fn file(path: &Path) -> impl Fn(std::io::Error) -> Self {
        move |source| Self::File { path: path.to_owned(), source }
    }
}

/// Why the guard refuses one request. It has recorded nothing of it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denied {
    #[error("the operator's guard signs nothing for now; try later, or exit")]
    Halted,
    #[error("leaf {0} is signed for another transaction; finish that one, or exit")]
    Signed(LeafId),
    #[error("leaf {0} belongs to an earlier output; use a fresh salt")]
    Seen(LeafId),
    #[error("leaf {0} belongs to no output of this operator's")]
    Unknown(LeafId),
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

/// The leaves of new outputs, and the name of the payment or attempt that makes them.
type Reservation = ([u8; 32], Vec<LeafId>);

/// Signatures that the guard has agreed to. It refuses whatever conflicts with them from then on.
#[must_use]
pub(crate) struct Promise(Vec<(LeafId, [u8; 32])>);

pub(crate) struct Guard {
    dir: PathBuf,
    mirror: Option<PathBuf>,
    bonded: XOnlyPublicKey,
    state: Result<(Keypair, Record), Halt>,
}

impl Guard {
    /// Opens the guard of the key `expected`. For a new Ark there is none, and a key is made.
    ///
    /// A guard that cannot sign still opens, as the watchtower must go on without it.
    pub(crate) fn open(
        dir: &Path,
        mirror: Option<&Path>,
        expected: Option<XOnlyPublicKey>,
    ) -> Result<Self, Halt> {
        let bonded = match expected {
            Some(bonded) => bonded,
            None => {
                key::create_if_missing(dir)?;
                crypto::public(&key::read(dir)?)
            }
        };
        let state = load(dir, bonded, || Record::open(dir, mirror, bonded));
        Ok(Self { dir: dir.to_owned(), mirror: mirror.map(Path::to_owned), bonded, state })
    }

    /// Takes a person's word that the record, joined with its mirror, is the latest.
    pub(crate) fn vouch(&mut self) {
        if self.state.is_err() {
            let Self { dir, mirror, bonded, .. } = self;
            self.state = load(dir, *bonded, || Record::adopt(dir, mirror.as_deref(), *bonded));
        }
    }

    pub(crate) fn bonded(&self) -> XOnlyPublicKey {
        self.bonded
    }

    /// How many times the record has been written, if it is open.
    pub(crate) fn writes(&self) -> Option<u64> {
        self.state.as_ref().ok().map(|(_, record)| record.writes())
    }

    /// Halts unless the record has been written at least so many times.
    pub(crate) fn require(&mut self, writes: u64) {
        _ = self.with_record(|record| match record.writes() < writes {
            true => Err(Halt::RolledBack),
            false => Ok(()),
        });
    }

    pub(crate) fn halt(&self) -> Option<&Halt> {
        self.state.as_ref().err()
    }

    /// Agrees to a payment's resets and its Ark transaction, and reserves the leaves of its outputs.
    pub(crate) fn promise_payment(
        &mut self,
        terms: &Terms,
        draft: &TransferDraft,
    ) -> Result<Promise, Denied> {
        let leaves = draft.leaf_ids(terms)?;
        self.promise(Some((draft.txid().to_byte_array(), leaves)), draft.transactions())
    }

    /// Reserves an attempt's leaves. This comes before any user learns its salt, and could take one.
    pub(crate) fn reserve_attempt(&mut self, attempt: &Attempt) -> Result<(), Denied> {
        self.sign(Some((attempt.salt().0, attempt.leaf_ids()?)), []).map(drop)
    }

    pub(crate) fn sign_tree(&mut self, attempt: &Attempt) -> Result<Vec<Signature>, Denied> {
        self.sign(None, attempt.tree())
    }

    pub(crate) fn sign_forfeit(
        &mut self,
        terms: &Terms,
        forfeit: &Forfeit,
    ) -> Result<Signature, Denied> {
        let signature = self.sign(None, [&forfeit.transaction(terms)?])?.pop();
        Ok(signature.ok_or(Invalid::Template("the forfeit spends no VTXO"))?)
    }

    /// Checks that a forfeit of `vtxo` could still be signed.
    pub(crate) fn check_unsigned(&mut self, terms: &Terms, vtxo: &Vtxo) -> Result<(), Denied> {
        let [id, _reset] = vtxo.spec.leaf_ids(terms)?;
        match self.with_record(|record| Ok(record.get(id)?))? {
            None => Err(Denied::Unknown(id)),
            Some(Entry { sighash: Some(_), .. }) => Err(Denied::Signed(id)),
            Some(_) => Ok(()),
        }
    }

    fn sign<'a>(
        &mut self,
        reservation: Option<Reservation>,
        txs: impl IntoIterator<Item = &'a VirtualTx>,
    ) -> Result<Vec<Signature>, Denied> {
        let promise = self.promise(reservation, txs)?;
        self.redeem(promise)
    }

    /// Checks the whole request, and stages it for the next write.
    fn promise<'a>(
        &mut self,
        reservation: Option<Reservation>,
        txs: impl IntoIterator<Item = &'a VirtualTx>,
    ) -> Result<Promise, Denied> {
        let mut changes = BTreeMap::new();
        if let Some((maker, mut leaves)) = reservation {
            leaves.sort();
            if let Some([id, _]) = leaves.array_windows().find(|[one, next]| one == next) {
                return Err(Denied::Seen(*id));
            }
            for id in leaves {
                match self.with_record(|record| Ok(record.get(id)?))? {
                    None => drop(changes.insert(id, Entry { maker, sighash: None })),
                    Some(entry) if entry.maker == maker => {}
                    Some(_) => return Err(Denied::Seen(id)),
                }
            }
        }
        let mut sighashes = Vec::new();
        for tx in txs {
            for (input, spend) in tx.spends().iter().enumerate() {
                let (id, sighash) = (spend.lock.id(), tx.sighash(input)?);
                let entry = match changes.get(&id) {
                    Some(entry) => Some(*entry),
                    None => self.with_record(|record| Ok(record.get(id)?))?,
                };
                let entry = entry.ok_or(Denied::Unknown(id))?;
                match entry.sighash {
                    None => drop(changes.insert(id, Entry { sighash: Some(sighash), ..entry })),
                    Some(signed) if signed == sighash => {}
                    Some(_) => return Err(Denied::Signed(id)),
                }
                sighashes.push((id, sighash));
            }
        }
        self.state.as_mut().map_err(|_| Denied::Halted)?.1.stage(changes);
        Ok(Promise(sighashes))
    }

    /// Records every promise so far in one write, and only then signs this one.
    pub(crate) fn redeem(&mut self, Promise(promised): Promise) -> Result<Vec<Signature>, Denied> {
        self.with_record(Record::write)?;
        for (id, sighash) in &promised {
            // A guard that has halted and opened again has lost what it had staged.
            let entry = self.with_record(|record| Ok(record.get(*id)?))?;
            if entry.and_then(|entry| entry.sighash) != Some(*sighash) {
                return Err(Denied::Halted);
            }
        }
        let (keypair, _) = self.state.as_ref().map_err(|_| Denied::Halted)?;
        Ok(promised.into_iter().map(|(_, sighash)| crypto::sign(keypair, sighash)).collect())
    }

    /// After any failure the record's state is unknown, so the guard halts.
    fn with_record<T>(
        &mut self,
        access: impl FnOnce(&mut Record) -> Result<T, Halt>,
    ) -> Result<T, Denied> {
        let (_, record) = self.state.as_mut().map_err(|_| Denied::Halted)?;
        access(record).map_err(|halt| {
            tracing::error!("{halt}");
            self.state = Err(halt);
            Denied::Halted
        })
    }
}

fn load(
    dir: &Path,
    bonded: XOnlyPublicKey,
    open: impl FnOnce() -> Result<Record, Halt>,
) -> Result<(Keypair, Record), Halt> {
    let loaded = key::read(dir).and_then(|keypair| match crypto::public(&keypair) == bonded {
        true => Ok((keypair, open()?)),
        false => Err(Halt::OtherKey),
    });
    loaded.inspect_err(|halt| tracing::error!("{halt}"))
}
