//! What the kernel says about this process's mappings.

use std::{fs, io, ops::Range};

/// One mapping.
#[derive(Debug)]
pub struct Mapped {
    /// Its addresses.
    pub range: Range<u64>,
    /// As `mmap` takes it.
    pub protection: i32,
    /// Whether writes reach its file.
    pub shared: bool,
    /// Where it starts in its file.
    pub offset: u64,
    /// Zero for private anonymous memory.
    pub inode: u64,
    /// Its file's path, a name such as `[stack]`, or nothing.
    pub name: String,
    /// The kernel's two-letter flags, between spaces.
    pub flags: String,
}

impl Mapped {
    /// Whether it has this `PROT_` right.
    pub fn allows(&self, right: i32) -> bool {
        self.protection & right != 0
    }

    /// Whether it is private anonymous memory.
    pub fn is_anonymous(&self) -> bool {
        self.inode == 0
    }

    /// Whether it has this two-letter flag. Only [`with_flags`] finds any.
    pub fn has(&self, flag: &str) -> bool {
        self.flags.split(' ').any(|found| found == flag)
    }
}

/// All of them, in address order.
pub fn all() -> io::Result<Vec<Mapped>> {
    Ok(parse(&read_whole("/proc/thread-self/maps")?))
}

/// The same with their flags, which takes time in proportion to resident memory.
pub fn with_flags() -> io::Result<Vec<Mapped>> {
    Ok(parse(&fs::read("/proc/thread-self/smaps")?))
}

/// Whether the process has an io_uring, through which the kernel writes memory with no thread's help.
pub fn has_io_uring() -> io::Result<bool> {
    let text = fs::read("/proc/thread-self/maps")?;
    Ok(String::from_utf8_lossy(&text).contains("anon_inode:[io_uring]"))
}

/// Reads a file of `/proc`, which has no size to go by, in few steps.
pub fn read_whole(path: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(16 << 10);
    io::Read::read_to_end(
        &mut io::Read::take(fs::File::open(path)?, u64::MAX),
        &mut bytes,
    )?;
    Ok(bytes)
}

fn parse(text: &[u8]) -> Vec<Mapped> {
    let mut mappings: Vec<Mapped> = Vec::new();
    for line in String::from_utf8_lossy(text).lines() {
        match (line.strip_prefix("VmFlags:"), mappings.last_mut()) {
            (Some(flags), Some(last)) => last.flags = flags.to_owned(),
            _ => mappings.extend(parse_line(line)),
        }
    }
    mappings
}

fn parse_line(line: &str) -> Option<Mapped> {
    let mut fields = line.split_ascii_whitespace();
    let hexadecimal = |text| u64::from_str_radix(text, 16).ok();
    let ((start, end), mode) = (fields.next()?.split_once('-')?, fields.next()?);
    let rights = [
        ('r', libc::PROT_READ),
        ('w', libc::PROT_WRITE),
        ('x', libc::PROT_EXEC),
    ];
    Some(Mapped {
        range: hexadecimal(start)?..hexadecimal(end)?,
        protection: rights
            .iter()
            .filter(|it| mode.contains(it.0))
            .map(|it| it.1)
            .sum(),
        shared: mode.contains('s'),
        offset: hexadecimal(fields.next()?)?,
        inode: fields.nth(1)?.parse().ok()?,
        name: line
            .splitn(6, ' ')
            .nth(5)
            .unwrap_or("")
            .trim_start()
            .to_owned(),
        flags: String::new(),
    })
}
