//! Writing the results as JSON, and reading them back.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{FORMAT_VERSION, Report};
use crate::memory::{self, MIB};

/// A full run's results take about a hundredth of this.
const MAX_FILE: usize = 16 * MIB;

impl Report {
    pub(crate) fn write(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("json.new");
        fs::write(&draft, serde_json::to_string_pretty(self)? + "\n")
            .and_then(|()| fs::rename(&draft, path))
            .with_context(|| format!("cannot write {path:?}"))
    }

    pub(crate) fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE as u64 + 1).read_to_end(&mut bytes))
            .map_err(anyhow::Error::from)
            .and_then(|_| parse(&bytes))
            .with_context(|| format!("cannot read results from {path:?}"))
    }
}

fn parse(bytes: &[u8]) -> Result<Report> {
    #[derive(Deserialize)]
    struct Header {
        format_version: u64,
    }
    ensure!(
        bytes.len() <= MAX_FILE,
        "it is larger than {}",
        memory::show(MAX_FILE)
    );
    let text = decode(bytes).context("it is neither UTF-8 nor UTF-16: save it as UTF-8")?;
    let text = text.trim_start_matches('\u{feff}');
    let Header { format_version } =
        serde_json::from_str(text).context("it is not the results.json of a run")?;
    ensure!(
        format_version == FORMAT_VERSION,
        "it has format version {format_version}, and this program reads version {FORMAT_VERSION}: \
         use the orbit-bench that wrote it"
    );
    Ok(serde_json::from_str(text)?)
}

fn decode(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.to_vec()).ok(),
    };
    let (pairs, []) = bytes.as_chunks() else {
        return None;
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .ok()
}
