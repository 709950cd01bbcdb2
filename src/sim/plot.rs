//! Line plots, drawn as SVG.
//!
//! A picture is 720 by 360 pixels. The plotting area spans x = 64 to 504 and y = 40 to 310, and the
//! legend is to its right.

const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
/// A line is thinned to about this many points, to keep the file small.
const POINTS_PER_LINE: usize = 80;
/// An axis is divided into about this many steps, or fewer.
const STEPS_PER_AXIS: f64 = 6.0;
const MAX_TICKS: usize = 12;

/// An x and a y value.
pub type Point = (f64, f64);

#[derive(Debug)]
pub struct Line {
    /// The line's label in the legend.
    pub name: String,
    pub points: Vec<Point>,
}

#[derive(Debug, Default)]
pub struct Plot {
    /// The file's name, without `.svg`.
    pub name: &'static str,
    pub title: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    /// Whether the x axis is logarithmic.
    pub is_log_x: bool,
    pub lines: Vec<Line>,
}

impl Plot {
    /// Draws the plot. Points that are not finite are left out.
    pub fn svg(&self) -> String {
        let lines: Vec<Vec<Point>> = self.lines.iter().map(|line| self.scaled(line)).collect();
        let points = || lines.iter().flatten();
        let axes = Axes {
            x_ticks: ticks(points().map(|(x, _)| *x)),
            y_ticks: ticks(points().map(|(_, y)| *y)),
        };
        let mut svg = self.header();
        for &tick in &axes.x_ticks {
            let value = if self.is_log_x { 10f64.powf(tick) } else { tick };
            svg += &vertical_grid_line(axes.pixel_x(tick), value);
        }
        for &tick in &axes.y_ticks {
            svg += &horizontal_grid_line(axes.pixel_y(tick), tick);
        }
        for (index, (line, points)) in self.lines.iter().zip(&lines).enumerate() {
            svg += &line_with_legend(index, &line.name, points, &axes);
        }
        svg + "</svg>\n"
    }

    /// Returns the line's finite points, with x replaced by its logarithm on a logarithmic axis.
    fn scaled(&self, line: &Line) -> Vec<Point> {
        let scale = |&(x, y): &Point| if self.is_log_x { (x.log10(), y) } else { (x, y) };
        line.points.iter().map(scale).filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
    }

    /// Returns the opening tag, the background, the title and the labels of the axes.
    fn header(&self) -> String {
        let title = escaped(&self.title);
        let x_label = escaped(self.x_label);
        let y_label = escaped(self.y_label);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 720 360\" \
             font-family=\"sans-serif\" font-size=\"12\">\n\
             <rect width=\"720\" height=\"360\" fill=\"#fff\"/>\
             <text x=\"64\" y=\"22\" font-size=\"14\">{title}</text>\n\
             <text x=\"284\" y=\"348\" text-anchor=\"middle\">{x_label}</text>\n\
             <text transform=\"translate(16 175) rotate(-90)\" text-anchor=\"middle\">\
             {y_label}</text>\n"
        )
    }
}

/// Maps values to pixels. Each axis runs from its first tick to its last.
struct Axes {
    x_ticks: Vec<f64>,
    y_ticks: Vec<f64>,
}

impl Axes {
    fn pixel_x(&self, x: f64) -> f64 {
        64.0 + 440.0 * share_of_axis(&self.x_ticks, x)
    }

    fn pixel_y(&self, y: f64) -> f64 {
        310.0 - 270.0 * share_of_axis(&self.y_ticks, y)
    }
}

fn share_of_axis(ticks: &[f64], value: f64) -> f64 {
    (value - ticks[0]) / (ticks[ticks.len() - 1] - ticks[0])
}

/// Returns evenly spaced round numbers that span `values`.
fn ticks(values: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
    let mut low = values.clone().fold(f64::INFINITY, f64::min);
    let mut high = values.fold(f64::NEG_INFINITY, f64::max);
    // An axis needs some length even if it has no values, or they are all equal.
    if !low.is_finite() {
        low = 0.0;
    }
    if high <= low {
        high = low + 1.0;
    }
    let unit = 10f64.powf(((high - low) / STEPS_PER_AXIS).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .iter()
        .map(|multiple| multiple * unit)
        .find(|step| (high - low) / step <= STEPS_PER_AXIS)
        .unwrap_or(10.0 * unit);
    let first = (low / step).floor() as i64;
    let last = (high / step).ceil() as i64;
    (first..=last).take(MAX_TICKS).map(|index| index as f64 * step).collect()
}

fn vertical_grid_line(x: f64, value: f64) -> String {
    let label = tick_label(value);
    format!(
        "<path d=\"M{x:.0} 40V310\" stroke=\"#ddd\"/>\
         <text x=\"{x:.0}\" y=\"327\" text-anchor=\"middle\">{label}</text>\n"
    )
}

fn horizontal_grid_line(y: f64, value: f64) -> String {
    let label = tick_label(value);
    format!(
        "<path d=\"M64 {y:.0}H504\" stroke=\"#ddd\"/>\
         <text x=\"58\" y=\"{y:.0}\" dy=\"4\" text-anchor=\"end\">{label}</text>\n"
    )
}

/// Draws one line and its entry in the legend. `index` chooses the colour and the legend's row.
fn line_with_legend(index: usize, name: &str, points: &[Point], axes: &Axes) -> String {
    let thinned = points.iter().step_by(points.len() / POINTS_PER_LINE + 1).chain(points.last());
    let pixel = |&(x, y): &Point| format!("{:.1},{:.1}", axes.pixel_x(x), axes.pixel_y(y));
    let path = thinned.map(pixel).collect::<Vec<_>>().join(" ");
    let colour = COLOURS[index % COLOURS.len()];
    let legend_y = 50 + 20 * index;
    let name = escaped(name);
    format!(
        "<g fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\">\
         <polyline points=\"{path}\"/><path d=\"M516 {legend_y}h18\"/></g>\
         <text x=\"540\" y=\"{legend_y}\" dy=\"4\">{name}</text>\n"
    )
}

/// Formats a number with up to three decimals and no trailing zeros.
fn tick_label(value: f64) -> String {
    format!("{value:.3}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plot_spans_its_points_and_keeps_text_as_text() {
        let points = vec![(0.0, 0.0), (f64::NAN, 1.0), (10.0, 5.0)];
        let lines = vec![Line { name: "a<b".into(), points }];
        let svg = Plot { lines, ..Plot::default() }.svg();
        assert!(
            svg.contains("64.0,310.0 504.0,40.0") && svg.contains("a&lt;b") && !svg.contains("NaN"),
            "{svg}"
        );
        assert!(!Plot::default().svg().contains("NaN"));
    }
}
