//! How a task ended, as plain data.

mod symbols;
mod unwind;

pub use symbols::{frames_in, resolve as frames_at};
pub(crate) use unwind::unwind;

use std::fmt;
use std::sync::OnceLock;

/// A way of touching memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// A load.
    Read,
    /// A store.
    Write,
    /// A jump or a call.
    Execute,
}

/// Why a task ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// It touched memory that is not there, or in a way that is not allowed.
    Segfault(Access),
    /// It used more than its 8 MiB of stack, or one of its threads more than it was given.
    StackOverflow,
    /// It touched an area that its call did not name.
    AreaNotNamed,
    /// It touched host memory that the orbit may not borrow.
    BorrowRefused,
    /// It touched a mapping past the end of its file, or memory that the host has unmapped.
    BusError,
    /// It divided by zero, or raised another arithmetic exception.
    Arithmetic,
    /// It ran something that is not an instruction, or a compiler's trap.
    IllegalInstruction,
    /// It ran a privileged instruction, or used a misaligned or non-canonical address.
    ProtectionFault,
    /// It ran into a breakpoint instruction.
    Breakpoint,
    /// It called `abort`, as a failed `assert` and an uncaught exception do.
    Abort,
    /// It sent itself another fatal signal.
    Signal(i32),
    /// It called `exit`.
    Exit(i32),
    /// It panicked.
    Panic,
    /// It freed a block twice, or something that is no block.
    InvalidFree,
    /// None of its threads could run, and no wait of theirs could end.
    Deadlock,
    /// It passed the orbit's memory limit.
    MemoryLimit,
    /// It damaged the orbit's own records or processor state.
    Corruption,
}

impl Cause {
    /// The signal with which the processor's fault would reach a process, if this is one.
    pub(crate) fn fault_signal(self) -> Option<i32> {
        Some(match self {
            Self::BusError => libc::SIGBUS,
            Self::Arithmetic => libc::SIGFPE,
            Self::IllegalInstruction => libc::SIGILL,
            Self::Breakpoint => libc::SIGTRAP,
            Self::Segfault(_)
            | Self::StackOverflow
            | Self::AreaNotNamed
            | Self::BorrowRefused
            | Self::ProtectionFault => libc::SIGSEGV,
            _ => return None,
        })
    }

    /// The signal that would have ended a process.
    pub(crate) fn signal(self) -> i32 {
        match self {
            Self::Signal(signal) => signal,
            _ => self.fault_signal().unwrap_or(libc::SIGABRT),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Segfault(Access::Read) => "segmentation fault on a read",
            Self::Segfault(Access::Write) => "segmentation fault on a write",
            Self::Segfault(Access::Execute) => "segmentation fault on a jump",
            Self::StackOverflow => "stack overflow",
            Self::AreaNotNamed => "fault in an area that the call did not name",
            Self::BorrowRefused => "fault in host memory that the orbit may not borrow",
            Self::BusError => "bus error",
            Self::Arithmetic => "division by zero or another arithmetic fault",
            Self::IllegalInstruction => "illegal instruction",
            Self::ProtectionFault => {
                "protection fault (a privileged instruction or a wild pointer)"
            }
            Self::Breakpoint => "breakpoint",
            Self::Abort => "abort",
            Self::Signal(signal) => return write!(f, "fatal signal {signal}"),
            Self::Exit(status) => return write!(f, "exit with status {status}"),
            Self::Panic => "panic",
            Self::InvalidFree => "double free or invalid free",
            Self::Deadlock => "deadlock: a wait that nobody in the orbit can end",
            Self::MemoryLimit => "memory limit exceeded",
            Self::Corruption => "corruption of the orbit's own state",
        })
    }
}

/// A crash of a task or of an init function. It displays as a report with the backtrace.
#[non_exhaustive]
pub struct Crash {
    /// Why it ended.
    pub cause: Cause,
    /// The memory that was at fault, if any.
    pub address: Option<usize>,
    /// The panic's message, or the task's last output to standard error before it aborted.
    pub message: String,
    /// Whether it was the init function, and the call never ran.
    pub in_init: bool,
    /// Where it was.
    pub backtrace: Backtrace,
    /// The last few system calls that the orbit had refused it, each with the way round it.
    pub refusals: Vec<String>,
}

impl fmt::Display for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = if self.in_init {
            "the init function"
        } else {
            "the task"
        };
        write!(f, "{who} crashed: {}", self.cause)?;
        if let Some(address) = self.address {
            write!(f, " at address {address:#x}")?;
        }
        if !self.message.is_empty() {
            write!(f, ": {}", Text(&self.message))?;
        }
        write!(f, "{}\n{}", Refusals(&self.refusals), self.backtrace)
    }
}

/// Shows each refusal that came before a failure on a line of its own.
pub(crate) struct Refusals<'a>(pub(crate) &'a [String]);

