//! The user's settings, from `config.toml`.
//!
//! `values` has the settings and their defaults. `parse` reads the file, looking each key up in the
//! table in `keys`, which names the function in `readers` that checks its value. `edit` changes
//! single keys of the file, and `recovered` brings in those of a recovery record.
//!
//! Invariant: an unknown key or a bad value is an error, and is never silently ignored.

mod edit;
mod error;
mod keys;
mod parse;
mod rate_limit;
mod readers;
mod recovered;
#[cfg(test)]
mod tests;
mod values;

pub use edit::SettingsFile;
pub use error::SettingsError;
pub use recovered::{RecordAge, adopt};
pub use values::Settings;

/// Every key with its default and a comment. `init` writes it into a new home.
pub const EXAMPLE: &str = include_str!("../../../config/config.example.toml");
