//! The error for a pattern that cannot be used.

use crate::format::escape::shown;

#[derive(Debug, Clone, thiserror::Error)]
#[error("the pattern \"{}\" is not valid: {reason}", shown(.pattern))]
pub struct PatternError {
    pattern: String,
    reason: String,
}

pub(super) fn invalid(pattern: &str, reason: impl ToString) -> PatternError {
    PatternError { pattern: pattern.to_owned(), reason: shown(reason.to_string()) }
}
