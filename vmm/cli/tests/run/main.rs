//! `orbit-vmm run`, on `forks.cpp` and on the system's own programs.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs};

const EVERY_WAY: [&str; 6] = ["direct", "outer", "tail", "inlined", "method", "library"];

fn scratch(name: &str) -> String {
    format!("{}/run-{name}", env!("CARGO_TARGET_TMPDIR"))
}

/// Runs the compiler beside this file, and returns the path of what it has made.
fn build(name: &str, compiler: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(compiler);
    command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/run"));
    command
        .args(["-O2", "-g", "-o", &scratch(name)])
        .args(arguments);
    assert!(command.status().unwrap().success(), "{command:?}");
    scratch(name)
}

fn library(name: &str, function: &str, option: &str) -> String {
    let define = format!("-DNAME={function}");
    build(
        name,
        "gcc",
        &["-shared", "-fPIC", "-s", "-w", &define, option, "library.c"],
    )
}

fn program(name: &str, options: &[&str]) -> String {
    static OBJECT: LazyLock<String> =
        LazyLock::new(|| build("forks.o", "g++", &["-c", "-fPIC", "forks.cpp"]));
    static LIBRARY: LazyLock<String> = LazyLock::new(|| library("library.so", "in_library", "-g"));
    build(
        name,
        "g++",
        &[&[&**OBJECT], options, &[&LIBRARY, "-ldl"]].concat(),
    )
}

static FORKS: LazyLock<String> = LazyLock::new(|| program("forks", &[]));

fn libraries() -> PathBuf {
    env::current_exe().unwrap().parent().unwrap().into()
}

fn run(options: &str, words: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-vmm"));
    command
        .arg("run")
        .args(options.split(' '))
        .arg("--")
        .args(words);
    command.env("ORBIT_LIB_DIR", libraries());
    command
}

/// The exit code, the output and the errors.
fn outcome(command: &mut Command) -> (i32, String, String) {
    let ended = command.output().unwrap();
    let [output, errors] = [ended.stdout, ended.stderr].map(|it| String::from_utf8(it).unwrap());
    let code = (ended.status.code()).unwrap_or_else(|| panic!("{}: {errors}", ended.status));
    (code, output, errors)
}

fn output(command: &mut Command) -> String {
    let (code, output, errors) = outcome(command);
    assert_eq!((code, &*errors), (0, ""), "{command:?}");
    output
}

/// Those of all the ways to fork that make orbits.
fn orbits(program: &str, options: &str) -> Vec<&'static str> {
    let kinds = output(run(options, &[program]).args(EVERY_WAY));
    assert!(!kinds.contains("broken"), "{kinds}");
    let ways = EVERY_WAY.into_iter().zip(kinds.split(' '));
    ways.filter(|it| it.1 == "orbit").map(|it| it.0).collect()
}

#[track_caller]
fn assert_refused(command: &mut Command, code: i32, cause: &str) {
    let refusal = outcome(command);
    assert!(
        refusal.0 == code && refusal.1.is_empty() && refusal.2.contains(cause),
        "{refusal:?}"
    );
}

#[test]
fn only_forks_under_a_chosen_function_become_orbits() {
    for (options, expected) in [
        ("--fork-in make_child", &EVERY_WAY[..]),
        ("--fork-in direct", &["direct", "outer"]),
        (
            "--fork-in outer --fork-in in_library",
            &["outer", "library"],
        ),
        ("--fork-in by_tail_call", &["tail"]),
        ("--fork-in inlined", &["inlined"]),
        ("--fork-in Store::save", &["method"]),
    ] {
        assert_eq!(orbits(&FORKS, options), expected, "{options}");
    }
}

#[test]
fn program_may_have_fixed_addresses_or_be_started_by_the_loader() {
    let fixed = program("fixed", &["-no-pie"]);
    assert_eq!(orbits(&fixed, "--fork-in outer"), ["outer"]);
    let words = [
        "/lib64/ld-linux-x86-64.so.2",
        "--argv0",
        "x",
        &FORKS,
        "outer",
        "direct",
    ];
    assert_eq!(output(&mut run("--fork-in outer", &words)), "orbit process");
}

