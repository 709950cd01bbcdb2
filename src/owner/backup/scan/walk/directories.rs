//! Stepping into and out of directories, and keeping what is out of reach on a missing mount.

use std::io;

use super::Walker;
use crate::format::sqlite;
use crate::format::tree::{self, Entry, EntryKind, MAX_DEPTH};
use crate::owner::backup::scan::context::Context;
use crate::owner::backup::scan::events::WalkEvent;
use crate::owner::backup::scan::frame::{Frame, Mounting};
use crate::owner::backup::scan::packer::Packer;
use crate::owner::backup::scan::previous::Previous;
use crate::owner::backup::scan::tally::Tally;
use crate::owner::filter::IGNORE_FILE;
use crate::sys::{MountKind, Stat};

const MOUNT_MISSING: &str = "the disk or share that was mounted here is missing; its previous \
    contents are kept. Mount it, or if it is gone for good, run `p2pbackup backup --allow-empty`";

impl Walker {
    fn keeps_missing(&self) -> bool {
        self.stack.last().is_some_and(|frame| frame.keeps_missing)
    }

    /// Whether a directory of the previous snapshot is a mount that should still be there.
    fn expects_mount(&self, previous: &Entry) -> bool {
        previous.is_mount && !self.accepts_missing
    }

    /// Takes a directory over unseen, if nothing in it has changed since the previous snapshot.
    pub(super) fn pass_over(
        &self,
        path: &[u8],
        stat: &Stat,
        previous: Option<&Entry>,
        packer: &mut Packer,
    ) -> Option<WalkEvent> {
        let tree = self.shortcut.as_ref()?.find(&self.known, path)?;
        let time = |entry: &Entry| (entry.mtime_seconds, entry.mtime_nanos);
        let previous = previous.filter(|old| old.is_dir() && time(old) == time(&stat.entry))?;
        packer.reuse_packs(&tree.packs);
        Some(WalkEvent::Unchanged(previous.clone(), tree.clone()))
    }

    /// Steps into a directory, and returns its entry.
    pub fn enter(
        &mut self,
        context: &Context,
        path: &[u8],
        stat: &Stat,
        previous: Option<&Entry>,
        tally: &mut Tally,
    ) -> io::Result<Entry> {
        if self.stack.len() > MAX_DEPTH {
            let reason = format!("it is nested more than {MAX_DEPTH} folders deep");
            return Err(io::Error::other(reason));
        }
        let source = &*context.source;
        let mut entry = Entry { name: tree::split(path).1.to_vec(), ..stat.entry.clone() };
        let listing = self.rules.list(source, &self.ignores(), path, stat)?;
        source.describe(path, &mut entry)?;
        if entry.lacks_attributes {
            tally.lacking_attributes.add(path, "");
        }
        if let Some(reason) = listing.left_out {
            tally.left_out.add(path, reason);
            self.count_as_excluded(previous, tally);
        }
        if let Some(problem) = listing.ignore_problem {
            tally.ignore_files.add(&tree::join(path, IGNORE_FILE), problem);
        }
        let previous = previous.filter(|previous| previous.is_dir());
        let mounting = if source.mount_at(path).is_some_and(|it| it.kind == MountKind::Storage) {
            Mounting::Mounted
        } else if previous.is_some_and(|previous| self.expects_mount(previous)) {
            Mounting::Missing(self.kept)
        } else {
            Mounting::None
        };
        self.stack.push(Frame {
            path: path.to_vec(),
            may_have_logs: listing.names.iter().any(|name| sqlite::database_of(name).is_some()),
            names: listing.names,
            previous: Previous::new(previous.map(|previous| self.catalog.entries(previous))),
            ignores: listing.ignores,
            // Programs go on writing into a bare mount point, so it need not be empty.
            keeps_missing: match mounting {
                Mounting::None => self.keeps_missing(),
                mounting => mounting != Mounting::Mounted,
            },
            mounting,
            ..Frame::default()
        });
        Ok(entry)
    }

    /// Steps into the previous version of a directory that cannot be read now. Unless it
    /// `keeps_all`, only the mounts in it are kept.
    pub(super) fn enter_previous(
        &mut self,
        path: &[u8],
        directory: Entry,
        keeps_all: bool,
    ) -> WalkEvent {
        self.stack.push(Frame {
            path: path.to_vec(),
            previous: Previous::new(Some(self.catalog.entries(&directory))),
            ignores: self.ignores(),
            keeps_missing: keeps_all,
            mounting: if directory.is_mount { Mounting::Unreadable } else { Mounting::None },
            ..Frame::default()
        });
        WalkEvent::Enter(Entry { chunks: Vec::new(), ..directory })
    }

    /// Steps into a mount as if it were empty. Its own mode cannot be had without touching it.
    pub(super) fn enter_untouched(&mut self, path: &[u8], previous: Option<Entry>) -> WalkEvent {
        self.stack.push(Frame { path: path.to_vec(), ..Frame::default() });
        let name = tree::split(path).1.to_vec();
        let usual =
            Entry { name, kind: EntryKind::Directory.into(), mode: 0o755, ..Entry::default() };
        let entry = previous.filter(Entry::is_dir).unwrap_or(usual);
        WalkEvent::Enter(Entry { chunks: Vec::new(), ..entry })
    }

    pub(super) fn leave(&mut self, context: &Context, tally: &mut Tally) -> Option<WalkEvent> {
        let Frame { path, mounting, .. } = self.stack.pop()?;
        let is_mount = match mounting {
            Mounting::None => false,
            Mounting::Unreadable => true,
            Mounting::Mounted => {
                if !context.source.is_mounted(&path) {
                    tally.lost_mount = Some(path);
                }
                true
            }
            // If nothing is missing, its files have been moved or restored to the disk around it.
            Mounting::Missing(kept_before) => {
                let is_missed = self.kept > kept_before;
                if is_missed {
                    tally.skipped.add(&path, MOUNT_MISSING);
                }
                is_missed
            }
        };
        Some(WalkEvent::Leave { is_mount })
    }

    /// Handles a previous entry that is not on the disk. Usually it has simply been deleted.
    pub(super) fn keep_if_out_of_reach(
        &mut self,
        path: Vec<u8>,
        entry: Entry,
        packer: &mut Packer,
        tally: &mut Tally,
    ) -> Option<WalkEvent> {
        if self.rules.excludes_name(&self.ignores(), &path, entry.is_dir()) {
            self.count_as_excluded(Some(&entry), tally);
            return None;
        }
        let is_missing_mount = !self.keeps_missing() && self.expects_mount(&entry);
        if !self.keeps_missing() && !is_missing_mount {
            // A desktop removes the directories above a mount point along with it.
            if entry.has_mounts && !self.accepts_missing {
                return Some(self.enter_previous(&path, entry, false));
            }
            tally.damage.hollow_gone += self.count_in(&entry, |entry| entry.chunks.is_empty());
            return None;
        }
        self.kept += 1;
        if is_missing_mount {
            tally.skipped.add(&path, MOUNT_MISSING);
        }
        if entry.is_dir() {
            return Some(self.enter_previous(&path, entry, true));
        }
        packer.try_keep(&entry).then_some(WalkEvent::Ready { path, entry })
    }
}
