//! Line plots as SVG, drawn from the rows that have a place on the horizontal axis.

use super::{Report, Row, Unit};

const WIDTH: f64 = 760.0;
const LEFT: f64 = 90.0;
const RIGHT: f64 = WIDTH - 40.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 350.0;
const LEGEND: f64 = BOTTOM + 66.0;

/// Colours that colour-blind readers can tell apart, each with a dash pattern of its own.
const PENS: [(&str, &str); 7] = [
    ("#0072b2", "none"),
    ("#000000", "2 4"),
    ("#d55e00", "9 4"),
    ("#009e73", "5 3"),
    ("#cc79a7", "10 3 2 3"),
    ("#e69f00", "14 3"),
    ("#555555", "1 3"),
];

struct Figure {
    case: &'static str,
    title: &'static str,
    x_label: &'static str,
    x_unit: Unit,
    y_label: &'static str,
}

const FIGURES: [Figure; 3] = [
    Figure {
        case: "pause",
        title: "Pause by size, 1% of pages written",
        x_label: "Resident memory",
        x_unit: Unit::Bytes,
        y_label: "Median pause",
    },
    Figure {
        case: "growing",
        title: "Pause for an area that grows with each call",
        x_label: "Size of the area",
        x_unit: Unit::Bytes,
        y_label: "Median pause",
    },
    Figure {
        case: "locks",
        title: "Lock manager model, by deadlock detector",
        x_label: "Client threads",
        x_unit: Unit::Count,
        y_label: "Transactions",
    },
];

struct Curve<'a> {
    name: &'a str,
    points: Vec<(f64, f64)>,
}

impl Report {
    /// The file name and the contents of each plot whose case was run.
    pub(crate) fn plots(&self) -> impl Iterator<Item = (String, String)> {
        FIGURES.iter().filter_map(|figure| {
            let case = self.cases.iter().find(|case| case.name == figure.case)?;
            let unit = case.rows.iter().find(|row| row.x.is_some())?.ours.unit;
            let svg = draw(figure, &curves(&case.rows), unit, &self.machine.kvm)?;
            Some((format!("{}.svg", figure.case), svg))
        })
    }
}

fn curves(rows: &[Row]) -> Vec<Curve<'_>> {
    let plausible = |value: f64| (1e-6..1e18).contains(&value);
    let mut curves: Vec<Curve> = Vec::new();
    for row in rows {
        let Some(x) = row.x.filter(|x| plausible(*x)) else {
            continue;
        };
        let baselines = row
            .comparisons
            .iter()
            .filter_map(|comparison| comparison.baseline.as_ref());
        for summary in [&row.ours]
            .into_iter()
            .chain(baselines)
            .filter(|summary| plausible(summary.median))
        {
            let point = (x, summary.median);
            match curves.iter_mut().find(|curve| curve.name == summary.name) {
                Some(curve) if curve.points.iter().any(|known| known.0 == x) => {}
                Some(curve) => curve.points.push(point),
                None => curves.push(Curve {
                    name: &summary.name,
                    points: vec![point],
                }),
            }
        }
    }
    curves
}

struct Axis {
    ticks: Vec<f64>,
    scale: fn(f64) -> f64,
}

impl Axis {
    /// Times span powers of ten. Anything else is linear from zero.
    fn vertical(unit: Unit, least: f64, most: f64) -> Self {
        if unit == Unit::Nanoseconds {
            let powers = least.log10().floor() as i32..=most.log10().floor() as i32 + 1;
            return Self {
                ticks: powers.map(|power| 10_f64.powi(power)).collect(),
                scale: f64::ln,
            };
        }
        let base = 10_f64.powf((most / 6.0).log10().floor());
        let step = [1.0, 2.0, 5.0]
            .into_iter()
            .find(|step| step * base * 6.0 >= most)
            .unwrap_or(10.0)
            * base;
        let ticks = (0..=(most / step).ceil() as i32).map(|index| f64::from(index) * step);
        Self {
            ticks: ticks.collect(),
            scale: |value| value,
        }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let [first, last, value] =
            [self.ticks[0], self.ticks[self.ticks.len() - 1], value].map(self.scale);
        from + (to - from)
            * if last > first {
                (value - first) / (last - first)
            } else {
                0.5
            }
    }
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ");
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

fn draw(figure: &Figure, curves: &[Curve], unit: Unit, kvm: &str) -> Option<String> {
    let (mut xs, ys): (Vec<f64>, Vec<f64>) = curves
        .iter()
        .flat_map(|curve| curve.points.iter().copied())
        .unzip();
    xs.sort_by(f64::total_cmp);
    xs.dedup();
    let across = Axis {
        ticks: xs,
        scale: f64::ln,
    };
    let up = Axis::vertical(
        unit,
        ys.iter().copied().reduce(f64::min)?,
        ys.iter().copied().reduce(f64::max)?,
    );
    let height = LEGEND + 20.0 * curves.len().div_ceil(2) as f64;
    let middle = f64::midpoint(LEFT, RIGHT);

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    svg += &format!(
        "<g font-size='16'>{}</g>\n",
        text(middle, 28.0, "middle", &format!("{} ({kvm})", figure.title))
    );
    svg += &text(middle, BOTTOM + 42.0, "middle", figure.x_label);
    let y_label = text(-f64::midpoint(TOP, BOTTOM), 20.0, "middle", figure.y_label);
    svg += &format!("<g transform='rotate(-90)'>{y_label}</g>\n");
    for &tick in &up.ticks {
        let y = up.place(tick, BOTTOM, TOP);
        svg += &format!("<path d='M{LEFT} {y:.1}H{RIGHT}' stroke='#ddd'/>\n");
        svg += &text(LEFT - 8.0, y + 4.0, "end", &unit.show(tick));
    }
    for &tick in &across.ticks {
        let x = across.place(tick, LEFT, RIGHT);
        svg += &format!("<path d='M{x:.1} {TOP}V{BOTTOM}' stroke='#eee'/>\n");
        svg += &text(x, BOTTOM + 20.0, "middle", &figure.x_unit.show(tick));
    }
    for (index, (curve, (colour, dashes))) in curves.iter().zip(PENS.iter().cycle()).enumerate() {
        let pen =
            format!("fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'");
        let mut line = String::new();
        for &(x, y) in &curve.points {
            let (x, y) = (across.place(x, LEFT, RIGHT), up.place(y, BOTTOM, TOP));
            line += &format!("{x:.1},{y:.1} ");
            svg += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='3' fill='{colour}'/>\n");
        }
        svg += &format!("<polyline points='{line}' {pen}/>\n");
        let (x, y) = (
            [LEFT, middle][index % 2],
            LEGEND + 20.0 * (index / 2) as f64,
        );
        svg += &format!("<path d='M{x} {y}h36' {pen}/>\n");
        svg += &text(x + 44.0, y + 4.0, "start", curve.name);
    }
    Some(svg + "</svg>\n")
}
