//! Each orbit has its own descriptors and working directory.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use orbit::Orbit;

use crate::support::*;

fn open_in(orbit: &Orbit) -> Vec<i32> {
    let open = |fd: &i32| unsafe { libc::fcntl(*fd, libc::F_GETFD) } >= 0;
    orbit
        .call((), move |()| (0..100).filter(open).collect())
        .unwrap()
}

#[track_caller]
fn assert_closed(peer: &mut UnixStream) {
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(peer.read(&mut [0]).unwrap(), 0);
}

#[test]
fn an_orbit_has_1_and_2_and_its_grants_or_all_on_request() {
    fresh(|| {
        let (granted, _other) = UnixStream::pair().unwrap();
        let hosts: Vec<i32> = descriptors().into_keys().filter(|fd| *fd < 100).collect();
        assert_eq!(open_in(&orbit()), [1, 2]);
        let with_grant = Orbit::builder("granted").grant(&granted).spawn().unwrap();
        assert_eq!(open_in(&with_grant), [1, 2, granted.as_raw_fd()]);
        assert_eq!(
            open_in(
                &Orbit::builder("all")
                    .inherit_descriptors(true)
                    .spawn()
                    .unwrap()
            ),
            hosts
        );
    });
}

#[test]
fn an_orbit_never_keeps_a_socket_open_by_accident() {
    fresh(|| {
        let (ours, mut peer) = UnixStream::pair().unwrap();
        let orbit = orbit();
        let _busy = occupy(&orbit);
        drop(ours);
        assert_closed(&mut peer);
    });
}

#[test]
fn a_grant_outlasts_restarts_and_ends_with_a_revoke_or_the_orbit() {
    fresh(|| {
        let ends: [fn(Orbit, i32) -> Option<Orbit>; 3] = [
            |orbit, fd| orbit.revoke(fd).map(|()| orbit).ok(),
            |_, _| None,
            |orbit, _| {
                orbit.set_restart(orbit::Restart::Never).unwrap();
                crash(&orbit);
                Some(orbit)
            },
        ];
        for end in ends {
            let (orbit, (ours, mut peer)) = (orbit(), UnixStream::pair().unwrap());
            let fd = orbit.grant(ours).unwrap();
            crash(&orbit);
            peer.write_all(b"a").unwrap();
            let echo = move |()| unsafe {
                let mut byte = [0_u8];
                libc::recv(fd, byte.as_mut_ptr().cast(), 1, 0);
                libc::send(libc::dup(fd), [byte[0] + 1].as_ptr().cast(), 1, 0)
            };
            assert_eq!(orbit.call((), echo).unwrap(), 1);
            let mut answer = [0];
            peer.read_exact(&mut answer).unwrap();
            assert_eq!(&answer, b"b");
            let _kept = end(orbit, fd);
            assert_closed(&mut peer);
        }
    });
}

#[test]
fn each_orbit_has_its_own_working_directory() {
    fresh(|| {
        let start = std::env::current_dir().unwrap();
        let (first, second) = (orbit(), orbit());
        std::env::set_current_dir("/").unwrap();
        first
            .call((), |()| std::env::set_current_dir("/dev").unwrap())
            .unwrap();
        let directory = |orbit: &Orbit| {
            orbit
                .call((), |()| std::env::current_dir().unwrap())
                .unwrap()
        };
        assert_eq!(
            [
                directory(&first),
                directory(&second),
                std::env::current_dir().unwrap()
            ],
            ["/dev".into(), start, "/".into()]
        );
    });
}

#[test]
fn running_out_of_descriptors_is_a_clear_error_that_passes() {
    fresh(|| {
        let limit = libc::rlimit {
            rlim_cur: 64,
            rlim_max: 64,
        };
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
        let first = orbit();
        let mut files: Vec<_> = (0..)
            .map_while(|_| std::fs::File::open("/dev/null").ok())
            .collect();
        while let Err(error) = Orbit::builder("late")
            .spawn()
            .and_then(|orbit| orbit.call((), |()| ()))
        {
            assert!(error.to_string().contains("Too many open files"), "{error}");
            assert_works(&first);
            files.pop().unwrap();
        }
    });
}
