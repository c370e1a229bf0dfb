//! What a member does with the payments that others gossip.

use std::cell::RefCell;
use std::fs::File;
use std::hint::black_box;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use arktower_forge::{Coin, Forge, key};
use arktower_ledger::Ledger;
use arktower_protocol::crypto::{self, SECP, Signature, public};
use arktower_protocol::history::History;
use arktower_protocol::limits::MAX_MESSAGE_BYTES;
use arktower_protocol::messages::Request;
use arktower_protocol::messages::member::{Broadcast, MemberRequest, Receipt};
use arktower_protocol::terms::ArkId;
use arktower_protocol::wire::{self, Signed};
use bitcoin::XOnlyPublicKey;
use bitcoin::key::Keypair;
use bitcoin::secp256k1::Scalar;

use crate::Peer;
use crate::clock::interleave;
use crate::report::{Report, ms};

/// Pays 1,000 sat of one user's coin to another, and returns the change.
pub(crate) fn spend(forge: &Forge, coin: &Coin) -> Result<Coin> {
    let payer = key("payer");
    let change = coin.vtxo.spec.amount.to_sat() - 1_000;
    let outputs = [(public(&key("payee")), 1_000), (public(&payer), change)];
    forge.pay(&payer, &[coin], &outputs)?.pop().context("the payment has no change")
}

/// The payer's coin from a new batch of one.
pub(crate) fn fresh_coin(forge: &Forge) -> Result<Coin> {
    forge.batch(&[(key("payer"), 1_000_000)])?.pop().context("the batch is empty")
}

/// The payment's announcement by its recipient.
pub(crate) fn announcement(coin: &Coin) -> Vec<u8> {
    wire::encode(&Broadcast::Payment { history: coin.history.to_wire(), wants_receipts: true })
}

/// A member that neither pays nor is paid.
pub(crate) struct Bystander {
    pub(crate) ledger: Ledger,
    key: Keypair,
    ark: ArkId,
}

impl Bystander {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let terms = *Forge::default().terms();
        Ok(Self { ledger: Ledger::open(path, terms)?, key: key("member"), ark: terms.id() })
    }

    /// From the bytes of a new payment to those of its receipt.
    pub(crate) fn ingest(&mut self, bytes: &[u8]) -> Result<Vec<u8>> {
        let receipt = self.stage(bytes)?;
        self.ledger.sync()?;
        Ok(receipt)
    }

    /// The same for payments that wait in its queue together.
    pub(crate) fn ingest_group(&mut self, payments: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let receipts = payments.iter().map(|bytes| self.stage(bytes)).collect::<Result<_>>()?;
        self.ledger.sync()?;
        Ok(receipts)
    }

    fn stage(&mut self, bytes: &[u8]) -> Result<Vec<u8>> {
        let Broadcast::Payment { history, .. } = wire::decode(bytes, MAX_MESSAGE_BYTES)? else {
            bail!("the broadcast is no payment");
        };
        let ledger = &mut self.ledger;
        let (receipt, recorded, locked) = match ledger.verify_extension(&history)? {
            Some(new) => (new.receipt(), ledger.stage_extension(&new)?, ledger.locks(&new)?),
            None => {
                let new = ledger.verify(&history)?;
                (Receipt::of(&new), ledger.record(&new)?, !ledger.conflicts(&new)?)
            }
        };
        ensure!(recorded.new && locked, "the payment is a repeat or a conflict");
        let receipt = Signed::new(self.ark, &self.key, receipt);
        Ok(wire::encode(&Request::Member(MemberRequest::Receipt(receipt))))
    }
}

