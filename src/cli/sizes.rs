//! Parses the flags that take a size.

use super::output;
use crate::store::units;

/// It also warns if the unit seems to be missing.
pub fn size(text: &str) -> Result<u64, String> {
    if let Some(slip) = units::missing_unit(text) {
        output::warning(&slip);
    }
    units::size(text)
}
