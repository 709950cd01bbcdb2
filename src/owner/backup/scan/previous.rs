//! Going through a directory's entries in the previous snapshot, in step with the walk.

use std::collections::VecDeque;

use crate::format::tree::Entry;
use crate::owner::local::catalog::Entries;

/// An entry that cannot be read ends them, so the files after it count as new.
#[derive(Default)]
pub struct Previous {
    /// Those that have been read and not taken, in order.
    ahead: VecDeque<Entry>,
    rest: Option<Entries>,
}

impl Previous {
    pub fn new(entries: Option<Entries>) -> Self {
        Self { ahead: VecDeque::new(), rest: entries }
    }

    fn read_one(&mut self) -> Option<()> {
        self.ahead.push_back(self.rest.as_mut()?.next()?.ok()?);
        Some(())
    }

    /// Takes the next entry, if its name passes the test.
    pub fn take_if(&mut self, test: impl FnOnce(&[u8]) -> bool) -> Option<Entry> {
        if self.ahead.is_empty() {
            self.read_one()?;
        }
        self.ahead.pop_front_if(|entry| test(&entry.name))
    }

    /// Looks at an entry whose turn has not come yet.
    pub fn peek(&mut self, name: &[u8]) -> Option<&Entry> {
        while self.ahead.back().is_none_or(|last| last.name[..] < *name) {
            self.read_one()?;
        }
        let position = self.ahead.binary_search_by(|entry| entry.name[..].cmp(name)).ok()?;
        self.ahead.get(position)
    }
}
