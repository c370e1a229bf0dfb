//! Signed transactions shaped like the Ark's, on outputs that the faucet has paid.

use arktower_chain::{Bump, Job, Role};
use arktower_forge::{Coin, Forge, key};
use arktower_protocol::crypto::{SECP, public};
use arktower_protocol::output::Lock;
use arktower_protocol::units::Height;
use arktower_protocol::virtual_tx::anchor;
use bitcoin::absolute::LockTime;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::opcodes::all::OP_DROP;
use bitcoin::script::Builder;
use bitcoin::taproot::{LeafVersion, TaprootBuilder};
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Witness};

use crate::node::{Node, sat};

pub(crate) const VTXO: u64 = 1_000_000;

/// An output to the BIP 86 script of the key called `name`.
pub(crate) fn to(name: &str, sats: u64) -> TxOut {
    TxOut { value: sat(sats), script_pubkey: ScriptBuf::new_p2tr(&SECP, public(&key(name)), None) }
}

pub(crate) fn transaction(version: i32, input: Vec<TxIn>, output: Vec<TxOut>) -> Transaction {
    Transaction { version: Version(version), lock_time: LockTime::ZERO, input, output }
}

/// A confirmed output that anyone can spend with this input, which adds about `padding` vbytes.
pub(crate) fn open_input(node: &Node, sats: u64, padding: usize) -> TxIn {
    let pad = |script: Builder, _| script.push_slice([0; 74]).push_opcode(OP_DROP);
    let script = (0..padding / 19).fold(Builder::new(), pad).push_opcode(OP_TRUE).into_script();
    let tree = TaprootBuilder::new().add_leaf(0, script.clone()).unwrap();
    let tree = tree.finalize(&SECP, public(&key("stranger"))).unwrap();
    let control = tree.control_block(&(script.clone(), LeafVersion::TapScript)).unwrap();
    let script_pubkey = ScriptBuf::new_p2tr_tweaked(tree.output_key());
    TxIn {
        previous_output: node.core.fund(&script_pubkey, sat(sats)).unwrap(),
        sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
        witness: Witness::from_slice(&[script.to_bytes(), control.serialize()]),
        ..TxIn::default()
    }
}

/// A zero-fee transaction with an anchor as output 1.
pub(crate) fn claim(node: &Node) -> Job {
    let tx = transaction(3, vec![open_input(node, VTXO, 0)], vec![to("stranger", VTXO), anchor()]);
    Job::anchored(tx, Role::Reset, None)
}

/// Like an Assert: version 2, 99 kvB, paying 1 sat/vB, with a small output for a fee child.
pub(crate) fn large(node: &Node) -> Job {
    let outputs = vec![to("stranger", VTXO - 99_330), to("member", 330)];
    let tx = transaction(2, vec![open_input(node, VTXO, 98_800)], outputs);
    Job { tx, role: Role::Assert, fee: sat(99_000), bump: Bump::Key { vout: 1 }, deadline: None }
}

/// Like a Slash: it burns half of its input, and pays the member the rest but for `fee`.
pub(crate) fn burn(input: TxIn, fee: u64) -> Job {
    let burnt = TxOut { value: sat(VTXO / 2), script_pubkey: ScriptBuf::new_op_return([0; 4]) };
    let tx = transaction(3, vec![input], vec![burnt, to("member", VTXO / 2 - fee)]);
    Job { tx, role: Role::Slash, fee: sat(fee), bump: Bump::Key { vout: 1 }, deadline: None }
}

/// Someone else's child on the anchor of `parent`, paying `fee` out of an input of [`VTXO`] sats.
pub(crate) fn foreign_child(parent: &Transaction, input: TxIn, fee: u64) -> Transaction {
    let previous_output = OutPoint::new(parent.compute_txid(), parent.output.len() as u32 - 1);
    let anchor = TxIn { previous_output, sequence: input.sequence, ..TxIn::default() };
    transaction(3, vec![anchor, input], vec![to("stranger", VTXO - fee)])
}

/// The way from a real batch output to a VTXO that has changed hands once.
pub(crate) struct Exit {
    pub(crate) forge: Forge,
    /// The VTXO in the batch, which Alice has spent.
    pub(crate) first: Coin,
    /// Tree, reset, Ark, and Bob's sweep to the wallet after the exit delay.
    pub(crate) jobs: Vec<Job>,
}

impl Exit {
    pub(crate) const SWEEP_FEE: Amount = sat(200);

    pub(crate) fn new(node: &mut Node) -> Self {
        let (forge, alice, bob) = (Forge::default(), key("alice"), key("bob"));
        let terms = forge.terms();
        let like = forge.batch(&[(alice, VTXO)]).unwrap()[0].vtxo;
        let holder = key("holder");
        let script = Lock::expiring(terms, public(&holder), like.expiry).script_pubkey();
        let first = forge.path(&holder, node.core.fund(&script, sat(VTXO)).unwrap(), like).unwrap();
        let paid = forge.pay(&alice, &[&first], &[(public(&bob), VTXO)]).unwrap().remove(0);
        let mut jobs = jobs(&paid);

        let (previous_output, sequence) = (paid.vtxo.outpoint, terms.timing.exit_delay.sequence());
        let input = TxIn { previous_output, sequence, ..TxIn::default() };
        let mut tx =
            transaction(2, vec![input], vec![node.output(VTXO - Self::SWEEP_FEE.to_sat())]);
        let prevouts = [paid.vtxo.spec.output(terms).unwrap()];
        tx.input[0].witness = paid.vtxo.sign_exit(terms, &bob, &tx, 0, &prevouts).unwrap();
        let (role, fee) = (Role::Sweep, Self::SWEEP_FEE);
        jobs.push(Job { tx, role, fee, bump: Bump::Wallet, deadline: None });
        Self { forge, first, jobs }
    }

    pub(crate) fn txids(&self) -> [bitcoin::Txid; 4] {
        std::array::from_fn(|level| self.jobs[level].tx.compute_txid())
    }

    /// Gives the Ark transaction a deadline, which its ancestors inherit.
    pub(crate) fn due(mut self, deadline: Option<Height>) -> Self {
        self.jobs[2].deadline = deadline;
        self
    }
}

pub(crate) fn jobs(coin: &Coin) -> Vec<Job> {
    let txs = coin.history.transactions();
    txs.iter().map(|signed| Job::anchored(signed.tx.clone(), signed.kind.into(), None)).collect()
}
