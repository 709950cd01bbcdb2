//! The speeds of home internet connections: read from a CSV file of measurements, or generated.

use rand::{Rng, RngExt};

const BYTES_PER_MEGABIT: f64 = 125_000.0;

/// The upload and download speeds of one connection, in bytes a second.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Link {
    pub up: f64,
    pub down: f64,
}

/// A distribution of links to draw from. The default has no measurements and generates speeds.
#[derive(Debug, Clone, Default)]
pub struct Links {
    measured: Vec<MeasuredLink>,
}

#[derive(Debug, Clone)]
struct MeasuredLink {
    link: Link,
    /// The sum of the weights of this link and all those before it.
    cumulative_weight: f64,
}

impl Links {
    /// Parses CSV with the columns `upload_mbps`, `download_mbps` and optionally `national_weight`.
    /// Lines with a zero speed or weight are skipped.
    pub fn parse(text: &str) -> Result<Self, String> {
        let numbered = text.trim_start_matches('\u{feff}').lines().zip(1..);
        let mut lines = numbered.filter(|(line, _)| !line.trim().is_empty());
        let (header, _) = lines.next().unwrap_or_default();
        let column = |name| header.split(',').position(|cell| cell.trim() == name);
        let (Some(up_column), Some(down_column)) = (column("upload_mbps"), column("download_mbps"))
        else {
            return Err(
                "the bandwidth file needs the columns `upload_mbps` and `download_mbps`".into()
            );
        };
        let weight_column = column("national_weight");

        let mut measured = Vec::new();
        let mut cumulative_weight = 0.0;
        for (line, line_number) in lines {
            let cell = |column| parse_cell(line, line_number, column);
            let up = cell(up_column)? * BYTES_PER_MEGABIT;
            let down = cell(down_column)? * BYTES_PER_MEGABIT;
            let weight = weight_column.map_or(Ok(1.0), cell)?;
            if up > 0.0 && down > 0.0 && weight > 0.0 {
                cumulative_weight += weight;
                measured.push(MeasuredLink { link: Link { up, down }, cumulative_weight });
            }
        }
        if measured.is_empty() {
            return Err("the bandwidth file has no usable line".into());
        }
        Ok(Self { measured })
    }

    /// Draws a measured link with a chance in proportion to its weight, or generates one.
    pub fn sample(&self, rng: &mut impl Rng) -> Link {
        let Some(last) = self.measured.last() else {
            // As in the papers, uplinks span 2.5 to 40 Mbit/s and downlinks are four times faster.
            let up = 10.0 * BYTES_PER_MEGABIT * 4f64.powf(rng.random_range(-1.0..1.0));
            return Link { up, down: 4.0 * up };
        };
        let drawn = rng.random_range(0.0..last.cumulative_weight);
        let index = self.measured.partition_point(|link| link.cumulative_weight <= drawn);
        self.measured.get(index).unwrap_or(last).link
    }
}

fn parse_cell(line: &str, line_number: usize, column: usize) -> Result<f64, String> {
    line.split(',')
        .nth(column)
        .and_then(|cell| cell.trim().parse().ok())
        .filter(|number| (0.0..1e9).contains(number))
        .ok_or_else(|| format!("line {line_number} of the bandwidth file lacks a number"))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn homes_are_drawn_by_their_weight() {
        let links = Links::parse(
            "upload_mbps,download_mbps,technology,national_weight\n8,80,a,9\n1,2,b,1\n",
        )
        .unwrap();
        let mut rng = rand_chacha::ChaCha20Rng::seed_from_u64(1);
        let fast =
            (0..1000).filter(|_| links.sample(&mut rng) == Link { up: 1e6, down: 1e7 }).count();
        assert!((860..940).contains(&fast), "{fast}");
        assert!(Links::parse("upload_mbps,download_mbps\n1,x").unwrap_err().starts_with("line 2"));
    }
}
