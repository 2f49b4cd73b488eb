//! The files that releases wrote say nothing of the machine that they were made on.

use std::fs;

use orbit_test_support::{stored, top};

/// The absolute paths in `bytes`, other than the system's libraries and the neutral `/srv`.
fn foreign_paths(bytes: &[u8]) -> Vec<String> {
    let is_path = |word: &&str| {
        let first = word.strip_prefix('/').and_then(|it| it.split_once('/'));
        first.is_some_and(|(first, _)| first.len() > 2 && !["lib", "lib64", "srv"].contains(&first))
    };
    String::from_utf8_lossy(bytes)
        .split(|c: char| !c.is_ascii_alphanumeric() && !"/._-".contains(c))
        .filter(is_path)
        .map(Into::into)
        .collect()
}

#[test]
fn stored_files_hold_no_path_of_a_build_machine() {
    let sample = b"\0PWD=/home/me/orbit\0/lib64/ld.so\0/srv/ledger\0MiB/s";
    assert_eq!(foreign_paths(sample), ["/home/me/orbit"]);

    let files = fs::read_dir(top().join("tests/releases/stored")).unwrap();
    let names = Vec::from_iter(files.map(|file| file.unwrap().file_name()));
    assert!(names.len() >= 3);
    for name in names {
        let paths = foreign_paths(&stored(name.to_str().unwrap()));
        assert!(paths.is_empty(), "{name:?} holds {paths:?}");
    }
}
