//! A model of what `arktower-gossip` promises an engine, over ordered links that can fail.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use arktower_gossip::{Command, Event, PublishError, RequestError, Tag, Ticket, Verdict};
use arktower_protocol::messages::member::Broadcast;
use arktower_protocol::messages::{Request, Response};
use arktower_protocol::wire::encode;

use crate::world::{Id, Millis, OPERATOR, World};

/// The time between a member's offers of the broadcasts that it has accepted.
const OFFERS: Millis = 250;

#[derive(Default)]
pub(crate) struct Link {
    is_up: bool,
    /// Counts its connections. What one carried is lost with it.
    session: u32,
    /// The partitions that it lies across.
    pub(crate) cuts: u32,
    /// Nothing sent now arrives before then.
    pub(crate) stalled_until: Millis,
    /// The latest arrival in each direction.
    last: [Millis; 2],
}

struct Rumour {
    author: Id,
    message: Broadcast,
}

#[derive(Default)]
pub(crate) struct Network {
    links: BTreeMap<(Id, Id), Link>,
    /// Who takes whom for a member.
    members: BTreeSet<(Id, Id)>,
    tickets: u64,
    /// The requests that have no result yet: who asked whom, and under which tag.
    requests: BTreeMap<Ticket, (Id, Id, Tag)>,
    /// The broadcasts that wait for a verdict, each with its number.
    unjudged: BTreeMap<Ticket, (u64, Rc<Rumour>)>,
    seen: BTreeSet<(Id, u64)>,
}

impl Network {
    pub(crate) fn link(&mut self, a: Id, b: Id) -> &mut Link {
        self.links.entry((a.min(b), a.max(b))).or_default()
    }

    /// The node's process has ended.
    pub(crate) fn forget(&mut self, id: Id) {
        self.members.retain(|(by, _)| *by != id);
        self.requests.retain(|_, (asker, ..)| *asker != id);
    }

    fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }
}

impl World {
    /// Tells a node's present process of something that needs no link.
    fn tell(&mut self, id: Id, delay: Millis, event: Event) {
        let life = self.nodes[id].life;
        self.after(delay, move |world| {
            if world.nodes[id].life == life {
                world.deliver(id, event);
            }
        });
    }

    /// Connects and disconnects whatever should be.
    pub(crate) fn relink(&mut self) {
        for (a, b) in (0..self.nodes.len()).flat_map(|b| (0..b).map(move |a| (a, b))) {
            let knows = |pair| self.network.members.contains(&pair);
            let is_wanted = a == OPERATOR || (knows((a, b)) && knows((b, a)));
            let link = self.network.link(a, b);
            let is_up =
                is_wanted && link.cuts == 0 && self.nodes[a].is_up() && self.nodes[b].is_up();
            if std::mem::replace(&mut link.is_up, is_up) == is_up {
                continue;
            }
            (link.session, link.last) = (link.session + 1, [0; 2]);
            for (id, other) in [(a, b), (b, a)] {
                let change = if is_up { Event::Connected } else { Event::Disconnected };
                self.tell(id, 0, change(self.nodes[other].peer));
                let open =
                    self.network.requests.iter().filter(|(_, it)| (it.0, it.1) == (id, other));
                for ticket in Vec::from_iter(open.map(|(ticket, _)| *ticket)) {
                    self.resolve(ticket, Err(RequestError::Unreachable));
                }
            }
        }
    }

    /// Carries something over a link, and tells whether there is one.
    fn carry(&mut self, from: Id, to: Id, arrive: impl FnOnce(&mut Self) + 'static) -> bool {
        let due = self.now + self.latency(from, to);
        let link = self.network.link(from, to);
        if !link.is_up {
            return false;
        }
        let (session, last) = (link.session, &mut link.last[usize::from(from < to)]);
        *last = due.max(link.stalled_until).max(*last);
        let delay = *last - self.now;
        self.after(delay, move |world| {
            if world.network.link(from, to).session == session {
                arrive(world);
            }
        });
        true
    }

    fn resolve(&mut self, ticket: Ticket, result: Result<Response, RequestError>) {
        if let Some((asker, _, tag)) = self.network.requests.remove(&ticket) {
            self.tell(asker, 0, Event::Response { tag, result });
        }
    }

