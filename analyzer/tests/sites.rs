//! The analyzer lists exactly the lines that a program marks, as in `// site: heap`.

mod common;

use std::collections::BTreeSet;

use common::{PROGRAMS, compile, report, tool};
use serde_json::Value;

fn marked(sources: &[&str]) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for source in sources {
        let text = std::fs::read_to_string(format!("{PROGRAMS}/{source}")).unwrap();
        for (number, line) in (1..).zip(text.lines()) {
            found.extend(
                line.split_once("// site: ")
                    .map(|(_, kind)| format!("{source}:{number} {kind}")),
            );
        }
    }
    assert!(!found.is_empty());
    found
}

fn listed(report: &Value) -> BTreeSet<String> {
    let sites = report["sites"].as_array().unwrap().iter();
    sites
        .map(|site| {
            format!(
                "{}:{} {}",
                site["file"].as_str().unwrap(),
                site["line"],
                site["kind"].as_str().unwrap()
            )
        })
        .collect()
}

#[track_caller]
fn check(sources: &[&str], level: &str, options: &[&str]) {
    let built = compile(sources, &["-g", level]);
    let listed = listed(&report(
        &[&["--entry", "task"], options].concat(),
        &built.files,
    ));
    let marked = marked(sources);
    let (missed, extra): (Vec<_>, Vec<_>) = (
        marked.difference(&listed).collect(),
        listed.difference(&marked).collect(),
    );
    assert!(
        missed.is_empty() && extra.is_empty(),
        "missed {missed:?}, extra {extra:?}"
    );
}

#[test]
fn only_the_fields_that_the_task_follows_count() {
    check(&["fields.c"], "-O0", &[]);
}

#[test]
fn wrappers_and_generic_lists_are_followed_across_files() {
    check(&["server.c", "list.c"], "-O0", &[]);
}

#[test]
fn strict_types_lose_nothing_in_well_typed_programs() {
    check(&["server.c", "list.c"], "-O0", &["--strict-types"]);
    check(&["classes.cc"], "-O0", &["--strict-types"]);
    check(&["containers.cc"], "-O0", &["--strict-types"]);
}

#[test]
fn optimized_code_gives_the_same_sites() {
    check(&["server.c", "list.c"], "-O2", &[]);
}

#[test]
fn linked_bitcode_gives_the_same_sites() {
    let sources = ["server.c", "list.c"];
    let built = compile(&sources, &["-g"]);
    let linked = built.directory.path().join("linked.bc");
    assert!(
        tool("llvm-link")
            .args(&built.files)
            .arg("-o")
            .arg(&linked)
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(
        listed(&report(&["--entry", "task"], &[linked])),
        marked(&sources)
    );
}

#[test]
fn pointers_survive_casts_copies_and_integers() {
    check(&["idioms.c"], "-O0", &[]);
}

#[test]
fn pointer_packed_after_a_header_is_followed() {
    check(&["packed.c"], "-O0", &[]);
    check(&["packed.c"], "-O0", &["--strict-types"]);
}

#[test]
fn named_allocator_puts_sites_at_its_callers() {
    check(&["pool.c"], "-O0", &["--alloc", "pool_take"]);
}

#[test]
fn unnamed_pool_is_listed_by_its_chunk() {
    let found = report(&["--entry", "task"], &compile(&["pool.c"], &["-g"]).files);
    let heap: Vec<_> = found["sites"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|site| site["kind"] == "heap")
        .collect();
    assert_eq!(heap.len(), 1);
    assert_eq!(heap[0]["function"], "pool_take");
}

#[test]
fn areas_are_told_apart_and_the_copied_argument_is_left_out() {
    check(&["ported.c"], "-O0", &[]);
}

#[test]
fn orbits_own_wrappers_are_listed_at_the_programs_own_lines() {
    check(&["wrapped.cc"], "-O0", &[]);
}

#[test]
fn calls_with_options_lead_to_the_task() {
    check(&["options.c"], "-O0", &[]);
}

#[test]
fn containers_are_listed_at_the_programs_own_lines() {
    check(&["containers.cc"], "-O0", &[]);
}

#[test]
fn virtual_calls_closures_and_threads_are_followed() {
    check(&["classes.cc"], "-O0", &[]);
}

#[test]
fn library_without_main_is_filled_by_type() {
    check(&["library.c"], "-O0", &[]);
}

#[test]
fn unrelated_struct_is_followed_only_when_types_are_ignored() {
    check(&["punned.c"], "-O0", &["--ignore-types"]);
    let typed = report(&["--entry", "task"], &compile(&["punned.c"], &["-g"]).files);
    assert!(listed(&typed).len() < marked(&["punned.c"]).len());
}
