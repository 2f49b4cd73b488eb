//! The messages on the control socket.
//!
//! The server opens with [`GREETING`], and then sends [`Message::Done`] or refuses. From there each
//! [`Request`] gets one answer, and [`Message::Stopped`] and [`Message::Trace`] come in between.
//! A frame is a little-endian `u32` size and that many bytes of postcard. Any change to these types,
//! other than a new last variant, needs a new version in the greeting.
#![allow(missing_docs)]

use std::{ops::Range, time::Duration};

use serde::{Deserialize, Serialize};

pub use crate::{
    calls::tools::EventKind,
    latency::Histogram,
    machine::{AreaInfo, FIRST_THREAD, Layout, Region, RegionKind, Registers},
};

/// The protocol's name and version.
pub const GREETING: [u8; 8] = *b"ORBIT\0\0\x05";
/// The most bytes in a request.
pub const MAX_REQUEST: usize = 64 << 10;
/// The most bytes that one request reads.
pub const MAX_READ: u64 = 1 << 20;
/// The most entries that a list of calls, regions or pages holds.
pub const MAX_LISTED: usize = 4096;

/// Appends a frame to `buffer`.
pub fn put_frame(value: &impl Serialize, buffer: &mut Vec<u8>) {
    if let Ok(bytes) = postcard::to_stdvec(value) {
        buffer.extend((bytes.len() as u32).to_le_bytes());
        buffer.extend(bytes);
    }
}

/// Takes the first frame from `buffer`, if all of it is there.
pub fn take_frame<T: serde::de::DeserializeOwned>(
    buffer: &mut Vec<u8>,
    limit: usize,
) -> Result<Option<T>, &'static str> {
    let Some((size, rest)) = buffer.split_first_chunk() else {
        return Ok(None);
    };
    let size = u32::from_le_bytes(*size) as usize;
    if size > limit {
        return Err("a message is too large");
    }
    let Some(body) = rest.get(..size) else {
        return Ok(None);
    };
    let value = postcard::from_bytes(body).map_err(|_| "a message is malformed")?;
    buffer.drain(..4 + size);
    Ok(Some(value))
}

