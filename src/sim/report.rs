//! What an experiment gives: JSON, tables, and plots as SVG.

use std::fmt::Write;

#[derive(Debug, Default)]
pub struct Report {
    pub json: serde_json::Value,
    pub tables: Vec<Table>,
    pub plots: Vec<Plot>,
}

#[derive(Debug, Default)]
pub struct Table {
    pub title: String,
    /// One that starts with `>` has its column set to the right. Each row has a cell for each.
    pub headings: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

/// 0 if there are none.
pub fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

/// Lines through points.
#[derive(Debug, Default)]
pub struct Plot {
    /// The file's name, without `.svg`.
    pub name: &'static str,
    pub title: String,
    pub x: &'static str,
    pub y: &'static str,
    pub is_log_x: bool,
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
/// A line is thinned to about this many points.
const POINTS: usize = 80;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

/// Round values that span `low` to `high`.
fn ticks(low: f64, high: f64) -> Vec<f64> {
    let (low, high) = if low < high {
        (low, high)
    } else if low.is_finite() {
        (low, low + 1.0)
    } else {
        (0.0, 1.0)
    };
    let unit = 10f64.powf(((high - low) / 6.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .iter()
        .map(|m| m * unit)
        .find(|step| (high - low) / step <= 6.0)
        .unwrap_or(10.0 * unit);
    ((low / step).floor() as i64..=(high / step).ceil() as i64)
        .take(12)
        .map(|i| i as f64 * step)
        .collect()
}

impl Plot {
    pub fn svg(&self) -> String {
        let place = |(x, y): &(f64, f64)| {
            Some((if self.is_log_x { x.log10() } else { *x }, *y))
                .filter(|(x, y)| x.is_finite() && y.is_finite())
        };
        let lines: Vec<Vec<(f64, f64)>> = self
            .lines
            .iter()
            .map(|(_, points)| points.iter().filter_map(place).collect())
            .collect();
        let axis = |of: fn(&(f64, f64)) -> f64| {
            let values = || lines.iter().flatten().map(of);
            ticks(
                values().fold(f64::INFINITY, f64::min),
                values().fold(f64::NEG_INFINITY, f64::max),
            )
        };
        let (xs, ys) = (axis(|point| point.0), axis(|point| point.1));
        let share =
            |ticks: &[f64], value: f64| (value - ticks[0]) / (ticks[ticks.len() - 1] - ticks[0]);
        let (across, down) = (|x| 64.0 + 440.0 * share(&xs, x), |y| 310.0 - 270.0 * share(&ys, y));
        let label = |value: f64| {
            format!("{value:.3}").trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        let (title, x, y) = (escaped(&self.title), escaped(self.x), escaped(self.y));
        let mut svg = format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 360" font-family="sans-serif" font-size="12">
<rect width="720" height="360" fill="#fff"/><text x="64" y="22" font-size="14">{title}</text>
<text x="284" y="348" text-anchor="middle">{x}</text>
<text transform="translate(16 175) rotate(-90)" text-anchor="middle">{y}</text>
"##
        );
        for tick in &xs {
            let (x, text) =
                (across(*tick), label(if self.is_log_x { 10f64.powf(*tick) } else { *tick }));
            let _ = writeln!(
                svg,
                r##"<path d="M{x:.0} 40V310" stroke="#ddd"/><text x="{x:.0}" y="327" text-anchor="middle">{text}</text>"##
            );
        }
        for tick in &ys {
            let (y, text) = (down(*tick), label(*tick));
            let _ = writeln!(
                svg,
                r##"<path d="M64 {y:.0}H504" stroke="#ddd"/><text x="58" y="{y:.0}" dy="4" text-anchor="end">{text}</text>"##
            );
        }
        for (index, (points, (name, _))) in lines.iter().zip(&self.lines).enumerate() {
            let thinned = points.iter().step_by(points.len() / POINTS + 1).chain(points.last());
            let path: Vec<String> =
                thinned.map(|(x, y)| format!("{:.1},{:.1}", across(*x), down(*y))).collect();
            let (colour, y, path, name) =
                (COLOURS[index % COLOURS.len()], 50 + 20 * index, path.join(" "), escaped(name));
            let _ = writeln!(
                svg,
                r#"<g fill="none" stroke="{colour}" stroke-width="2"><polyline points="{path}"/><path d="M516 {y}h18"/></g><text x="540" y="{y}" dy="4">{name}</text>"#
            );
        }
        svg + "</svg>\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plot_spans_its_points_and_keeps_text_as_text() {
        let lines = vec![("a<b".into(), vec![(0.0, 0.0), (f64::NAN, 1.0), (10.0, 5.0)])];
        let svg = Plot { lines, ..Plot::default() }.svg();
        assert!(
            svg.contains("64.0,310.0 504.0,40.0") && svg.contains("a&lt;b") && !svg.contains("NaN"),
            "{svg}"
        );
        assert!(!Plot::default().svg().contains("NaN"));
    }
}
