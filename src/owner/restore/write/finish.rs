//! The end of a restore: what has to wait until every file is written, and the report.

use std::io;
use std::path::Path;

use super::{DirCache, DirEnding, FileJob, HardLink, LinkName, Writer, decoded, is_fatal};
use crate::format::escape::shown;
use crate::format::tree::{self, Entry};
use crate::owner::error::Result;
use crate::owner::restore::options::RestoreReport;
use crate::owner::restore::replace::{DatabaseSwap, temporary_name};
use crate::sys::{MetadataWriter, Stat};
use crate::words;

/// FAT keeps times only to this many seconds.
const COARSEST_TIME: u64 = 2;

fn is_as_written(stat: &Stat, entry: &Entry) -> bool {
    let has_its_time = stat.entry.mtime_seconds.abs_diff(entry.mtime_seconds) <= COARSEST_TIME;
    stat.entry.kind == entry.kind && (!entry.is_file() || (stat.size == entry.size && has_its_time))
}

impl Writer {
    /// Ends the restore and completes its report. If `staging` is given, that directory and the
    /// parts of failed files are removed. Otherwise they are kept for a later run.
    pub fn finish(
        &self,
        mut report: RestoreReport,
        staging: Option<&Path>,
    ) -> Result<RestoreReport> {
        let mut dirs = DirCache::default();
        self.swap_databases(&mut dirs, &mut report);
        self.make_hard_links(&mut dirs, &mut report)?;
        for (file, why) in self.failed.lock().iter() {
            let job = &self.files[*file as usize];
            if self.swaps.iter().all(|swap| !swap.files.contains(file)) {
                let entry = decoded(&job.entry);
                report.failed.add(&self.path_of(job.dir, &entry.name), why);
                report.files -= 1;
                report.bytes -= entry.size;
            }
            if staging.is_some() {
                let _ = self.remove_part(&mut dirs, job);
            }
        }
        if let Some(staging) = staging {
            std::fs::remove_dir_all(staging)?;
        }
        self.set_file_flags(&mut dirs);
        // This comes last, because any change inside a directory would alter its time again.
        self.set_dir_metadata(&mut dirs, &mut report);
        self.root.sync_all().map_err(|error| self.fatal_error(&error))?;
        report.kept.append(std::mem::take(&mut self.kept.lock()));
        report.warnings.extend(self.unset_metadata_warning(&report));
        Ok(report)
    }

    /// Removes what has been written into a target that was empty, in place of finishing. Whatever
    /// someone else has added or changed meanwhile stays.
    pub fn take_back(&self) {
        let mut dirs = DirCache::default();
        for job in self.files.iter().chain(&self.made) {
            let entry = decoded(&job.entry);
            if let Ok(dir) = dirs.open(self, job.dir)
                && let Ok(Some(stat)) = dir.stat(&entry.name)
                && is_as_written(&stat, &entry)
            {
                let _ = dir.remove(&entry.name);
            }
        }
        // Windows does not remove a directory that is open.
        drop(dirs);
        for job in self.dirs.iter().rev().filter(|job| !job.path.is_empty()) {
            let (parent, name) = tree::split(&job.path);
            let _ = self.root.descend(parent).and_then(|parent| parent.remove_empty_dir(name));
        }
    }

    fn why_failed(&self, file: Option<u32>) -> Option<String> {
        self.failed.lock().get(&file?).cloned()
    }

    fn swap_databases(&self, dirs: &mut DirCache, report: &mut RestoreReport) {
        for swap in &self.swaps {
            let path = self.path_of(swap.dir, &swap.name);
            match self.swap_database(swap, dirs) {
                Ok(Some(kept)) => report.kept.add(&path, shown(kept)),
                Ok(None) => {}
                Err(error) => {
                    report.failed.add(&path, error);
                    report.files -= swap.members.len() as u64;
                    report.bytes -= swap.members.iter().map(|(_, size)| size).sum::<u64>();
                }
            }
        }
    }

    fn swap_database(
        &self,
        swap: &DatabaseSwap,
        dirs: &mut DirCache,
    ) -> io::Result<Option<Vec<u8>>> {
        let dir = dirs.open(self, swap.dir)?;
        if let Some(why) = swap.files.iter().find_map(|file| self.why_failed(Some(*file))) {
            swap.remove_waiting(dir);
            return Err(io::Error::other(why));
        }
        swap.carry_out(dir, self.keeps_replaced)
    }

