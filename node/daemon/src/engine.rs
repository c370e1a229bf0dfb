//! The thread that owns an engine, and its one ordered queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arktower_api::ErrorKind;
use arktower_gossip::{Command, Event};
use arktower_member::{Member, Now};
use arktower_operator::Operator;
use tokio::sync::{oneshot, watch};

use crate::Error;

const TICK: Duration = Duration::from_millis(50);
/// From this length of the queue, the network sheds what peers send.
const NETWORK_LIMIT: usize = 1024;
/// API calls that may wait at once. Far fewer, so that callers cannot crowd out the members.
const CALL_LIMIT: usize = 256;
/// For so long, events that are already waiting are taken before any command leaves, so that they
/// share their synced writes.
const GROUP: Duration = Duration::from_millis(20);
const STACK_BYTES: usize = 16 << 20;

pub(crate) type Answer<T> = Result<T, arktower_api::Error>;

/// What the shell needs of a member or an operator.
pub(crate) trait Engine: Send + 'static {
    fn network(&mut self, event: Event) -> Result<(), Error>;
    fn tick(&mut self) -> Result<(), Error>;
    fn command(&mut self) -> Option<Command>;
    /// The id of the latest event, for an engine that has events.
    fn latest_event(&self) -> u64 {
        0
    }
}

impl Engine for Member {
    fn network(&mut self, event: Event) -> Result<(), Error> {
        Ok(self.handle_network(Now::system(), event)?)
    }

    fn tick(&mut self) -> Result<(), Error> {
        Ok(self.handle_tick(Now::system())?)
    }

    fn command(&mut self) -> Option<Command> {
        self.poll_command()
    }

    fn latest_event(&self) -> u64 {
        self.last_event()
    }
}

impl Engine for Operator {
    fn network(&mut self, event: Event) -> Result<(), Error> {
        Ok(self.handle_network(Instant::now(), event)?)
    }

    fn tick(&mut self) -> Result<(), Error> {
        Ok(self.handle_tick(Instant::now())?)
    }

    fn command(&mut self) -> Option<Command> {
        self.poll_command()
    }
}

enum Input<E> {
    Network(Box<Event>),
    Call(Box<dyn FnOnce(&mut E) + Send>),
}

#[derive(Default)]
struct Shared {
    events: AtomicUsize,
    calls: AtomicUsize,
    stopping: AtomicBool,
    network_gone: AtomicBool,
}

/// The way into an engine's queue.
pub(crate) struct Handle<E> {
    sender: Sender<Input<E>>,
    shared: Arc<Shared>,
    latest_event: watch::Receiver<u64>,
}

impl<E> Clone for Handle<E> {
    fn clone(&self) -> Self {
        let Self { sender, shared, latest_event } = self;
        Self { sender: sender.clone(), shared: shared.clone(), latest_event: latest_event.clone() }
    }
}

/// The queue's far end. It fills from the start, while the engine is still being opened.
pub(crate) struct Queue<E> {
    receiver: Receiver<Input<E>>,
    shared: Arc<Shared>,
    latest_event: watch::Sender<u64>,
}

pub(crate) fn queue<E>() -> (Handle<E>, Queue<E>) {
    let ((sender, receiver), (announce, latest_event)) = (mpsc::channel(), watch::channel(0));
    let shared = Arc::new(Shared::default());
    let queue = Queue { receiver, shared: shared.clone(), latest_event: announce };
    (Handle { sender, shared, latest_event }, queue)
}

/// The network drops its sink only when its task ends, and the runtime would hide a panic there.
struct Sink<E>(Handle<E>);

impl<E> Drop for Sink<E> {
    fn drop(&mut self) {
        self.0.shared.network_gone.store(true, Relaxed);
    }
}

impl<E: Engine> Handle<E> {
    pub(crate) fn sink(&self) -> impl FnMut(Event) -> bool + Send + use<E> {
        let sink = Sink(self.clone());
        move |event| {
            let Sink(handle) = &sink;
            let waiting = handle.shared.events.fetch_add(1, Relaxed);
            handle.sender.send(Input::Network(Box::new(event))).is_ok() && waiting < NETWORK_LIMIT
        }
    }

    /// Runs `work` on the engine's thread, in its turn.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut E) -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        let unavailable = |message| arktower_api::Error::new(ErrorKind::Unavailable, message);
        let admit = |waiting| (waiting < CALL_LIMIT).then_some(waiting + 1);
        if self.shared.calls.fetch_update(Relaxed, Relaxed, admit).is_err() {
            return Err(unavailable("the node is busy; try again shortly"));
        }
        let (reply, answer) = oneshot::channel();
        _ = self.sender.send(Input::Call(Box::new(move |engine| {
            // A caller that has given up must not have its order carried out later.
            if !reply.is_closed() {
                _ = reply.send(work(engine));
            }
        })));
        answer.await.unwrap_or_else(|_| Err(unavailable("the node is stopping; start it again")))
    }

    /// Waits for an event with an id above `after`. False if the engine has stopped.
    pub(crate) async fn wait_for_event(&mut self, after: u64) -> bool {
        self.latest_event.wait_for(|latest| *latest > after).await.is_ok()
    }

    pub(crate) fn queue_length(&self) -> usize {
        self.shared.events.load(Relaxed) + self.shared.calls.load(Relaxed)
    }
}

