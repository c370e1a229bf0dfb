//! What both sides keep of an instance, and how they recognise its transactions.

use arktower_protocol::bonded::{BondedSignature, DoubleSign, LeafId};
use arktower_protocol::crypto::{Signature, public};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::{InstanceId, Manifest, Member};
use arktower_protocol::messages::setup::{Draft, Roots};
use arktower_protocol::onchain::OutputState;
use bitcoin::key::Keypair;
use bitcoin::{OutPoint, Transaction, TxOut, Txid, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

use crate::blueprint::Blueprint;
use crate::error::{Error, Result};
use crate::graph::{Collateral, Graph, Role, Scripts};
use crate::program::{ASSERT_INPUTS, Trace};

/// The first field of every record. A record of another version fails to load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u16", into = "u16")]
pub(crate) struct Version;

impl From<Version> for u16 {
    fn from(_: Version) -> Self {
        1
    }
}

impl TryFrom<u16> for Version {
    type Error = &'static str;

    fn try_from(version: u16) -> Result<Self, Self::Error> {
        let known = version == u16::from(Self);
        known.then_some(Self).ok_or("the dispute record has an unknown version; upgrade")
    }
}

/// One member's graph, by its hashes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub(crate) roots: Roots,
    pub(crate) claim: Txid,
    pub(crate) assert: Txid,
    disprove: Txid,
    slash: Txid,
}

impl Outline {
    pub(crate) fn stake(&self) -> OutPoint {
        OutPoint::new(self.assert, 0)
    }
}

/// A transaction of an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// What it does.
    pub role: Role,
    /// Whose graph it belongs to, as a position in the manifest. A Release belongs to none.
    pub member: Option<usize>,
}

/// The public side of an instance that has been set up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Instance {
    version: Version,
    id: InstanceId,
    manifest: Manifest,
    collateral: OutPoint,
    pub(crate) output: TxOut,
    pub(crate) outlines: Vec<Outline>,
}

/// An instance with its graphs, as setup needs it.
pub(crate) struct Built {
    pub(crate) instance: Instance,
    pub(crate) collateral: Collateral,
    pub(crate) graphs: Vec<Graph>,
    /// The sighash of each member's Slash.
    pub(crate) digests: Vec<[u8; 32]>,
}

impl Instance {
    /// Builds every graph from a draft whose terms have been checked. Whatever the draft's hashes
    /// hide, each Slash comes from the template, and so burns the capacity.
    pub(crate) fn build(bp: &Blueprint, draft: Draft) -> Result<Built> {
        let Draft { manifest, collateral: outpoint, roots } = draft;
        manifest.validate()?;
        if roots.len() != manifest.members.len()
            || roots.iter().any(|roots| roots.assert.len() != ASSERT_INPUTS)
        {
            return Err(Error::Draft("the shape of the graphs"));
        }
        let id = manifest.id();
        let collateral = Collateral::new(&manifest, id, outpoint)?;
        let graph = |(member, roots)| Graph::of(bp, &manifest, member, roots);
        let graphs: Vec<_> = manifest.members.iter().zip(&roots).map(graph).collect();
        let digests = graphs.iter().map(|graph| graph.slash_digest(&collateral));
        let digests = digests.collect::<Result<_>>()?;
        let outlines = graphs.iter().zip(roots).map(|(graph, roots)| Outline {
            roots,
            claim: graph.claim.compute_txid(),
            assert: graph.assert.compute_txid(),
            disprove: graph.disprove.compute_txid(),
            slash: graph.slash(outpoint).compute_txid(),
        });
        let (output, outlines) = (collateral.output.clone(), outlines.collect());
        let instance =
            Self { version: Version, id, manifest, collateral: outpoint, output, outlines };
        Ok(Built { instance, collateral, graphs, digests })
    }

    /// The manifest's hash.
    pub fn id(&self) -> InstanceId {
        self.id
    }

    /// The manifest.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Where the collateral is.
    pub fn collateral(&self) -> OutPoint {
        self.collateral
    }

    /// Whether the collateral is the output that the manifest describes, k deep and unspent.
    pub fn is_funded(&self, collateral: &OutputState) -> bool {
        matches!(collateral, OutputState::Confirmed { output, spender: None, .. } if *output == self.output)
            && collateral.confirmations() >= self.manifest.terms.timing.confirmations
    }

