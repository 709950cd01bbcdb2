//! Planning and making the directories of a restore.

use std::io;

use super::{Ancestor, Creation, Planner, TargetDir};
use crate::format::tree::Entry;
use crate::owner::error::Result;
use crate::owner::restore::compare::has_same_metadata;
use crate::owner::restore::write::DirEnding;
use crate::sys::{Dir, Stat};

impl Planner<'_> {
    /// The directories from the target down to the root of a folder. If the user named one folder,
    /// the target itself is that root.
    pub(super) fn root_ancestors(
        &mut self,
        root: Entry,
        is_included: bool,
    ) -> io::Result<Vec<Ancestor>> {
        let target_is_root = self.options.folder.is_some();
        let existing = Dir::root(&self.options.target).and_then(|dir| dir.own_stat()).ok();
        let entry = target_is_root.then_some(&root);
        let before = self.state_to_keep(b"", existing.as_ref())?;
        let target = self.add_dir(Vec::new(), entry, existing.as_ref(), before);
        let mut top = Ancestor::new(Vec::new(), root.clone(), is_included, false);
        top.creation = Creation::Done(target);
        let is_twin = self.folder_names.add(&root.name);
        let folder = Ancestor::new(root.name.clone(), root, is_included, is_twin);
        Ok(if target_is_root { vec![top] } else { vec![top, folder] })
    }

    /// Creates the ancestors that have not been tried yet. Returns the innermost, or `None` if it
    /// or one above it could not be created.
    pub(super) fn create_ancestors(
        &mut self,
        ancestors: &mut [Ancestor],
    ) -> Result<Option<TargetDir>> {
        let is_tried = |ancestor: &Ancestor| !matches!(ancestor.creation, Creation::NotTried);
        let last_tried = ancestors.iter().rposition(is_tried).unwrap_or(0);
        let mut current = match ancestors[last_tried].creation {
            Creation::Done(dir) => Some(dir),
            Creation::NotTried | Creation::Failed => None,
        };
        for ancestor in &mut ancestors[last_tried + 1..] {
            if let Some(parent) = current.take() {
                match self.create_dir(parent, ancestor) {
                    Ok(dir) => current = Some(dir),
                    Err(error) => self.fail(&ancestor.path, error)?,
                }
            }
            ancestor.creation = current.map_or(Creation::Failed, Creation::Done);
        }
        Ok(current)
    }

    /// Creates a directory, or reuses the one that is there.
    fn create_dir(&mut self, parent: TargetDir, ancestor: &Ancestor) -> io::Result<TargetDir> {
        let name = self.name_in(parent, &ancestor.entry.name, ancestor.is_twin)?;
        let existing = self.stat_existing(parent, &name)?;
        if existing.as_ref().is_some_and(|stat| !stat.entry.is_dir()) {
            if !self.options.replaces() {
                return Err(self.differs());
            }
            self.note_would_keep(parent, &name)?;
        }
        let path = self.writer.path_of(parent.number, &name);
        let before = self.state_to_keep(&path, existing.as_ref())?;
        if !self.options.dry_run {
            self.make_dir(parent.number, &name, existing.as_ref())?;
        }
        Ok(self.add_dir(path, Some(&ancestor.entry), existing.as_ref(), before))
    }

    fn make_dir(&mut self, number: u32, name: &[u8], existing: Option<&Stat>) -> io::Result<()> {
        let parent = self.dir_cache.open(&self.writer, number)?;
        match existing {
            Some(stat) if stat.entry.is_dir() => {
                self.writer.metadata_writer.notice_existing(&parent.reopen_dir(name, stat)?);
                return Ok(());
            }
            Some(_) if self.options.keep_replaced => {
                self.writer.keep_beside((number, parent), name)?
            }
            Some(_) => parent.remove(name)?,
            None => {}
        }
        parent.make_dir(name).map(drop)
    }

    /// How a directory was before the restore, if it is to stay so.
    fn state_to_keep(&mut self, path: &[u8], existing: Option<&Stat>) -> io::Result<Option<Entry>> {
        if let Some(journal) = &mut self.journal {
            return journal.before(path, existing);
        }
        let existing = existing.map(|stat| stat.entry.clone());
        Ok(existing.filter(|entry| entry.is_dir() && self.options.is_partial()))
    }

    /// Registers a directory with the writer. `entry` is what the snapshot has for it.
    fn add_dir(
        &mut self,
        path: Vec<u8>,
        entry: Option<&Entry>,
        existing: Option<&Stat>,
        before: Option<Entry>,
    ) -> TargetDir {
        let ending = match (&before, entry) {
            (Some(before), _) => DirEnding::PutBack(before),
            (None, Some(entry)) => DirEnding::Restore(entry),
            (None, None) => DirEnding::Nothing,
        };
        if let (DirEnding::Restore(entry), true) = (&ending, self.options.dry_run) {
            match existing {
                None => self.report.planned_folders.add(&path, "create"),
                Some(stat) if !stat.entry.is_dir() => {
                    self.report.planned_folders.add(&path, "replace")
                }
                Some(stat) if has_same_metadata(stat, entry) => {}
                Some(_) => self.report.planned_folders.add(&path, "metadata"),
            }
        }
        let existed = existing.is_some_and(|stat| stat.entry.is_dir());
        TargetDir { number: self.writer.add_dir(path, ending), existed }
    }
}