#[test]
fn each_stack_is_listed_once_by_names_that_can_be_chosen() {
    let words = [&FORKS, "outer", "inlined", "outer", "method"];
    let (_, kinds, list) = outcome(&mut run("--list-forks", &words));
    assert_eq!(kinds, "process process process process");
    let stacks = list
        .split(" forks a process from\n  make_child\n  ")
        .skip(1);
    let callers = Vec::from_iter(stacks.map(|stack| stack.lines().next().unwrap()));
    assert_eq!(
        callers,
        ["direct", "inlined", "db::Store::save(int) const"],
        "{list}"
    );
}

#[test]
fn stripped_program_is_listed_and_chosen_by_offsets() {
    let stripped = program("stripped", &["-s"]);
    assert_refused(
        &mut run("--fork-in outer", &[&stripped]),
        125,
        "--list-forks",
    );
    let list = outcome(&mut run("--list-forks", &[&stripped, "outer"])).2;
    let place = list.lines().nth(3).unwrap().trim();
    assert!(place.starts_with("run-stripped+0x"), "{list}");
    assert_eq!(orbits(&stripped, &format!("--fork-in {place}")), ["outer"]);
}

#[test]
fn function_of_a_library_that_is_loaded_later_needs_a_search() {
    let plugin = library("plugin.so", "in_plugin", "-g");
    let words = [&*FORKS, &*plugin, "library"];
    assert_refused(&mut run("--fork-in in_plugin", &words), 125, "--search");
    let options = format!("--fork-in in_plugin --search {plugin}");
    assert_eq!(output(&mut run(&options, &words)), "orbit process");
}

#[test]
fn allocator_that_the_program_is_linked_with_serves_nothing() {
    let allocator = library("allocator.so", "unused", "-DALLOCATOR");
    let linked = program("allocating", &["-Wl,--no-as-needed", &allocator]);
    assert_eq!(
        output(&mut run("--fork-in direct", &[&linked, "mix", "direct"])),
        "mixed orbit"
    );
}

#[test]
fn failure_of_orbit_fork_gives_real_forks_and_is_told_once() {
    let mut command = run("--fork-in direct", &[&FORKS, "direct", "outer"]);
    let (_, kinds, errors) = outcome(command.env("ORBIT_HEAP_GIB", "lots"));
    assert_eq!(
        (&*kinds, errors.lines().count()),
        ("process process", 1),
        "{errors}"
    );
    assert!(
        errors.contains("real fork") && errors.contains("ORBIT_HEAP_GIB"),
        "{errors}"
    );
}

#[test]
fn program_keeps_the_id_and_has_its_own_end() {
    let mut command = run("--list-forks", &["sh", "-c", "echo $$ $0; exit 7"]);
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    let (id, ended) = (child.id(), child.wait_with_output().unwrap());
    assert_eq!(
        (ended.stdout, ended.status.code()),
        (format!("{id} sh\n").into(), Some(7))
    );
    let status = run("--list-forks", &["sh", "-c", "kill -PIPE $$"]).status();
    assert_eq!(status.unwrap().signal(), Some(libc::SIGPIPE));

    let vmm = env!("CARGO_BIN_EXE_orbit-vmm");
    let script = "trap '' PIPE; exec $0 run --list-forks sh -c 'kill -PIPE $$; echo alive'";
    let mut shell = Command::new("sh");
    shell
        .args(["-c", script, vmm])
        .env("ORBIT_LIB_DIR", libraries());
    assert_eq!(output(&mut shell), "alive\n");
}

#[test]
fn executed_programs_get_nothing_unless_they_inherit() {
    for shell in ["sh", "bash"] {
        let words = [
            shell,
            "-c",
            "echo ${LD_PRELOAD-none} ${ORBIT_RUN-none}; exec grep -c liborbit /proc/self/maps",
        ];
        let mut command = run("--list-forks", &words);
        assert_eq!(
            outcome(command.env_remove("LD_PRELOAD")).1,
            "none none\n0\n"
        );
        assert_eq!(
            outcome(command.env("LD_PRELOAD", "libm.so.6")).1,
            "libm.so.6 none\n0\n"
        );
    }
    let options = format!("--inherit --search {} --fork-in outer", *FORKS);
    assert_eq!(
        output(&mut run(&options, &["env", &FORKS, "outer"])),
        "orbit"
    );
}

