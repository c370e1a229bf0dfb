//! An operator and three members, and their instance, set up once.

use std::sync::LazyLock;

use arktower_dispute::evidence::Evidence;
use arktower_dispute::program::Trace;
use arktower_dispute::setup::{Applicant, Application, Collecting, Drafted, Enrolling};
use arktower_dispute::*;
use arktower_protocol::bonded::DoubleSign;
use arktower_protocol::crypto::{SECP, public};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::{InstanceTerms, PeerKey};
use arktower_protocol::messages::setup::{Draft, SetupReply, SetupStep};
use arktower_protocol::terms::{OperatorKeys, Terms, Timing};
use arktower_protocol::units::Height;
use arktower_protocol::wire::{decode, encode};
use bitcoin::hashes::Hash;
use bitcoin::{Amount, FeeRate, Network, OutPoint, ScriptBuf, Txid, XOnlyPublicKey};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::chain::Chain;

pub(crate) const TIP: Height = Height::new(100);
pub(crate) const RELEASE: Height = Height::new(1000);
pub(crate) const CAPACITY: Amount = Amount::from_sat(100_000_000);
pub(crate) const RATE: FeeRate = FeeRate::from_sat_per_kwu(500);

pub(crate) static ARK: LazyLock<Ark> = LazyLock::new(Ark::new);
pub(crate) static WORLD: LazyLock<World> = LazyLock::new(World::new);

pub(crate) fn fixture(name: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/evidence");
    std::fs::read(format!("{folder}/{name}.json")).unwrap()
}

pub(crate) fn outpoint(tag: u8) -> OutPoint {
    OutPoint::new(Txid::from_byte_array([tag; 32]), 1)
}

/// The same value after it has been on the wire or on disk.
pub(crate) fn reload<T: Serialize + DeserializeOwned>(value: &T) -> T {
    decode(&encode(value), usize::MAX).unwrap()
}

pub(crate) fn bip86(key: XOnlyPublicKey) -> ScriptBuf {
    ScriptBuf::new_p2tr(&SECP, key, None)
}

fn keychain(tag: u8) -> Keychain {
    let words = bip39::Mnemonic::from_entropy(&[tag; 16]).unwrap().to_string();
    Keychain::from_mnemonic(&words, Network::Regtest).unwrap()
}

pub(crate) struct User {
    pub(crate) keychain: Keychain,
    pub(crate) key: XOnlyPublicKey,
    pub(crate) applicant: Applicant,
}

/// Everyone has enrolled.
pub(crate) struct Ark {
    pub(crate) bp: Blueprint,
    pub(crate) evidence: DoubleSign,
    pub(crate) operator: Keychain,
    pub(crate) terms: Terms,
    pub(crate) instance: InstanceTerms,
    pub(crate) users: Vec<User>,
    pub(crate) enrolling: Enrolling,
}

impl Ark {
    fn new() -> Self {
        let file = Evidence::parse(&fixture("guilty-annex")).unwrap();
        let (bp, operator) = (Blueprint::new(file.bonded_key), keychain(0));
        let terms = Terms {
            network: Network::Regtest,
            keys: OperatorKeys::new(file.bonded_key, &operator).unwrap(),
            timing: Timing::recommended(Network::Regtest),
        };
        let instance =
            Plan::new(&bp, &terms.timing, 3, RATE).unwrap().terms(CAPACITY, 500, RELEASE);
        let mut enrolling = Enrolling::new(&bp, terms, instance, TIP).unwrap();
        let users = (1..=3).map(|tag| {
            let keychain = keychain(tag);
            let key = public(&keychain.keypair(KeyRole::User).unwrap());
            let SetupStep::Offer(offer) = enrolling.step(key) else { panic!("no offer") };
            let (peer, bond) = (PeerKey([tag; 32]), outpoint(tag));
            let application = Application { peer, addresses: vec![], bond, quota: None };
            let applicant = Applicant::new(&bp, &keychain, terms, offer, application, TIP).unwrap();
            enrolling.handle(&bp, key, &reload(&applicant.reply())).unwrap();
            User { keychain, key, applicant }
        });
        let users = users.collect();
        Self { bp, evidence: file.verdict().unwrap(), operator, terms, instance, users, enrolling }
    }

    pub(crate) fn draft(&self, enrolling: &Enrolling) -> (Collecting, Draft) {
        let manifest = enrolling.manifest(None).unwrap();
        let first = manifest.members[0].key;
        let collecting = enrolling.draft(&self.bp, &self.operator, manifest, outpoint(99)).unwrap();
        let SetupStep::Draft(draft) = reload(&collecting.step(first)) else { panic!("no draft") };
        (collecting, *draft)
    }

    pub(crate) fn accept(&self, user: &User, draft: &Draft) -> Result<Drafted, Error> {
        user.applicant.accept(&self.bp, &user.keychain, draft.clone(), TIP)
    }

