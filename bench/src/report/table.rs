//! The results as tables, one for each case.

use super::{Comparison, Outcome, Report, Row, Summary, Target, Unit, rounded};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    Text,
    Markdown,
}

type Line = [String; 10];

const HEADINGS: [&str; 10] = [
    "", "Of", "Median", "p99", "Baseline", "Median", "p99", "Ratio", "Target", "",
];

impl Style {
    /// Keeps text from a file from acting on a terminal, or as markup.
    fn escape(self, text: &str) -> String {
        let escape = |letter: char| match letter {
            _ if letter.is_control() => letter.escape_default().collect(),
            '\\' | '|' | '*' | '`' | '<' | '[' | '&' | '~' | '$' if self == Self::Markdown => {
                format!("\\{letter}")
            }
            _ => letter.to_string(),
        };
        text.chars().map(escape).collect()
    }
}

impl Report {
    pub(crate) fn tables(&self, style: Style) -> String {
        let mut out = style.escape(&format!(
            "Orbit {} on {}.",
            self.orbit_version, self.machine
        )) + "\n";
        if self.quick {
            out += "This is a quick run: the targets are for the full sizes.\n";
        }
        if self.debug_build {
            out += "This is a debug build: its times mean little.\n";
        }
        self.cases
            .iter()
            .for_each(|case| out += &section(case, style));
        let verdicts = self
            .cases
            .iter()
            .flat_map(|case| &case.rows)
            .flat_map(|row| &row.comparisons);
        let verdicts: Vec<_> = verdicts.filter_map(|comparison| comparison.met).collect();
        let met = verdicts.iter().filter(|met| **met).count();
        out + &format!("\nTargets: {met} met, {} missed.\n", verdicts.len() - met)
    }
}

fn section(case: &Outcome, style: Style) -> String {
    let title = style.escape(&format!("{} ({})", case.title, case.name));
    let mut out = match style {
        Style::Text => format!("\n{title}\n"),
        Style::Markdown => format!("\n### {title}\n\n"),
    };
    let lines = case
        .rows
        .iter()
        .flat_map(lines)
        .map(|line| line.map(|cell| style.escape(&cell)));
    if !case.rows.is_empty() {
        out += &lay_out(
            &[HEADINGS.map(String::from)]
                .into_iter()
                .chain(lines)
                .collect::<Vec<_>>(),
            style,
        );
    }
    let refusals = case.refusals.iter().map(|refusal| ("Refused", refusal));
    for (kind, note) in refusals.chain(case.failure.iter().map(|failure| ("FAILED", failure))) {
        out += &format!("\n{kind}: {}\n", style.escape(note));
    }
    out
}

fn lines(row: &Row) -> Vec<Line> {
    let cells = |of: &Summary| {
        [
            of.name.clone(),
            of.unit.show(of.median),
            of.unit.show(of.p99),
        ]
    };
    let mut lines = vec![Line::default(); row.comparisons.len().max(1)];
    lines[0][0].clone_from(&row.label);
    lines[0][1..4].clone_from_slice(&cells(&row.ours));
    for (line, comparison) in lines.iter_mut().zip(&row.comparisons) {
        line[4..7].clone_from_slice(&comparison.baseline.as_ref().map(cells).unwrap_or_default());
        line[7..].clone_from_slice(&judgement(comparison, row.ours.unit));
    }
    lines
}

/// The ratio, the target and the verdict. The ratio is worded as its target is.
fn judgement(comparison: &Comparison, unit: Unit) -> [String; 3] {
    let times = |ratio| format!("{}×", rounded(ratio));
    let faster = |ratio| format!("{}× as fast", rounded(ratio));
    let ratio = comparison
        .ratio
        .map(|ratio| match (comparison.target, unit) {
            (Some(Target::TimesLess(_)), _) => faster(1.0 / ratio),
            (None, Unit::Nanoseconds) if ratio < 1.0 => faster(1.0 / ratio),
            (_, Unit::Nanoseconds) => times(ratio) + " as long",
            _ => times(ratio),
        });
    let target = comparison.target.map(|target| match target {
        Target::TimesLess(bound) | Target::AtLeast(bound) => format!("≥ {}", times(bound)),
        Target::AtMost(bound) => format!("≤ {}", times(bound)),
        Target::Limit(bound) => format!("≤ {}", unit.show(bound)),
    });
    let verdict = comparison
        .met
        .map(|met| if met { "met" } else { "MISSED" }.into());
    [ratio, target, verdict].map(Option::unwrap_or_default)
}

fn lay_out(lines: &[Line], style: Style) -> String {
    /// A longer cell only pushes its own line aside.
    const WIDEST: usize = 80;
    // A column that says the same in every line says nothing.
    let says_something = |column: &usize| {
        lines[1..]
            .iter()
            .any(|line| !["", "orbit"].contains(&&*line[*column]))
    };
    let columns: Vec<_> = (0..HEADINGS.len()).filter(says_something).collect();
    let is_number = |column: usize| matches!(HEADINGS[column], "Median" | "p99" | "Ratio");
    let widths: [usize; 10] = std::array::from_fn(|column| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .max()
            .unwrap_or(0)
            .min(WIDEST)
    });
    let mut out = String::new();
    for (index, line) in lines.iter().enumerate() {
        let cells = columns
            .iter()
            .map(|&column| match (style, &line[column], widths[column]) {
                (Style::Markdown, cell, _) => format!("| {cell} "),
                (Style::Text, cell, width) if is_number(column) => format!("  {cell:>width$}"),
                (Style::Text, cell, width) => format!("  {cell:width$}"),
            });
        out += cells.collect::<String>().trim_end();
        out += if style == Style::Markdown {
            " |\n"
        } else {
            "\n"
        };
        if style == Style::Markdown && index == 0 {
            out.extend(columns.iter().map(|&column| {
                if is_number(column) {
                    "| ---: "
                } else {
                    "| --- "
                }
            }));
            out += "|\n";
        }
    }
    out
}
