//! Checks of the repository's text. The manual's examples run in `tests/calls` and `tests/c`.

mod links;
mod messages;
mod stored;

use std::fs;
use std::path::{Path, PathBuf};

/// The files under `folder` whose extension is one of `kinds`, without builds and frozen releases.
fn files(folder: &Path, kinds: &[&str]) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        let path = entry.path();
        if entry.file_type().unwrap().is_dir() {
            let is_left_out = [".git", "target"].iter().any(|it| path.ends_with(it))
                || ["CACHEDIR.TAG", "SHA256SUMS"]
                    .iter()
                    .any(|it| path.join(it).exists());
            if !is_left_out {
                found.extend(files(&path, kinds));
            }
        } else if path
            .extension()
            .is_some_and(|it| kinds.iter().any(|kind| it == *kind))
        {
            found.push(path);
        }
    }
    found
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap()).into()
}
