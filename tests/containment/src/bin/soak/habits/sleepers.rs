//! Threads that sleep on futexes in an area, while it is frozen, thawed and forked.
//!
//! The futexes are not private, like those of `std::future` in C++ and of robust mutexes. The kernel
//! finds such a sleeper by the page that it went to sleep on.

use std::ptr::null;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc;
use std::{fs, thread};

use super::child::in_child;
use super::{Outcome, Scene, eventually, require};

const STEPS: usize = 4;

/// One more thread goes to sleep before each step. All must wake after the last.
pub(super) fn sleep_through_changes(mut scene: Scene<'_>) -> Outcome {
    let mut words = scene.area(0)?;
    let (start, stride) = (words.as_mut_ptr(), words.len() / STEPS);
    let (mut sleepers, mut steps) = (Vec::new(), Vec::new());
    let stepped = (0..STEPS).try_for_each(|step| {
        // SAFETY: the word is in the vector, which is never resized, and is leaked unless the sleeper
        // has ended. In the host nothing else reads or writes it.
        let word: &AtomicU32 = unsafe { AtomicU32::from_ptr(start.add(step * stride).cast()) };
        sleepers.push((word, put_to_sleep(word)?));
        steps.push(["a freeze", "a thaw", "a fork"][scene.random.usize(..3)]);
        match steps[step] {
            "a freeze" => scene.orbit.call_async(&words, |_| ())?.wait()?,
            "a thaw" => _ = words.settle()?,
            _ => in_child(|| Ok(()))?,
        }
        Outcome::Ok(())
    });
    for (word, _) in &sleepers {
        word.store(1, Release);
        futex(word, libc::FUTEX_WAKE, 1);
    }
    if !eventually(|| sleepers.iter().all(|(_, sleeper)| sleeper.is_finished())) {
        std::mem::forget(words);
        return Err(format!("a wake-up was lost, after {}", steps.join(", ")).into());
    }
    for (_, sleeper) in sleepers {
        require(sleeper.join().is_ok(), "a sleeper panicked")?;
    }
    stepped
}

/// Starts a thread that waits for `word` to change, and returns once it sleeps.
fn put_to_sleep(word: &'static AtomicU32) -> Outcome<thread::JoinHandle<()>> {
    let (started, heard) = mpsc::channel();
    let small = thread::Builder::new().stack_size(64 << 10);
    let sleeper = small.spawn(move || {
        // SAFETY: it takes nothing.
        let _ = started.send(unsafe { libc::gettid() });
        while word.load(Acquire) == 0 {
            futex(word, libc::FUTEX_WAIT, 0);
        }
    })?;
    let status = format!("/proc/self/task/{}/stat", heard.recv()?);
    // A thread that is somehow never seen asleep must still be woken, so that is no error here.
    eventually(|| fs::read_to_string(&status).is_ok_and(|status| status.contains(") S ")));
    Ok(sleeper)
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    // SAFETY: waiting and waking only read the word.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word,
            operation,
            value,
            null::<libc::timespec>(),
        )
    };
}
