//! Hosts that run under a sanitizer, valgrind or gdb.

use std::process::Command;

use crate::toolchain::{Library, Object, run, run_cases};

fn built(file: &str, name: &str, flags: &[&str]) -> std::path::PathBuf {
    let file = format!("tests/c/programs/{file}");
    Object::compile(&file, name, flags).link(name, Library::Shared, flags)
}

#[test]
fn orbits_work_under_address_sanitizer() {
    let program = built("sanitized.cpp", "sanitized", &["-fsanitize=address"]);
    for (fake_stack, bind_now) in [("0", ""), ("1", "1")] {
        let mut command = Command::new(&program);
        let options = format!("detect_leaks=1:detect_stack_use_after_return={fake_stack}");
        command.envs([("ASAN_OPTIONS", &*options), ("LD_BIND_NOW", bind_now)]);
        run_cases(command);
    }
}

#[test]
fn openssl_never_repeats() {
    let whole_heap = ["-DWHOLE_HEAP", "-Wl,--no-as-needed", "-lorbit_malloc"];
    let search = format!("-L{}", crate::toolchain::libraries().display());
    for (name, extra) in [("openssl", &[][..]), ("openssl-heap", &whole_heap)] {
        let object = Object::compile(
            "tests/c/programs/openssl.c",
            name,
            &extra[..extra.len().min(1)],
        );
        let flags = [&[&search, "-lcrypto"], extra].concat();
        run_cases(Command::new(object.link(name, Library::Shared, &flags)));
    }
}

#[test]
fn thread_sanitizer_is_refused_by_name() {
    let program = built("refused.c", "refused-thread", &["-fsanitize=thread"]);
    assert!(run(&mut Command::new(program)).contains("under ThreadSanitizer"));
}

#[test]
fn valgrind_is_refused_by_name() {
    let mut command = Command::new("valgrind");
    command.args(["--quiet", "--error-exitcode=9"]);
    command.arg(built("refused.c", "refused-valgrind", &["-gdwarf-4"]));
    assert!(run(&mut command).contains("under valgrind"));
}

#[test]
fn gdbs_breakpoints_stop_the_host_and_no_task() {
    let mut command = Command::new("gdb");
    command.args(["-nx", "-batch", "-iex", "set debuginfod enabled off"]);
    for line in [
        "handle all nostop noprint",
        "break main",
        "run",
        // These two are there before the orbit is, and the next two come after its first call.
        "break early",
        "break strtol",
        "break orbit_is_warm",
        "continue",
        "break late",
        "break strverscmp",
        "continue",
        "continue",
        "continue",
    ] {
        command.args(["-ex", line]);
    }
    let said = run(command.arg(built("debugged.c", "debugged", &[])));
    for wanted in ["2, early (", "5, late (", "all is well", "exited normally"] {
        assert!(said.contains(wanted), "{said}");
    }
}

/// It needs root, for a mount namespace.
#[test]
fn libc_reaches_the_machines_services() {
    run_cases(crate::program("tests/c/programs/services.c"));
}
