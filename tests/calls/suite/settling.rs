//! Threads that a task leaves behind neither hold up its call, nor fail it, nor cost it its output.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use orbit::{Builder, Orbit};
use orbit_test_support::{alone, count, rerun};

unsafe extern "C" {
    static stdout: *mut libc::FILE;
    fn flockfile(file: *mut libc::FILE);
    fn funlockfile(file: *mut libc::FILE);
}

fn builder<'fd>(fresh: bool) -> Builder<'fd> {
    (Orbit::builder("settling").fresh(fresh)).timeout(Duration::from_secs(20))
}

#[test]
fn a_thread_left_in_a_wait_that_cannot_be_polled_is_at_rest() {
    alone(|| {
        let orbit = builder(true).init(|| 0_u8).spawn().unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(16 << 20).unwrap();
        file.as_file().lock().unwrap();
        let call = orbit.prepare(()).arg(file.path().to_owned());
        let left = call.run(|(), task| {
            let [locked, sent] = [(); 2].map(|()| File::open(&task.arg).unwrap());
            thread::spawn(move || locked.lock());
            thread::spawn(move || {
                let (socket, _peer) = UnixStream::pair().unwrap();
                // SAFETY: the only pointer is null.
                unsafe { libc::sendfile(socket.as_raw_fd(), sent.as_raw_fd(), 0 as _, 16 << 20) }
            });
        });
        left.unwrap();
    });
}

#[test]
fn a_thread_gets_the_file_lock_that_its_task_gives_up_last() {
    alone(|| {
        let orbit = builder(true).spawn().unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        let call = orbit.prepare(()).arg(file.path().to_owned());
        let left = call.run(|(), task| {
            let [mine, mut theirs] = [(); 2].map(|()| File::create(&task.arg).unwrap());
            mine.lock().unwrap();
            thread::spawn(move || theirs.lock().and_then(|()| theirs.write_all(b"mine")));
            thread::sleep(Duration::from_millis(30));
        });
        left.unwrap();
        assert_eq!(std::fs::read(&file).unwrap(), b"mine");
    });
}

#[test]
fn threads_left_in_short_sleeps_do_not_fail_a_call_with_a_store() {
    alone(|| {
        let orbit = builder(true).init(|| 0_u8).spawn().unwrap();
        let tick = || loop {
            thread::sleep(Duration::from_millis(1));
        };
        for threads in [1, 2, count(8, 1), count(100, 3)] {
            let task = move |()| (0..threads).for_each(|_| drop(thread::spawn::<_, ()>(tick)));
            orbit.call((), task).unwrap();
        }
    });
}

/// Leaves a thread that writes a word under both locks of standard output, and another once it is told to.
fn hold_output() -> mpsc::Sender<()> {
    let ((sender, receiver), (tell, holds)) = (mpsc::channel(), mpsc::channel());
    // SAFETY: the stream is glibc's, and the texts are C strings.
    thread::spawn(move || unsafe {
        let mut output = io::stdout().lock();
        flockfile(stdout);
        output.write_all(b"<rust>").unwrap();
        libc::fputs(c"<c>".as_ptr(), stdout);
        tell.send(()).unwrap();
        if receiver.recv().is_ok() {
            output.write_all(b"<later>").unwrap();
        }
        funlockfile(stdout);
    });
    holds.recv().unwrap();
    sender
}

#[test]
fn output_is_flushed_past_an_idle_thread_that_holds_its_lock() {
    if let Some(output) = rerun(&[]) {
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(text.contains("<rust><c><rust><c><later><free>"), "{text}");
        return;
    }
    let orbit = builder(true).spawn().unwrap();
    let task = |()| std::mem::forget(hold_output());
    orbit.call((), task).unwrap();
    let orbit = builder(false).init(hold_output).spawn().unwrap();
    let release = orbit
        .prepare(())
        .run(|(), task| task.store.send(()).is_ok());
    assert!(release.unwrap());
    let print = |()| io::stdout().write_all(b"<free>").is_ok();
    assert!(orbit.call((), print).unwrap());
}

#[test]
fn output_that_a_thread_is_stuck_in_writing_is_counted_as_lost() {
    alone(|| {
        let orbit = builder(true).spawn().unwrap();
        let task = |()| {
            let (mut reader, writer) = io::pipe().unwrap();
            // SAFETY: it takes no pointer.
            unsafe { libc::dup2(writer.as_raw_fd(), 1) };
            thread::spawn(|| io::stdout().write_all(&vec![b'x'; 1 << 20]));
            reader.read_exact(&mut [0]).unwrap();
            std::mem::forget(reader);
        };
        orbit.call((), task).unwrap();
        let lost = orbit.stats().unwrap().last_lost_write.unwrap();
        assert!(lost.contains("standard output"), "{lost}");
    });
}
