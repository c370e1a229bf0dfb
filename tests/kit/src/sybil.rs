//! Members without a process, which join an instance only to misbehave in it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use arktower_api::Instance;
use arktower_api::operator::NewInstance;
use arktower_dispute::program::{OneTimeKeys, Trace};
use arktower_dispute::setup::{Applicant, Application, Cosigned, Drafted};
use arktower_dispute::{Blueprint, Cover, bond_output};
use arktower_protocol::crypto::public;
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::setup::{SetupReply, SetupStep};
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;
use bitcoin::{Network, OutPoint, Transaction, XOnlyPublicKey};

use crate::{Net, Voice};

/// A member that exists only in this process. Its bond comes from the faucet.
pub struct Sybil {
    /// Changes each answer of the setup, or withholds it.
    pub tamper: fn(SetupReply) -> Option<SetupReply>,
    /// Changes its one-time public keys before it enrols.
    pub rekey: fn(&mut [u8]),
    keychain: Keychain,
    key: Keypair,
    voice: Voice,
    bond: OutPoint,
    applicant: Option<Applicant>,
    drafted: Option<Drafted>,
    cosigned: Option<Cosigned>,
    cover: Option<Cover>,
}

impl Sybil {
    /// Makes so many, and funds their bonds in one block.
    pub fn crowd(net: &Net, count: usize) -> Result<Vec<Self>> {
        let mut crowd = (0..count).map(|_| Self::new(net)).collect::<Result<Vec<_>>>()?;
        let answer = Voice::stranger(net)?.ask(OperatorRequest::Prospect)?;
        let Response::Prospect(terms) = answer else { bail!("no terms for members: {answer:?}") };
        let bonds: Vec<_> = crowd.iter().map(|sybil| bond_output(&terms, sybil.key())).collect();
        let txid = net.chain.fund_many(&bonds)?.compute_txid();
        (0..).zip(&mut crowd).for_each(|(vout, sybil)| sybil.bond = OutPoint::new(txid, vout));
        net.sync()?;
        Ok(crowd)
    }

    fn new(net: &Net) -> Result<Self> {
        let keychain = Keychain::from_mnemonic(&Keychain::generate_mnemonic()?, Network::Regtest)?;
        Ok(Self {
            tamper: Some,
            rekey: |_| (),
            key: keychain.keypair(KeyRole::User)?,
            keychain,
            voice: Voice::stranger(net)?,
            bond: OutPoint::null(),
            applicant: None,
            drafted: None,
            cosigned: None,
            cover: None,
        })
    }

    /// Its key.
    pub fn key(&self) -> XOnlyPublicKey {
        public(&self.key)
    }

    /// Its one-time public keys in the manifest.
    pub fn one_time_keys(&self) -> Result<OneTimeKeys> {
        let manifest = self.cover()?.instance().manifest();
        let (_, entry) = manifest.member(self.key()).context("it is in its own manifest")?;
        Ok(OneTimeKeys::from_bytes(&entry.one_time_keys)?)
    }

    /// The Claim and the Assert of any trace.
    pub fn accuse(&self, bp: &Blueprint, trace: &Trace) -> Result<[Transaction; 2]> {
        Ok(self.cover()?.claim_and_assert(bp, &self.keychain, trace)?.map(|step| step.tx))
    }

    fn cover(&self) -> Result<&Cover> {
        self.cover.as_ref().context("it is in no instance")
    }

    fn step(&mut self, net: &Net, bp: &Blueprint) -> Result<()> {
        let say = |sybil: &Self, reply| {
            sybil.voice.ask(OperatorRequest::Setup(Signed::new(net.terms.id(), &sybil.key, reply)))
        };
        if let Response::Setup(step) = say(self, SetupReply::Poll)?
            && let Some(reply) = self.answer(net, bp, step)?.and_then(self.tamper)
        {
            say(self, reply)?;
        }
        Ok(())
    }

    fn answer(&mut self, net: &Net, bp: &Blueprint, step: SetupStep) -> Result<Option<SetupReply>> {
        let keys = &self.keychain;
        Ok(match (step, &self.applicant) {
            (SetupStep::Offer(offer), None) => {
                let (peer, tip) = (self.voice.key, net.chain.height()?);
                let form = Application { peer, addresses: vec![], bond: self.bond, quota: None };
                let applicant = Applicant::new(bp, keys, net.terms, offer, form, tip)?;
                let SetupReply::Enrol { mut member, .. } = applicant.reply() else {
                    bail!("an applicant enrols")
                };
                (self.rekey)(&mut member.one_time_keys);
                let applicant = applicant.with_one_time_keys(bp, member.one_time_keys)?;
                Some(self.applicant.insert(applicant).reply())
            }
            (SetupStep::Draft(draft), Some(applicant)) => {
                let drafted = applicant.accept(bp, keys, *draft, net.chain.height()?)?;
                Some(self.drafted.insert(drafted).reply())
            }
            (SetupStep::Sign { nonces, .. }, _) => match self.drafted.take() {
                Some(drafted) => Some(self.cosigned.insert(drafted.sign(&nonces)?).reply()),
                None => None,
            },
            (SetupStep::Slash { instance, signature }, _) => {
                let cosigned = self.cosigned.as_ref().context("a Slash came before its shares")?;
                self.cover = Some(cosigned.finish(signature)?);
                Some(SetupReply::Stored(instance))
            }
            _ => None,
        })
    }
}

impl Net {
    /// Like [`Net::fund_instance`], with `crowd` invited too.
    pub fn fund_instance_among(
        &self,
        request: &NewInstance,
        bp: &Blueprint,
        crowd: &mut [Sybil],
    ) -> Result<Instance> {
        let honest = self.running().map(|member| Ok(member.status()?.key));
        let members = honest.chain(crowd.iter().map(|sybil| Ok(sybil.key())));
        let members = Some(members.collect::<Result<_>>()?);
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let playing = scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    crowd.iter_mut().try_for_each(|sybil| sybil.step(self, bp))?;
                    std::thread::sleep(Duration::from_millis(100));
                }
                Ok::<_, anyhow::Error>(())
            });
            let instance = self.fund_instance(&NewInstance { members, ..request.clone() });
            is_over.store(true, Relaxed);
            playing.join().map_err(|_| anyhow!("a sybil has panicked"))??;
            instance
        })
    }
}
