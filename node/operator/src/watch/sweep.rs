//! Bringing expired outputs and idle connectors back to the wallet.

use arktower_api::ErrorKind;
use arktower_chain::{Bump, ChainError, Job, JobState, Role};
use arktower_protocol::connector::connector_output;
use arktower_protocol::crypto::{self, SECP};
use arktower_protocol::keychain::KeyRole;
use arktower_protocol::limits::DUST;
use arktower_protocol::onchain::OutputState;
use arktower_protocol::output::{Lock, sighash};
use arktower_protocol::units::Height;
use arktower_store::Batch;
use bitcoin::key::TapTweak;
use bitcoin::transaction::Version;
use bitcoin::{Amount, FeeRate, OutPoint, Sequence, Transaction, TxIn, TxOut, Weight, Witness};

use crate::Operator;
use crate::fault::{Result, fail};
use crate::records::{Kind, Tracked};

/// Inputs of one sweep: about 15 kvB.
const MAX_INPUTS: usize = 200;
/// Version, counts, lock time, segwit marker and one taproot output.
const FRAME: Weight = Weight::from_wu(4 * (10 + 43) + 2);
const KEY_INPUT: Weight = Weight::from_wu(4 * 41 + 66);
/// A signature, the sweep leaf at its longest, and its control block.
const LEAF_INPUT: Weight = Weight::from_wu(4 * 41 + 66 + 42 + 66);
/// The wallet's name for a coin that lifts a small sweep above dust.
const LABEL: &str = "sweep";

/// One input of a transaction to the wallet.
struct Source {
    at: OutPoint,
    output: TxOut,
    signer: Signer,
}

enum Signer {
    Sweep(Lock, Height),
    Connector,
    Wallet,
}

impl Source {
    fn coin((at, output): (OutPoint, TxOut)) -> Self {
        Self { at, output, signer: Signer::Wallet }
    }
}

fn value(sources: &[Source]) -> Amount {
    sources.iter().map(|source| source.output.value).sum()
}

/// The fee for `sources` and `coins` more of the wallet's.
fn fee(sources: &[Source], coins: usize, rate: FeeRate) -> Amount {
    let inputs = sources.iter().map(|source| match source.signer {
        Signer::Sweep(..) => LEAF_INPUT,
        _ => KEY_INPUT,
    });
    let weight = FRAME + inputs.sum() + KEY_INPUT * coins as u64;
    rate.fee_vb(weight.to_vbytes_ceil()).unwrap_or(Amount::MAX_MONEY)
}

impl Operator {
    /// Sweeps all that is due in one transaction, in which large outputs pay for small ones.
    pub(super) fn sweep(&mut self) -> Result<()> {
        let mut sources = self.due_for_sweep()?;
        if sources.is_empty() {
            return Ok(());
        }
        let rate = self.chain.fee_rate(self.terms.timing.margin)?;
        let (swept, worth) = (Vec::from_iter(sources.iter().map(|it| it.at)), value(&sources));
        if worth < fee(&sources, 0, rate) + DUST {
            if worth <= fee(&sources, 1, rate) {
                return Ok(());
            }
            match self.chain.lock_coins(LABEL, |_| DUST) {
                Err(ChainError::InsufficientFunds { .. }) => return Ok(()),
                coins => sources.extend(coins?.into_iter().map(Source::coin)),
            }
            // Nothing else spends from the wallet before the job holds the coin.
            self.chain.unlock(LABEL)?;
        }
        let job = self.gather(&sources, fee(&sources, 0, rate), Role::Sweep)?;
        let sweep = Some((job.tx.compute_txid(), self.height()));
        for at in swept {
            self.surfaced.edit(&at).into_iter().for_each(|surfaced| surfaced.sweep = sweep);
        }
        self.commit(Batch::default())?;
        Ok(self.chain.submit(job).map(drop)?)
    }

