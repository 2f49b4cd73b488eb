//! Real gdb against a real host: `cargo test -p orbit-vmm --features gdb-tests --test gdb`.

mod support;

use std::io::{BufRead, BufReader, PipeReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use support::{Host, Running, assert_has, eventually, line_of};

struct Gdb {
    process: Running,
    output: BufReader<PipeReader>,
    seen: String,
}

impl Gdb {
    /// `script` has semicolons between its commands.
    fn start(mut command: Command, script: &str) -> Self {
        command.args([
            "-nx",
            "-iex",
            "set debuginfod enabled off",
            "-iex",
            "set confirm off",
        ]);
        command.args([
            "-iex",
            "set width 0",
            "-iex",
            "set height 0",
            "-iex",
            "set auto-load off",
        ]);
        command.args(script.split("; ").flat_map(|line| ["-ex", line]));
        // SAFETY: `alarm` is safe after a fork. It ends a gdb that waits for a stop which never comes.
        unsafe { command.pre_exec(|| Ok(_ = libc::alarm(300))) };
        let (output, input) = std::io::pipe().unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(input.try_clone().unwrap())
            .stderr(input);
        Self {
            process: Running(command.spawn().unwrap()),
            output: BufReader::new(output),
            seen: String::new(),
        }
    }

    /// Returns once gdb has the orbit.
    fn attach(host: &Host, script: &str) -> Self {
        let mut gdb = Self::start(
            host.command(&["gdb", "checker", "--"]),
            &format!("echo attached\\n; {script}"),
        );
        gdb.await_line("attached");
        gdb
    }

    fn await_line(&mut self, part: &str) {
        while !self.seen.contains(part) {
            assert_ne!(
                self.output.read_line(&mut self.seen).unwrap(),
                0,
                "no {part:?} in:\n{}",
                self.seen
            );
        }
    }

    /// gdb waits at its prompt after the script, until this.
    fn finish(mut self) -> String {
        self.process.0.stdin = None;
        self.output.read_to_string(&mut self.seen).unwrap();
        self.seen
    }

    fn on_core(core: &std::path::Path, script: &str) -> String {
        let mut command = Command::new("gdb");
        command.arg(std::env::current_exe().unwrap()).arg(core);
        Self::start(command, script).finish()
    }
}

#[test]
fn gdb_breaks_steps_and_reads_and_changes_variables() {
    let mut host = Host::new();
    let gdb = Gdb::attach(
        &host,
        "break weigh; continue; continue; bt; print *account; next; print weight; finish; step; step; step; \
         delete; print weigh(account, 0.5); set var account->balance = 1000; watch audits; continue; delete; detach",
    );
    let (sum, text) = (host.call("total"), gdb.finish());
    let first = line_of("first line");
    let parts = [
        "rate=2)",
        &first,
        "in total",
        "host.rs:",
        "{id = 2, balance = 20}",
        "$2 = 40",
        "Value returned is $3 = 40",
        "weigh (account=",
        "$4 = 15",
        "Old value = 0",
        "New value = 1",
        "detached",
    ];
    assert_has(&text, &parts);
    assert_eq!(sum, "2140");
    assert_eq!(
        (host.call("total"), host.ask("here", "total")),
        ("200".into(), "200".into())
    );
}

#[test]
fn a_step_crosses_a_system_call() {
    let mut host = Host::new();
    let gdb = Gdb::attach(
        &host,
        "set language c; break *&at_syscall; continue; stepi; print $pc; print $rax; stepi; print $pc; next; detach",
    );
    let pid = host.call("ask_pid");
    assert_has(
        &gdb.finish(),
        &[
            "$1 = ",
            "+2",
            &format!("$2 = {pid}"),
            "$3 = ",
            "return answer",
        ],
    );
}

#[test]
fn the_host_runs_code_that_has_a_breakpoint_and_a_killed_gdb_leaves_none() {
    let mut host = Host::new();
    let mut gdb = Gdb::attach(
        &host,
        "set breakpoint always-inserted on; break weigh; continue",
    );
    assert_eq!(host.ask("here", "total"), "200");
    host.ask("start", "total");
    gdb.await_line("Breakpoint 1, weigh");
    assert_eq!(host.ask("here", "total"), "200");
    assert_has(&host.fail(1, &["resume", "checker"]), &["gdb has stopped"]);
    let second = Gdb::start(host.command(&["gdb", "checker", "--"]), "quit");
    assert_has(&second.finish(), &["another debugger"]);
    host.run(&["limit", "checker", "--timeout", "1us"]);
    assert_eq!(host.ask("finished", ""), "false");
    host.run(&["limit", "checker", "--timeout", "none"]);
    drop(gdb);
    assert_eq!(
        (host.ask("wait", ""), host.call("total")),
        ("200".into(), "200".into())
    );
}

#[test]
fn gdb_catches_each_crash_and_keeps_its_breakpoints_across_restarts() {
    let mut host = Host::new();
    let script = "print wanted; continue; bt; break total; continue; continue";
    let mut gdb = Gdb::start(host.command(&["gdb", "--catch", "checker", "--"]), script);
    // The orbit's first stop comes with the attachment, and `--catch` ends it.
    gdb.await_line(" in ");
    assert_has(&host.call("crash"), &["segmentation fault"]);
    assert_has(&host.call("panic"), &["balance 20"]);
    assert_eq!(host.call("total"), "200");
    host.run(&["kill", "checker"]);
    let (fault, panic) = (line_of("faulting line"), line_of("panicking line"));
    let parts = [
        "SIGSEGV",
        &fault,
        "$1 = 30",
        "SIGABRT",
        "give_up",
        &panic,
        "Breakpoint 1, total",
        "SIGKILL",
    ];
    assert_has(&gdb.finish(), &parts);
}

#[test]
fn gdb_interrupts_a_loop_and_sees_a_blocked_task() {
    let mut host = Host::new();
    let mut gdb = Gdb::attach(&host, "continue; print going; set var going = 0; detach");
    host.hang("spin", &line_of("endless line"));
    // SAFETY: the process is this test's own.
    unsafe { libc::kill(gdb.process.0.id().cast_signed(), libc::SIGINT) };
    assert_eq!(host.ask("wait", ""), "10");
    gdb.await_line("$1 = 1");
    assert_has(&gdb.finish(), &["SIGINT", "spin (", "detached"]);

    host.hang("nap", "clock_nanosleep");
    assert_has(
        &Gdb::attach(&host, "bt; print $rax = 1").finish(),
        &["nanosleep", "nap", "host.rs:", "cannot change"],
    );
    eventually(|| host.state() == "running");
}

#[test]
fn a_core_opens_at_the_faulting_line_with_its_areas() {
    let mut host = Host::bare(&[("ORBIT_DUMP_DIR", "cores")]);
    host.ask("spawn", "checker");
    host.call("total");
    host.call("crash");
    host.call("panic");
    let cores = host.files("cores");
    let text = Gdb::on_core(
        &cores[0],
        "bt; print accounts[3]; print audits; print $_siginfo._sifields._sigfault.si_addr",
    );
    let parts = [
        "SIGSEGV",
        &line_of("faulting line"),
        "host.rs:",
        "{id = 4, balance = 40}",
        "$2 = 1",
        "0x8",
    ];
    assert_has(&text, &parts);
    assert_has(
        &Gdb::on_core(&cores[1], "bt"),
        &["SIGABRT", "give_up", &line_of("panicking line")],
    );

    host.hang("spin", &line_of("endless line"));
    host.ask("deposit", "");
    host.run(&["dump", "checker", "-o", "stuck"]);
    let text = Gdb::on_core(&host.directory.path().join("stuck"), "print accounts[0]");
    assert_has(&text, &[&line_of("endless line"), "{id = 1, balance = 10}"]);
}

#[test]
fn only_a_call_that_gdb_has_stopped_is_spared_its_deadline() {
    let mut host = Host::new();
    host.hang("spin", "tasks.c");
    let gdb = Gdb::attach(&host, "continue; bt; detach");
    eventually(|| host.state() == "running");
    host.run(&["limit", "checker", "--timeout", "1us"]);
    assert_has(&host.run(&["bt", "checker"]), &["spin"]);
    host.run(&["limit", "checker", "--timeout", "none"]);
    host.run(&["restart", "checker"]);
    assert_has(&host.ask("wait", ""), &["cancelled"]);

    host.hang("spin", "tasks.c");
    host.run(&["limit", "checker", "--timeout", "1us"]);
    assert_has(&host.ask("wait", ""), &["past its deadline"]);
    assert_has(&gdb.finish(), &["SIGXCPU", "#0", "spin"]);
}

#[test]
fn gdb_and_cores_show_every_thread() {
    let mut host = Host::new();
    host.hang("in_threads", &line_of("endless line"));
    host.run(&["dump", "checker", "-o", "core"]);
    let all = ["in doze (", "in in_threads (", "in count ("];
    let core = host.directory.path().join("core");
    assert_has(&Gdb::on_core(&core, "thread apply all bt"), &all);

    let gdb = Gdb::attach(
        &host,
        "info threads; thread apply all bt; set var going = 0; break weigh; continue; continue; next; \
         print weight; delete; print weigh(account, 0.5) + 1; finish; thread 2; print $rbx = 1; \
         frame function in_threads; tbreak +1; continue; print (long)sum; detach",
    );
    assert_eq!(host.ask("wait", ""), "210");
    let text = gdb.finish();
    assert_has(&text, &all);
    let parts = [
        "(counter)",
        "(dozer)",
        "$1 = 40",
        "$2 = 11",
        "cannot change",
        &line_of("joined line"),
        "= 210",
    ];
    assert_has(&text, &parts);
}
