//! Tasks that do real work: computing, pushing and writing a file.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::hint::black_box;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use orbit::{Area, Orbit};

use crate::baselines::{Forkers, Work, fork_times};
use crate::measure::{Run, Samples, expect, timed};
use crate::memory::{self, GIB, KIB, MIB, Plain, checksum, pattern, words_in};
use crate::report::{Row, Target};

const RECORD_WORDS: usize = 8;

fn mix(value: u64) -> u64 {
    (value ^ value >> 29)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .wrapping_add(1)
}

#[inline(never)]
fn arithmetic(_: &[u64], steps: u64) -> u64 {
    (0..steps * 100).fold(0, |state, step| mix(state ^ step))
}

#[inline(never)]
fn scan(words: &[u64], _: u64) -> u64 {
    words.iter().fold(0, |state, word| mix(state ^ word))
}

#[inline(never)]
fn look_up(words: &[u64], steps: u64) -> u64 {
    (0..steps).fold(0, |state, _| {
        mix(state ^ words[(state >> 20) as usize % words.len()])
    })
}

#[inline(never)]
fn build_tree(words: &[u64], steps: u64) -> u64 {
    let mut tree = BTreeMap::new();
    for &word in words.iter().take(steps as usize) {
        tree.insert(mix(mix(word)), word.to_string());
    }
    checksum(tree.iter().map(|(key, text)| key ^ text.len() as u64))
}

pub(super) fn compute(run: &mut Run) -> Result<()> {
    type Kernel = fn(&[u64], u64) -> u64;
    let (size, steps) = run.pick((64 * MIB, 100_000), (MIB, 1000));
    if !run.has_room(size, 2)? {
        return Ok(());
    }
    let orbit = Orbit::builder("compute").spawn()?;
    let (area, plain) = (Area::new(|alloc| words_in(alloc, size))?, Plain::new(size)?);
    let size = memory::show(size);
    let kernels: [(String, Kernel); 4] = [
        ("Arithmetic".into(), arithmetic),
        (format!("Hashing {size}"), scan),
        (format!("Random reads in {size}"), look_up),
        ("Building a tree of strings on the heap".into(), build_tree),
    ];
    for (label, kernel) in kernels {
        let [mut ours, mut native] = ["orbit", "native"].map(Samples::times);
        let in_orbit = || orbit.call(&area, move |words| kernel(words, steps));
        expect(in_orbit()?, kernel(&plain, steps))?;
        for _ in 0..run.pick(30, 2) {
            expect(
                ours.time(in_orbit)?,
                native.time(|| kernel(black_box(&plain), steps)),
            )?;
        }
        run.add(Row::new(label, &ours).against(&native, Target::TimesLess(0.95)));
    }
    Ok(())
}

fn all_equal(bytes: &[u8], value: u8) -> bool {
    let page = [value; 4 * KIB];
    bytes.chunks(page.len()).all(|chunk| chunk == page)
}

pub(super) fn push(run: &mut Run) -> Result<()> {
    let size = run.pick(64 * MIB, 2 * MIB);
    if !run.has_room(size, 4)? {
        return Ok(());
    }
    let orbit = Orbit::builder("push").spawn()?;
    let (mut source, mut copy) = (vec![1_u8; size], vec![1_u8; size]);
    let [mut pushed, mut whole] = ["orbit"; 2].map(Samples::times);
    let [mut copied, mut copied_whole] = ["copying it", "fill, copy and read"].map(Samples::times);
    for value in 1..=run.pick(15, 2) {
        whole.time(|| {
            let call = orbit.prepare(()).start(move |(), task| {
                let mut update = task.update();
                update.reserve(size).ok()?.fill(value);
                let (result, time) = timed(|| update.push());
                result.ok().map(|()| time)
            })?;
            let in_push = call
                .wait_timeout(std::time::Duration::from_secs(300))
                .context("the task hangs")??;
            let (update, in_pull) = timed(|| call.pull());
            pushed.push_time(in_push.context("the task could not push its update")? + in_pull);
            let update = update?.context("no update came")?;
            let bytes = update
                .records()
                .next()
                .context("the update is empty")?
                .bytes();
            ensure!(
                bytes.len() == size && all_equal(bytes, value),
                "the update arrived changed"
            );
            Ok(())
        })?;
        let intact = copied_whole.time(|| {
            source.fill(value);
            copied.time(|| black_box(&mut copy).copy_from_slice(black_box(&source)));
            all_equal(black_box(&copy), value)
        });
        ensure!(intact, "the copy differs");
    }
    let size = memory::show(size);
    run.add(
        Row::new(format!("{size}: push and pull"), &pushed)
            .against(&copied, Target::TimesLess(10.0)),
    );
    run.add(
        Row::new(format!("{size}: fill, push, read and release"), &whole).beside(&copied_whole),
    );
    Ok(())
}

