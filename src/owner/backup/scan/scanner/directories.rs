//! The directories that a scan is inside, and what it learns of each for the next scan.

use super::Scanner;
use crate::format::tree::{self, Entry};
use crate::owner::backup::scan::known::Subtree;
use crate::owner::backup::scan::level::{Level, Trace};

impl Scanner {
    pub(super) fn take_trace(&mut self) -> Trace {
        let before = std::mem::replace(&mut self.traced_problems, self.tally.problem_count());
        Trace { packs: self.packer.take_used(), has_problem: self.traced_problems > before }
    }

    pub(super) fn add_trace(&mut self, trace: Trace) {
        if let Some(Level { tree, .. }) = self.levels.last_mut() {
            tree.packs.extend(trace.packs);
            tree.needs_walking |= trace.has_problem;
        }
    }

    /// Puts the latest work down to the current directory.
    pub(super) fn settle_trace(&mut self) {
        let trace = self.take_trace();
        self.add_trace(trace);
    }

    pub(super) fn open_directory(&mut self, entry: Entry) {
        let parent = self.levels.last().map_or(&[][..], |level| &level.path);
        self.levels.push(Level::new(tree::join(parent, &entry.name), entry));
    }

    pub(super) fn close_directory(&mut self, is_mount: bool) {
        let Some(Level { path, directory, mut tree }) = self.levels.pop() else { return };
        let entry = Entry { is_mount, ..directory.close(&self.context, &mut self.packer) };
        tree.packs.extend(self.packer.take_used());
        let is_watched = self.notices.as_ref().is_some_and(|notices| notices.is_watched(&path));
        // A disk can be unplugged with no notice, and a share can change with none.
        tree.needs_walking |= is_mount || !is_watched;
        self.add_directory(entry, &tree);
        self.walker.known.note(&path, tree, self.context.env.sizes.known_directory);
    }

    pub(super) fn add_unchanged_directory(&mut self, entry: Entry, tree: &Subtree) {
        self.tally.files += tree.files;
        self.tally.bytes += tree.bytes;
        self.tally.damage.survivors += tree.files;
        self.add_directory(entry, tree);
    }

    fn add_directory(&mut self, entry: Entry, tree: &Subtree) {
        let Some(parent) = self.levels.last_mut() else {
            self.root = Some(entry);
            return;
        };
        parent.directory.add(&entry, &self.context, &mut self.packer);
        parent.tree.add_directory(tree);
    }

    /// Closes copies of the open directories, innermost first, and returns the root's entry.
    pub(super) fn checkpoint_root(&mut self) -> Option<Entry> {
        let mut closed = None;
        for level in self.levels.iter().rev() {
            let mut directory = level.directory.clone();
            if let Some(child) = &closed {
                directory.add(child, &self.context, &mut self.packer);
            }
            closed = Some(directory.close(&self.context, &mut self.packer));
        }
        closed
    }
}
