//! Contracts: VTXOs with several paths, each with an owner and a condition in Script.
//!
//! The author writes only the conditions. Each leaf starts with the bonded key's check or with the
//! exit delay, and ends with its owner's signature, so no path can do without both.
//!
//! ```
//! use arktower_protocol::contract::Contract;
//! use arktower_protocol::{crypto::public, units::Height};
//! # use arktower_forge::{Forge, key};
//! # let forge = Forge::default();
//! # let (terms, alice, bob) = (forge.terms(), public(&key("alice")), public(&key("bob")));
//! use bitcoin::hashes::{Hash, sha256};
//!
//! let hash = sha256::Hash::hash(&[7; 32]).to_byte_array();
//! let contract = Contract::htlc(terms, alice, bob, hash, Height::new(900));
//! let output = contract.spec(terms, bitcoin::Amount::from_sat(21_000))?;
//! assert!(output.is_contract() && contract.paths[0].is_opened_by(&[[7; 32]]));
//! # Ok::<_, arktower_protocol::Invalid>(())
//! ```

mod condition;

use bitcoin::hashes::Hash;
use bitcoin::key::{Keypair, TapTweak};
use bitcoin::opcodes::all::{OP_CHECKSIG, OP_CSV, OP_DROP};
use bitcoin::script::Builder;
use bitcoin::taproot::{TAPROOT_LEAF_TAPSCRIPT, TapNodeHash};
use bitcoin::{Amount, ScriptBuf, Transaction, TxOut, Witness, XOnlyPublicKey};
use serde::{Deserialize, Serialize};

pub use condition::{Clause, Preimage};

use crate::Invalid;
use crate::bonded::LeafId;
use crate::crypto::{self, Purpose, SECP, Salt};
use crate::error::{count, require};
use crate::limits::{MAX_CONDITION_BYTES, MAX_PATHS};
use crate::output::{Lock, NUMS, bonded_check, control_block, leaf_hash, sighash};
use crate::terms::Terms;
use crate::units::{Blocks, Height};
use crate::virtual_tx::Accountable;
use crate::vtxo::{Vtxo, VtxoSpec};

/// With whom a path is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Way {
    /// With the operator, off chain.
    Collaborative,
    /// Alone, on chain, after the exit delay.
    Unilateral,
}

/// One way to spend a contract.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// With whom.
    pub way: Way,
    /// Who must sign.
    pub owner: XOnlyPublicKey,
    /// The leaf's version. Only tapscript is admitted.
    pub leaf_version: u8,
    /// Script that takes its own items off the stack, and fails unless it is met.
    pub condition: ScriptBuf,
}

impl Path {
    /// A tapscript path.
    pub fn new(way: Way, owner: XOnlyPublicKey, condition: ScriptBuf) -> Self {
        Self { way, owner, leaf_version: TAPROOT_LEAF_TAPSCRIPT, condition }
    }

    /// The lock time and the relative delay that its condition asks for, at most.
    pub fn locks(&self) -> (Height, Blocks) {
        let raise = |(height, delay): (Height, Blocks), clause| match clause {
            Clause::After(least) => (height.max(least), delay),
            Clause::Older(least) => (height, delay.max(least)),
            _ => (height, delay),
        };
        Clause::find(&self.condition).into_iter().fold((Height::default(), Blocks::ZERO), raise)
    }

    /// Whether its condition is made of [`Clause`]s, and needs only `preimages` and time.
    pub fn is_opened_by(&self, preimages: &[Preimage]) -> bool {
        Clause::parse(&self.condition).is_some_and(|all| condition::open(&all, preimages).is_ok())
    }

    fn validate(&self) -> Result<(), Invalid> {
        require(
            self.leaf_version == TAPROOT_LEAF_TAPSCRIPT,
            "a leaf has an unknown version, which lets anyone spend at once; use 0xc0",
        )?;
        condition::screen(&self.condition)?;
        // The operator pays out against a reset, so it must know that the reset will be relayed.
        let is_prompt = |clause: &Clause| !matches!(clause, Clause::Older(_));
        let is_known = Clause::parse(&self.condition).is_some_and(|all| all.iter().all(is_prompt));
        require(
            self.way == Way::Unilateral || is_known,
            "a collaborative path can hold only hash locks and lock heights; make it unilateral",
        )
    }
}