    /// Carries one leg of a request, unless the weather loses it.
    fn carry_leg(
        &mut self,
        ticket: Ticket,
        from: Id,
        to: Id,
        arrive: impl FnOnce(&mut Self) + 'static,
    ) {
        if self.is_lost() {
            self.spell(100..1_000, move |world| world.resolve(ticket, Err(RequestError::TimedOut)));
        } else if !self.carry(from, to, arrive) {
            self.resolve(ticket, Err(RequestError::Unreachable));
        }
    }

    fn request(&mut self, id: Id, to: Id, tag: Tag, request: Request) {
        let (ticket, from) = (self.network.ticket(), self.nodes[id].peer);
        self.network.requests.insert(ticket, (id, to, tag));
        self.carry_leg(ticket, id, to, move |world| {
            world.deliver(to, Event::Request { ticket, from, request });
        });
    }

    /// Broadcasts to these members only, and tells whether any is connected.
    pub(crate) fn publish(&mut self, author: Id, to: &[Id], message: Broadcast) -> bool {
        self.trace(author, &encode(&message));
        let Ticket(number) = self.network.ticket();
        self.network.seen.insert((author, number));
        self.spread(author, to, number, &Rc::new(Rumour { author, message }))
    }

    fn spread(&mut self, from: Id, to: &[Id], number: u64, rumour: &Rc<Rumour>) -> bool {
        let mut is_sent = false;
        for &to in to.iter().filter(|to| **to != from) {
            let rumour = rumour.clone();
            is_sent |= self.carry(from, to, move |world| {
                if world.network.seen.contains(&(to, number)) {
                    return;
                }
                if world.is_lost() {
                    return world.deliver(to, Event::Overflow);
                }
                let (ticket, author) = (world.network.ticket(), world.nodes[rumour.author].peer);
                let message = rumour.message.clone();
                world.network.seen.insert((to, number));
                world.network.unjudged.insert(ticket, (number, rumour));
                world.deliver(to, Event::Broadcast { ticket, author, message });
            });
        }
        is_sent
    }

    /// Those that the author has no link to get it at once, and the others with the next offers.
    fn forward(&mut self, id: Id, number: u64, rumour: Rc<Rumour>) {
        let (linked, cut): (Vec<_>, Vec<_>) =
            (1..self.nodes.len()).partition(|to| self.network.link(rumour.author, *to).is_up);
        self.spread(id, &cut, number, &rumour);
        let life = self.nodes[id].life;
        self.sometime(0..OFFERS, move |world| {
            if world.nodes[id].life == life {
                world.spread(id, &linked, number, &rumour);
            }
        });
    }

    pub(crate) fn id_of(&self, peer: arktower_protocol::manifest::PeerKey) -> Id {
        self.nodes.iter().position(|node| node.peer == peer).expect("a known peer")
    }

    pub(crate) fn dispatch(&mut self, id: Id, command: Command) {
        let members = Vec::from_iter(1..self.nodes.len());
        match command {
            Command::Publish { tag, message } => {
                let is_sent = self.publish(id, &members, message);
                let result = if is_sent { Ok(()) } else { Err(PublishError::NoPeers) };
                self.tell(id, 0, Event::Published { tag, result });
            }
            Command::Validate { ticket, verdict } => {
                let (number, rumour) = self.network.unjudged.remove(&ticket).expect("a ticket");
                if verdict == Verdict::Accept {
                    self.forward(id, number, rumour);
                } else if verdict == Verdict::Reject && self.honest().contains(&rumour.author) {
                    self.breach("progress", "a member penalised an honest member's broadcast");
                }
            }
            Command::Request { tag, to, request } => {
                self.trace(id, &encode(&request));
                self.request(id, self.id_of(to), tag, request);
            }
            Command::Respond { ticket, response } => {
                self.trace(id, &encode(&response));
                if let Some(&(asker, ..)) = self.network.requests.get(&ticket) {
                    self.carry_leg(ticket, id, asker, move |it| it.resolve(ticket, Ok(response)));
                }
            }
            Command::Barrier { tag, after } => {
                self.tell(id, after.as_millis() as Millis, Event::Barrier { tag });
            }
            Command::SetMembers(peers) => {
                let known = Vec::from_iter(peers.iter().map(|peer| (id, self.id_of(peer.key))));
                self.network.members.retain(|(by, _)| *by != id);
                self.network.members.extend(known);
                self.relink();
            }
            other => panic!("the simulated network does not know {other:?}; teach it"),
        }
    }
}
