//! A directory that the walk is inside.

use std::collections::BTreeMap;

use super::previous::Previous;
use crate::format::sqlite;
use crate::format::tree::Entry;
use crate::owner::filter::Ignores;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mounting {
    #[default]
    None,
    Mounted,
    /// It was a mount in the previous snapshot, and cannot be read now.
    Unreadable,
    /// It was a mount and is none now. The walk had kept so many entries when it came here.
    Missing(u64),
}

#[derive(Default)]
pub struct Frame {
    pub path: Vec<u8>,
    /// The names that are still to be examined, in descending order.
    pub names: Vec<Vec<u8>>,
    pub previous: Previous,
    pub ignores: Ignores,
    /// Previous entries that are not among the names are out of reach, and not deleted.
    pub keeps_missing: bool,
    pub mounting: Mounting,
    /// Some name is like that of a database's log.
    pub may_have_logs: bool,
    /// The logs that have been read with their databases. `None` is one that did not exist then.
    pub read_ahead: BTreeMap<Vec<u8>, Option<Entry>>,
}

impl Frame {
    fn position(&self, name: &[u8]) -> Result<usize, usize> {
        self.names.binary_search_by(|other| name.cmp(other))
    }

    /// Whether a log of this file is among the names.
    pub fn has_log_of(&self, name: &[u8]) -> bool {
        let is_listed = |suffix: &&[u8]| self.position(&[name, suffix].concat()).is_ok();
        self.may_have_logs && sqlite::LOGS.iter().any(is_listed)
    }

    /// Has a later name give this entry, whatever is on the disk by then.
    pub fn settle(&mut self, name: &[u8], entry: Option<Entry>) {
        if let Err(position) = self.position(name) {
            self.names.insert(position, name.to_vec());
        }
        self.read_ahead.insert(name.to_vec(), entry);
    }
}