    /// Runs setup to its end with those who are still enrolled.
    pub(crate) fn set_up(&self, enrolling: &Enrolling) -> (Defence, Vec<Cover>) {
        let (mut collecting, draft) = self.draft(enrolling);
        let users = || self.users.iter().filter(|user| draft.manifest.member(user.key).is_some());
        let drafted: Vec<_> = users().map(|user| self.accept(user, &draft).unwrap()).collect();
        for (user, drafted) in users().zip(&drafted) {
            collecting.handle(user.key, &reload(&drafted.reply())).unwrap();
        }
        let mut signing = collecting.finish().unwrap();
        let cosigned = users().zip(drafted).map(|(user, drafted)| {
            let SetupStep::Sign { nonces, .. } = signing.step(user.key) else {
                panic!("no nonces")
            };
            let cosigned = drafted.sign(&nonces).unwrap();
            signing.handle(user.key, &reload(&cosigned.reply())).unwrap();
            cosigned
        });
        let cosigned: Vec<_> = cosigned.collect();
        let sealed = signing.finish().unwrap();
        let defence = reload(sealed.defence());
        let mut delivering = sealed.stored();
        let covers = users().zip(cosigned).map(|(user, cosigned)| {
            assert!(delivering.awaited().contains(&user.key));
            let SetupStep::Slash { signature, .. } = delivering.step(user.key) else {
                panic!("no Slash")
            };
            delivering.handle(user.key, &SetupReply::Stored(cosigned.id())).unwrap();
            reload(&cosigned.finish(signature).unwrap())
        });
        let covers = covers.collect();
        assert_eq!(delivering.awaited(), []);
        (defence, covers)
    }

    pub(crate) fn true_trace(&self) -> Trace {
        self.bp.program().trace(self.evidence.pair())
    }

    /// The true trace with one bit of one value flipped.
    pub(crate) fn false_trace(&self, value: usize) -> Trace {
        let mut values = self.true_trace().values().to_vec();
        *values[value].last_mut().unwrap() ^= 1;
        Trace::from_values(values).unwrap()
    }
}

/// The instance is funded.
pub(crate) struct World {
    pub(crate) defence: Defence,
    pub(crate) covers: Vec<Cover>,
    pub(crate) chain: Chain,
}

impl World {
    fn new() -> Self {
        let (defence, covers) = ARK.set_up(&ARK.enrolling);
        let manifest = defence.instance().manifest();
        let bonds = manifest.members.iter().map(|m| (m.bond, bond_output(&ARK.instance, m.key)));
        let collateral = (defence.instance().collateral(), collateral_output(manifest).unwrap());
        let utxos = bonds.chain([collateral]).map(|(at, output)| (at, (output, Height::new(90))));
        let chain = Chain { tip: TIP, utxos: utxos.collect(), mempool: vec![] };
        Self { defence, covers, chain }
    }
}

pub(crate) fn accuse(member: usize, trace: &Trace) -> [Broadcast; 2] {
    WORLD.covers[member].claim_and_assert(&ARK.bp, &ARK.users[member].keychain, trace).unwrap()
}

/// A member that restarts before every step.
#[derive(Clone)]
pub(crate) struct Accuser {
    member: usize,
    pub(crate) accusation: Accusation,
}

impl Accuser {
    pub(crate) fn new(member: usize, holder: bool, chain: &Chain) -> Self {
        Self { member, accusation: Accusation::new(&ARK.evidence, holder, chain.tip) }
    }

    pub(crate) fn step(&mut self, chain: &Chain) -> Step {
        let (cover, keychain) = (&WORLD.covers[self.member], &ARK.users[self.member].keychain);
        self.accusation = reload(&self.accusation);
        let states = chain.states(&cover.outpoints());
        cover.step(&ARK.bp, keychain, &mut self.accusation, chain.tip, &states).unwrap()
    }

    pub(crate) fn next(&mut self, chain: &Chain, role: Role) -> Broadcast {
        match self.step(chain) {
            Step::Broadcast(broadcast) => {
                assert_eq!(broadcast.role, role);
                broadcast
            }
            other => panic!("expected {role}, not {other:?}"),
        }
    }

    pub(crate) fn until(&mut self, chain: &Chain) -> Height {
        match self.step(chain) {
            Step::Wait { until: Some(until) } => until,
            Step::Broadcast(broadcast) => panic!("expected a wait, not {}", broadcast.role),
            other => panic!("expected a wait, not {other:?}"),
        }
    }

    /// Mines the member's next transaction, and checks all that its broadcaster relies on.
    pub(crate) fn mine(&mut self, chain: &mut Chain, role: Role) -> Broadcast {
        let broadcast = self.next(chain, role);
        mine(chain, &broadcast, self.member);
        broadcast
    }
}

pub(crate) fn mine(chain: &mut Chain, broadcast: &Broadcast, member: usize) {
    let Broadcast { tx, role, fee, cpfp_vout, .. } = broadcast;
    assert_eq!(chain.mine(tx), Ok(*fee), "{role}");
    assert!(*fee >= RATE.fee_vb(tx.vsize() as u64).unwrap(), "{role}");
    let owner =
        if *role == Role::Disprove { ARK.terms.keys.disprove } else { ARK.users[member].key };
    assert_eq!(tx.output[*cpfp_vout as usize].script_pubkey, bip86(owner));
    for instance in [WORLD.defence.instance(), WORLD.covers[2].instance()] {
        assert_eq!(instance.recognise(tx), Some(Sighting { role: *role, member: Some(member) }));
    }
}
