//! The user's settings, from `config.toml`.
//!
//! `values` has the settings and their defaults. `parse` reads the file, looking each key up in the
//! table in `keys`, which names the function in `readers` that checks its value.
//!
//! Invariant: an unknown key or a bad value is an error, and is never silently ignored.

mod error;
mod keys;
mod parse;
mod rate_limit;
mod readers;
#[cfg(test)]
mod tests;
mod values;

pub use error::SettingsError;
pub use values::Settings;

/// Every key with its default and a comment. `init` writes it into a new home.
pub const EXAMPLE: &str = include_str!("../../../config/config.example.toml");
