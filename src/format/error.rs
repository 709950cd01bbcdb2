//! The two reasons why bytes cannot be read.

/// Each variant names what was being read, in words for the user, such as "a fragment".
///
/// The difference matters to callers: damaged data may be erased, but newer data must be kept.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// The bytes are malformed, or fail a hash, signature or decryption check.
    #[error("{0} is damaged")]
    Damaged(&'static str),
    /// The bytes have a version, encoding or kind that this release does not know.
    #[error("{what} comes from a newer p2pbackup (format {version}); upgrade this one to read it")]
    Newer { what: &'static str, version: u32 },
}

pub type Result<T> = std::result::Result<T, FormatError>;