/// All that a contract's script depends on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contract {
    /// Makes its leaves unlike any other output's.
    pub salt: Salt,
    /// Its paths, at least one of each [`Way`].
    #[serde(deserialize_with = "crate::wire::at_most::<_, _, MAX_PATHS>")]
    pub paths: Vec<Path>,
}

impl Contract {
    /// Pays `payee` for the preimage of a SHA-256 `hash`, or `payer` from `timeout` on.
    pub fn htlc(
        terms: &Terms,
        payer: XOnlyPublicKey,
        payee: XOnlyPublicKey,
        hash: [u8; 32],
        timeout: Height,
    ) -> Self {
        let (secret, late) = (Clause::Sha256(hash), Clause::After(timeout));
        // However late the contract reaches the chain, the payee has it to itself for a while.
        let later = Clause::Older((terms.timing.exit_delay * 2).min(Blocks::MAX_RELATIVE));
        let paths = vec![
            Path::new(Way::Collaborative, payee, Clause::script(&[secret])),
            Path::new(Way::Collaborative, payer, Clause::script(&[late])),
            Path::new(Way::Unilateral, payee, Clause::script(&[secret])),
            Path::new(Way::Unilateral, payer, Clause::script(&[late, later])),
        ];
        Self { salt: Salt::random(), paths }
    }

    /// The output that holds `amount` under this contract, if no leaf is unsafe.
    pub fn spec(&self, terms: &Terms, amount: Amount) -> Result<VtxoSpec, Invalid> {
        count("paths of a contract", self.paths.len(), 2, MAX_PATHS)?;
        let bytes = self.paths.iter().map(|path| path.condition.len()).sum();
        count("bytes of a contract's conditions", bytes, 0, MAX_CONDITION_BYTES)?;
        self.paths.iter().try_for_each(Path::validate)?;
        require(
            (1..self.paths.len()).contains(&self.collaborative().count()),
            "a contract needs a collaborative path and a unilateral one; add the other",
        )?;
        let root = self.prove(terms, 0)?.root;
        Ok(VtxoSpec { owner: *NUMS, salt: Salt(root.to_byte_array()), amount })
    }

    /// The index of each collaborative path. With more than one, the operator can sign two spends
    /// and make no double-sign.
    pub fn collaborative(&self) -> impl Iterator<Item = usize> {
        let paths = self.paths.iter().enumerate();
        paths.filter(|(_, path)| path.way == Way::Collaborative).map(|(index, _)| index)
    }

    /// The first height at which a collaborative path opens to someone other than `owner`, among
    /// those that wait for one. From then on the operator can sign the contract away to them.
    pub fn time_out_for(&self, owner: XOnlyPublicKey) -> Option<Height> {
        let rivals =
            self.paths.iter().filter(|it| it.way == Way::Collaborative && it.owner != owner);
        rivals.map(|path| path.locks().0).filter(|height| *height != Height::default()).min()
    }

    /// The ids of its collaborative leaves, and of their reset outputs'.
    pub(crate) fn leaf_ids(&self, terms: &Terms) -> Result<Vec<LeafId>, Invalid> {
        let mut ids = Vec::new();
        for index in self.collaborative() {
            let [_, reset] = self.signer(index)?.leaf_ids(terms)?;
            ids.extend([LeafId::of(leaf_hash(&self.leaf(terms, index)?)), reset]);
        }
        Ok(ids)
    }

    /// Signs `input` of `tx` through the unilateral path `index`. `items` are what its condition
    /// takes, first things first. The transaction must carry the exit delay and [`Path::locks`].
    pub fn sign_exit(
        &self,
        terms: &Terms,
        (index, items): (usize, &[Vec<u8>]),
        owner: &Keypair,
        (tx, input, prevouts): (&Transaction, usize, &[TxOut]),
    ) -> Result<Witness, Invalid> {
        require(self.path(index)?.way == Way::Unilateral, "the path needs the operator")?;
        let Proof { leaf, siblings, root } = self.prove(terms, index)?;
        let holder = Purpose::Vtxo.keypair(owner, &self.signer(index)?.salt)?;
        let digest = sighash(tx, input, prevouts, Some(leaf_hash(&leaf)))?;
        let mut witness = Witness::from_slice(&[crypto::sign(&holder, digest).serialize()]);
        items.iter().rev().for_each(|item| witness.push(item));
        witness.push(leaf);
        witness.push(control_block(NUMS.tap_tweak(&SECP, Some(root)).1, &siblings));
        Ok(witness)
    }