#[test]
fn script_is_run_by_its_interpreter() {
    let script = scratch("script");
    // Another test's fork would keep a descriptor of ours open for writing, and the file busy.
    let write = "echo \"#!$1 outer\" >$0; chmod +x $0";
    output(Command::new("sh").args(["-c", write, &script, &FORKS]));
    assert_eq!(
        output(&mut run("--fork-in outer", &[&script])),
        "orbit script"
    );
}

#[test]
fn what_cannot_work_is_refused_before_the_program_starts() {
    let words = [&*FORKS, "direct"];
    assert_refused(
        &mut run("--fork-in direct --fork-in dirct", &words),
        125,
        "no function \"dirct\"",
    );
    assert_refused(&mut run("--fork-in calls", &words), 125, "no function");
    assert_refused(
        &mut run("--fork-in run-forks+0xfffffff", &words),
        125,
        "no function",
    );
    assert_refused(&mut run("--fork-in fork", &words), 125, "calls fork");
    assert_refused(&mut run("--inherit", &words), 2, "--fork-in");
    assert_refused(
        &mut run("--list-forks --preload /etc/passwd", &words),
        125,
        "x86-64",
    );
    assert_refused(
        run("--list-forks", &words).env("ORBIT_LIB_DIR", "/"),
        125,
        "no liborbit_malloc.so",
    );
    assert_refused(
        &mut run("--list-forks", &["no-such-program"]),
        127,
        "cannot run",
    );
    assert_refused(
        &mut run("--list-forks", &["/etc/passwd"]),
        126,
        "cannot run",
    );

    let fixed = build(
        "static",
        "gcc",
        &["-static", "-DNAME=main", "-w", "library.c"],
    );
    assert_refused(
        &mut run("--list-forks", &[&fixed]),
        125,
        "linked statically",
    );
    let own = build(
        "own-malloc",
        "gcc",
        &["-DALLOCATOR", "-DNAME=main", "-w", "library.c"],
    );
    assert_refused(&mut run("--list-forks", &[&own]), 125, "malloc of its own");

    // Only root can make a program that is setuid to somebody else, and only others find su so.
    let mut setuid = build("setuid", "gcc", &["-DNAME=main", "-w", "library.c"]);
    match std::os::unix::fs::chown(&setuid, Some(65533), None) {
        Ok(()) => fs::set_permissions(&setuid, fs::Permissions::from_mode(0o4700)).unwrap(),
        Err(_) => setuid = "su".into(),
    }
    assert_refused(
        &mut run("--list-forks", &[&setuid, "--help"]),
        125,
        "is setuid",
    );
}

#[test]
fn library_is_found_beside_the_command_and_under_its_prefix() {
    for folder in ["bin", "lib64"] {
        let prefix = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let [bin, lib] = ["bin", folder].map(|it| prefix.path().join(it));
        fs::create_dir_all(&bin)
            .and(fs::create_dir_all(&lib))
            .unwrap();
        // Only a file's owner may link it. A copy that this process wrote could be busy at `exec`.
        let place = |from: &std::path::Path, to: std::path::PathBuf| {
            let copy = || {
                Command::new("cp")
                    .arg(from)
                    .arg(&to)
                    .status()
                    .unwrap()
                    .success()
            };
            assert!(fs::hard_link(from, &to).is_ok() || copy());
        };
        place(
            env!("CARGO_BIN_EXE_orbit-vmm").as_ref(),
            bin.join("orbit-vmm"),
        );
        let name = "liborbit_malloc.so";
        place(&libraries().join(name), lib.join(name));
        let mut command = Command::new(bin.join("orbit-vmm"));
        command.args(["run", "--fork-in", "outer", &FORKS, "outer"]);
        assert_eq!(output(command.env_remove("ORBIT_LIB_DIR")), "orbit");
    }
}
