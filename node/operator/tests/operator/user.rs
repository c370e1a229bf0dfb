//! Users, played step by step with the protocol crate.

use std::sync::Arc;

use arktower_protocol::boarding::Boarding;
use arktower_protocol::crypto::{SECP, Salt, public};
use arktower_protocol::history::{Step, VerifiedHistory};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::operator::{OperatorRequest, RoundMessage, RoundReply, RoundStep};
use arktower_protocol::round::{Joining, Participant, RequestId, RoundRequest, Signing};
use arktower_protocol::transfer::{PaymentRequest, Transfer, TransferDraft};
use arktower_protocol::vtxo::{Vtxo, VtxoSpec};
use bitcoin::key::Keypair;
use bitcoin::{Address, Amount, Network, ScriptBuf, Transaction, TxOut, Txid};

use crate::ark::{Ark, sat};

/// What every request here pays, which is more than the schedule asks.
pub(crate) const FEE: Amount = Amount::from_sat(1_000);

pub(crate) fn user() -> Keypair {
    Keypair::from_seckey_slice(&SECP, &Salt::random().0).unwrap()
}

pub(crate) fn address(key: &Keypair) -> ScriptBuf {
    ScriptBuf::new_p2tr(&SECP, public(key), None)
}

#[derive(Clone)]
pub(crate) struct Coin {
    pub(crate) key: Keypair,
    pub(crate) vtxo: Vtxo,
    pub(crate) history: VerifiedHistory,
}

impl Coin {
    /// Every transaction from the batch to the VTXO.
    pub(crate) fn path(&self) -> Vec<Transaction> {
        self.history.transactions().into_iter().map(|signed| signed.tx.clone()).collect()
    }
}

pub(crate) struct Payment {
    inputs: Vec<Coin>,
    recipient: Keypair,
    pub(crate) request: PaymentRequest,
}

impl Payment {
    /// Pays all of `inputs` to `recipient`.
    pub(crate) fn new(inputs: &[&Coin], recipient: Keypair) -> Self {
        let amount = inputs.iter().map(|coin| coin.vtxo.spec.amount).sum();
        let request = PaymentRequest {
            inputs: inputs.iter().map(|coin| coin.vtxo.outpoint).collect(),
            outputs: vec![VtxoSpec::fresh(public(&recipient), amount)],
            scripted: None,
        };
        Self { inputs: inputs.iter().copied().cloned().collect(), recipient, request }
    }

    pub(crate) fn ask(&self, ark: &mut Ark) -> Response {
        let key = self.inputs[0].key;
        ark.ask(&key, OperatorRequest::Pay(ark.sign(&key, self.request.clone())))
    }

    /// Gets both sides' signatures, and keeps the owner's from the operator.
    pub(crate) fn sign(&self, ark: &mut Ark) -> (Transfer, Coin) {
        let response = self.ask(ark);
        let Response::Signatures(signatures) = response else { panic!("{response:?}") };
        let (terms, sender) = (&ark.terms, self.inputs[0].key);
        let vtxos: Vec<_> = self.inputs.iter().map(|coin| coin.vtxo).collect();
        let (outputs, scripted) = (&self.request.outputs, self.request.scripted.as_deref());
        let draft =
            TransferDraft::scripted(terms, public(&sender), &vtxos, outputs, scripted).unwrap();
        let transfer = draft.complete(terms, &sender, &signatures).unwrap();
        let mut steps: Vec<_> =
            self.inputs.iter().flat_map(|it| it.history.steps().to_vec()).collect();
        steps.push(Arc::new(Step::Transfer(transfer.clone()).verify(terms, vtxos).unwrap()));
        let history = VerifiedHistory::from_steps(terms, steps).unwrap();
        (transfer, Coin { key: self.recipient, vtxo: draft.outputs()[0], history })
    }

