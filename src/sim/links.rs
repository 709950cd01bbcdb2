//! The speeds of homes' connections.

use rand::{Rng, RngExt};

const BYTES_PER_MEGABIT: f64 = 125_000.0;

/// In bytes a second.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Link {
    pub up: f64,
    pub down: f64,
}

/// Measured homes, each with the running total of their weights. With none, speeds are generated.
#[derive(Debug, Clone, Default)]
pub struct Links(Vec<(f64, Link)>);

impl Links {
    /// A CSV file with the columns `upload_mbps`, `download_mbps` and optionally `national_weight`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut lines = text
            .trim_start_matches('\u{feff}')
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty());
        let head = lines.next().unwrap_or_default().0;
        let column = |name| head.split(',').position(|cell| cell.trim() == name);
        let (Some(up), Some(down), weight) =
            (column("upload_mbps"), column("download_mbps"), column("national_weight"))
        else {
            return Err(
                "the bandwidth file needs the columns `upload_mbps` and `download_mbps`".into()
            );
        };
        let (mut homes, mut total) = (Vec::new(), 0.0);
        for (line, number) in lines {
            let cell = |column: usize| {
                let read = line.split(',').nth(column).and_then(|cell| cell.trim().parse().ok());
                read.filter(|x| (0.0..1e9).contains(x))
                    .ok_or(format!("line {number} of the bandwidth file lacks a number"))
            };
            let link =
                Link { up: cell(up)? * BYTES_PER_MEGABIT, down: cell(down)? * BYTES_PER_MEGABIT };
            let weight = weight.map_or(Ok(1.0), cell)?;
            if link.up > 0.0 && link.down > 0.0 && weight > 0.0 {
                total += weight;
                homes.push((total, link));
            }
        }
        if homes.is_empty() {
            Err("the bandwidth file has no usable line".into())
        } else {
            Ok(Self(homes))
        }
    }

    pub fn sample(&self, rng: &mut impl Rng) -> Link {
        let Some((total, last)) = self.0.last() else {
            // From 2.5 to 40 Mbit/s up, and four times that down, as in the papers.
            let up = 10.0 * BYTES_PER_MEGABIT * 4f64.powf(rng.random_range(-1.0..1.0));
            return Link { up, down: 4.0 * up };
        };
        let lot = rng.random_range(0.0..*total);
        self.0.get(self.0.partition_point(|(sum, _)| *sum <= lot)).map_or(*last, |(_, link)| *link)
    }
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
