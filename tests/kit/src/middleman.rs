//! A go-between that has the keys of both a member and the operator, and so can play either false.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use arktower_daemon::network_seed;
use arktower_gossip::{Command, Config, Event, Peer};
use arktower_protocol::messages::operator::OperatorRequest;
use arktower_protocol::messages::{Refusal, RefusalKind, Request, Response};

use crate::{Net, Voice, silence};

/// Stands between one member and the operator. Once it drops, the member cannot reach the operator.
pub struct Middleman {
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Middleman {
    /// Restarts the member so that `answer` gets each of its requests, with a voice that speaks to
    /// the real operator in the member's name. An error goes to the member as "not now".
    pub fn start(
        net: &mut Net,
        member: usize,
        mut answer: impl FnMut(OperatorRequest, &Voice) -> Result<Response> + Send + 'static,
    ) -> Result<Self> {
        let (seed, operator) = (network_seed(&net.operator.keychain()?)?, net.operator.peer()?);
        let listen = vec!["/ip4/127.0.0.1/tcp/0".into()];
        let front = Voice::start(Config { seed, listen, operator: None }, silence())?;
        let node = &mut net.members[member];
        node.stop()?;
        let seed = network_seed(&node.keychain()?)?;
        let back =
            Voice::start(Config { seed, listen: vec![], operator: Some(operator) }, silence())?;
        let address = Peer { key: front.key, addresses: front.network.addresses().to_vec() };

        let stopping = Arc::new(AtomicBool::new(false));
        let is_stopping = stopping.clone();
        let thread = std::thread::spawn(move || {
            while !is_stopping.load(Relaxed) {
                if let Some(Event::Request {
                    ticket, request: Request::Operator(request), ..
                }) = front.hear(Duration::from_millis(50))
                {
                    let response = answer(request, &back).unwrap_or_else(|error| {
                        Response::Refused(Refusal::new(RefusalKind::NotNow, error))
                    });
                    front.network.send(Command::Respond { ticket, response });
                }
            }
        });
        let middleman = Self { stopping, thread: Some(thread) };
        node.set(&format!("ark.operator={address}"));
        node.start()?;
        net.sync()?;
        Ok(middleman)
    }
}

impl Drop for Middleman {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        _ = self.thread.take().map(JoinHandle::join);
    }
}
