//! Reading an SQLite database together with its logs, while a program may be writing to it.
//!
//! A copy is consistent if it is what a power cut could have left, since SQLite recovers from that.
//! So from before its first byte is read until after its last, the journal must not change, and
//! neither must the main file, unless there is a write-ahead log that is not begun again meanwhile.
//! Such a log is read last, and so has every page that has gone into the main file.

use std::io::{self, ErrorKind};

use super::capture::{ATTEMPTS, Capture};
use super::checkpoints::CheckpointHold;
use super::context::Context;
use super::packer::Packer;
use super::steady::{Steadiness, has_same_stamp, pause, steadiness};
use crate::format::sqlite::{self, INDEX, JOURNAL, WAL, WAL_HEADER_LENGTH};
use crate::format::tree::{self, Entry};
use crate::sys::Source;

/// How often to look for a moment between two writes, before reading all the same.
const TRIES_AT_REST: usize = 20;

/// The main file or a log. A log need not exist.
pub struct Member {
    pub path: Vec<u8>,
    /// Its entry in the previous snapshot.
    pub previous: Option<Entry>,
}

pub struct Database {
    /// The main file, and then each log.
    pub members: Vec<Member>,
    /// Their total size when the walk met them.
    pub size: u64,
}

impl Database {
    pub fn path(&self) -> &[u8] {
        &self.members[0].path
    }

    fn beside(&self, suffix: &[u8]) -> Vec<u8> {
        [self.path(), suffix].concat()
    }
}

/// What must be the same before and after the reading.
#[derive(PartialEq)]
struct Marks {
    /// `None` where the log makes up for any change.
    main: Option<Steadiness>,
    journal: Steadiness,
    wal_header: Vec<u8>,
}

impl Marks {
    /// Returns `None` if a file is being written just now.
    fn of(source: &dyn Source, database: &Database) -> io::Result<Option<Self>> {
        let journal = steadiness(source, &database.beside(JOURNAL))?;
        let mut wal_header = Vec::new();
        match source.open(&database.beside(WAL)) {
            Ok(wal) => drop(wal.read_into(0, WAL_HEADER_LENGTH, &mut wal_header)?),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        let has_wal = wal_header.len() == WAL_HEADER_LENGTH && sqlite::has_magic(&wal_header);
        let main = (!has_wal).then(|| steadiness(source, database.path())).transpose()?;
        let is_at_rest = main != Some(Steadiness::Changing) && journal != Steadiness::Changing;
        Ok(is_at_rest.then_some(Self { main, journal, wal_header }))
    }
}

/// The write-ahead log, opened before the main file is read, and so without what is added later.
/// That much is enough if the main file stays as it is. A busy program could otherwise add to the
/// log faster than we read it.
struct EarlyWal {
    main: Steadiness,
    capture: Capture,
}

impl EarlyWal {
    fn open(context: &Context, database: &Database) -> Option<Self> {
        let main = steadiness(&*context.source, database.path()).ok()?;
        let capture = Capture::open(context, &database.beside(WAL)).ok()?;
        (main != Steadiness::Changing).then_some(Self { main, capture })
    }

    /// To be called once the main file is read.
    fn if_enough(self, context: &Context, database: &Database) -> Option<Capture> {
        let main = steadiness(&*context.source, database.path()).ok()?;
        (main == self.main).then_some(self.capture)
    }
}

/// The entries of a database's members, with `None` for those that do not exist.
pub struct DatabaseCopy {
    pub entries: Vec<Option<Entry>>,
    pub is_consistent: bool,
}

/// A database that is being read, over several steps.
pub struct DatabaseCapture {
    pub database: Database,
    attempt: u32,
    before: Option<Marks>,
    entries: Vec<Option<Entry>>,
    current: Option<Capture>,
    hold: Option<CheckpointHold>,
    early_wal: Option<EarlyWal>,
}

impl DatabaseCapture {
    pub fn new(database: Database) -> Self {
        Self {
            database,
            attempt: 0,
            before: None,
            entries: Vec::new(),
            current: None,
            hold: None,
            early_wal: None,
        }
    }

    /// Reads and packs one more part. Returns the copy once it is complete.
    pub fn step(
        &mut self,
        context: &Context,
        packer: &mut Packer,
    ) -> io::Result<Option<DatabaseCopy>> {
        let source = &*context.source;
        if self.attempt == 0 {
            self.begin_attempt(context)?;
        }
        while self.entries.len() < self.database.members.len() {
            if self.should_begin_again(source)? {
                self.begin_attempt(context)?;
            }
            if !self.read_member(context, packer)? {
                return Ok(None);
            }
        }
        let is_consistent =
            self.before.is_some() && self.before == Marks::of(source, &self.database)?;
        if !is_consistent && self.attempt < ATTEMPTS {
            self.begin_attempt(context)?;
            return Ok(None);
        }
        let mut entries = std::mem::take(&mut self.entries);
        if !is_consistent {
            // Without stamps, the next scan reads them again.
            entries.iter_mut().flatten().for_each(|entry| entry.stamp = 0);
        }
        Ok(Some(DatabaseCopy { entries, is_consistent }))
    }

    /// A log that was all in the main file is begun again once more, in spite of the hold. It grows
    /// while we read, so an attempt that this has spoilt is not carried on to its end.
    fn should_begin_again(&self, source: &dyn Source) -> io::Result<bool> {
        if self.hold.is_none() || self.attempt == ATTEMPTS {
            return Ok(false);
        }
        Ok(self.before != Marks::of(source, &self.database)?)
    }

    fn begin_attempt(&mut self, context: &Context) -> io::Result<()> {
        let source = &context.source;
        self.attempt += 1;
        self.entries.clear();
        self.current = None;
        for _ in 0..TRIES_AT_REST {
            // Most databases are quiet enough as they are, and are left entirely alone.
            if self.attempt > 1 && self.hold.is_none() {
                let [index, wal] = [INDEX, WAL].map(|suffix| self.database.beside(suffix));
                self.hold = CheckpointHold::take(source.clone(), &index, wal);
                // A busy program begins its log again at once. Let that pass first.
                pause();
            }
            self.before = Marks::of(&**source, &self.database)?;
            if self.before.is_some() {
                break;
            }
            pause();
        }
        self.early_wal = self.hold.as_ref().and_then(|_| EarlyWal::open(context, &self.database));
        Ok(())
    }

    /// Reads a part of the next member. Returns true if that completes it.
    fn read_member(&mut self, context: &Context, packer: &mut Packer) -> io::Result<bool> {
        let Member { path, previous } = &self.database.members[self.entries.len()];
        if *path == self.database.beside(WAL)
            && let Some(early) = self.early_wal.take()
        {
            self.current = early.if_enough(context, &self.database);
        }
        let opened = self.current.take().map_or_else(|| Capture::open(context, path), Ok);
        let mut capture = match opened {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.entries.push(None);
                return Ok(true);
            }
            opened => opened?,
        };
        let is_as_before = |old: &&Entry| has_same_stamp(old, &capture.before);
        if let Some(old) = previous.as_ref().filter(is_as_before)
            && packer.try_reuse(old)
        {
            self.entries.push(Some(old.clone()));
            return Ok(true);
        }
        for chunk in capture.read_part(context, packer)? {
            packer.add_data(path, true, chunk);
        }
        if !capture.is_read() {
            self.current = Some(capture);
            return Ok(false);
        }
        self.entries.push(Some(Entry { name: tree::split(path).1.to_vec(), ..capture.entry }));
        Ok(true)
    }
}
