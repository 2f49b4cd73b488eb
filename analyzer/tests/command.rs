//! What the command prints, and how it refuses bad input.

mod common;

use std::fs;
use std::path::Path;

use common::{PROGRAMS, analyze, compile, report};
use serde_json::json;

const TASK: [&str; 2] = ["--entry", "task"];

#[track_caller]
fn refusal(arguments: &[&str], files: &[impl AsRef<Path>]) -> String {
    let output = analyze(arguments, files);
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(1), &b""[..])
    );
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn each_line_has_a_place_and_a_chain() {
    let output = analyze(&TASK, &compile(&["fields.c"], &["-g"]).files);
    let expected = fs::read_to_string(format!("{PROGRAMS}/fields.txt")).unwrap();
    assert_eq!(String::from_utf8(output.stdout).unwrap(), expected);
}

#[test]
fn large_struct_with_few_used_fields_is_a_delegate() {
    let found = report(&TASK, &compile(&["fields.c"], &["-g"]).files);
    let [delegate] = &found["delegates"].as_array().unwrap()[..] else {
        panic!("{found}")
    };
    assert_eq!(delegate["type"], "session");
    assert_eq!(delegate["used_fields"], json!(["locks", "hits"]));
}

#[test]
fn skipped_function_adds_no_site() {
    let built = compile(&["fields.c"], &["-g"]);
    let has_limit = |arguments| {
        report(arguments, &built.files)
            .to_string()
            .contains("\"limit\"")
    };
    assert!(has_limit(&TASK));
    assert!(!has_limit(&["--entry", "task", "--skip", "over_limit"]));
}

#[test]
fn text_reads_like_bitcode_in_any_marked_encoding() {
    let expected = report(&TASK, &compile(&["fields.c"], &["-g"]).files);
    let built = compile(&["fields.c"], &["-g", "-S", "-Qunused-arguments"]);
    let text = fs::read_to_string(&built.files[0]).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), windows.as_bytes(), &utf16] {
        fs::write(&built.files[0], bytes).unwrap();
        assert_eq!(report(&TASK, &built.files), expected);
    }
}

#[test]
fn missing_file_of_the_program_is_noted() {
    let found = report(&TASK, &compile(&["server.c"], &["-g"]).files);
    assert!(
        found["notes"]
            .to_string()
            .contains("add their files: list_each"),
        "{found}"
    );
}

#[test]
fn unknown_function_gets_the_nearest_names() {
    let built = compile(&["fields.c"], &["-g"]);
    assert!(refusal(&["--entry", "tsak"], &built.files).contains("nearest names are: task, "));
    assert!(
        refusal(&["--entry", "task", "--alloc", "overlimit"], &built.files)
            .contains("are: over_limit")
    );
    assert!(refusal(&["--entry", "calloc"], &built.files).contains("add the file that defines it"));
}

#[test]
fn ambiguous_function_gets_choices_that_work() {
    let built = compile(&["classes.cc"], &["-g"]);
    let message = refusal(&["--entry", "weigh"], &built.files);
    let choices: Vec<_> = message.lines().skip(1).map(str::trim).collect();
    assert_eq!(choices.len(), 2, "{message}");
    for choice in choices {
        assert!(
            report(&["--entry", choice], &built.files)["entry"]
                .as_str()
                .unwrap()
                .ends_with("::weigh")
        );
    }
}

#[test]
fn missing_debug_information_gets_the_command() {
    let message = refusal(&TASK, &compile(&["fields.c"], &[]).files);
    assert!(message.contains("fields.bc has no debug information") && message.contains("clang -g"));
}

#[test]
fn bad_file_is_named_with_its_cause() {
    let built = compile(&["fields.c"], &["-g"]);
    let bitcode = fs::read(&built.files[0]).unwrap();
    let cases: [(&[u8], &str); 5] = [
        (b"", "is empty"),
        (b"\x7fELF\x02", "is machine code"),
        (&bitcode[..1000], "not valid LLVM IR"),
        (
            b"define void @task() {\n%a = add i32 %a, 1\nret void\n}",
            "not valid LLVM IR",
        ),
        (
            b"novelty\n!0 = !{!\"clang version 99.0.0\"}",
            "set ORBIT_LIBLLVM to libLLVM 99 to try that, or make it again with `clang-",
        ),
    ];
    for (bytes, cause) in cases {
        fs::write(&built.files[0], bytes).unwrap();
        let message = refusal(&TASK, &built.files);
        assert!(
            message.contains("fields.bc") && message.contains(cause),
            "{message}"
        );
    }
    assert!(refusal(&TASK, &[format!("{PROGRAMS}/fields.c")]).contains("is source code"));
    assert!(
        refusal(&TASK, &[built.directory.path().join("absent.bc")])
            .contains("absent.bc: No such file")
    );
}

#[test]
fn unusable_library_gets_the_apt_command() {
    let built = compile(&["fields.c"], &["-g"]);
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_orbit-analyze"));
    let output = command
        .args(TASK)
        .args(&built.files)
        .env("ORBIT_LIBLLVM", "libm.so.6")
        .output()
        .unwrap();
    assert!(
        String::from_utf8(output.stderr)
            .unwrap()
            .contains("apt install libllvm14")
    );
}

/// The library in use is made to claim a later version. That is true enough of the newest ones.
#[test]
fn newer_library_is_tried_and_either_reads_the_same_or_is_refused() {
    let version: u32 = common::version().parse().unwrap();
    let built = compile(&["fields.c"], &["-g"]);
    let [source, disguise] = ["next.c", "next.so"].map(|name| built.directory.path().join(name));
    let text = "void LLVMGetVersion(int *a, int *b, int *c) { *a = 99, *b = *c = 0; }";
    fs::write(&source, text).unwrap();
    let mut clang = common::tool("clang");
    clang.args(["-shared", "-fPIC", "-Wl,--no-as-needed"]);
    clang.arg(match version {
        ..18 => format!("-l:libLLVM-{version}.so.1"),
        _ => format!("-l:libLLVM.so.{version}.1"),
    });
    let status = clang.arg(&source).arg("-o").arg(&disguise).status();
    assert!(status.unwrap().success());

    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_orbit-analyze"));
    command.args(TASK).args(&built.files);
    let output = command.env("ORBIT_LIBLLVM", disguise).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.success(), version >= 21, "{said}");
    match version {
        ..18 => assert!(said.contains("undefined symbol"), "{said}"),
        18..21 => assert!(said.contains("it is version 99, the newest"), "{said}"),
        _ => assert_eq!(output.stdout, analyze(&TASK, &built.files).stdout),
    }
}
