//! What Windows and macOS know of a file, and Linux does not: its marks and its time of creation.

use crate::format::tree::Entry;

/// The bits of an entry's `marks`.
pub const HIDDEN: u32 = 1;
#[cfg(windows)]
pub const SYSTEM: u32 = 2;
#[cfg(windows)]
pub const READ_ONLY: u32 = 4;
#[cfg(windows)]
pub const DIRECTORY_LINK: u32 = 8;
#[cfg(windows)]
pub const JUNCTION: u32 = 16;

const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// A time as `created_nanos` has it. One before 1678 or after 2262 counts as not known.
pub fn created_nanos(seconds: i64, nanos: u32) -> i64 {
    let whole = seconds.checked_mul(NANOS_PER_SECOND);
    whole.and_then(|whole| whole.checked_add(nanos.into())).unwrap_or(0)
}

/// When the file was created, in seconds since 1970 and nanoseconds.
pub fn created(entry: &Entry) -> Option<(i64, u32)> {
    let all = Some(entry.created_nanos).filter(|all| *all != 0)?;
    Some((all.div_euclid(NANOS_PER_SECOND), all.rem_euclid(NANOS_PER_SECOND) as u32))
}