impl<E: Engine> Queue<E> {
    pub(crate) fn spawn(
        self,
        engine: E,
        send: impl Fn(Command) + Send + 'static,
    ) -> Result<Thread, Error> {
        let (shared, alive) = (self.shared.clone(), self.latest_event.subscribe());
        let builder = thread::Builder::new().name("engine".into()).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || self.serve(engine, send)).map_err(Error::System)?;
        Ok(Thread { thread: Some(thread), shared, alive })
    }

    fn serve(self, mut engine: E, send: impl Fn(Command)) -> Result<(), Error> {
        let (mut next_tick, mut next_input) = (Instant::now(), None);
        while !self.shared.stopping.load(Relaxed) {
            if self.shared.network_gone.load(Relaxed) {
                return Err(Error::Panicked("network"));
            }
            let wait = next_tick.saturating_duration_since(Instant::now());
            if wait.is_zero() {
                engine.tick()?;
                // Counted from its end, so that slow ticks cannot starve the queue.
                next_tick = Instant::now() + TICK;
            } else {
                match next_input.take().map_or_else(|| self.receiver.recv_timeout(wait), Ok) {
                    Ok(input @ Input::Network(_)) => next_input = self.feed(&mut engine, input)?,
                    Ok(Input::Call(call)) => {
                        self.shared.calls.fetch_sub(1, Relaxed);
                        call(&mut engine);
                    }
                    Err(_) => continue,
                }
            }
            std::iter::from_fn(|| engine.command()).for_each(&send);
            let latest = engine.latest_event();
            self.latest_event.send_if_modified(|known| std::mem::replace(known, latest) != latest);
        }
        Ok(())
    }

    /// Hands over a group of events. Returns the input that ended it, if one did.
    fn feed(&self, engine: &mut E, first: Input<E>) -> Result<Option<Input<E>>, Error> {
        let (end, mut next) = (Instant::now() + GROUP, Some(first));
        while let Some(Input::Network(event)) = next {
            self.shared.events.fetch_sub(1, Relaxed);
            engine.network(*event)?;
            next = (Instant::now() < end).then(|| self.receiver.try_recv().ok()).flatten();
        }
        Ok(next)
    }
}

/// A running engine. Dropping it stops the engine.
pub(crate) struct Thread {
    thread: Option<JoinHandle<Result<(), Error>>>,
    shared: Arc<Shared>,
    alive: watch::Receiver<u64>,
}

impl Thread {
    /// Resolves once the engine has ended, for whatever reason.
    pub(crate) fn ended(&self) -> impl Future<Output = ()> + use<> {
        let mut alive = self.alive.clone();
        async move { while alive.changed().await.is_ok() {} }
    }

    /// Lets the engine finish its step and close its databases.
    pub(crate) fn stop(&mut self) -> Result<(), Error> {
        self.shared.stopping.store(true, Relaxed);
        let Some(thread) = self.thread.take() else { return Ok(()) };
        thread.join().unwrap_or(Err(Error::Panicked("engine")))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::executor::block_on;

    use super::*;

    #[derive(Default)]
    struct Counter {
        events: usize,
        calls: usize,
        is_broken: bool,
    }

    impl Engine for Counter {
        fn network(&mut self, _: Event) -> Result<(), Error> {
            self.events += 1;
            Ok(())
        }

        fn tick(&mut self) -> Result<(), Error> {
            if self.is_broken { Err(arktower_member::Fatal::OtherOwner.into()) } else { Ok(()) }
        }

        fn command(&mut self) -> Option<Command> {
            None
        }
    }

    fn count(counter: &mut Counter) -> Answer<(usize, usize)> {
        counter.calls += 1;
        Ok((counter.events, counter.calls))
    }

    #[test]
    fn a_full_queue_pushes_back_but_keeps_every_event_and_drops_abandoned_calls() {
        let (handle, queue) = queue();
        let mut sink = handle.sink();
        let welcome = (0..NETWORK_LIMIT + 5).filter(|_| sink(Event::Overflow)).count();
        assert_eq!(welcome, NETWORK_LIMIT);
        let mut first = Box::pin(handle.call(count));
        assert_eq!(first.as_mut().now_or_never(), None);
        for _ in 1..CALL_LIMIT {
            assert_eq!(handle.call(count).now_or_never(), None);
        }
        assert!(block_on(handle.call(count)).unwrap_err().message.contains("busy"));

        let _thread = queue.spawn(Counter::default(), drop).unwrap();
        assert_eq!(block_on(first), Ok((NETWORK_LIMIT + 5, 1)));
        assert_eq!(block_on(handle.call(count)), Ok((NETWORK_LIMIT + 5, 2)));
    }

    fn outcome(trouble: impl FnOnce(&Handle<Counter>)) -> Error {
        let (handle, queue) = queue();
        let mut thread = queue.spawn(Counter::default(), drop).unwrap();
        trouble(&handle);
        block_on(thread.ended());
        let error = thread.stop().unwrap_err();
        assert_eq!(block_on(handle.call(count)).unwrap_err().kind, ErrorKind::Unavailable);
        error
    }

    #[test]
    fn a_fault_or_a_panic_ends_the_node_with_its_cause() {
        let fatal = outcome(|handle| {
            let work = |counter: &mut Counter| Ok(std::mem::replace(&mut counter.is_broken, true));
            block_on(handle.call(work)).unwrap();
        });
        assert!(matches!(fatal, Error::Member(_)));
        let panic = outcome(|handle| _ = block_on(handle.call::<()>(|_| panic!("on purpose"))));
        assert!(matches!(panic, Error::Panicked("engine")));
        assert!(matches!(outcome(|handle| drop(handle.sink())), Error::Panicked("network")));
    }
}