    fn path(&self, index: usize) -> Result<&Path, Invalid> {
        self.paths.get(index).ok_or(Invalid::Template("the contract has no such path"))
    }

    /// The owner and the salt from which a path's keys come, as a plain VTXO's do.
    fn signer(&self, index: usize) -> Result<VtxoSpec, Invalid> {
        let (owner, salt) = (self.path(index)?.owner, self.salt.child(b"path", index));
        Ok(VtxoSpec { owner, salt, amount: Amount::ZERO })
    }

    fn holder(&self, index: usize) -> Result<XOnlyPublicKey, Invalid> {
        let signer = self.signer(index)?;
        Purpose::Vtxo.key(signer.owner, &signer.salt)
    }

    fn leaf(&self, terms: &Terms, index: usize) -> Result<ScriptBuf, Invalid> {
        let path = self.path(index)?;
        let delay = Builder::new().push_sequence(terms.timing.exit_delay.sequence());
        let start = match path.way {
            Way::Collaborative => bonded_check(terms.keys.bonded),
            Way::Unilateral => delay.push_opcode(OP_CSV).push_opcode(OP_DROP),
        };
        let end = Builder::new().push_x_only_key(&self.holder(index)?).push_opcode(OP_CHECKSIG);
        Ok([start.as_bytes(), path.condition.as_bytes(), end.as_bytes()].concat().into())
    }

    /// The tree is a ladder: each leaf is paired with the node of all before it.
    fn prove(&self, terms: &Terms, index: usize) -> Result<Proof, Invalid> {
        let hash = |index| Ok(TapNodeHash::from(leaf_hash(&self.leaf(terms, index)?)));
        let hashes = (0..self.paths.len()).map(hash).collect::<Result<Vec<_>, Invalid>>()?;
        let below = hashes.iter().take(index).copied().reduce(TapNodeHash::from_node_hashes);
        let siblings = Vec::from_iter(below.into_iter().chain(hashes.into_iter().skip(index + 1)));
        let leaf = self.leaf(terms, index)?;
        let root =
            siblings.iter().copied().fold(leaf_hash(&leaf).into(), TapNodeHash::from_node_hashes);
        Ok(Proof { leaf, siblings, root })
    }
}

struct Proof {
    leaf: ScriptBuf,
    siblings: Vec<TapNodeHash>,
    root: TapNodeHash,
}

/// A spend of a contract through a collaborative path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// The contract.
    pub contract: Contract,
    /// The path's index.
    pub path: u8,
    /// One for each of its hash locks, in order.
    pub preimages: Vec<Preimage>,
}

impl Claim {
    /// The path that is spent.
    pub fn path(&self) -> Result<&Path, Invalid> {
        self.contract.path(self.path.into())
    }

    /// Checks the claim against `vtxo`. Returns that as an input, and whose keys sign for it.
    pub(crate) fn open(
        &self,
        terms: &Terms,
        vtxo: &Vtxo,
    ) -> Result<(Accountable, VtxoSpec), Invalid> {
        let (contract, index, amount) = (&self.contract, self.path.into(), vtxo.spec.amount);
        require(contract.spec(terms, amount)? == vtxo.spec, "the VTXO has another contract")?;
        let path = self.path()?;
        require(path.way == Way::Collaborative, "the path is unilateral; spend it on chain")?;
        condition::open(&Clause::find(&path.condition), &self.preimages)?;
        let Proof { leaf, siblings, root } = contract.prove(terms, index)?;
        let lock = Lock::of_contract(leaf, root, siblings, self.preimages.clone());
        let input =
            Accountable { outpoint: vtxo.outpoint, amount, holder: contract.holder(index)?, lock };
        Ok((input, VtxoSpec { amount, ..contract.signer(index)? }))
    }
}

/// What a payment has to do with a contract.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scripted {
    /// Its first output is this contract.
    Funds(Contract),
    /// Its only input is a contract.
    Claims(Claim),
}

impl Scripted {
    /// The contract.
    pub fn contract(&self) -> &Contract {
        match self {
            Self::Funds(contract) | Self::Claims(Claim { contract, .. }) => contract,
        }
    }

    /// The claim, if it is one.
    pub fn claim(&self) -> Option<&Claim> {
        match self {
            Self::Funds(_) => None,
            Self::Claims(claim) => Some(claim),
        }
    }
}
