//! A user that asks the honest operator for whatever it likes, and stops where it likes.

use anyhow::{Result, bail, ensure};
use arktower_forge::Coin;
use arktower_protocol::crypto::public;
use arktower_protocol::history::Step;
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{RefusalKind, Response};
use arktower_protocol::transfer::PaymentRequest;
use arktower_protocol::vtxo::VtxoSpec;
use arktower_protocol::wire::{Signed, Statement};
use bitcoin::Amount;

use crate::{Net, Puppet, Voice};

/// A puppet that makes no use of the bonded key.
pub struct Customer {
    /// Its keys and coins.
    pub puppet: Puppet,
    /// Its connection to the operator.
    pub voice: Voice,
}

impl Customer {
    /// Stops a member's process and takes its place.
    pub fn take_over(net: &mut Net, member: usize) -> Result<Self> {
        Ok(Self { puppet: Puppet::take_over(net, member)?, voice: Voice::stranger(net)? })
    }

    /// Signs a statement as the owner of its VTXOs.
    pub fn signed<T: Statement>(&self, statement: T) -> Signed<T> {
        Signed::new(self.puppet.forge.terms().id(), &self.puppet.key, statement)
    }

    /// A new output for itself.
    pub fn change(&self, amount: Amount) -> VtxoSpec {
        VtxoSpec::fresh(public(&self.puppet.key), amount)
    }

    /// The request for a payment.
    pub fn request(&self, inputs: &[&Coin], outputs: &[VtxoSpec]) -> OperatorRequest {
        let inputs = inputs.iter().map(|coin| coin.vtxo.outpoint).collect();
        OperatorRequest::Pay(self.signed(PaymentRequest::new(inputs, outputs.to_vec())))
    }

    /// Has a payment signed, adds its own signatures, and keeps those from the operator.
    pub fn sign(&self, inputs: &[&Coin], outputs: &[VtxoSpec]) -> Result<Vec<Coin>> {
        match self.voice.ask(self.request(inputs, outputs))? {
            Response::Signatures(signatures) => {
                Ok(self.puppet.forge.cosign(&self.puppet.key, inputs, outputs, &signatures)?)
            }
            other => bail!("the operator has not signed a payment: {other:?}"),
        }
    }

    /// Makes a whole payment. No member is told.
    pub fn pay(&self, inputs: &[&Coin], outputs: &[VtxoSpec]) -> Result<Vec<Coin>> {
        let coins = self.sign(inputs, outputs)?;
        let Step::Transfer(transfer) = coins[0].history.tip().step() else { bail!("no payment") };
        let answer = self.voice.ask(OperatorRequest::Complete(transfer.clone()))?;
        ensure!(answer == Response::Done, "the operator has not taken a payment: {answer:?}");
        Ok(coins)
    }

    /// Cuts a VTXO into `parts` equal ones.
    pub fn split(&self, coin: &Coin, parts: u64) -> Result<Vec<Coin>> {
        let outputs = (0..parts).map(|_| self.change(coin.vtxo.spec.amount / parts));
        self.pay(&[coin], &outputs.collect::<Vec<_>>())
    }
}

/// Fails unless `answer` is a refusal of this kind that names `cause`.
pub fn expect_refusal(answer: &Response, kind: RefusalKind, cause: &str) -> Result<()> {
    ensure!(
        matches!(answer, Response::Refused(it) if it.kind == kind && it.reason.contains(cause)),
        "not refused as {kind:?} for {cause:?}: {answer:?}"
    );
    Ok(())
}
