//! The bits of an entry's `flags`.

pub const IMMUTABLE: u32 = 1;
pub const APPEND_ONLY: u32 = 2;
pub const NO_DUMP: u32 = 4;
