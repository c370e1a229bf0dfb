//! The shell around each engine: it starts it, gives it turns, and lets it crash.

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use arktower_gossip::{Event, Peer};
use arktower_member::{Member, Now};
use arktower_operator::Operator;
use arktower_protocol::crypto::{Salt, public};
use arktower_protocol::keychain::{KeyRole, Keychain};
use arktower_protocol::manifest::PeerKey;
use arktower_store::memory::{Disk, Failure};
use bitcoin::{Network, XOnlyPublicKey};
use rand::Rng;

use crate::world::{Id, OPERATOR, World};

pub(crate) enum Engine {
    Down,
    Member(Member),
    Operator(Box<Operator>),
    /// The simulator plays it.
    Puppet,
}

pub(crate) enum Policy {
    Member(arktower_member::Policy),
    Operator(arktower_operator::Policy),
}

pub(crate) struct Node {
    pub(crate) name: &'static str,
    pub(crate) dir: PathBuf,
    pub(crate) keychain: Keychain,
    pub(crate) key: XOnlyPublicKey,
    pub(crate) peer: PeerKey,
    pub(crate) policy: Policy,
    pub(crate) disk: Disk,
    pub(crate) engine: Engine,
    /// Whether it is cut off from the chain.
    pub(crate) is_blind: Arc<AtomicBool>,
    /// What has arrived while its process is paused.
    pub(crate) backlog: Option<VecDeque<Event>>,
    /// Counts its stops, so that nothing meant for one process reaches the next.
    pub(crate) life: u32,
    is_full: bool,
}

impl Node {
    pub(crate) fn new(folder: &Path, name: &'static str, policy: Policy) -> Result<Self> {
        let keychain = Keychain::from_mnemonic(&Keychain::generate_mnemonic()?, Network::Regtest)?;
        let dir = folder.join(name);
        // The engines look for this folder before they open the database in it.
        fs::create_dir_all(dir.join("chain"))?;
        Ok(Self {
            key: public(&keychain.keypair(KeyRole::User)?),
            peer: PeerKey(Salt::random().0),
            disk: Disk::mount(&dir),
            engine: Engine::Down,
            is_blind: Arc::default(),
            backlog: None,
            life: 0,
            is_full: false,
            name,
            dir,
            keychain,
            policy,
        })
    }

    pub(crate) fn is_up(&self) -> bool {
        !matches!(self.engine, Engine::Down)
    }
}

impl World {
    /// The members that run unmodified, whether or not they are up.
    pub(crate) fn honest(&self) -> Vec<Id> {
        (1..self.nodes.len())
            .filter(|id| !matches!(self.nodes[*id].engine, Engine::Puppet))
            .collect()
    }

    pub(crate) fn member(&self, id: Id) -> Option<&Member> {
        let Engine::Member(member) = &self.nodes[id].engine else { return None };
        Some(member)
    }

    pub(crate) fn operator(&self) -> Option<&Operator> {
        let Engine::Operator(operator) = &self.nodes[OPERATOR].engine else { return None };
        Some(operator)
    }

    fn open(&self, id: Id) -> Result<Engine> {
        let node = &self.nodes[id];
        let (dir, network, keychain) = (node.dir.clone(), Network::Regtest, node.keychain.clone());
        let chain = arktower_chain::Config::new(self.chain.line(&node.disk, &node.is_blind));
        Ok(match &node.policy {
            Policy::Member(policy) => Engine::Member(Member::open(arktower_member::Setup {
                operator: self.nodes[OPERATOR].peer,
                peer: Peer { key: node.peer, addresses: Vec::new() },
                policy: *policy,
                dir,
                network,
                keychain,
                chain,
            })?),
            Policy::Operator(policy) => {
                let policy = policy.clone();
                let setup = arktower_operator::Setup { dir, network, keychain, policy, chain };
                Engine::Operator(Box::new(Operator::open(setup)?))
            }
        })
    }

    pub(crate) fn start(&mut self, id: Id) {
        tracing::info!("{} starts", self.nodes[id].name);
        self.nodes[id].disk.mend();
        match self.open(id) {
            Ok(engine) => self.nodes[id].engine = engine,
            Err(error) => return self.breach("restart", error),
        }
        self.tick(id, self.nodes[id].life);
        self.check_restart(id);
        self.relink();
    }

    /// Ends a node's process, and all that was only in its memory.
    pub(crate) fn stop(&mut self, id: Id) {
        let node = &mut self.nodes[id];
        tracing::info!("{} stops", node.name);
        (node.engine, node.backlog, node.is_full) = (Engine::Down, None, false);
        node.life += 1;
        self.network.forget(id);
        self.witness.forget(id);
        self.relink();
    }

