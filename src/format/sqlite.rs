//! The few facts about SQLite's files that a backup and a restore rely on. They are from
//! <https://www.sqlite.org/fileformat.html> and <https://www.sqlite.org/walformat.html>.
//!
//! A database is its main file together with its **logs**. A log that is missing, or is from
//! another moment, loses transactions or corrupts the database.

/// What a main file starts with, unless it is encrypted.
pub const MAGIC: &[u8] = b"SQLite format 3\0";

/// The rollback journal, which undoes a transaction that was cut short.
pub const JOURNAL: &[u8] = b"-journal";
/// The write-ahead log, which has the transactions that are not in the main file yet.
pub const WAL: &[u8] = b"-wal";
/// What is added to the main file's name to name each log, in the order of those names.
pub const LOGS: [&[u8]; 2] = [JOURNAL, WAL];
/// An index of the write-ahead log. SQLite makes it again from the log.
pub const INDEX: &[u8] = b"-shm";

/// The start of a write-ahead log changes whenever the log is begun again.
pub const WAL_HEADER_LENGTH: usize = 32;

/// In the index of a log. A checkpoint locks this byte while it writes to the main file.
pub const READ_MARK_ZERO: u32 = 123;
/// In a main file. Readers share this byte, and a writer has it alone while it changes pages.
pub const SHARED_FIRST: u32 = 0x4000_0002;

const JOURNAL_MAGIC: &[u8] = b"\xd9\xd5\x05\xf9\x20\xa1\x63\xd7";
/// A fourth byte follows, which gives the byte order.
const WAL_MAGIC: &[u8] = b"\x37\x7f\x06";

/// Whether a file that starts with these bytes is a main file, or a log that SQLite would apply.
pub fn has_magic(start: &[u8]) -> bool {
    [MAGIC, JOURNAL_MAGIC, WAL_MAGIC].iter().any(|magic| start.starts_with(magic))
}

/// The name of the main file, if this is how one of its logs would be named.
pub fn database_of(log: &[u8]) -> Option<&[u8]> {
    LOGS.iter().find_map(|suffix| log.strip_suffix(*suffix)).filter(|name| !name.is_empty())
}
