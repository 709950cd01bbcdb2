//! Finding the files that make up a database, and keeping them together in the snapshot.

use std::io::{self, ErrorKind};

use super::{TOO_FAST, Walker};
use crate::format::sqlite;
use crate::format::tree::{self, Entry};
use crate::owner::backup::scan::context::Context;
use crate::owner::backup::scan::database::{Database, Member};
use crate::owner::backup::scan::events::WalkEvent;
use crate::owner::backup::scan::packer::Packer;
use crate::owner::backup::scan::rules::Verdict;
use crate::owner::backup::scan::tally::Tally;
use crate::sys::Stat;

impl Walker {
    /// If a file has logs beside it that are backed up too, they must all be read together.
    pub(super) fn database_at(
        &mut self,
        context: &Context,
        path: &[u8],
        stat: &Stat,
        previous: &Option<Entry>,
    ) -> Option<Database> {
        let name = tree::split(path).1;
        let frame =
            self.stack.last_mut().filter(|it| stat.entry.is_file() && it.has_log_of(name))?;
        let main = Member { path: path.to_vec(), previous: previous.clone() };
        let mut database = Database { members: vec![main], size: stat.size };
        for suffix in sqlite::LOGS {
            let path = [path, suffix].concat();
            match self.rules.judge(&*context.source, &frame.ignores, &path) {
                Ok(Verdict::Included(log)) if log.entry.is_file() => database.size += log.size,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Ok(Verdict::Excluded) if context.source.stat(&path).is_err() => {}
                _ => return None,
            }
            let previous = frame.previous.peek(tree::split(&path).1).cloned();
            database.members.push(Member { path, previous });
        }
        Some(database)
    }

    pub(super) fn visit_database(
        &mut self,
        database: Database,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        if database.members.iter().all(|member| !self.changing_too_fast.contains(&member.path)) {
            return Some(WalkEvent::Database(database));
        }
        let entries = self.skip_database(&database, &io::Error::other(TOO_FAST), packer, tally);
        let entry = self.settle(&database, entries)?;
        Some(WalkEvent::Ready { path: database.path().to_vec(), entry })
    }

    /// Reports a database that cannot be backed up, and returns the entries to keep for it.
    /// They all come from one snapshot, since a log from another would corrupt it.
    pub fn skip_database(
        &self,
        database: &Database,
        error: &io::Error,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Vec<Option<Entry>> {
        let published = |member: &Member| self.published_entry(&member.path).filter(Entry::is_file);
        let mut entries: Vec<Option<Entry>> = database.members.iter().map(published).collect();
        if !entries.iter().flatten().all(|entry| packer.try_keep(entry)) {
            entries.fill(None);
        }
        let outcome = if entries[0].is_some() { "; its previous version is kept" } else { "" };
        tally.skipped.add(database.path(), format!("{error}{outcome}"));
        entries
    }

    /// Takes the entries of a database's members, and returns that of the main file. The logs come
    /// up as ready when it is their turn.
    pub fn settle(&mut self, database: &Database, entries: Vec<Option<Entry>>) -> Option<Entry> {
        let mut entries = entries.into_iter();
        let main = entries.next()?;
        let frame = self.stack.last_mut()?;
        for (log, entry) in database.members[1..].iter().zip(entries) {
            frame.settle(tree::split(&log.path).1, entry);
        }
        main
    }
}