impl fmt::Display for Refusals<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0.iter()).try_for_each(|refusal| write!(f, "\nbefore that, {refusal}"))
    }
}

impl fmt::Debug for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Shows a task's text on one line, with nothing that a terminal would obey.
struct Text<'a>(&'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => write!(f, "{c}"),
        })
    }
}

/// One function in a backtrace. Inlined functions have frames of their own, with the same address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// The instruction that faulted, or one within the call that this frame made.
    pub address: usize,
    /// The function's name, demangled.
    pub function: Option<String>,
    /// The source file, if there is debug information.
    pub file: Option<String>,
    /// The line in it.
    pub line: Option<u32>,
    /// The program or library.
    pub module: Option<String>,
}

impl Frame {
    /// Whether this is our own way into a task, which a report leaves out.
    fn is_plumbing(&self) -> bool {
        const FUNCTIONS: [&str; 3] = ["orbit::", "orbit_vmm_core::", "__rust_try"];
        const FILES: [&str; 4] = [
            "std/src/panic",
            "core/src/panic/",
            "/src/guest/mod.rs",
            "liborbit/src/",
        ];
        let (function, file) = (
            self.function.as_deref().unwrap_or(""),
            self.file.as_deref().unwrap_or(""),
        );
        FUNCTIONS.iter().any(|name| function.starts_with(name))
            || FILES.iter().any(|name| file.contains(name))
    }
}

/// Which of an orbit's threads a stack belongs to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ThreadName {
    /// The thread that runs the tasks has 1, and those that they start count on from there.
    pub number: u32,
    /// Up to 15 bytes that the thread has named itself with, or nothing.
    pub name: String,
}

impl fmt::Display for ThreadName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.number)?;
        match &*self.name {
            "" => Ok(()),
            name => write!(f, " ({})", Text(name)),
        }
    }
}

/// A task's stack, innermost call first, up to 64 calls deep. If the orbit has several threads, it
/// leads to the [others' stacks](Self::other_threads), and displays them too.
///
/// Names are looked up when they are first asked for, which reads the program's debug information.
#[derive(Default)]
pub struct Backtrace {
    addresses: Vec<usize>,
    frames: OnceLock<Vec<Frame>>,
    thread: Option<ThreadName>,
    others: Vec<Backtrace>,
}

/// A backtrace whose names were found elsewhere.
pub fn backtrace_of(frames: Vec<Frame>) -> Backtrace {
    let mut addresses: Vec<_> = frames.iter().map(|frame| frame.address).collect();
    addresses.dedup();
    Backtrace {
        addresses,
        frames: frames.into(),
        ..Backtrace::default()
    }
}

impl Backtrace {
    pub(crate) fn of_thread(self, thread: ThreadName, others: Vec<Self>) -> Self {
        let thread = Some(thread);
        Self {
            thread,
            others,
            ..self
        }
    }

    /// Whose stack this is, if the orbit had more than one thread.
    pub fn thread(&self) -> Option<&ThreadName> {
        self.thread.as_ref()
    }

    /// The stacks of the orbit's other threads at the same moment.
    pub fn other_threads(&self) -> &[Self] {
        &self.others
    }

    /// The address of each call. This costs nothing.
    pub fn addresses(&self) -> &[usize] {
        &self.addresses
    }

    /// The frames with their names.
    pub fn frames(&self) -> &[Frame] {
        self.frames
            .get_or_init(|| symbols::resolve(&self.addresses))
    }
}

impl fmt::Display for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(thread) = &self.thread {
            writeln!(f, "{thread}:")?;
        }
        self.write_frames(f)?;
        // A pool's idle threads all stand at one place, which is shown once.
        for (index, other) in self.others.iter().enumerate() {
            let thread = other.thread.clone().unwrap_or_default();
            let mut earlier = std::iter::once(self).chain(&self.others[..index]);
            match earlier.find(|it| it.addresses == other.addresses) {
                Some(same) => {
                    let number = same.thread.as_ref().map_or(0, |it| it.number);
                    write!(f, "\n{thread}: as thread {number}")?;
                }
                None => write!(f, "\n{other}")?,
            }
        }
        Ok(())
    }
}

impl Backtrace {
    fn write_frames(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let frames = self.frames();
        let last = frames.iter().rposition(|frame| !frame.is_plumbing());
        for (index, frame) in frames[..last.map_or(frames.len(), |last| last + 1)]
            .iter()
            .enumerate()
        {
            let gap = if index == 0 { "" } else { "\n" };
            let function = Text(frame.function.as_deref().unwrap_or("??"));
            write!(f, "{gap}  #{index:<2} {:#014x} {function}", frame.address)?;
            match (&frame.file, frame.line, &frame.module) {
                (Some(file), Some(line), _) => write!(f, " at {}:{line}", Text(file))?,
                (_, _, Some(module)) => write!(f, " in {}", Text(module))?,
                _ => {}
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Backtrace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
