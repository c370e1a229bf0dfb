//! The requests that are neither settled nor dropped, and the inputs that they hold.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use arktower_protocol::messages::{Refusal, RefusalKind};
use arktower_protocol::round::{Participant, RequestId};
use arktower_store::{Batch, Mirror, Store, StoreError};
use bitcoin::{Amount, OutPoint};
use serde::{Deserialize, Serialize};

/// Dropped requests whose reason is kept, for their owners' next poll.
const KEPT_REASONS: usize = 1_024;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(super) participant: Participant,
    /// What its inputs hold beyond its outputs.
    pub(super) fee: Amount,
    /// The round whose commitment is signed for it. Only the chain can free it from that.
    pub(super) round: Option<u64>,
}

/// What is known of a waiting request since the last restart.
struct Presence {
    since: Instant,
    /// When its owner last asked about it.
    heard: Option<Instant>,
    delay: Option<Refusal>,
}

pub(crate) struct Queue {
    requests: Mirror<RequestId, Request>,
    claims: BTreeMap<OutPoint, RequestId>,
    presence: BTreeMap<RequestId, Presence>,
    dropped: VecDeque<(RequestId, Refusal)>,
}

impl Queue {
    pub(crate) fn load(store: &Store) -> Result<Self, StoreError> {
        let requests = Mirror::<RequestId, Request>::load(store, "request")?;
        let claims =
            requests.iter().flat_map(|(id, it)| it.participant.inputs().map(|at| (at, *id)));
        let claims = claims.collect();
        Ok(Self { requests, claims, presence: BTreeMap::new(), dropped: VecDeque::new() })
    }

    pub(crate) fn flush(&mut self, batch: &mut Batch) -> Result<(), StoreError> {
        self.requests.flush(batch)
    }

    pub(super) fn get(&self, id: RequestId) -> Option<&Request> {
        self.requests.get(&id)
    }

    /// The request that holds this input.
    pub(crate) fn claim(&self, input: OutPoint) -> Option<(RequestId, &Request)> {
        let id = self.claims.get(&input)?;
        Some((*id, self.requests.get(id)?))
    }

    /// The requests for which no commitment is signed.
    pub(crate) fn waiting(&self) -> impl Iterator<Item = (RequestId, &Request)> {
        self.requests.iter().filter(|(_, it)| it.round.is_none()).map(|(id, it)| (*id, it))
    }

    /// The handovers among them, or else the others, whose owners have been heard from. They come
    /// oldest first, each with its arrival.
    pub(super) fn attended(&self, handovers: bool) -> Vec<(Instant, RequestId)> {
        let is_handover = |it: &Request| it.participant.request().handover.is_some();
        let attended = self.presence.iter().filter(|(id, presence)| {
            presence.heard.is_some() && self.get(**id).map(is_handover) == Some(handovers)
        });
        let mut attended: Vec<_> = attended.map(|(id, presence)| (presence.since, *id)).collect();
        attended.sort();
        attended
    }

    /// When each waiting request's owner was last heard from, or the wait for it began.
    pub(super) fn last_heard(&mut self, now: Instant) -> Vec<(RequestId, Instant)> {
        let waiting: Vec<_> = self.waiting().map(|(id, _)| id).collect();
        let last_heard = |id| {
            let presence = self.presence(now, id);
            (id, presence.heard.unwrap_or(presence.since))
        };
        waiting.into_iter().map(last_heard).collect()
    }

    fn presence(&mut self, now: Instant, id: RequestId) -> &mut Presence {
        self.presence.entry(id).or_insert(Presence { since: now, heard: None, delay: None })
    }

    /// Notes that a waiting request's owner is there, and returns what holds the request up.
    pub(super) fn hear(&mut self, now: Instant, id: RequestId) -> Option<Refusal> {
        let presence = self.presence(now, id);
        presence.heard = Some(now);
        presence.delay.clone()
    }

    pub(super) fn set_delay(&mut self, id: RequestId, delay: Option<Refusal>) {
        if let Some(presence) = self.presence.get_mut(&id) {
            presence.delay = delay;
        }
    }

    pub(super) fn insert(&mut self, id: RequestId, request: Request) {
        self.claims.extend(request.participant.inputs().map(|at| (at, id)));
        self.requests.insert(id, request);
    }

    pub(super) fn set_round(&mut self, id: RequestId, round: Option<u64>) {
        self.presence.remove(&id);
        if let Some(request) = self.requests.edit(&id) {
            request.round = round;
        }
    }

    /// Forgets a request, and frees its inputs.
    pub(super) fn remove(&mut self, id: RequestId) {
        self.presence.remove(&id);
        if let Some(request) = self.requests.remove(&id) {
            request.participant.inputs().for_each(|at| _ = self.claims.remove(&at));
        }
    }

    /// Like [`Self::remove`], with a reason for the owner.
    pub(super) fn dismiss(&mut self, id: RequestId, reason: Refusal) {
        self.remove(id);
        self.dropped.truncate(KEPT_REASONS - 1);
        self.dropped.push_front((id, reason));
    }

    /// Why a request is not here.
    pub(super) fn reason(&self, id: RequestId) -> Refusal {
        match self.dropped.iter().find(|(dropped, _)| *dropped == id) {
            Some((_, reason)) => reason.clone(),
            None => {
                Refusal::new(RefusalKind::NotNow, "the operator has no such request; ask again")
            }
        }
    }
}