    pub(crate) fn crash(&mut self, id: Id) {
        if !self.nodes[id].is_up() {
            return;
        }
        self.stop(id);
        self.count("fault: crash");
        self.weather.is_timely = false;
        let (rng, is_total) = (&mut self.rng, self.now.is_multiple_of(2));
        let lost = |all| if is_total { all } else { rng.random_range(0..=all) };
        if self.nodes[id].disk.lose_unsynced(lost) > 0 {
            self.count("fault: unsynced writes lost");
            self.witness.forget_hearsay(id);
        }
        if id == OPERATOR && self.chance(50) {
            // The guard does not sync the name of its seal.
            let (seal, count) = self.seal();
            fs::rename(&seal, seal.with_file_name(count.saturating_sub(1).to_string())).unwrap();
        }
        self.spell(50..600, move |world| world.start(id));
    }

    /// The one real file that changes in a run, and the count in its name.
    pub(crate) fn seal(&self) -> (PathBuf, u64) {
        let mut files = fs::read_dir(self.nodes[OPERATOR].dir.join("guard/seal")).unwrap();
        let file = files.next().unwrap().unwrap();
        (file.path(), file.file_name().to_str().unwrap().parse().unwrap())
    }

    fn tick(&mut self, id: Id, life: u32) {
        if self.nodes[id].life != life {
            return;
        }
        self.sometime(40..60, move |world| world.tick(id, life));
        if self.nodes[id].backlog.is_none() {
            self.turn(id, None);
        }
    }

    /// Hands a node an event, now or when its pause ends.
    pub(crate) fn deliver(&mut self, id: Id, event: Event) {
        let node = &mut self.nodes[id];
        match (&node.engine, &mut node.backlog) {
            (Engine::Down, _) => {}
            (Engine::Puppet, _) => self.play_puppet(event),
            (_, Some(backlog)) => backlog.push_back(event),
            (_, None) => self.turn(id, Some(event)),
        }
    }

    fn turn(&mut self, id: Id, event: Option<Event>) {
        let is_event = event.is_some();
        let news = event.as_ref().map(|event| self.read_event(id, event));
        let done = self.enter(id, |engine, now| match (engine, event) {
            (Engine::Member(member), Some(event)) => Ok(member.handle_network(now, event)?),
            (Engine::Member(member), None) => Ok(member.handle_tick(now)?),
            (Engine::Operator(it), Some(event)) => Ok(it.handle_network(now.instant, event)?),
            (Engine::Operator(it), None) => Ok(it.handle_tick(now.instant)?),
            _ => anyhow::Ok(()),
        });
        match done {
            None => {}
            Some(Ok(())) => {
                news.into_iter().flatten().for_each(|news| self.witness.note(id, self.now, news));
                self.read_journal(id);
                // The shell lets events that come close together share a write.
                let life = self.nodes[id].life;
                match is_event && self.chance(25) {
                    true => self.after(2, move |it| {
                        if it.nodes[id].life == life {
                            it.drain(id)
                        }
                    }),
                    false => self.drain(id),
                }
            }
            Some(Err(_)) if self.nodes[id].is_full => self.crash(id),
            Some(Err(fatal)) => {
                self.breach("fatal", fatal);
                self.crash(id);
            }
        }
    }

    /// A call to a node's API. There is no answer from one that is down, or crashes in it.
    pub(crate) fn call<T>(
        &mut self,
        id: Id,
        work: impl FnOnce(&mut Engine, Now) -> Option<T>,
    ) -> Option<T> {
        if self.nodes[id].backlog.is_some() {
            return None;
        }
        let answer = self.enter(id, work)?;
        self.read_journal(id);
        self.drain(id);
        answer
    }

    /// Returns nothing if the node lost power meanwhile.
    fn enter<T>(&mut self, id: Id, work: impl FnOnce(&mut Engine, Now) -> T) -> Option<T> {
        let (now, node) = (self.clock(), &mut self.nodes[id]);
        if !node.is_up() {
            return None;
        }
        let span = tracing::info_span!("turn", ms = self.now, of = %node.name);
        let done = span.in_scope(|| work(&mut node.engine, now));
        match node.disk.failure() {
            Some(Failure::Full) if !node.is_full => self.fill_disk(id),
            Some(Failure::Full) | None => {}
            Some(_) => {
                self.count("fault: crash at a write");
                self.crash(id);
                return None;
            }
        }
        Some(done)
    }

    /// A node that has not stopped by itself finds room again, and is then restarted as its errors
    /// tell the administrator to.
    fn fill_disk(&mut self, id: Id) {
        self.count("fault: full disk");
        self.nodes[id].is_full = true;
        let life = self.nodes[id].life;
        self.spell(0..100, move |world| {
            if world.nodes[id].life == life {
                world.nodes[id].disk.mend();
                world.spell(100..600, move |world| {
                    if world.nodes[id].life == life {
                        world.crash(id);
                    }
                });
            }
        });
    }

    /// An engine may put its writes off until it is asked for a command.
    fn drain(&mut self, id: Id) {
        let poll = |engine: &mut Engine, _| match engine {
            Engine::Member(member) => member.poll_command(),
            Engine::Operator(operator) => operator.poll_command(),
            _ => None,
        };
        while let Some(command) = self.enter(id, poll).flatten() {
            self.read_command(id, &command);
            self.dispatch(id, command);
        }
    }
}