macro_rules! plain_data {
    ($($item:item)*) => { $(#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)] $item)* };
}

plain_data! {
    pub enum Request {
        List,
        Program,
        /// Starts a stream of the events of the orbits that match, later ones included.
        Trace { id: Option<u64>, name: Option<String> },
        /// Served by the supervisor, for the orbit with this id.
        Order(u64, Order),
        /// Served by the orbit's own thread.
        Job(u64, Job),
    }

    pub enum Order {
        Inspect,
        /// Makes this connection's pause outlast it.
        Keep,
        Resume,
        Restart,
        Kill,
        Limit(LimitChange),
    }

    pub enum Job {
        Layout,
        Backtrace,
        Read { address: u64, size: u64 },
        /// Writes a core to the file whose descriptor came with the request.
        Dump,
        /// Pauses the orbit for as long as the connection lasts.
        Pause,
        /// Makes this connection the orbit's debugger, and stops the orbit. The jobs below need it.
        Attach,
        /// Of the thread with this number.
        Registers(u32),
        SetRegisters(u32, Registers),
        Write { address: u64, bytes: Vec<u8> },
        Breakpoint { address: u64, set: bool },
        /// Whenever `thread` can run, no other does. A step is that thread's, or the current one's.
        Continue { step: bool, thread: Option<u32> },
    }

    #[derive(Default)]
    pub struct LimitChange {
        pub timeout: Option<Option<Duration>>,
        pub memory: Option<u64>,
        pub cpu_percent: Option<u32>,
        pub queue_length: Option<u64>,
    }

    pub enum Message {
        Done,
        Failed(String),
        List(Vec<Summary>),
        Program(Program),
        Details(Box<Details>),
        Layout(Layout),
        Backtrace(Position),
        /// As many of the bytes as could be read, and whether they are of an area that no call holds.
        Bytes(Vec<u8>, bool),
        Registers(Registers),
        /// The debugged orbit has stopped.
        Stopped(Halt),
        /// Events, and how many were lost before them because the client was slow.
        Trace(Vec<Event>, u64),
    }

    pub enum Halt {
        Requested,
        Breakpoint,
        Step,
        Crash { signal: i32, report: String },
        /// The orbit is gone.
        Ended,
    }

    #[derive(Default)]
    pub struct Summary {
        pub pid: u32,
        pub id: u64,
        pub name: String,
        pub state: String,
        pub backend: String,
        pub age: Duration,
        pub calls: u64,
        pub returned: u64,
        pub queued: u64,
        pub crashes: u64,
        pub timeouts: u64,
        pub cancelled: u64,
        pub restarts: u64,
        pub updates: u64,
        pub exits: u64,
        pub system_calls: u64,
        pub refused_system_calls: u64,
        pub lost_writes: u64,
        pub memory: u64,
        pub copied_memory: u64,
        pub borrowed_pages: u64,
        pub cpu_time: Duration,
        pub latency: Histogram,
    }

    pub struct Details {
        pub summary: Summary,
        pub timeout: Option<Duration>,
        pub memory_limit: u64,
        pub cpu_percent: u32,
        pub queue_length: u64,
        pub restart: String,
        pub privileged: bool,
        /// The process's hold on writers, and how to get a better one.
        pub hold: (String, Option<String>),
        pub running: Option<(CallInfo, Duration)>,
        pub queue: Vec<CallInfo>,
        pub borrowed: Vec<u64>,
        pub fresh: bool,
        pub renewals: u64,
        /// A borrowed page that was found out of date.
        pub stale_page: Option<u64>,
        pub descriptor_limit: u64,
        pub last_refusal: Option<String>,
        pub last_lost_write: Option<String>,
        pub unsupported: Vec<(String, u64)>,
        pub last_crash: Option<LastCrash>,
    }

    pub struct CallInfo {
        /// Counts the orbit's calls from 1. Start-up and init have 0.
        pub number: u64,
        /// The entry, and its parameter, which for a C task is the function.
        pub code: (u64, u64),
        pub argument_size: u64,
        pub areas: Vec<u64>,
    }

    pub struct LastCrash {
        pub report: String,
        pub call: u64,
        /// Since the Unix epoch.
        pub time: Duration,
        pub backtrace: Vec<u64>,
        /// The core's path, or why there is none.
        pub core: Option<Result<String, String>>,
    }

    pub struct Position {
        pub call: Option<(CallInfo, Duration)>,
        /// The one that has the processor comes first.
        pub threads: Vec<Thread>,
    }

    pub struct Thread {
        pub number: u32,
        pub name: String,
        pub system_call: Option<String>,
        /// Empty between calls for the thread that runs the tasks.
        pub backtrace: Vec<u64>,
    }

    pub struct Program {
        pub modules: Vec<Module>,
        /// The entries of the auxiliary vector that a debugger needs.
        pub auxv: Vec<(u64, u64)>,
    }

    pub struct Module {
        /// Empty for the program itself.
        pub path: Vec<u8>,
        pub bias: u64,
        pub range: Range<u64>,
        pub dynamic: u64,
        /// Its first bytes as loaded, to tell whether a file is still the same.
        pub head: Vec<u8>,
    }

    pub struct Event {
        pub orbit: u64,
        /// The call's number.
        pub call: u64,
        /// Nanoseconds on the monotonic clock.
        pub start: u64,
        pub nanos: u64,
        pub kind: EventKind,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_survive_any_split_and_noise_never_panics() {
        let mut random = fastrand::Rng::with_seed(7);
        let request = Request::Job(
            3,
            Job::Write {
                address: 9,
                bytes: vec![1; 300],
            },
        );
        let mut wire = Vec::new();
        (0..50).for_each(|_| put_frame(&request, &mut wire));
        let (mut buffer, mut found, mut rest) = (Vec::new(), 0, &wire[..]);
        while !rest.is_empty() {
            buffer.extend(
                rest.split_off(..random.usize(1..=rest.len().min(700)))
                    .unwrap(),
            );
            while let Some(taken) = take_frame::<Request>(&mut buffer, MAX_REQUEST).unwrap() {
                assert_eq!(taken, request);
                found += 1;
            }
        }
        assert_eq!(found, 50);
        for _ in 0..5000 {
            let size = random.u8(..24);
            let mut noise = vec![size, 0, 0, 0];
            noise.extend((0..size).map(|_| random.u8(..) >> random.u8(..8)));
            assert_ne!(take_frame::<Request>(&mut noise, MAX_REQUEST), Ok(None));
        }
    }
}
