//! tracing, with the subscriber that the host installed.

use std::fs::{self, File};
use std::sync::Arc;

use orbit_test_support::{alone, rerun};

use crate::{both_kinds, builder};

fn report() {
    let _span = tracing::info_span!("check", table = "users").entered();
    tracing::debug!("filtered out");
    tracing::warn!(rows = 3, "found damage");
}

#[test]
fn events_reach_standard_error() {
    let Some(output) = rerun(&[]) else {
        let subscriber = tracing_subscriber::fmt().without_time();
        subscriber.with_writer(std::io::stderr).init();
        for _ in 0..2 {
            for orbit in both_kinds() {
                orbit.call((), |()| report()).unwrap();
            }
            report();
        }
        return;
    };
    assert_all_alike(&String::from_utf8(output.stderr).unwrap(), 6);
}

#[test]
fn events_reach_a_file_that_was_granted() {
    alone(|| {
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = Arc::new(File::options().append(true).open(&log).unwrap());
        let subscriber = tracing_subscriber::fmt().without_time();
        subscriber.with_writer(file.clone()).init();
        for fresh in [true, false] {
            let orbit = builder(fresh).grant(&file).spawn().unwrap();
            orbit.call((), |()| report()).unwrap();
            report();
        }
        assert_all_alike(&fs::read_to_string(&log).unwrap(), 4);
    });
}

#[test]
fn events_reach_a_file_from_a_fresh_orbit_and_any_other_warns_once() {
    alone(|| {
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = Arc::new(File::options().append(true).open(&log).unwrap());
        let subscriber = tracing_subscriber::fmt().without_time();
        subscriber.with_writer(file).init();
        for orbit in both_kinds() {
            (0..2).for_each(|_| orbit.call((), |()| report()).unwrap());
        }
        report();
        let text = fs::read_to_string(&log).unwrap();
        assert_all_alike(&text, 3);
        assert_eq!(text.matches("output was lost").count(), 1, "{text}");
        assert!(text.contains("Orbit::grant"), "{text}");
    });
}

/// The last line is the host's.
fn assert_all_alike(log: &str, count: usize) {
    let lines: Vec<_> = log
        .lines()
        .filter(|line| line.contains("libraries::"))
        .collect();
    let native = *lines.last().unwrap();
    assert!(native.contains("check{table=\"users\"}") && native.ends_with("found damage rows=3"));
    assert_eq!(lines, vec![native; count]);
}
