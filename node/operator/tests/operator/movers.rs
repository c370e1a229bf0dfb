//! Two operators on one chain, and users who move from one to the other.

use arktower_gossip::{Event, RequestError, peer_key, peer_name};
use arktower_protocol::address::ArkPrefix;
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::messages::Response;
use arktower_protocol::messages::handover::{GuestReply, GuestStep};
use arktower_protocol::messages::operator::{OperatorRequest, RoundReply, RoundStep};
use arktower_protocol::round::handover::{Arrival, Departure, Move};
use arktower_protocol::round::{Joining, Participant, Signing};
use arktower_protocol::units::{Blocks, Height};
use arktower_protocol::wire::Signed;
use bitcoin::key::Keypair;

use crate::ark::Ark;
use crate::user::*;

/// What a user says in a handover: nonces, partial signatures, its arrival, and its forfeits.
pub(crate) const ANSWERS: usize = 4;

pub(crate) struct Pair {
    pub(crate) old: Ark,
    pub(crate) new: Ark,
    /// Changes each answer of the successor's.
    pub(crate) tamper: fn(&mut Response),
}

impl Pair {
    pub(crate) fn new() -> Self {
        let name = |seed| Some(format!("/p2p/{}", peer_name(peer_key(&[seed; 32]))));
        // Time for many boardings, and for many handovers after them.
        let (boarding_delay, lifetime) = (Blocks::new(32), Blocks::new(64));
        let old = Ark::with(|it| {
            (it.successor, it.boarding_delay, it.lifetime) = (name(2), boarding_delay, lifetime)
        });
        let new = Ark::on(old.chain.clone(), |policy| policy.predecessor = name(1));
        let mut pair = Self { old, new, tamper: |_| () };
        pair.tick();
        pair
    }

    fn running(&mut self) -> impl Iterator<Item = &mut Ark> {
        [&mut self.old, &mut self.new].into_iter().filter(|ark| ark.is_running())
    }

    /// Lets both act, and carries the old operator's questions to the successor.
    pub(crate) fn tick(&mut self) {
        self.running().for_each(Ark::tick);
        for (tag, request) in std::mem::take(&mut self.old.questions) {
            let mut result = match self.new.is_running() {
                true => Ok(self.new.ask_as(peer_key(&[1; 32]), request)),
                false => Err(RequestError::Unreachable),
            };
            result.iter_mut().for_each(self.tamper);
            let now = self.old.now;
            self.old.operator().handle_network(now, Event::Response { tag, result }).unwrap();
        }
    }

    pub(crate) fn mine_until(&mut self, height: Height) {
        while self.old.height() < height {
            self.old.chain.mine(Blocks::new(1)).unwrap();
            self.tick();
        }
    }

    pub(crate) fn mine(&mut self, blocks: u32) {
        self.mine_until(self.old.height() + Blocks::new(blocks));
    }

    /// Takes part until `is_over`, and returns what the old operator last told each user.
    pub(crate) fn play_until(
        &mut self,
        movers: &mut [Mover],
        is_over: impl Fn(&[Mover], &[Option<RoundStep>]) -> bool,
    ) -> Vec<Option<RoundStep>> {
        for _ in 0..500 {
            let steps: Vec<_> = movers.iter_mut().map(|mover| mover.step(self)).collect();
            if is_over(movers, &steps) {
                return steps;
            }
            self.tick();
        }
        panic!("the handover does not end");
    }

    /// Takes part until each request is committed or dropped.
    pub(crate) fn play(&mut self, movers: &mut [Mover]) -> Vec<RoundStep> {
        let is_end =
            |step: &_| matches!(step, Some(RoundStep::Committed(_) | RoundStep::Dropped(_)));
        self.play_until(movers, |_, steps| steps.iter().all(is_end)).into_iter().flatten().collect()
    }
}

enum Stage {
    Joining(Joining),
    Signing(Signing),
}

