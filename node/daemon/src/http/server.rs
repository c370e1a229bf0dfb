//! The API's connections. Each costs a file descriptor, and the databases need theirs.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::FutureExt;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

/// The pause after a failed accept, which would otherwise fail again at once.
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Later ones wait in the system's queue.
    connections: u32,
    /// How long a connection may go without a request's whole head.
    silence: Duration,
}

impl Limits {
    pub(crate) const API: Self = Self { connections: 256, silence: Duration::from_secs(30) };
}

/// Serves until `end`, and returns once the answers that were under way have gone out.
pub(crate) async fn serve(
    listener: TcpListener,
    app: Router,
    limits: Limits,
    end: impl Future<Output = ()> + Send + 'static,
) {
    let (end, places) = (end.shared(), Arc::new(Semaphore::new(limits.connections as usize)));
    loop {
        let next = async { (places.clone().acquire_owned().await, listener.accept().await) };
        let (place, accepted) = tokio::select! {
            () = end.clone() => break,
            next = next => next,
        };
        let Ok((stream, _)) = accepted else {
            tokio::time::sleep(RETRY).await;
            continue;
        };
        _ = stream.set_nodelay(true);
        let (service, end) = (TowerToHyperService::new(app.clone()), end.clone());
        tokio::spawn(async move {
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(limits.silence);
            let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
            tokio::select! {
                _ = connection.as_mut() => {}
                () = end => {
                    connection.as_mut().graceful_shutdown();
                    _ = connection.await;
                }
            }
            drop(place);
        });
    }
    drop(listener);
    _ = places.acquire_many(limits.connections).await;
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_connection_over_the_limit_waits_until_a_silent_one_is_closed() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let limits = Limits { connections: 1, silence: Duration::from_millis(300) };
        tokio::spawn(serve(listener, Router::new(), limits, pending()));

        let silent = TcpStream::connect(address).await.unwrap().into_std().unwrap();
        let (mut caller, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
        caller.write_all(b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n").await.unwrap();
        caller.read_to_string(&mut answer).await.unwrap();
        assert!(answer.starts_with("HTTP/1.1 404"), "{answer}");
        assert_eq!(silent.peek(&mut [0]).ok(), Some(0), "the silent one is still open");
    }
}
