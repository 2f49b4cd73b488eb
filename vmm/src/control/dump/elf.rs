//! The headers and notes of an ELF core, as Linux writes them for x86-64.

use std::ops::Range;

use zerocopy::IntoBytes;

use super::Note;
use crate::PAGE;
use crate::control::protocol::{FIRST_THREAD, Registers};
use crate::ranges::size;

const HEADER: u64 = 64;
const SEGMENT_HEADER: u64 = 56;
/// This many segments or more are counted in a section header.
const PN_XNUM: u64 = 0xffff;
const NT_SIGINFO: u32 = 0x5349_4749;
const NT_FILE: u32 = 0x4649_4c45;

/// Addresses, their offset in a file, and the file's name.
pub(super) type FileMapping = (Range<u64>, u64, Vec<u8>);

fn put_note(notes: &mut Vec<u8>, owner: &str, kind: u32, contents: &[u8]) {
    notes.extend([owner.len() as u32 + 1, contents.len() as u32, kind].as_bytes());
    for part in [&[owner.as_bytes(), &[0]].concat(), contents] {
        notes.extend(part);
        notes.resize(notes.len().next_multiple_of(4), 0);
    }
}

/// `size` bytes that are zero but for `fields`, each at its offset.
fn record(size: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; size];
    for (offset, field) in fields {
        bytes[*offset..][..field.len()].copy_from_slice(field);
    }
    bytes
}

/// A thread's `struct elf_prstatus`. The first thread has the host's id, and the rest the task's own.
fn status(note: &Note, (number, registers): &(u32, Registers)) -> Vec<u8> {
    let [
        rax,
        rbx,
        rcx,
        rdx,
        rsi,
        rdi,
        rbp,
        rsp,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        rip,
        flags,
    ] = registers.general;
    #[rustfmt::skip]
    let general = [
        r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rax, rcx, rdx, rsi, rdi, u64::MAX, rip,
        0x33, flags, rsp, 0x2b, registers.thread_pointer,
    ];
    let id = match number - FIRST_THREAD {
        0 => note.pid,
        later => orbit_syscalls::NEW_THREAD_ID.cast_unsigned() + later,
    };
    let signal = note.signal.as_bytes();
    let status = [
        (0, signal),
        (12, &signal[..2]),
        (32, id.as_bytes()),
        (112, general.as_bytes()),
        (328, &[1]),
    ];
    record(336, &status)
}

/// `threads` have their numbers, and a debugger starts at the first of them.
pub(super) fn notes(
    note: &Note,
    threads: &[(u32, Registers)],
    auxv: &[(u64, u64)],
    files: &[FileMapping],
) -> Vec<u8> {
    let (pid, signal) = (note.pid.as_bytes(), note.signal.as_bytes());
    // gdb prints the command as it is.
    let command = format!("orbit {}", note.name.escape_default());
    let program = files
        .first()
        .and_then(|(_, _, path)| path.rsplit(|&byte| byte == b'/').next());
    let program = program.unwrap_or_default();
    let process = [
        (24, pid),
        (40, &program[..program.len().min(15)]),
        (56, &command.as_bytes()[..command.len().min(79)]),
    ];

    let mut mapped = vec![files.len() as u64, PAGE];
    mapped.extend(
        files
            .iter()
            .flat_map(|(range, offset, _)| [range.start, range.end, offset / PAGE]),
    );
    let mut mapped = mapped.as_bytes().to_vec();
    mapped.extend(
        files
            .iter()
            .flat_map(|(_, _, path)| path.iter().chain(&[0])),
    );
    let auxv: Vec<u64> = auxv.iter().flat_map(|&(key, value)| [key, value]).collect();

    let mut notes = Vec::new();
    let information = [(0, signal), (8, &[1]), (16, note.address.as_bytes())];
    let mut of_process = vec![
        (libc::NT_PRPSINFO as u32, record(136, &process)),
        (NT_SIGINFO, record(128, &information)),
        (libc::NT_AUXV as u32, auxv.as_bytes().to_vec()),
        (NT_FILE, mapped),
    ];
    for thread in threads {
        let first = [(libc::NT_PRSTATUS as u32, status(note, thread))];
        let last = [(libc::NT_FPREGSET as u32, thread.1.float.clone())];
        for (kind, contents) in first.into_iter().chain(of_process.drain(..)).chain(last) {
            put_note(&mut notes, "CORE", kind, &contents);
        }
    }
    put_note(&mut notes, Note::OWNER, Note::TYPE, &note.encode());
    notes
}

/// All that comes before the memory, in whole pages. `segments` have their `PF_` flags.
pub(super) fn head(notes: &[u8], segments: &[(Range<u64>, u32)]) -> Vec<u8> {
    let count = segments.len() as u64 + 1;
    let section_at = HEADER + count * SEGMENT_HEADER;
    let extended = count >= PN_XNUM;
    let notes_at = section_at + if extended { HEADER } else { 0 };
    let sizes = [
        HEADER,
        SEGMENT_HEADER,
        count.min(PN_XNUM),
        HEADER,
        extended.into(),
    ]
    .map(|size| size as u16);
    let mut head = record(
        HEADER as usize,
        &[
            (0, b"\x7fELF\x02\x01\x01"),
            (16, [libc::ET_CORE, libc::EM_X86_64, 1].as_bytes()),
            (
                32,
                [HEADER, if extended { section_at } else { 0 }].as_bytes(),
            ),
            (52, sizes.as_bytes()),
        ],
    );
    head.extend(
        [
            libc::PT_NOTE.into(),
            notes_at,
            0,
            0,
            notes.len() as u64,
            0,
            4,
        ]
        .as_bytes(),
    );
    let memory_at = (notes_at + notes.len() as u64).next_multiple_of(PAGE);
    let mut offset = memory_at;
    for (range, flags) in segments {
        head.extend([libc::PT_LOAD, *flags].as_bytes());
        head.extend([offset, range.start, 0, size(range), size(range), PAGE].as_bytes());
        offset += size(range);
    }
    if extended {
        head.extend(record(HEADER as usize, &[(44, (count as u32).as_bytes())]));
    }
    head.extend(notes);
    head.resize(memory_at as usize, 0);
    head
}