/// Writes `words` to a new file in 64-byte records, through `fwrite` with its default buffer.
pub(crate) fn write_records(path: &CStr, words: &[u64]) -> io::Result<()> {
    // SAFETY: both are C strings.
    let file = unsafe { libc::fopen(path.as_ptr(), c"w".as_ptr()) };
    if file.is_null() {
        return Err(io::Error::last_os_error());
    }
    let written = words.chunks(RECORD_WORDS).all(|record| {
        // SAFETY: the record has this size, and the stream is open.
        unsafe { libc::fwrite(record.as_ptr().cast(), size_of_val(record), 1, file) == 1 }
    });
    // SAFETY: the stream is open, and is not used again.
    if unsafe { libc::fclose(file) } == 0 && written {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Checks that the file holds exactly the pattern, and removes it.
fn check_and_remove(path: &Path, size: usize) -> Result<()> {
    let (mut file, mut chunk, mut right) = (File::open(path)?, vec![0; MIB], pattern(size));
    expect(file.metadata()?.len(), size as u64)?;
    for _ in 0..size / MIB {
        file.read_exact(&mut chunk)?;
        let mut words = chunk
            .as_chunks()
            .0
            .iter()
            .map(|bytes| u64::from_ne_bytes(*bytes));
        ensure!(
            words.all(|word| Some(word) == right.next()),
            "the checkpoint differs from the snapshot"
        );
    }
    Ok(fs::remove_file(path)?)
}

pub(super) fn checkpoint(run: &mut Run) -> Result<()> {
    let size = run.pick(GIB, 2 * MIB);
    if !run.has_room(size, 4)? {
        return Ok(());
    }
    let directory =
        tempfile::tempdir().context("cannot make a directory for the checkpoint: set TMPDIR")?;
    let path = directory.path().join("checkpoint");
    let c_path = CString::new(path.as_os_str().as_bytes())?;
    let (orbit, mut forkers) = (Orbit::builder("checkpoint").spawn()?, Forkers::start(size)?);
    let mut area = Area::new(|alloc| words_in(alloc, size))?;
    let ([mut first, mut warm], mut forked) = (["orbit"; 2].map(Samples::times), fork_times());
    for round in 0..run.pick(6, 2) {
        let last = area.len() - 1;
        let samples = if round == 0 { &mut first } else { &mut warm };
        samples.time(|| {
            let call = orbit.prepare(&area).arg(c_path.clone());
            let call = call.start(|words, task| {
                write_records(&task.arg, words).map_err(|error| error.to_string())
            })?;
            area[last] = !area[last];
            call.wait()?
                .map_err(|error| anyhow!("cannot write {path:?}: {error}"))
        })?;
        area[last] = !area[last];
        check_and_remove(&path, size)?;
        for (forker, times) in forkers.0.iter_mut().zip(&mut forked) {
            times.push_time(forker.run(Work::Checkpoint(c_path.clone()))?.result);
            check_and_remove(&path, size)?;
        }
    }
    let size = memory::show(size);
    run.add(
        Row::new(format!("{size}, warm"), &warm)
            .against_forks(&forked, [Some(Target::AtMost(1.25)), None]),
    );
    run.add(Row::new(format!("{size}, the first"), &first).against_forks(&forked, [None; 2]));
    Ok(())
}
