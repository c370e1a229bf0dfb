//! An operator with no guard, which signs whatever it is asked to: for tests, and for playing a
//! cheat. It exists for regtest only.

use std::sync::Arc;

use arktower_protocol::Invalid;
use arktower_protocol::boarding::Boarding;
use arktower_protocol::crypto::{self, SECP, Salt, Signature, public, tagged_hash};
use arktower_protocol::history::{History, Step, VerifiedHistory};
use arktower_protocol::round::{Attempt, Funding, Joining, Outcome, Participant, RoundRequest};
use arktower_protocol::terms::{OperatorKeys, Terms, Timing};
use arktower_protocol::transfer::TransferDraft;
use arktower_protocol::tree::{Branch, PathShape, TreePath};
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::virtual_tx::{Cosigned, VirtualTx};
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::hashes::Hash;
use bitcoin::key::Keypair;
use bitcoin::secp256k1::{Parity, Scalar, SecretKey};
use bitcoin::{Amount, FeeRate, Network, OutPoint, ScriptBuf, TxOut, Txid, XOnlyPublicKey};

/// The height that made-up rounds take as the tip.
pub const TIP: Height = Height::new(100);

/// The key that anyone can derive from `name`.
pub fn key(name: &str) -> Keypair {
    Keypair::from_seckey_slice(&SECP, &tagged_hash("arktower/forge", &[name.as_bytes()]))
        .expect("a hash is a valid secret key")
}

/// An outpoint that exists nowhere.
pub fn made_up_outpoint() -> OutPoint {
    OutPoint::new(Txid::from_byte_array(Salt::random().0), 0)
}

/// A VTXO with its history.
#[derive(Clone, Debug)]
pub struct Coin {
    /// The VTXO.
    pub vtxo: Vtxo,
    /// The history whose last step makes it.
    pub history: VerifiedHistory,
}

impl Coin {
    /// Every VTXO that the last step of `history` makes.
    pub fn all(history: &VerifiedHistory) -> Vec<Self> {
        history
            .tip()
            .outputs()
            .iter()
            .map(|vtxo| Self { vtxo: *vtxo, history: history.clone() })
            .collect()
    }
}

/// The bonded key without its guard.
pub struct Forge {
    terms: Terms,
    bonded: Keypair,
    nonce: Option<SecretKey>,
}

impl Default for Forge {
    /// An Ark whose keys come from [`key`], each under the name of its job.
    fn default() -> Self {
        let named = |name| public(&key(name));
        let keys = OperatorKeys {
            bonded: named("bonded"),
            boarding: named("boarding"),
            sweep: named("sweep"),
            connector: named("connector"),
            manifest: named("manifest"),
            disprove: named("disprove"),
            collateral: named("collateral"),
        };
        let network = Network::Regtest;
        Self {
            terms: Terms { network, keys, timing: Timing::recommended(network) },
            bonded: key("bonded"),
            nonce: None,
        }
    }
}

impl Forge {
    /// Takes over a running operator's bonded key. Returns nothing outside regtest.
    pub fn new(terms: Terms, bonded: Keypair) -> Option<Self> {
        (terms.network == Network::Regtest).then_some(Self { terms, bonded, nonce: None })
    }

    /// The Ark's terms.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Signs any digest with the bonded key.
    pub fn sign_digest(&self, digest: [u8; 32]) -> Signature {
        let chosen = self.nonce.and_then(|nonce| self.sign_with_nonce(nonce, digest));
        chosen.unwrap_or_else(|| crypto::sign(&self.bonded, digest))
    }

    /// Uses this nonce for every later signature, which gives the key away.
    pub fn fix_nonce(&mut self, nonce: SecretKey) {
        self.nonce = Some(nonce);
    }

    /// BIP 340's s = k + e·d. It fails for one digest in 2^128.
    fn sign_with_nonce(&self, nonce: SecretKey, digest: [u8; 32]) -> Option<Signature> {
        let even = |secret: SecretKey| match secret.x_only_public_key(&SECP) {
            (x, Parity::Even) => (secret, x.serialize()),
            (x, Parity::Odd) => (secret.negate(), x.serialize()),
        };
        let ((k, r), (d, p)) = (even(nonce), even(self.bonded.secret_key()));
        let e = Scalar::from_be_bytes(tagged_hash("BIP0340/challenge", &[&r, &p, &digest])).ok()?;
        let s = d.mul_tweak(&e).ok()?.add_tweak(&k.into()).ok()?;
        Signature::from_slice(&[r, s.secret_bytes()].concat()).ok()
    }

