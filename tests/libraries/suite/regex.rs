//! regex, whose patterns keep a pool of caches that is keyed by thread.

use std::sync::LazyLock;

use regex::Regex;

use crate::same_as_native;

const LOG: &str = "GET /a 200 12ms\nPUT /größe 507 340ms\nnoise\nGET /c 404 3ms";

fn failures(pattern: &Regex) -> Vec<String> {
    (pattern.captures_iter(LOG))
        .map(|found| format!("{} {}", &found["path"], &found["status"]))
        .collect()
}

fn pattern() -> Regex {
    Regex::new(r"(?m)^\w+ (?<path>/\w+) (?<status>[45]\d\d)").unwrap()
}

#[test]
fn a_task_compiles_a_pattern() {
    same_as_native(|| {
        (
            failures(&pattern()),
            pattern().replace_all(LOG, "$status").into_owned(),
        )
    });
}

#[test]
fn a_task_uses_a_pattern_in_a_static() {
    static PATTERN: LazyLock<Regex> = LazyLock::new(pattern);
    same_as_native(|| failures(&PATTERN));
}
