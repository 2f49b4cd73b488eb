//! `docs/errors.md` quotes what the code says.

use orbit_test_support::top;

use crate::{files, read};

/// The fixed parts of the messages in the first column of the page's tables.
fn quoted() -> Vec<String> {
    let page = read(&top().join("docs/errors.md"));
    let cells = page
        .lines()
        .filter_map(|line| line.strip_prefix('|')?.split('|').next());
    let messages = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let parts = messages.flat_map(|message| message.split('…'));
    parts
        .map(|part| part.trim().into())
        .filter(|part: &String| !part.is_empty())
        .collect()
}

/// Source text in which strings that continue on the next line are joined.
fn joined(source: &str) -> String {
    source.split("\\\n").map(str::trim_start).collect()
}

#[test]
fn every_quoted_message_is_in_the_code() {
    let folders = ["liborbit", "process", "snapshots", "vmm"];
    let sources = folders
        .iter()
        .flat_map(|it| files(&top().join(it), &["rs", "c"]));
    let is_product = |path: &std::path::PathBuf| {
        !path
            .strip_prefix(top())
            .unwrap()
            .iter()
            .any(|part| part == "tests")
    };
    let code: String = sources
        .filter(is_product)
        .map(|path| joined(&read(&path)))
        .collect();
    let mut missing = quoted();
    assert!(missing.len() > 40);
    missing.retain(|part| !code.contains(part));
    assert!(missing.is_empty(), "{missing:#?}");
}

#[test]
fn every_public_error_is_quoted() {
    let quoted = quoted();
    for file in ["vmm/src/error.rs", "snapshots/src/error.rs"] {
        for variant in joined(&read(&top().join(file))).split("#[error(").skip(1) {
            let (attribute, rest) = variant.split_once(")]\n").unwrap();
            // The others pass on a text from elsewhere, or the kernel's.
            let has_words = attribute.contains(' ') && !attribute.contains("cannot {action}");
            if has_words && !rest.trim_start().starts_with("#[doc(hidden)]") {
                let is_quoted = quoted
                    .iter()
                    .any(|it| it.len() > 12 && attribute.contains(it));
                assert!(is_quoted, "docs/errors.md lacks {attribute}");
            }
        }
    }
}