/// Verification of an unseen payment whose ancestors are on disk.
pub(crate) fn deep(report: &mut Report, peer: &dyn Peer, scratch: &Path) -> Result<()> {
    const TURNS: usize = 200;
    const DEPTHS: [u16; 3] = [2, 10, 50];
    let (forge, path) = (Forge::default(), scratch.join("deep"));
    let mut member = Bystander::open(&path)?;
    let mut unseen = Vec::new();
    for depth in DEPTHS {
        let mut coin = fresh_coin(&forge)?;
        for _ in 1..depth {
            coin = spend(&forge, &coin)?;
            member.ingest(&announcement(&coin))?;
        }
        // Each turn has a payment of its own, as a processor learns one that is repeated.
        let payments = (0..TURNS).map(|_| Ok(spend(&forge, &coin)?.history.to_wire()));
        unseen.push(payments.collect::<Result<Vec<_>>>()?);
    }
    drop(member);
    let ledger = Bystander::open(&path)?.ledger;
    let relay = |history: &History| {
        ledger.verify_extension(history)?.map(drop).context("the ancestors are not recorded")
    };
    let [shallow, middling, deep, loaded, theirs] = interleave(
        TURNS,
        [
            &mut one_each(&unseen[0], relay),
            &mut one_each(&unseen[1], relay),
            &mut one_each(&unseen[2], relay),
            &mut one_each(&unseen[2], |history| Ok(ledger.verify(history).map(drop)?)),
            &mut peer.validation(DEPTHS[2])?,
        ],
    )?;
    report.target("verify_deep_ratio", deep.div_duration_f64(theirs), 0.05);
    for (depth, time) in DEPTHS.into_iter().zip([shallow, middling, deep]) {
        report.point("verify_ms", (depth.into(), "deep"), ms(time));
    }
    report.figure("verify_deep_recipient_ms", ms(loaded));
    report.figure("verify_deep_peer_ms", ms(theirs));
    Ok(())
}

/// A member's whole work for a payment on a known history, against its curve operations alone.
pub(crate) fn floor(report: &mut Report, scratch: &Path) -> Result<()> {
    const TURNS: usize = 400;
    const GROUP: usize = 4;
    /// About the bytes that the ledger writes for a payment.
    const WRITTEN: usize = 3_000;
    let (forge, mut member) = (Forge::default(), Bystander::open(&scratch.join("ingest"))?);
    let mut payments = Vec::new();
    for _ in 0..TURNS * (1 + GROUP) {
        let parent = spend(&forge, &fresh_coin(&forge)?)?;
        member.ingest(&announcement(&parent))?;
        payments.push(announcement(&spend(&forge, &parent)?));
    }
    let (alone, grouped) = payments.split_at(TURNS);
    let (groups, member) = (Vec::from_iter(grouped.chunks(GROUP)), RefCell::new(member));
    let samples: Vec<_> = (0..TURNS).map(|_| Sample::new()).collect();
    let mut log = File::create(scratch.join("log"))?;
    let [ours, group, bare, sync] = interleave(
        TURNS,
        [
            &mut one_each(alone, |bytes| member.borrow_mut().ingest(bytes).map(drop)),
            &mut one_each(&groups, |group| member.borrow_mut().ingest_group(group).map(drop)),
            &mut one_each(&samples, Sample::bare_calls),
            &mut || Ok(log.write_all(&[0; WRITTEN]).and_then(|()| log.sync_data())?),
        ],
    )?;
    report.target("ingest_floor_ratio", ours.div_duration_f64(bare), 2.0);
    report.figure("ingest_floor_ratio@4_at_once", group.div_duration_f64(bare) / GROUP as f64);
    report.figure("ingest_ms", ms(ours));
    report.figure("ingest_floor_ms", ms(bare));
    report.figure("synced_write_cpu_ms", ms(sync));
    Ok(())
}

/// A job that takes the next input at each turn.
fn one_each<T>(inputs: &[T], mut work: impl FnMut(&T) -> Result<()>) -> impl FnMut() -> Result<()> {
    let mut inputs = inputs.iter();
    move || work(inputs.next().context("no input is left")?)
}

/// Random inputs for the calls to libsecp256k1 that one payment needs.
struct Sample {
    signer: Keypair,
    tweaks: [[u8; 32]; 8],
    signatures: [([u8; 32], Signature); 4],
}

impl Sample {
    fn new() -> Self {
        let signer = key(&rand::random::<u64>().to_string());
        let sign = |digest| (digest, crypto::sign(&signer, digest));
        Self { signer, tweaks: rand::random(), signatures: rand::random::<[_; 4]>().map(sign) }
    }

    /// Parses two owners' keys, makes the holder key and the output key of four outputs (the input,
    /// its reset, the payment and the change), verifies four signatures, and signs a receipt.
    fn bare_calls(&self) -> Result<()> {
        let owner = public(&self.signer);
        for _ in 0..2 {
            black_box(XOnlyPublicKey::from_slice(&owner.serialize())?);
        }
        for tweak in self.tweaks {
            black_box(owner.add_tweak(&SECP, &Scalar::from_be_bytes(tweak)?)?);
        }
        for (digest, signature) in &self.signatures {
            crypto::verify("sample", owner, *digest, signature)?;
        }
        black_box(crypto::sign(&self.signer, self.tweaks[0]));
        Ok(())
    }
}
