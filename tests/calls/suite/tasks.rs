//! A task is ordinary Rust.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, hint::black_box, panic, path::PathBuf};

use orbit::{Area, Error, Orbit, collections};

use crate::{count, orbit, rerun};

#[test]
#[ignore = "needs KVM"]
fn task_runs_in_ring_3_of_a_guest_with_no_child_process() {
    if rerun(&[]).is_some() {
        return;
    }
    fn ring() -> u16 {
        let selector: u16;
        // SAFETY: it only reads a register.
        unsafe { std::arch::asm!("mov {:x}, cs", out(reg) selector) };
        selector & 3
    }
    let orbit = orbit();
    assert_eq!(
        orbit.call((), |()| (orbit::is_inside(), ring())).unwrap(),
        (true, 3)
    );
    assert!(!orbit::is_inside());
    let mut links = fs::read_dir("/proc/self/fd")
        .unwrap()
        .filter_map(|fd| fs::read_link(fd.unwrap().path()).ok());
    assert!(links.any(|link| link.to_string_lossy().contains("kvm-vcpu")));
    // SAFETY: the status is not asked for.
    let child = unsafe { libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG | libc::__WALL) };
    assert_eq!(child, -1);
}

#[test]
fn task_allocates_and_formats() {
    fn work() -> (String, usize) {
        let squares: HashMap<u32, String> = (0..5000)
            .map(|n| (n, format!("{:.1}", f64::from(n).powi(2))))
            .collect();
        let sorted: BTreeMap<_, _> = squares.into_iter().filter(|(n, _)| n % 1000 == 3).collect();
        #[repr(align(4096))]
        struct Page([u8; 4096]);
        let page = Box::new(Page([1; 4096]));
        assert!((&raw const *page as usize).is_multiple_of(4096) && page.0[9] == 1);
        // Past the size where a block gets a mapping of its own, and back.
        let mut large = vec![7_u8; 100];
        for size in [1 << 20, 70 << 20, 90 << 20] {
            large.reserve_exact(size);
        }
        large.shrink_to_fit();
        (
            format!("{sorted:?}"),
            black_box(large).iter().map(|&byte| usize::from(byte)).sum(),
        )
    }
    assert_eq!(orbit().call((), |()| work()).unwrap(), work());
}

#[test]
fn task_prints_to_the_hosts_output() {
    let Some(output) = rerun(&[]) else {
        let orbit = orbit();
        orbit.call((), |()| println!("out {}", 6 * 7)).unwrap();
        orbit.call((), |()| eprintln!("err {:?}", [1, 2])).unwrap();
        return orbit.call((), |()| print!("no newline")).unwrap();
    };
    assert!(String::from_utf8_lossy(&output.stdout).contains("out 42\nno newline"));
    assert_eq!(output.stderr, b"err [1, 2]\n");
}

#[test]
fn task_uses_files() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("in"), "shout").unwrap();
    let names = orbit()
        .prepare(())
        .arg(directory.path().to_owned())
        .run(|(), task| {
            let directory: PathBuf = task.arg;
            fs::write(
                directory.join("new"),
                fs::read_to_string(directory.join("in"))
                    .unwrap()
                    .to_uppercase(),
            )
            .unwrap();
            fs::rename(directory.join("new"), directory.join("out")).unwrap();
            fs::remove_file(directory.join("in")).unwrap();
            fs::read_dir(directory)
                .unwrap()
                .map(|entry| entry.unwrap().file_name())
                .collect::<Vec<_>>()
        });
    assert_eq!(names.unwrap(), ["out"]);
    assert_eq!(
        fs::read_to_string(directory.path().join("out")).unwrap(),
        "SHOUT"
    );
}

