//! A proxy in front of each member, which delays or cuts the link between any two.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

use crate::Node;

/// How often held bytes look whether their link has changed.
const GLANCE: Duration = Duration::from_millis(10);

/// Two members' positions, the lower first.
type Pair = [usize; 2];

/// The links among members. Those to the operator, the chain and puppets stay as they are.
pub struct Wires {
    shared: Arc<Shared>,
    _runtime: Runtime,
}

struct Shared {
    /// Each member's process.
    pids: Vec<Arc<AtomicU32>>,
    delays: Mutex<BTreeMap<Pair, Duration>>,
}

impl Wires {
    /// Restarts each member with its proxy as the address that it announces.
    pub(crate) fn lay(members: &mut [Node]) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let pids = members.iter().map(|member| member.pid.clone()).collect();
        let shared = Arc::new(Shared { pids, delays: Mutex::default() });
        for (position, member) in members.iter_mut().enumerate() {
            let address = member.peer()?.addresses.concat();
            let target: SocketAddr = address.replace("/ip4/", "").replace("/tcp/", ":").parse()?;
            let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))?;
            let port = listener.local_addr()?.port();
            member.set(&format!("gossip.announce=/ip4/127.0.0.1/tcp/{port}"));
            member.start()?;
            let shared = shared.clone();
            runtime.spawn(async move {
                while let Ok((caller, _)) = listener.accept().await {
                    tokio::spawn(shared.clone().carry(caller, position, target));
                }
            });
        }
        Ok(Self { shared, _runtime: runtime })
    }

    /// Holds every byte between one side and the other for so long, each way.
    pub fn delay(&self, one: &[usize], other: &[usize], delay: Duration) {
        let pairs = one.iter().flat_map(|&a| other.iter().map(move |&b| (pair(a, b), delay)));
        self.shared.delays().extend(pairs);
    }

    /// Lets nothing pass between the two sides. Neither is told: a partition sounds like silence.
    pub fn cut(&self, one: &[usize], other: &[usize]) {
        self.delay(one, other, Duration::MAX);
    }

    /// Ends every delay and cut. What was held back arrives.
    pub fn heal(&self) {
        self.shared.delays().clear();
    }
}

fn pair(a: usize, b: usize) -> Pair {
    [a.min(b), a.max(b)]
}

impl Shared {
    fn delays(&self) -> MutexGuard<'_, BTreeMap<Pair, Duration>> {
        self.delays.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An error closes the connection, and its caller dials again.
    async fn carry(self: Arc<Self>, caller: TcpStream, to: usize, at: SocketAddr) -> Result<()> {
        let link = self.identify(&caller)?.map(|from| pair(from, to));
        let callee = TcpStream::connect(at).await?;
        [&caller, &callee].into_iter().try_for_each(|stream| stream.set_nodelay(true))?;
        let (caller, callee) = (caller.into_split(), callee.into_split());
        tokio::join!(self.pump(link, caller.0, callee.1), self.pump(link, callee.0, caller.1));
        Ok(())
    }

    /// The member that has dialled, or `None` for this process. The stream is encrypted, so the
    /// kernel is asked whose socket the other end is.
    fn identify(&self, caller: &TcpStream) -> Result<Option<usize>> {
        let ends = [caller.peer_addr()?, caller.local_addr()?];
        let ends = ends.map(|end| format!(":{:04X}", end.port()));
        let table = std::fs::read_to_string("/proc/net/tcp")?;
        let socket = table.lines().find_map(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let [_, local, remote, .., inode] = fields.first_chunk::<10>()?;
            (local.ends_with(&ends[0]) && remote.ends_with(&ends[1]))
                .then(|| format!("socket:[{inode}]"))
        });
        let socket = socket.context("the caller has gone")?;
        let owns = |pid: u32| {
            let files = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten();
            let mut targets = files.filter_map(|file| std::fs::read_link(file.ok()?.path()).ok());
            targets.any(|target| target.as_os_str() == socket.as_str())
        };
        let member = self.pids.iter().position(|pid| owns(pid.load(Relaxed)));
        anyhow::ensure!(member.is_some() || owns(std::process::id()), "the caller is unknown");
        Ok(member)
    }

    async fn pump(&self, link: Option<Pair>, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
        let (sender, mut held) = tokio::sync::mpsc::unbounded_channel();
        let read = async move {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(count @ 1..) = from.read(&mut buffer).await
                && sender.send((Instant::now(), buffer[..count].to_vec())).is_ok()
            {}
        };
        let write = async move {
            let delay = || link.and_then(|link| self.delays().get(&link).copied());
            while let Some((arrived, bytes)) = held.recv().await {
                while delay().is_some_and(|delay| arrived.elapsed() < delay) {
                    tokio::time::sleep(GLANCE).await;
                }
                if to.write_all(&bytes).await.is_err() {
                    break;
                }
            }
        };
        tokio::join!(read, write);
    }
}
