//! Text for people: escaping, units and tables.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;

/// Whether a terminal would obey the character, or reorder what follows it.
fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Puts a process's text on one line that shows as it is.
pub(crate) fn escape(text: &str) -> String {
    let shown = |c: char| {
        if is_active(c) {
            c.escape_default().to_string()
        } else {
            c.into()
        }
    };
    text.chars().map(shown).collect()
}

/// Writes one line of JSON, which is as safe on a terminal.
pub(crate) fn write_json(out: &mut impl Write, value: &serde_json::Value) -> io::Result<()> {
    let mut line = String::new();
    for c in value.to_string().chars() {
        match is_active(c) {
            true => line += &format!("\\u{:04x}", u32::from(c)),
            false => line.push(c),
        }
    }
    writeln!(out, "{line}")
}

pub(super) fn print_json(value: &serde_json::Value) -> Result<()> {
    Ok(write_json(&mut io::stdout(), value)?)
}

fn three_figures(value: f64, unit: &str) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}{unit}")
}

pub(super) fn time(time: Duration) -> String {
    let seconds = time.as_secs_f64();
    let units = [
        (3600.0, "h"),
        (60.0, "m"),
        (1.0, "s"),
        (1e-3, "ms"),
        (1e-6, "us"),
    ];
    match units.into_iter().find(|(unit, _)| seconds >= *unit) {
        Some((unit, name)) => three_figures(seconds / unit, name),
        None => format!("{}ns", time.as_nanos()),
    }
}

pub(super) fn size(bytes: u64) -> String {
    match (bytes | 1).ilog2() as usize / 10 {
        0 => format!("{bytes}B"),
        power => three_figures(
            bytes as f64 / (1_u64 << (10 * power)) as f64,
            &"KMGTPE"[power - 1..power],
        ),
    }
}

/// Reads a time such as `250ms`, `1.5s`, `2m` or `1h`. A bare number is seconds.
pub(super) fn parse_time(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [
        ("", 1.0),
        ("s", 1.0),
        ("us", 1e-6),
        ("ms", 1e-3),
        ("m", 60.0),
        ("h", 3600.0),
    ];
    let unit = units.into_iter().find(|(name, _)| *name == unit);
    (number.parse::<f64>().ok().zip(unit))
        .and_then(|(number, (_, unit))| Duration::try_from_secs_f64(number * unit).ok())
        .filter(|time| !time.is_zero() && time.as_secs() < 1 << 32)
        .ok_or_else(|| "write a time above zero, as 250ms, 1.5s, 2m or 1h".into())
}

pub(super) fn is_rich_terminal() -> bool {
    io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Wraps `text` in a style, if standard output is a terminal that wants colour.
pub(super) fn paint(text: &str, style: &str) -> String {
    let wanted =
        is_rich_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    match wanted && !style.is_empty() {
        true => format!("\x1b[{style}m{text}\x1b[0m"),
        false => text.into(),
    }
}

pub(super) const BOLD: &str = "1";

/// Lines up cells under the words of `heads`, of which those that start with `>` go to the right.
/// The last column is not padded, so text of unknown width belongs there.
pub(super) fn table(
    indent: &str,
    heads: &str,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let heads: Vec<_> = heads.split(' ').collect();
    let mut lines = vec![
        heads
            .iter()
            .map(|head| head.replace('>', ""))
            .collect::<Vec<_>>(),
    ];
    lines.extend(
        rows.into_iter()
            .map(|row| row.iter().map(|cell| escape(cell)).collect()),
    );
    let width = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..heads.len()).map(width).collect();
    let mut text = String::new();
    for (number, line) in lines.iter().enumerate() {
        let cells = line.iter().enumerate().map(|(column, cell)| {
            let width = widths[column];
            let padded = match heads[column].starts_with('>') {
                true => format!("{cell:>width$}"),
                false if column + 1 == heads.len() => cell.clone(),
                false => format!("{cell:width$}"),
            };
            let style = match (heads[column], &**cell) {
                _ if number == 0 => BOLD,
                ("STATE", "running") => "32",
                ("STATE", "paused") => "33",
                ("STATE", "dead") => "31",
                _ => "",
            };
            paint(&padded, style)
        });
        text += &format!("{indent}{}\n", cells.collect::<Vec<_>>().join("  "));
    }
    text
}

/// The cells of a table's row.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(super) use row;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_and_times_read_back() {
        assert_eq!(
            [0, 1023, 1536, u64::MAX].map(size),
            ["0B", "1023B", "1.50K", "16.0E"]
        );
        assert_eq!(
            [999, 25_400, 90_000_000_000]
                .map(Duration::from_nanos)
                .map(time),
            ["999ns", "25.4us", "1.50m"]
        );
        assert_eq!(parse_time("1.5m"), Ok(Duration::from_secs(90)));
        for text in ["", "0", "-1s", "5x", "inf", "1e99", "99999999999h"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