    pub(crate) fn make(&self, ark: &mut Ark) -> Coin {
        let (transfer, coin) = self.sign(ark);
        assert_eq!(ark.ask(&user(), OperatorRequest::Complete(transfer)), Response::Done);
        coin
    }
}

enum Stage {
    Joining(Joining),
    Signing(Signing),
}

/// One request to a round.
pub(crate) struct Swap {
    pub(crate) key: Keypair,
    pub(crate) request: RoundRequest,
    forfeits: Vec<Vtxo>,
    stage: Option<Stage>,
    /// Answers that it will still give.
    pub(crate) answers: usize,
    /// Changes each answer before it is sent.
    pub(crate) tamper: fn(&mut RoundReply),
    /// Its VTXOs in the last attempt that it authorised.
    pub(crate) coins: Vec<Coin>,
}

impl Swap {
    fn new(key: Keypair, boardings: Vec<Boarding>, forfeits: Vec<Vtxo>, value: Amount) -> Self {
        let request = RoundRequest {
            salt: Salt::random(),
            boardings,
            forfeits: forfeits.iter().map(|vtxo| vtxo.outpoint).collect(),
            vtxos: vec![value - FEE],
            exits: vec![],
            handover: None,
        };
        Self {
            key,
            request,
            forfeits,
            stage: None,
            answers: usize::MAX,
            tamper: |_| (),
            coins: vec![],
        }
    }

    /// Confirms a boarding output for a VTXO of `value`.
    pub(crate) fn board(ark: &mut Ark, key: Keypair, value: u64) -> Self {
        let (salt, amount) = (Salt::random(), sat(value) + FEE);
        let script = Boarding::lock(&ark.terms, public(&key), &salt).unwrap().script_pubkey();
        let outpoint = ark.chain.fund(&script, amount).unwrap();
        ark.tick();
        Self::new(key, vec![Boarding { outpoint, salt, amount }], vec![], amount)
    }

    /// Mines a block whose coinbase is a boarding output.
    pub(crate) fn board_coinbase(ark: &mut Ark, key: Keypair) -> Self {
        let salt = Salt::random();
        let script = Boarding::lock(&ark.terms, public(&key), &salt).unwrap().script_pubkey();
        let address = Address::from_script(&script, Network::Regtest).unwrap();
        ark.chain.call("generatetoaddress", serde_json::json!([1, address])).unwrap();
        let (outpoint, output) = ark.chain.unspent(&[script]).unwrap().remove(0);
        let amount = output.value;
        Self::new(key, vec![Boarding { outpoint, salt, amount }], vec![], amount)
    }

    pub(crate) fn refresh(coin: &Coin) -> Self {
        Self::new(coin.key, vec![], vec![coin.vtxo], coin.vtxo.spec.amount)
    }

    pub(crate) fn exit(coin: &Coin) -> Self {
        let mut swap = Self::refresh(coin);
        let value = swap.request.vtxos.remove(0);
        swap.request.exits.push(TxOut { value, script_pubkey: address(&coin.key) });
        swap
    }

    pub(crate) fn register(&self, ark: &mut Ark) -> Response {
        ark.ask(&self.key, OperatorRequest::Register(ark.sign(&self.key, self.request.clone())))
    }

    pub(crate) fn say(&self, ark: &mut Ark, key: &Keypair, reply: RoundReply) -> Response {
        let request = RequestId::of(ark.terms.id(), &ark.sign(&self.key, self.request.clone()));
        ark.ask(key, OperatorRequest::Round(ark.sign(key, RoundMessage { request, reply })))
    }

    /// Polls, answers if there is something to answer, and returns what the poll said.
    pub(crate) fn step(&mut self, ark: &mut Ark) -> Response {
        let response = self.say(ark, &self.key, RoundReply::Poll);
        if let Response::Round(step) = response.clone()
            && self.answers > 0
            && let Some(mut reply) = self.answer(ark, step)
        {
            self.answers -= 1;
            (self.tamper)(&mut reply);
            // A repeat must do no harm.
            self.say(ark, &self.key, reply.clone());
            self.say(ark, &self.key, reply);
        }
        response
    }