/// A user's two nodes.
pub(crate) struct Mover {
    pub(crate) old: Coin,
    pub(crate) request: Swap,
    key: Keypair,
    stage: Option<Stage>,
    /// Answers that it will still give.
    pub(crate) answers: usize,
    pub(crate) tamper: fn(&mut GuestReply),
    /// Its VTXO in the last tree that it has seen signed.
    pub(crate) new: Option<Coin>,
    /// The last deal that it was offered.
    pub(crate) departure: Option<Departure>,
}

impl Mover {
    pub(crate) fn new(pair: &Pair, old: &Coin) -> Self {
        let (mut request, key) = (Swap::refresh(old), user());
        let (ark, amount) = (ArkPrefix::of(&pair.new.terms), request.request.vtxos.remove(0));
        request.request.handover =
            Some(Move { ark, owner: public(&key), amount, salt: Salt::random() });
        let (old, (stage, new, departure)) = (old.clone(), Default::default());
        Self { old, request, key, stage, answers: usize::MAX, tamper: |_| (), new, departure }
    }

    pub(crate) fn participant(&self) -> Participant {
        let request = self.request.request.clone();
        Participant::new(public(&self.old.key), request, vec![self.old.vtxo]).unwrap()
    }

    fn step(&mut self, Pair { old, new, .. }: &mut Pair) -> Option<RoundStep> {
        let key = self.key;
        let say =
            |ark: &mut Ark, reply| ark.ask(&key, OperatorRequest::Guest(ark.sign(&key, reply)));
        if new.is_running()
            && self.answers > 0
            && let Response::Guest(step) = say(new, GuestReply::Poll)
            && let Some(mut reply) = self.answer(old, new, step)
        {
            self.answers -= 1;
            (self.tamper)(&mut reply);
            // A repeat must do no harm.
            say(new, reply.clone());
            say(new, reply);
            return None;
        }
        let key = old.is_running().then_some(self.old.key)?;
        let Response::Round(step) = self.request.say(old, &key, RoundReply::Poll) else {
            return None;
        };
        if let RoundStep::Depart(salt, departure) = &step {
            self.departure = Some(Departure::clone(departure));
            if self.answers > 0 {
                self.answers -= 1;
                let signed = departure.authorise(&old.terms, &key, &self.participant()).unwrap();
                let mut reply = RoundReply::Authorise(*salt, signed);
                (self.request.tamper)(&mut reply);
                self.request.say(old, &key, reply.clone());
                self.request.say(old, &key, reply);
            }
        }
        Some(step)
    }

    fn answer(&mut self, old: &Ark, new: &Ark, step: GuestStep) -> Option<GuestReply> {
        let (key, moved) = (self.key, self.request.request.handover.unwrap());
        match (step, self.stage.take()) {
            (GuestStep::Propose(_, _, proposal), _) => {
                let guest = moved.guest().unwrap();
                let (joining, nonces) =
                    Joining::new(&new.terms, &key, &guest, new.height(), *proposal).unwrap();
                let reply = GuestReply::Nonces(joining.salt(), nonces);
                self.stage = Some(Stage::Joining(joining));
                Some(reply)
            }
            (GuestStep::Sign(salt, nonces), Some(Stage::Joining(joining))) => {
                let (signing, partials) = joining.sign(&nonces).unwrap();
                self.stage = Some(Stage::Signing(signing));
                Some(GuestReply::Partials(salt, partials))
            }
            (GuestStep::Secure(salt, signatures), Some(Stage::Signing(signing))) => {
                let secured = signing.verify(&signatures).unwrap();
                let history = secured.histories()[0].clone();
                let (commitment, confirm_by) = (secured.commitment(), history.expiry());
                self.new = Some(Coin { key, vtxo: history.tip().outputs()[0], history });
                let arrival =
                    Signed::new(old.terms.id(), &key, Arrival { moved, commitment, confirm_by });
                Some(GuestReply::Arrived(salt, Box::new(arrival)))
            }
            (_, stage) => {
                self.stage = stage;
                None
            }
        }
    }
}