    fn due_for_sweep(&mut self) -> Result<Vec<Source>> {
        let (tip, horizon) = (self.height(), self.horizon()?);
        let (mut due, mut stuck) = (Vec::new(), Vec::new());
        for (at, surfaced) in self.surfaced.iter().filter(|(_, it)| it.spent.is_none()) {
            let Tracked { kind, amount, expiry } = surfaced.output;
            let (script_pubkey, signer) = match kind {
                Kind::Tree { holder, .. } | Kind::Reset { holder } if expiry <= tip => {
                    let lock = Lock::expiring(&self.terms, holder, expiry);
                    (lock.script_pubkey(), Signer::Sweep(lock, expiry))
                }
                Kind::Connector if expiry < horizon => {
                    (connector_output(&self.terms, 1).script_pubkey, Signer::Connector)
                }
                _ => continue,
            };
            if let Some((txid, made)) = surfaced.sweep {
                match self.chain.status(txid).map(|status| status.state) {
                    // One input that is contested, or reorganised away, must not hold up the rest.
                    Some(JobState::Waiting) if made < tip => stuck.push(txid),
                    Some(JobState::Waiting | JobState::InMempool) => continue,
                    _ => {}
                }
            }
            due.push(Source { at: *at, output: TxOut { value: amount, script_pubkey }, signer });
        }
        stuck.into_iter().try_for_each(|txid| self.chain.cancel(txid))?;
        if due.is_empty() {
            return Ok(due);
        }
        let states = self.chain.outputs(&Vec::from_iter(due.iter().map(|source| source.at)))?;
        let is_free = |state: &_| matches!(state, OutputState::Confirmed { spender: None, .. });
        let free = due.into_iter().zip(states).filter(|(_, state)| is_free(state));
        let mut free: Vec<_> = free.map(|(source, _)| source).collect();
        free.sort_by_key(|source| std::cmp::Reverse(source.output.value));
        free.truncate(MAX_INPUTS);
        Ok(free)
    }

    /// A transaction that pays one of the wallet's coins back to the wallet, for `least` or more.
    pub(crate) fn respend(&mut self, coin: (OutPoint, TxOut), least: Amount) -> Result<Job> {
        let rate = self.chain.fee_rate(self.terms.timing.margin)?;
        let sources = [Source::coin(coin)];
        // A fee child can add what a small coin cannot pay.
        let is_small = value(&sources) < fee(&sources, 0, rate) + DUST;
        let rate = if is_small { FeeRate::BROADCAST_MIN } else { rate };
        self.gather(&sources, fee(&sources, 0, rate).max(least), Role::Reclaim)
    }

    fn gather(&mut self, sources: &[Source], fee: Amount, role: Role) -> Result<Job> {
        let Some(value) = value(sources).checked_sub(fee).filter(|value| *value >= DUST) else {
            return fail(ErrorKind::InsufficientFunds, "the outputs are worth less than their fee");
        };
        let expiries = sources.iter().filter_map(|source| match source.signer {
            Signer::Sweep(_, expiry) => Some(expiry),
            _ => None,
        });
        let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let input =
            |source: &Source| TxIn { previous_output: source.at, sequence, ..TxIn::default() };
        let script = match &self.watch.script {
            Some(script) => script,
            None => self.watch.script.insert(self.chain.new_address()?.script_pubkey()),
        };
        let unsigned = Transaction {
            version: Version::TWO,
            lock_time: expiries.max().unwrap_or_default().lock_time(),
            input: sources.iter().map(input).collect(),
            output: vec![TxOut { value, script_pubkey: script.clone() }],
        };
        let prevouts: Vec<_> = sources.iter().map(|source| source.output.clone()).collect();
        let sweep_key = self.keypair(KeyRole::Sweep)?;
        let connector_key = self.keypair(KeyRole::Connector)?.tap_tweak(&SECP, None).to_keypair();
        let mut tx = unsigned.clone();
        for (index, (input, source)) in tx.input.iter_mut().zip(sources).enumerate() {
            input.witness = match &source.signer {
                Signer::Sweep(lock, _) => {
                    lock.sign_alone(&unsigned, index, &prevouts, &sweep_key)?
                }
                Signer::Connector => {
                    let digest = sighash(&unsigned, index, &prevouts, None)?;
                    Witness::from_slice(&[crypto::sign(&connector_key, digest).serialize()])
                }
                Signer::Wallet => continue,
            };
        }
        self.chain.sign_inputs(&mut tx, &prevouts)?;
        Ok(Job { tx, role, fee, bump: Bump::Wallet, deadline: None })
    }
}