#[test]
fn c_streams_leave_the_guest_rarely() {
    let (orbit, file) = (orbit(), tempfile::NamedTempFile::new().unwrap());
    let path = std::ffi::CString::new(file.path().to_str().unwrap()).unwrap();
    let closed = orbit.prepare(()).arg(path).run(|(), task| {
        // SAFETY: the strings end with a zero, and the record has the size that is given.
        unsafe {
            let stream = libc::fopen(task.arg.as_ptr(), c"w".as_ptr());
            (0..4096_u32).for_each(|n| {
                assert_eq!(libc::fwrite([n; 256].as_ptr().cast(), 1024, 1, stream), 1)
            });
            libc::fclose(stream)
        }
    });
    assert_eq!(closed.unwrap(), 0);
    assert!(
        fs::read(file.path()).unwrap()
            == (0..4096_u32)
                .flat_map(|n| n.to_ne_bytes().repeat(256))
                .collect::<Vec<_>>()
    );
    assert!(orbit.stats().unwrap().system_calls < 30);
}

#[test]
fn clock_lies_between_the_hosts_readings() {
    let (orbit, origin) = (orbit(), Instant::now());
    for round in 0..count(20_000) {
        let before = (origin.elapsed(), SystemTime::now());
        let inside = orbit
            .call((), move |()| (origin.elapsed(), SystemTime::now()))
            .unwrap();
        let after = (origin.elapsed(), SystemTime::now());
        assert!(
            (before.0..=after.0).contains(&inside.0),
            "{round}: {before:?} {inside:?} {after:?}"
        );
        assert!(
            (before.1..=after.1).contains(&inside.1),
            "{round}: {before:?} {inside:?} {after:?}"
        );
    }
}

#[test]
fn clock_never_runs_backwards_within_a_task() {
    let slept = orbit().call((), |()| {
        let (start, mut last) = (Instant::now(), Instant::now());
        while last - start < Duration::from_millis(40) {
            let now = Instant::now();
            assert!(now >= last);
            last = now;
        }
        std::thread::sleep(Duration::from_millis(3));
        last.elapsed()
    });
    assert!(slept.unwrap() >= Duration::from_millis(3));
}

#[test]
fn task_can_catch_its_own_panic() {
    let orbit = orbit();
    assert!(
        orbit
            .call((), |()| panic::catch_unwind(|| panic!("caught")).is_err())
            .unwrap()
    );
    assert_eq!(orbit.stats().unwrap().crashes, 0);
}

#[test]
fn globals_are_private_and_from_creation_unless_the_call_brings_them() {
    static GLOBAL: AtomicU32 = AtomicU32::new(1);
    thread_local!(static LOCAL: Cell<u32> = const { Cell::new(0) });
    fn bump() -> (u32, u32) {
        (
            GLOBAL.fetch_add(10, Relaxed),
            LOCAL.replace(LOCAL.get() + 10),
        )
    }
    // The creating thread is gone before the first call.
    let make = || {
        LOCAL.set(2);
        orbit()
    };
    let orbit = std::thread::spawn(make).join().unwrap();
    GLOBAL.store(3, Relaxed);
    LOCAL.set(4);
    assert_eq!(orbit.call((), |()| bump()).unwrap(), (1, 2));
    assert_eq!(orbit.call((), |()| bump()).unwrap(), (11, 12));
    for _ in 0..2 {
        assert_eq!(
            orbit
                .prepare(())
                .with_globals()
                .run(|(), _| bump())
                .unwrap(),
            (3, 4)
        );
    }
    assert_eq!(bump(), (3, 4));
}

#[test]
fn task_may_grow_and_drop_the_containers_of_its_view() {
    let mut names = Area::new(collections::HashMap::new_in).unwrap();
    let alloc = names.alloc();
    names.extend((0..100).map(|n| (n, alloc.string("host"))));
    let orbit = orbit();
    for _ in 0..2 {
        let sizes = orbit.call(&names, |names| {
            let first = names.remove(&0).unwrap();
            names
                .values_mut()
                .for_each(|name| name.push_str(" and a task"));
            names.extend((100..1000).map(|n| (n, first.clone())));
            (names.len(), names[&1].len(), names[&999].len())
        });
        assert_eq!(sizes.unwrap(), (999, 15, 4));
    }
    assert!(names.len() == 100 && names.values().all(|name| name == "host"));
}

#[test]
fn hosts_functions_refuse_inside_an_orbit() {
    let refused = orbit().call((), |()| {
        (
            matches!(Orbit::builder("nested").spawn(), Err(Error::Invalid(_))),
            Area::new(|_| 0_u8).is_err(),
        )
    });
    assert_eq!(refused.unwrap(), (true, true));
}