    fn make_hard_links(&self, dirs: &mut DirCache, report: &mut RestoreReport) -> io::Result<()> {
        let mut original_dirs = DirCache::default();
        for link in &self.hard_links {
            let Err(error) = self.make_hard_link(link, dirs, &mut original_dirs) else { continue };
            if is_fatal(&error) {
                return Err(self.fatal_error(&error));
            }
            report.failed.add(&self.path_of(link.new.dir, &link.new.name), error);
            report.files -= 1;
            report.bytes -= decoded(&link.entry).size;
        }
        Ok(())
    }

    /// Where no hard link can be made, the name gets a copy.
    fn make_hard_link(
        &self,
        HardLink { new, original, entry }: &HardLink,
        new_dirs: &mut DirCache,
        original_dirs: &mut DirCache,
    ) -> io::Result<()> {
        if let Some(why) = self.why_failed(original.file) {
            return Err(io::Error::other(why));
        }
        let dir = new_dirs.open(self, new.dir)?;
        let from = original_dirs.open(self, original.dir)?;
        let name = temporary_name(&new.name);
        let copy = |_| {
            let mut copy = dir.create(&name)?;
            io::copy(&mut from.open(&original.name, false)?, &mut copy)?;
            self.complete(copy, &decoded(entry))?;
            self.metadata_writer.note("hard links");
            Ok(())
        };
        let made = dir.link(&name, from, &original.name).or_else(copy);
        let landed = made.and_then(|()| self.land((dir, &name), (new.dir, dir), &new.name));
        // A rename onto another name of the same file succeeds without removing the old name.
        let _ = dir.remove(&name);
        landed
    }

    fn remove_part(&self, dirs: &mut DirCache, job: &FileJob) -> io::Result<()> {
        let Some(part) = job.part else { return Ok(()) };
        let (part_dir, name) = self.part_location(dirs.open(self, job.dir)?, part)?;
        part_dir.remove(&name)
    }

    fn set_file_flags(&self, dirs: &mut DirCache) {
        for (LinkName { dir, name, file }, flags) in &self.flagged {
            if self.why_failed(*file).is_some() {
                continue;
            }
            match dirs.open(self, *dir).and_then(|dir| dir.open(name, false)) {
                Ok(file) => self.metadata_writer.file_flags(&file, *flags),
                Err(_) => self.metadata_writer.note(MetadataWriter::FLAGS),
            }
        }
    }

    /// Children go before their parents, whose restored modes might keep us out of them.
    fn set_dir_metadata(&self, dirs: &mut DirCache, report: &mut RestoreReport) {
        for (number, job) in self.dirs.iter().enumerate().rev() {
            match (&job.ending, dirs.open(self, number as u32)) {
                (DirEnding::Nothing, _) => {}
                (_, Err(error)) => report.failed.add(&job.path, error),
                (DirEnding::PutBack(entry), Ok(dir)) => {
                    MetadataWriter::put_back(dir, &decoded(entry))
                }
                (DirEnding::Restore(entry), Ok(dir)) => {
                    let entry = decoded(entry);
                    self.metadata_writer.dir(dir, &entry);
                    // An immutable directory would keep the next run from adding what is missing.
                    if report.failed.count == 0 {
                        self.metadata_writer.dir_flags(dir, entry.flags);
                    } else if entry.flags != 0 {
                        self.metadata_writer.note(MetadataWriter::FLAGS);
                    }
                }
            }
        }
    }

    /// The one warning that sums up all that the target did not take.
    fn unset_metadata_warning(&self, report: &RestoreReport) -> Option<String> {
        let describe = |(what, count)| format!("the {what} of {}", words::count(count, "item"));
        let unset: Vec<String> = self.metadata_writer.unset().into_iter().map(describe).collect();
        let mut parts = Vec::new();
        if !unset.is_empty() {
            parts.push(format!("set {}", words::list(&unset)));
        }
        if let Some(first) = report.left_out.named.first() {
            let number = report.left_out.count;
            parts.push(format!("make links and special files ({number}, such as {})", first.path));
        }
        let why = MetadataWriter::why_unset();
        (!parts.is_empty()).then(|| format!("could not {}: {why}", parts.join(", nor ")))
    }
}
