//! Habits in how a program makes calls and waits for them.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use orbit::Error;
use serde::{Deserialize, Serialize, Serializer};

use super::{Outcome, Scene, eventually, require};

/// Never blocks on a call, as an event loop would not.
pub(super) fn poll(mut scene: Scene<'_>) -> Outcome {
    let number = scene.random.u64(..);
    let first = scene.orbit.call_async((), move |()| number)?;
    let second = scene.orbit.call_async((), move |()| !number)?;
    let ended = eventually(|| second.try_wait().is_some());
    require(ended, "a call that is only polled never ends")?;
    let results = [first, second].map(|call| call.try_wait().transpose());
    let [first, second] = results;
    require(
        (first?, second?) == (Some(number), Some(!number)),
        "the calls ended wrongly, or out of order",
    )
}

/// Gives every signal its default action while calls run, and then has one of them interrupted.
pub(super) fn reset_all_signals(scene: Scene<'_>) -> Outcome {
    let stuck = scene.orbit.prepare(()).start(|(), task| {
        task.push(&()).unwrap();
        std::thread::sleep(Duration::MAX);
    })?;
    stuck.pull()?;
    for signal in 1..=libc::SIGRTMAX() {
        // SAFETY: it installs no handler. The few that cannot be reset are refused.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    require(stuck.cancel(), "a stuck call was not cancelled")?;
    match stuck.wait() {
        Err(Error::Cancelled) => Ok(()),
        other => Err(format!("a cancelled call ended with {other:?}").into()),
    }
}

/// Queues several calls with globals. Each must see those of its own moment.
pub(super) fn queue_with_globals(mut scene: Scene<'_>) -> Outcome {
    static WRITER: Mutex<()> = Mutex::new(());
    static GLOBAL: AtomicU64 = AtomicU64::new(0);
    thread_local!(static LOCAL: Cell<u64> = const { Cell::new(0) });

    let numbers = [(); 4].map(|()| scene.random.u64(..));
    let writer = WRITER.lock().unwrap_or_else(PoisonError::into_inner);
    let calls = numbers.map(|number| {
        GLOBAL.store(number, Relaxed);
        LOCAL.set(!number);
        let call = scene.orbit.prepare(()).with_globals();
        call.start(|(), _| (GLOBAL.swap(0, Relaxed), LOCAL.replace(0)))
    });
    GLOBAL.store(0, Relaxed);
    drop(writer);
    for (call, number) in calls.into_iter().zip(numbers) {
        let found = call?.wait()?;
        require(found == (number, !number), "a call saw another's globals")?;
    }
    Ok(())
}

#[derive(Deserialize)]
struct Chain(Option<Box<Chain>>);

/// Travels as a chain of this length. The chain is built only when it is decoded.
#[derive(Deserialize)]
#[serde(from = "Chain")]
struct Length(usize);

impl Serialize for Length {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            0 => serializer.serialize_none(),
            links => serializer.serialize_some(&Self(links - 1)),
        }
    }
}

impl From<Chain> for Length {
    fn from(mut chain: Chain) -> Self {
        let mut links = 0;
        while let Some(next) = chain.0.take() {
            (chain, links) = (*next, links + 1);
        }
        Self(links)
    }
}

/// A thread with 64 KiB waits for a result that takes more than that, and for an update past the limit.
pub(super) fn decode_on_a_small_stack(mut scene: Scene<'_>) -> Outcome {
    let links = scene.random.usize(1000..2000);
    let wait = || {
        let Length(found) = scene.orbit.call((), move |()| Length(links))?;
        require(found == links, "a deep result was decoded wrongly")?;
        let call = scene.orbit.prepare(()).start(|(), task| {
            let mut update = task.update();
            // This is the tag of a `Some`.
            update.reserve(100_000).unwrap().fill(0xf4);
            update.push().unwrap();
        })?;
        match call.pull()?.ok_or("an update was lost")?.decode::<Length>() {
            Err(Error::Encoding(_)) => Ok(()),
            Err(other) => Err(other.into()),
            Ok(_) => Err("an update past the limit was decoded".into()),
        }
    };
    std::thread::scope(|scope| {
        let small = std::thread::Builder::new().stack_size(64 << 10);
        small.spawn_scoped(scope, wait)?.join().unwrap()
    })
}
