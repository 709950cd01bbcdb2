//! Looking through what a scan would include, without reading any of it.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use super::rules::{ScanRules, Verdict};
use crate::format::tree::{self, MAX_DEPTH};
use crate::owner::filter::Ignores;
use crate::owner::state::LargestFiles;
use crate::sys::{Source, Stat};

pub enum Found<'a> {
    /// A directory whose contents are included, and the ignore files that apply to them.
    Directory(&'a Ignores),
    Other(&'a Stat),
}

pub struct Survey<'a> {
    pub rules: &'a ScanRules,
    pub source: &'a dyn Source,
}

impl Survey<'_> {
    /// Visits the directory `top` and all below it, level by level. `ignores` are those of the
    /// directory above. What cannot be read is passed over.
    pub fn run(
        &self,
        top: &[u8],
        ignores: &Ignores,
        mut visit: impl FnMut(&[u8], Found) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut waiting = VecDeque::from([(top.to_vec(), ignores.clone(), 0)]);
        while let Some((directory, ignores, depth)) = waiting.pop_front() {
            let Some(stat) = self.directory(&ignores, &directory) else { continue };
            let Ok(listing) = self.rules.list(self.source, &ignores, &directory, &stat) else {
                continue;
            };
            if listing.left_out.is_some() {
                continue;
            }
            visit(&directory, Found::Directory(&listing.ignores))?;
            for name in &listing.names {
                let path = tree::join(&directory, name);
                let verdict = self.rules.judge(self.source, &listing.ignores, &path);
                let Ok(Verdict::Included(stat)) = verdict else { continue };
                if !stat.entry.is_dir() {
                    visit(&path, Found::Other(&stat))?;
                } else if depth < MAX_DEPTH {
                    waiting.push_back((path, listing.ignores.clone(), depth + 1));
                }
            }
        }
        ControlFlow::Continue(())
    }

    /// Describes a path, if it is a directory that a scan would enter.
    fn directory(&self, ignores: &Ignores, path: &[u8]) -> Option<Stat> {
        if path.is_empty() {
            return self.source.stat(path).ok();
        }
        match self.rules.judge(self.source, ignores, path) {
            Ok(Verdict::Included(stat)) if stat.entry.is_dir() => Some(stat),
            _ => None,
        }
    }

    /// Adds up the sizes of the files, and finds the largest. Returns `None` as soon as `go_on`
    /// returns false.
    pub fn measure(&self, go_on: impl Fn() -> bool) -> Option<(u64, LargestFiles)> {
        let mut bytes = 0;
        let mut largest = LargestFiles::default();
        let outcome = self.run(b"", &Ignores::default(), |path, found| {
            if let Found::Other(stat) = found
                && stat.entry.is_file()
                && !stat.is_in_cloud
            {
                bytes += stat.size;
                largest.add(path, stat.size);
            }
            if go_on() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        outcome.is_continue().then_some((bytes, largest))
    }

    /// Knocks at every share that a scan will enter, so that those that are hung are all found out
    /// in the time of one wait.
    pub fn knock_at_shares(&self) {
        let mut shares = self.source.shares();
        shares.sort_by_key(|share| tree::names(share).count());
        for share in shares {
            let Some(ignores) = self.ignores_in(tree::split(&share).0) else { continue };
            if self.rules.on_mount(self.source, &ignores, &share).is_none() {
                self.source.knock(&share);
            }
        }
    }

    /// Whether a path is there, and a scan would include it.
    pub fn includes(&self, path: &[u8]) -> bool {
        self.ignores_in(tree::split(path).0).is_some_and(|ignores| {
            matches!(self.rules.judge(self.source, &ignores, path), Ok(Verdict::Included(_)))
        })
    }

    /// The ignore files that apply in a directory, or `None` if a scan would not get into it.
    fn ignores_in(&self, directory: &[u8]) -> Option<Ignores> {
        let way: Vec<&[u8]> = tree::ancestors(directory).collect();
        way.into_iter().rev().try_fold(Ignores::default(), |ignores, path| {
            let stat = self.directory(&ignores, path)?;
            let listing = self.rules.list(self.source, &ignores, path, &stat).ok()?;
            listing.left_out.is_none().then_some(listing.ignores)
        })
    }
}
