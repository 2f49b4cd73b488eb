//! The server that the tests debug: this very program, started with `ORBIT_TEST_HOST` set to its
//! library. It answers each line on standard input with one on standard output.

use std::collections::VecDeque;
use std::ffi::CString;
use std::sync::Mutex;
use std::time::Duration;

use orbit::{Area, Orbit};

type Accounts = [[i64; 2]; 4];
type Task = extern "C" fn(*const Accounts) -> i64;

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

extern "C" fn start() {
    if let Ok(library) = std::env::var("ORBIT_TEST_HOST") {
        serve(library);
        std::process::exit(0);
    }
}

extern "C" fn nap(_: *const Accounts) -> i64 {
    std::thread::sleep(Duration::from_secs(3600));
    0
}

fn give_up(balance: i64) -> i64 {
    panic!("balance {balance}"); // panicking line
}

static EVENTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Recorder;

impl tracing::Subscriber for Recorder {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        metadata.target() == "orbit"
    }
    fn event(&self, event: &tracing::Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event.record(
            &mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                line += &format!(" {field}={value:?}");
            },
        );
        EVENTS.lock().unwrap().push(line);
    }
    fn new_span(&self, _: &tracing::span::Attributes<'_>) -> tracing::Id {
        tracing::Id::from_u64(1)
    }
    fn record(&self, _: &tracing::Id, _: &tracing::span::Record<'_>) {}
    fn record_follows_from(&self, _: &tracing::Id, _: &tracing::Id) {}
    fn enter(&self, _: &tracing::Id) {}
    fn exit(&self, _: &tracing::Id) {}
}

fn outcome(result: orbit::Result<impl ToString>) -> String {
    result.map_or_else(|error| format!("error: {error}"), |value| value.to_string())
}

fn serve(library: String) {
    // SAFETY: the path is a C string, and the library has no constructors.
    let library = unsafe { libc::dlopen(CString::new(library).unwrap().as_ptr(), libc::RTLD_NOW) };
    let find = |name: &str| {
        // SAFETY: each of the library's tasks has this type.
        let found: Option<Task> = unsafe {
            std::mem::transmute(libc::dlsym(library, CString::new(name).unwrap().as_ptr()))
        };
        found.unwrap_or(nap)
    };
    let mut accounts = Area::new(|_| [[1, 10], [2, 20], [3, 30], [4, 40_i64]]).unwrap();
    let (mut orbits, mut calls) = (Vec::<Orbit>::new(), VecDeque::new());
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let (command, word): (String, String) = serde_json::from_str(&line).unwrap();
        let answer = match &*command {
            "spawn" | "hidden" | "fragile" | "dumping" => {
                let builder = match &*command {
                    "hidden" => Orbit::builder(word).control_socket(false),
                    "fragile" => Orbit::builder(word).restart(orbit::Restart::Never),
                    "dumping" => Orbit::builder("dumping").dump_crashes(word, 1 << 30),
                    _ => Orbit::builder(word),
                };
                outcome(builder.spawn().and_then(|orbit| {
                    orbit.call((), |()| ())?;
                    orbits.push(orbit);
                    Ok("ok")
                }))
            }
            "start" => {
                let (task, call) = (find(&word), orbits[0].prepare(&accounts));
                let call = match &*word {
                    "panic" => call.start(|accounts, _| give_up(accounts[1][1])),
                    "push" => call.start(|_, task| task.push("news").map_or(-1, |()| 0)),
                    _ => call.start(move |accounts, _| task(&*accounts)),
                };
                outcome(call.map(|call| calls.push_back(call)).map(|()| "ok"))
            }
            "wait" => outcome(calls.pop_front().unwrap().wait()),
            "finished" => calls[0].is_finished().to_string(),
            "cancel" => calls[0].cancel().to_string(),
            "many" => outcome(
                (0..word.parse().unwrap())
                    .try_fold(0, |sum, _: u32| orbits[0].call((), move |()| sum + 1)),
            ),
            "stale" => {
                let word = &*Box::leak(Box::new(std::sync::atomic::AtomicU64::new(0)));
                let add = move || word.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
                outcome((0..20).try_fold(0, |_, _| {
                    add();
                    orbits[0].call((), move |()| add())
                }))
            }
            "log" => {
                let file = std::fs::File::create("/dev/null").unwrap();
                let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
                // SAFETY: the text has one byte.
                let write = move |()| unsafe { libc::write(fd, c"x".as_ptr().cast(), 1) };
                outcome(orbits[0].call((), write))
            }
            "here" => find(&word)(&*accounts).to_string(),
            "address" => (&raw const *accounts as usize).to_string(),
            "deposit" => {
                accounts[0][1] += 1;
                "ok".into()
            }
            "destroy" => orbits.drain(..).count().to_string(),
            "refuse-kvm" => orbit_test_support::refuse_kvm(libc::ENOENT)
                .is_ok()
                .to_string(),
            "metrics" => orbit::metrics(),
            "timed" => outcome(orbits[0].stats().map(|stats| stats.latency.count())),
            "subscribe" => tracing::subscriber::set_global_default(Recorder)
                .is_ok()
                .to_string(),
            "events" => EVENTS.lock().unwrap().join("\n"),
            _ => change_process(&command, &word, &mut orbits).to_string(),
        };
        println!("{}", serde_json::json!(answer));
    }
}

fn change_process(command: &str, word: &str, orbits: &mut Vec<Orbit>) -> i32 {
    // SAFETY: these calls take only numbers and a C string, and the host has one thread of its own.
    unsafe {
        match command {
            "user" => libc::setuid(word.parse().unwrap()),
            "dumpable" => libc::prctl(libc::PR_SET_DUMPABLE, word.parse::<u64>().unwrap()),
            "chroot" => libc::chroot(CString::new(word).unwrap().as_ptr()),
            // The child takes over the conversation, and the parent keeps its orbits.
            "fork" if libc::fork() == 0 => {
                orbits.clear();
                libc::getpid()
            }
            "fork" => libc::_exit(libc::wait(std::ptr::null_mut()).min(0)),
            _ => panic!("no command {command}"),
        }
    }
}
