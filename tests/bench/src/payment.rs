//! A payment with change, by the calls that a member and the operator make.

use std::hint::black_box;
use std::sync::Arc;

use anyhow::{Context, Result};
use arktower_forge::{Coin, Forge, key};
use arktower_protocol::crypto::public;
use arktower_protocol::history::{Step, VerifiedHistory};
use arktower_protocol::transfer::{PaymentRequest, TransferDraft};
use arktower_protocol::vtxo::VtxoSpec;
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;
use bitcoin::{Amount, XOnlyPublicKey};

use crate::Peer;
use crate::clock::interleave;
use crate::report::{Report, ms};

pub(crate) fn measure(report: &mut Report, peer: &dyn Peer) -> Result<()> {
    let (forge, payer, payee) = (Forge::default(), key("payer"), public(&key("payee")));
    let coin = forge.batch(&[(payer, 1_000_000)])?.pop().context("the batch is empty")?;
    let signed = || pay(&forge, &payer, &coin, payee);
    let mut registered = || {
        signed()?.tip().step().verify(forge.terms(), vec![coin.vtxo])?;
        Ok(())
    };
    let [ours, theirs, ours_registered, theirs_registered] = interleave(
        500,
        [
            &mut || signed().map(drop),
            &mut peer.payment(false)?,
            &mut registered,
            &mut peer.payment(true)?,
        ],
    )?;
    report.target("payment_cpu_ratio", ours.div_duration_f64(theirs), 0.5);
    report.figure("payment_ms", ms(ours));
    report.figure("payment_peer_ms", ms(theirs));
    report.figure("payment_registered_ms", ms(ours_registered));
    report.figure("payment_registered_peer_ms", ms(theirs_registered));
    Ok(())
}

fn pay(
    forge: &Forge,
    payer: &Keypair,
    coin: &Coin,
    payee: XOnlyPublicKey,
) -> Result<VerifiedHistory> {
    let (terms, me, inputs) = (forge.terms(), public(payer), [coin.vtxo]);
    let (ark, paid) = (terms.id(), Amount::from_sat(10_000));
    let outputs =
        vec![VtxoSpec::fresh(payee, paid), VtxoSpec::fresh(me, coin.vtxo.spec.amount - paid)];
    black_box(TransferDraft::new(terms, me, &inputs, &outputs)?.txid());
    let request = PaymentRequest::new(vec![coin.vtxo.outpoint], outputs);
    let request = Signed::new(ark, payer, request);

    let (sender, asked) = request.verify(ark)?;
    let draft = TransferDraft::new(terms, sender, &inputs, &asked.outputs)?;
    black_box(coin.vtxo.reset(terms)?);
    for output in &asked.outputs {
        black_box(output.leaf_ids(terms)?);
    }
    let signatures = forge.sign(draft.transactions())?;

    let draft = TransferDraft::new(terms, me, &inputs, &asked.outputs)?;
    let transfer = draft.complete(terms, payer, &signatures)?;
    let tip = Arc::new(Step::Transfer(transfer).verify(terms, inputs.to_vec())?);
    VerifiedHistory::assemble(terms, tip, |txid| {
        Ok(coin.history.steps().iter().find(|step| step.txid() == txid).cloned())
    })
}
