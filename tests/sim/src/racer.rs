//! The puppet against an honest operator: it races, retries, aborts and accuses.

use std::sync::Arc;

use anyhow::Result;
use arktower_forge::Coin;
use arktower_protocol::Invalid;
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::history::{Step, VerifiedHistory};
use arktower_protocol::messages::operator::{OperatorRequest, RoundMessage, RoundReply, RoundStep};
use arktower_protocol::messages::{RefusalKind, Response};
use arktower_protocol::round::{Joining, Participant, RequestId, RoundRequest, Signing};
use arktower_protocol::transfer::{PaymentRequest, TransferDraft};
use arktower_protocol::vtxo::VtxoSpec;
use arktower_protocol::wire::Signed;
use bitcoin::{Amount, OutPoint};

use crate::world::{DELTA, Id, World};

/// Requests for one payment, and twice as many polls of one round.
const TRIES: u32 = 8;

/// What the puppet does with the operator's signatures.
#[derive(Clone, Copy)]
struct Sequel {
    tells_operator: bool,
    tells_member: Option<Id>,
    /// Whom it pays the first output on to, if that is its own.
    pays_on: Option<Id>,
}

/// The puppet's place in a round.
struct Seat {
    participant: Participant,
    request: RequestId,
    joining: Option<Joining>,
    signing: Option<Signing>,
    /// The answers that it gives before it falls silent.
    answers: u64,
    polls: u32,
}

impl World {
    /// Asks to pay one VTXO to two members.
    pub(crate) fn race_payments(&mut self) {
        for to in self.pair() {
            let coin = self.puppet().coins[0].clone();
            self.spell(0..3 * DELTA, move |world| world.pay_member(coin, to));
        }
    }

    pub(crate) fn race(&mut self) {
        let ([to, other], coins) = (self.pair(), self.puppet().coins.clone());
        match self.pick(0..4) {
            0 | 1 => self.race_payments(),
            2 => {
                let (swapped, paid) = (coins[0].clone(), coins[0].clone());
                self.spell(0..DELTA, move |world| world.swap(&swapped).unwrap());
                self.spell(0..6 * DELTA, move |world| world.pay_member(paid, to));
            }
            // Both of its VTXOs would then have the same leaves.
            _ => {
                let sequel = Sequel { tells_operator: true, tells_member: None, pays_on: Some(to) };
                self.request_payment(coins[0].clone(), vec![coins[1].vtxo.spec], sequel, TRIES);
                self.spell(0..2 * DELTA, move |world| world.pay_member(coins[1].clone(), other));
            }
        }
    }

    fn pay_member(&mut self, coin: Coin, to: Id) {
        let outputs = vec![VtxoSpec::fresh(self.nodes[to].key, coin.vtxo.spec.amount)];
        let (tells_operator, tells_member) = (self.chance(60), self.chance(60).then_some(to));
        self.request_payment(
            coin,
            outputs,
            Sequel { tells_operator, tells_member, pays_on: None },
            TRIES,
        );
    }

    fn request_payment(&mut self, coin: Coin, outputs: Vec<VtxoSpec>, sequel: Sequel, tries: u32) {
        let request = PaymentRequest::new(vec![coin.vtxo.outpoint], outputs.clone());
        let request = Signed::new(self.terms().id(), &self.puppet().key, request);
        self.ask_operator(OperatorRequest::Pay(request), move |world, response| match response {
            Some(Response::Signatures(signatures)) => {
                let (terms, key) = (world.terms(), world.puppet().key);
                let complete = || {
                    let draft = TransferDraft::new(&terms, public(&key), &[coin.vtxo], &outputs)?;
                    let transfer = draft.complete(&terms, &key, &signatures)?;
                    let tip = Arc::new(Step::Transfer(transfer).verify(&terms, vec![coin.vtxo])?);
                    let steps = coin.history.steps().iter().cloned().chain([tip]);
                    VerifiedHistory::from_steps(&terms, steps.collect())
                };
                world.use_payment(complete().unwrap(), sequel);
            }
            Some(Response::Refused(refusal)) if refusal.kind != RefusalKind::NotNow => {
                tracing::info!("the puppet is refused: {refusal}");
                world.count("attack: request refused");
            }
            _ if tries > 1 => world.spell(DELTA..2 * DELTA, move |world| {
                world.request_payment(coin, outputs, sequel, tries - 1);
            }),
            _ => {}
        });
    }

    fn use_payment(&mut self, history: VerifiedHistory, sequel: Sequel) {
        self.witness.add(&history);
        sequel.tells_member.into_iter().for_each(|to| self.whisper(&[to], &history));
        let Step::Transfer(transfer) = history.tip().step().clone() else { return };
        if sequel.tells_operator {
            self.ask_operator(OperatorRequest::Complete(transfer), move |world, _| {
                if let Some(to) = sequel.pays_on {
                    world.pay_member(Coin::all(&history).remove(0), to);
                }
            });
        }
    }

