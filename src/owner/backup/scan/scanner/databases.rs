//! The steps of a scan that read a database.

use std::io;

use super::{Scanner, no_room};
use crate::format::tree::Entry;
use crate::owner::backup::scan::capture::DATABASE_IN_USE;
use crate::owner::backup::scan::database::{Database, DatabaseCapture};

impl Scanner {
    pub(super) fn begin_database(&mut self, database: Database) {
        let before = database.members.iter().flat_map(|member| &member.previous);
        let growth = database.size.saturating_sub(before.map(|entry| entry.size).sum());
        if growth <= self.allowance() {
            return self.continue_database(DatabaseCapture::new(database));
        }
        self.tally.room.oversized.add(database.path(), database.size, 0, growth);
        self.skip_database(&database, &no_room(database.size));
    }

    pub(super) fn continue_database(&mut self, mut capture: DatabaseCapture) {
        let copy = match capture.step(&self.context, &mut self.packer) {
            Ok(Some(copy)) => copy,
            Ok(None) => {
                self.database = Some(capture);
                return;
            }
            Err(error) => return self.skip_database(&capture.database, &error),
        };
        let database = &capture.database;
        if !copy.is_consistent {
            self.tally.unsettled.add(database.path(), DATABASE_IN_USE);
        }
        for (member, entry) in database.members.iter().zip(&copy.entries) {
            if let Some(entry) = entry.as_ref().filter(|_| *entry != member.previous) {
                self.count_as_read(&member.path, member.previous.as_ref(), entry);
                self.note_if_new(member.previous.as_ref(), entry);
            }
        }
        self.add_database(database, copy.entries);
    }

    fn skip_database(&mut self, database: &Database, error: &io::Error) {
        let entries = self.walker.skip_database(database, error, &mut self.packer, &mut self.tally);
        self.add_database(database, entries);
    }

    fn add_database(&mut self, database: &Database, entries: Vec<Option<Entry>>) {
        if let Some(entry) = self.walker.settle(database, entries) {
            self.add_survivor(database.path(), entry);
        }
    }
}