    fn answer(&mut self, ark: &Ark, step: RoundStep) -> Option<RoundReply> {
        match (step, self.stage.take()) {
            (RoundStep::Propose(proposal), _) => {
                let (key, request) = (self.key, self.request.clone());
                let me = Participant::new(public(&key), request, self.forfeits.clone()).unwrap();
                let (joining, nonces) =
                    Joining::new(&ark.terms, &key, &me, ark.height(), *proposal).unwrap();
                let reply = RoundReply::Nonces(joining.salt(), nonces);
                self.stage = Some(Stage::Joining(joining));
                Some(reply)
            }
            (RoundStep::Sign(salt, nonces), Some(Stage::Joining(joining))) => {
                let (signing, partials) = joining.sign(&nonces).unwrap();
                self.stage = Some(Stage::Signing(signing));
                Some(RoundReply::Partials(salt, partials))
            }
            (RoundStep::Authorise(salt, signatures), Some(Stage::Signing(signing))) => {
                let secured = signing.verify(&signatures).unwrap();
                let coin = |history: &VerifiedHistory| Coin {
                    key: self.key,
                    vtxo: history.tip().outputs()[0],
                    history: history.clone(),
                };
                self.coins = secured.histories().iter().map(coin).collect();
                Some(RoundReply::Authorise(salt, secured.authorise(&self.key).unwrap()))
            }
            (_, stage) => {
                self.stage = stage;
                None
            }
        }
    }
}

pub(crate) fn register(ark: &mut Ark, swaps: &[Swap]) {
    for swap in swaps {
        assert_eq!(swap.register(ark), Response::Round(RoundStep::Wait));
    }
}

/// Takes part until each request is committed or dropped.
pub(crate) fn take_part(ark: &mut Ark, swaps: &mut [Swap]) -> Vec<RoundStep> {
    for _ in 0..200 {
        let ends = swaps.iter_mut().filter_map(|swap| match swap.step(ark) {
            Response::Round(end @ (RoundStep::Committed(_) | RoundStep::Dropped(_))) => Some(end),
            _ => None,
        });
        let ends: Vec<_> = ends.collect();
        if ends.len() == swaps.len() {
            return ends;
        }
        ark.tick();
    }
    panic!("the round does not end: {:?}", ark.status());
}

/// Takes part until the one request has given all the answers that it will.
pub(crate) fn answer_all(ark: &mut Ark, swap: &mut Swap) {
    for _ in 0..50 {
        if swap.answers == 0 {
            return;
        }
        ark.tick();
        swap.step(ark);
    }
    panic!("{} answers were not asked for", swap.answers);
}

/// Runs a round as far as its broadcast.
pub(crate) fn commit(ark: &mut Ark, swaps: &mut [Swap]) -> Txid {
    register(ark, swaps);
    let ends = take_part(ark, swaps);
    let RoundStep::Committed(txid) = ends[0] else { panic!("{ends:?}") };
    assert!(ends.iter().all(|end| *end == ends[0]), "{ends:?}");
    txid
}

/// Runs a round until it is settled, and returns its VTXOs.
pub(crate) fn settle(ark: &mut Ark, mut swaps: Vec<Swap>) -> Vec<Coin> {
    commit(ark, &mut swaps);
    ark.mine(2);
    swaps.into_iter().flat_map(|swap| swap.coins).collect()
}

/// A settled batch with a VTXO of 100,000 sat for each key.
pub(crate) fn batch<const N: usize>(ark: &mut Ark, keys: [Keypair; N]) -> [Coin; N] {
    let swaps = keys.map(|key| Swap::board(ark, key, 100_000));
    ark.mine(1);
    settle(ark, swaps.into()).try_into().ok().unwrap()
}