    /// The part that `tx` plays in this instance. It hashes only transactions that play one.
    pub fn recognise(&self, tx: &Transaction) -> Option<Sighting> {
        let spent = || tx.input.iter().map(|input| input.previous_output);
        if spent().any(|outpoint| outpoint == self.collateral) {
            let txid = tx.compute_txid();
            let member = self.outlines.iter().position(|outline| outline.slash == txid);
            return Some(Sighting { role: member.map_or(Role::Release, |_| Role::Slash), member });
        }
        let mut graphs = self.manifest.members.iter().zip(&self.outlines);
        let owner = graphs.position(|(member, outline)| {
            spent().any(|outpoint| {
                let is_part =
                    outpoint.txid == outline.claim && outpoint.vout < ASSERT_INPUTS as u32;
                outpoint == member.bond || is_part || outpoint == outline.stake()
            })
        })?;
        // The txid decides, since a puppet can name an output of another's graph as its bond.
        let txid = tx.compute_txid();
        let presigned = self.outlines.iter().enumerate().find_map(|(position, outline)| {
            let roles = [Role::Claim, Role::Assert, Role::Disprove].into_iter();
            let mut known = roles.zip([outline.claim, outline.assert, outline.disprove]);
            known.find(|(_, known)| *known == txid).map(|(role, _)| (role, position))
        });
        let (role, position) = presigned.unwrap_or((Role::TakeBack, owner));
        Some(Sighting { role, member: Some(position) })
    }

    /// The double-sign that a member's Assert proves, or `None` if it can be disproved.
    pub fn judge_assert(&self, bp: &Blueprint, assert: &Transaction) -> Result<Option<DoubleSign>> {
        let (member, _) = self.member(self.accuser(assert)?)?;
        let scripts = Scripts::new(bp, &self.manifest.terms, member)?;
        let signed = scripts.read(assert)?;
        if scripts.program.find_disprove(&signed).is_some() {
            return Ok(None);
        }
        let pair = asserted_pair(signed.trace()).ok_or(Error::Foreign("trace"))?;
        Ok(Some(DoubleSign::verify(self.manifest.terms.keys.bonded, pair)?))
    }

    /// The position of the member whose Assert this is.
    pub(crate) fn accuser(&self, assert: &Transaction) -> Result<usize> {
        let txid = assert.compute_txid();
        let position = self.outlines.iter().position(|outline| outline.assert == txid);
        position.ok_or(Error::Foreign("Assert"))
    }

    pub(crate) fn member(&self, position: usize) -> Result<(&Member, &Outline)> {
        let both = self.manifest.members.get(position).zip(self.outlines.get(position));
        both.ok_or(Error::Foreign("member"))
    }

    /// A member's graph, checked to be the one that was signed at setup.
    pub(crate) fn graph(&self, bp: &Blueprint, position: usize) -> Result<Graph> {
        bp.program_for(&self.manifest.terms)?;
        let (member, outline) = self.member(position)?;
        let graph = Graph::of(bp, &self.manifest, member, &outline.roots);
        let same = graph.disprove.compute_txid() == outline.disprove;
        same.then_some(graph).ok_or(Error::Foreign("dispute program"))
    }

    pub(crate) fn lock(&self) -> Result<Collateral> {
        Collateral::new(&self.manifest, self.id, self.collateral)
    }
}

/// The keychain's key for `role`, if it is the one that an instance names.
pub(crate) fn keypair(
    keychain: &Keychain,
    role: KeyRole,
    named: XOnlyPublicKey,
) -> Result<Keypair> {
    let keypair = keychain.keypair(role)?;
    (public(&keypair) == named).then_some(keypair).ok_or(Error::Foreign("mnemonic"))
}

/// The signatures from which a trace starts: after the id, each has half of the values.
fn asserted_pair(trace: &Trace) -> Option<[BondedSignature; 2]> {
    let (id, rest) = trace.values().split_first()?;
    let read = |values: &[Vec<u8>]| {
        let [midstate, annex, _sighash, r, s] = values.first_chunk()?;
        let (has_annex, midstate) = midstate.split_first()?;
        Some(BondedSignature {
            id: LeafId(id.as_slice().try_into().ok()?),
            midstate: midstate.try_into().ok()?,
            annex: annex.first_chunk().copied().filter(|_| *has_annex == 1),
            signature: Signature::from_slice(&[r.as_slice(), s].concat()).ok()?,
        })
    };
    let (first, second) = rest.split_at(rest.len() / 2);
    Some([read(first)?, read(second)?])
}
