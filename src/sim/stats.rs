//! Means and quantiles of measurements.
//!
//! Some functions return NaN when there are no values. JSON shows NaN as null.

/// Returns the mean, or 0 if there are no values.
pub fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let mut sum = 0.0;
    let mut count = 0.0;
    for value in values {
        sum += value;
        count += 1.0;
    }
    sum / f64::max(count, 1.0)
}

/// Returns the mean, or NaN if there are no values.
pub fn mean_or_nan(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Returns the value below which `share` of the values lie, or NaN if there are no values.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len().saturating_sub(1);
    let index = (share * last as f64).round() as usize;
    sorted.get(index).copied().unwrap_or(f64::NAN)
}

/// Returns the 10th, 50th and 90th percentiles.
pub fn deciles(values: &[f64]) -> [f64; 3] {
    [0.1, 0.5, 0.9].map(|share| quantile(values, share))
}

/// Returns points of the cumulative distribution, with the values in multiples of `unit`.
///
/// The points run from the 2nd percentile to the 98th, since the tails would stretch a plot's axis.
pub fn distribution(values: &[f64], unit: f64) -> Vec<(f64, f64)> {
    let shares = (1..50).map(|step| f64::from(step) / 50.0);
    shares.map(|share| (quantile(values, share) / unit, share)).collect()
}
