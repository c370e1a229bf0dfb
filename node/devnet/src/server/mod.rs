//! A devnet on a loopback port.

mod http;

use std::fs;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use axum::Router;
use axum::serve::ListenerExt;
use bitcoin::hex::DisplayHex;
use bitcoin::secp256k1::rand::random;
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::control::{authorization, faucet_address};
use crate::error::{Error, Result};
use crate::{Devnet, Options};
use http::Service;

pub(crate) const COOKIE_FILE: &str = ".cookie";
/// How long a client may take over its last request.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

/// A [`Devnet`] that serves JSON-RPC from a thread of its own, until it is dropped.
pub struct Server {
    address: SocketAddr,
    cookie: PathBuf,
    stop: watch::Sender<bool>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Opens the chain in `folder` and serves it on `listen`, which must be a loopback address.
    /// With a `block_interval`, it mines a block from the mempool that often.
    pub fn start(
        folder: &Path,
        listen: SocketAddr,
        options: Options,
        block_interval: Option<Duration>,
    ) -> Result<Self> {
        if !listen.ip().is_loopback() {
            return Err(Error::NotLoopback(listen));
        }
        if block_interval == Some(Duration::ZERO) {
            return Err(Error::Option("the block interval must be more than zero"));
        }
        let devnet = Devnet::open(folder, options)?;
        let cannot_listen = |cause| Error::Listen(listen, cause);
        let listener = TcpListener::bind(listen).map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;
        listener.set_nonblocking(true).map_err(cannot_listen)?;
        let runtime = runtime().map_err(cannot_listen)?;
        let listener = {
            let _entered = runtime.enter();
            tokio::net::TcpListener::from_std(listener).map_err(cannot_listen)?
        };

        let cookie = folder.join(COOKIE_FILE);
        let secret = write_cookie(folder, &cookie).map_err(Error::file(&cookie))?;
        let stop = watch::Sender::new(false);
        let service = Service { devnet, authorization: authorization(&secret), stop: stop.clone() };
        let (service, stale_cookie) = (Arc::new(service), cookie.clone());
        let thread = thread::Builder::new().name("devnet".into()).spawn(move || {
            runtime.block_on(serve(listener, &service, block_interval));
            // Calls in progress end here, and the cookie goes while the folder is still locked.
            drop(runtime);
            fs::remove_file(stale_cookie).ok();
        });
        Ok(Self { address, cookie, stop, thread: Some(thread.map_err(cannot_listen)?) })
    }

    /// Where to send calls.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The file that holds the credentials, as Core's does.
    pub fn cookie(&self) -> &Path {
        &self.cookie
    }

    /// Blocks until the `stop` call, SIGINT or SIGTERM, and then saves the mempool.
    pub fn wait(self) -> Result<()> {
        let waiting = async {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                () = stopped(self.stop.subscribe()) => {}
            }
            Ok(())
        };
        let waited = runtime().and_then(|runtime| runtime.block_on(waiting));
        waited.map_err(|cause| Error::Listen(self.address, cause))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the devnet's thread panicked");
        }
    }
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// A temporary file is its owner's alone, and renaming shows no reader half a cookie.
fn write_cookie(folder: &Path, path: &Path) -> io::Result<String> {
    let secret = format!("__cookie__:{}", random::<[u8; 32]>().as_hex());
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(secret.as_bytes())?;
    file.persist(path)?;
    Ok(secret)
}

async fn stopped(mut stop: watch::Receiver<bool>) {
    stop.wait_for(|&stop| stop).await.ok();
}

async fn serve(
    listener: tokio::net::TcpListener,
    service: &Arc<Service>,
    block_interval: Option<Duration>,
) {
    if let Some(interval) = block_interval {
        tokio::spawn(mine_every(interval, service.clone()));
    }
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let router = Router::new().fallback(axum::routing::post(http::handle));
    let serving = axum::serve(listener, router.with_state(service.clone()))
        .with_graceful_shutdown(stopped(service.stop.subscribe()));
    let overdue = async {
        stopped(service.stop.subscribe()).await;
        tokio::time::sleep(SHUTDOWN_GRACE).await;
    };
    tokio::select! {
        _ = serving.into_future() => {}
        () = overdue => {}
    }
}

async fn mine_every(interval: Duration, service: Arc<Service>) {
    loop {
        tokio::time::sleep(interval).await;
        let service = service.clone();
        let mine = move || service.devnet.call("generatetoaddress", &json!([1, faucet_address()]));
        if let Ok(Err(error)) = tokio::task::spawn_blocking(mine).await {
            tracing::warn!(%error, "could not mine a block");
        }
    }
}