    fn swap(&mut self, coin: &Coin) -> Result<()> {
        let (ark, key) = (self.terms().id(), self.puppet().key);
        let request = RoundRequest {
            forfeits: vec![coin.vtxo.outpoint],
            vtxos: vec![coin.vtxo.spec.amount - Amount::from_sat(1_000)],
            ..RoundRequest::empty(Salt::random())
        };
        let signed = Signed::new(ark, &key, request.clone());
        let seat = Seat {
            participant: Participant::new(public(&key), request, vec![coin.vtxo])?,
            request: RequestId::of(ark, &signed),
            joining: None,
            signing: None,
            answers: self.pick(0..5),
            polls: 2 * TRIES,
        };
        self.ask_operator(OperatorRequest::Register(signed), |it, response| {
            it.take_step(seat, response)
        });
        Ok(())
    }

    fn take_step(&mut self, mut seat: Seat, response: Option<Response>) {
        let step = match response {
            Some(
                Response::Round(RoundStep::Committed(_) | RoundStep::Dropped(_))
                | Response::Refused(_),
            ) => return,
            Some(Response::Round(step)) => step,
            _ => RoundStep::Wait,
        };
        if seat.polls == 0 || (seat.answers == 0 && step != RoundStep::Wait) {
            return self.count("attack: round abandoned");
        }
        let reply = self.reply(&mut seat, step).unwrap_or(RoundReply::Poll);
        seat.polls -= 1;
        seat.answers -= u64::from(reply != RoundReply::Poll);
        let message = RoundMessage { request: seat.request, reply };
        let message =
            OperatorRequest::Round(Signed::new(self.terms().id(), &self.puppet().key, message));
        self.spell(DELTA / 2..DELTA, |world| {
            world.ask_operator(message, |world, response| world.take_step(seat, response));
        });
    }

    fn reply(&mut self, seat: &mut Seat, step: RoundStep) -> Result<RoundReply, Invalid> {
        let (terms, key, tip) = (self.terms(), self.puppet().key, self.chain.tip());
        Ok(match step {
            RoundStep::Propose(proposal) => {
                let (joining, nonces) =
                    Joining::new(&terms, &key, &seat.participant, tip, *proposal)?;
                RoundReply::Nonces(seat.joining.insert(joining).salt(), nonces)
            }
            RoundStep::Sign(salt, nonces) if let Some(joining) = seat.joining.take() => {
                let (signing, partials) = joining.sign(&nonces)?;
                seat.signing = Some(signing);
                RoundReply::Partials(salt, partials)
            }
            RoundStep::Authorise(salt, signatures) if let Some(signing) = seat.signing.take() => {
                let secured = signing.verify(&signatures)?;
                let coin = seat.participant.forfeits()[0].outpoint;
                self.puppet().forfeited.push((coin, secured.commitment()));
                RoundReply::Authorise(salt, secured.authorise(&key)?)
            }
            _ => RoundReply::Poll,
        })
    }

    /// Puts each VTXO on chain that the puppet has been paid for, in the hope that nobody answers.
    pub(crate) fn unroll_sold_coins(&mut self) {
        let sold = self.sold_coins();
        for coin in self.puppet().coins.clone() {
            let path = coin.history.transactions().into_iter().map(|it| &it.tx);
            if sold.contains(&coin.vtxo.outpoint) && self.chain.mine_only(path).is_ok() {
                self.count("attack: spent VTXO unrolled");
            }
        }
    }

    /// Passes off two of the operator's honest signatures as a double-sign, and mines until the stake
    /// is gone or its Slash could follow.
    pub(crate) fn accuse_falsely(&mut self) -> Result<()> {
        let puppet = self.puppet.as_ref().expect("the world has a puppet");
        let signed = |coin: &Coin| *coin.history.tip().bonded().last().unwrap();
        let mut pair = [signed(&puppet.coins[0]), signed(&puppet.coins[1])];
        match self.pick(0..3) {
            0 => pair[1] = pair[0],
            1 => pair[1].id = pair[0].id,
            _ => {}
        }
        let puppet = self.puppet.as_ref().expect("the world has a puppet");
        let (trace, keychain) =
            (puppet.blueprint.program().trace(&pair), &self.nodes[puppet.id].keychain);
        let txs =
            puppet.cover.claim_and_assert(&puppet.blueprint, keychain, &trace)?.map(|it| it.tx);
        let stake = OutPoint::new(txs[1].compute_txid(), 0);
        self.puppet().stake = Some(stake);
        if self.chance(50) {
            self.chain.mine_only(&txs)?;
        } else {
            txs.iter().try_for_each(|tx| self.chain.send(tx))?;
        }
        self.run(DELTA);
        let window = self.instance().manifest.instance.disprove_window;
        self.mine_until("the end of the accusation", 40, |world| {
            let is_spent = world.chain.spender(stake).is_some();
            if !is_spent && world.chain.depth(stake.txid) >= window {
                world.breach("P5", "the puppet's Slash could confirm before any Disprove");
                return true;
            }
            is_spent && world.weather.is_settled()
        })
    }
}