    /// Signs every collaborative input of `txs`.
    pub fn sign<'a>(
        &self,
        txs: impl IntoIterator<Item = &'a VirtualTx>,
    ) -> Result<Vec<Signature>, Invalid> {
        let digests =
            txs.into_iter().flat_map(|tx| (0..tx.spends().len()).map(|input| tx.sighash(input)));
        digests.map(|digest| Ok(self.sign_digest(digest?))).collect()
    }

    /// A request to board `amount` from a made-up outpoint.
    pub fn boarder(owner: &Keypair, amount: Amount) -> Result<Participant, Invalid> {
        let request = RoundRequest {
            salt: Salt::random(),
            boardings: vec![Boarding {
                outpoint: made_up_outpoint(),
                salt: Salt::random(),
                amount,
            }],
            forfeits: vec![],
            vtxos: vec![amount],
            exits: vec![],
            handover: None,
        };
        Participant::new(public(owner), request, vec![])
    }

    /// An attempt at [`TIP`], funded by a made-up coin of `key("wallet")`.
    pub fn attempt(&self, participants: Vec<Participant>) -> Result<Attempt, Invalid> {
        self.attempt_until(participants, TIP + self.terms.timing.lifetime + Blocks::new(4))
    }

    /// Likewise, with any expiry.
    pub fn attempt_until(
        &self,
        participants: Vec<Participant>,
        expiry: Height,
    ) -> Result<Attempt, Invalid> {
        let change = ScriptBuf::new_p2tr(&SECP, public(&key("wallet")), None);
        let coin = TxOut { value: Amount::from_int_btc(1_000), script_pubkey: change.clone() };
        let fee_rate = FeeRate::BROADCAST_MIN;
        let funding = Funding { coins: vec![(made_up_outpoint(), coin)], change, fee_rate };
        Attempt::new(&self.terms, Salt::random(), expiry, participants, &funding)
    }

    /// Plays both sides of a round, and returns each user's new VTXOs in order.
    pub fn round(&self, users: &[(Keypair, Participant)]) -> Result<(Outcome, Vec<Coin>), Invalid> {
        let mut attempt = self.attempt(users.iter().map(|user| user.1.clone()).collect())?;
        let mut joining = Vec::new();
        for (who, (owner, participant)) in users.iter().enumerate() {
            let (state, nonces) =
                Joining::new(&self.terms, owner, participant, TIP, attempt.proposal(who)?)?;
            attempt.add_nonces(who, nonces)?;
            joining.push(state);
        }
        let mut signing = Vec::new();
        for (who, state) in joining.into_iter().enumerate() {
            let (state, partials) = state.sign(&attempt.aggregate_nonces(who)?)?;
            attempt.add_partials(who, partials)?;
            signing.push(state);
        }
        attempt.sign_tree(&self.sign(attempt.tree())?)?;
        let mut coins = Vec::new();
        for (who, (state, (owner, _))) in signing.into_iter().zip(users).enumerate() {
            let secured = state.verify(&attempt.signatures(who)?)?;
            coins.extend(secured.histories().iter().flat_map(Coin::all));
            attempt.add_authorisation(who, secured.authorise(owner)?)?;
        }
        Ok((attempt.finish(&key("boarding"))?, coins))
    }

    /// A made-up batch with one VTXO of so many sats for each owner.
    pub fn batch(&self, owners: &[(Keypair, u64)]) -> Result<Vec<Coin>, Invalid> {
        let users = owners
            .iter()
            .map(|(owner, sats)| Ok((*owner, Self::boarder(owner, Amount::from_sat(*sats))?)));
        Ok(self.round(&users.collect::<Result<Vec<_>, Invalid>>()?)?.1)
    }

    /// A made-up path of one transaction from any outpoint to a VTXO like `like`.
    pub fn path(&self, holder: &Keypair, batch: OutPoint, like: Vtxo) -> Result<Coin, Invalid> {
        let branches = vec![Branch { holder: public(holder), siblings: vec![], index: 0 }];
        let shape = PathShape { batch, expiry: like.expiry, branches, vtxo: like.spec };
        let (txs, vtxo) = shape.build(&self.terms)?;
        let cosign = |tx: &VirtualTx| {
            let digest = tx.sighash(0)?;
            Ok(Cosigned {
                operator: self.sign_digest(digest),
                holder: crypto::sign(holder, digest),
            })
        };
        let signatures = txs.iter().map(cosign).collect::<Result<_, Invalid>>()?;
        let history = self.verify(&History(vec![Step::Tree(TreePath { shape, signatures })]))?;
        Ok(Coin { vtxo, history })
    }

    /// Signs a payment of so many sats to each key, whether or not the inputs are already spent.
    pub fn pay(
        &self,
        owner: &Keypair,
        inputs: &[&Coin],
        outputs: &[(XOnlyPublicKey, u64)],
    ) -> Result<Vec<Coin>, Invalid> {
        let vtxos: Vec<_> = inputs.iter().map(|coin| coin.vtxo).collect();
        let specs: Vec<_> = outputs
            .iter()
            .map(|(to, sats)| VtxoSpec::fresh(*to, Amount::from_sat(*sats)))
            .collect();
        let draft = TransferDraft::new(&self.terms, public(owner), &vtxos, &specs)?;
        self.cosign(owner, inputs, &specs, &self.sign(draft.transactions())?)
    }

    /// Adds the owner's signatures to those that an operator has given for a payment.
    pub fn cosign(
        &self,
        owner: &Keypair,
        inputs: &[&Coin],
        outputs: &[VtxoSpec],
        signatures: &[Signature],
    ) -> Result<Vec<Coin>, Invalid> {
        let vtxos: Vec<_> = inputs.iter().map(|coin| coin.vtxo).collect();
        let draft = TransferDraft::new(&self.terms, public(owner), &vtxos, outputs)?;
        let transfer = draft.complete(&self.terms, owner, signatures)?;
        let tip = Arc::new(Step::Transfer(transfer).verify(&self.terms, vtxos)?);
        let ancestors = || inputs.iter().flat_map(|coin| coin.history.steps());
        let history = VerifiedHistory::assemble(&self.terms, tip, |txid| {
            Ok::<_, Invalid>(ancestors().find(|step| step.txid() == txid).cloned())
        })?;
        Ok(Coin::all(&history))
    }

    /// Verifies `history` from scratch.
    pub fn verify(&self, history: &History) -> Result<VerifiedHistory, Invalid> {
        history.verify(&self.terms, |_| None)
    }
}
