//! Which paths of a snapshot a restore is asked for.

use super::options::RestoreOptions;
use crate::format::escape::shown;
use crate::format::{pb, tree};
use crate::owner::error::{Error, Result};
use crate::owner::filter::Globs;

pub struct Pattern {
    typed: Vec<u8>,
    globs: Globs,
    has_matched: bool,
}

pub enum Wanted {
    All,
    Patterns(Vec<Pattern>),
    Paths(Vec<Vec<u8>>),
}

impl Wanted {
    pub fn of(options: &RestoreOptions) -> Result<Self> {
        if let Some(selection) = &options.selection {
            return Ok(Self::Paths(selection.paths.clone()));
        }
        let mut patterns = Vec::new();
        for typed in &options.include {
            let globs = Globs::new(std::slice::from_ref(typed), false)?;
            patterns.push(Pattern { typed: typed.clone(), globs, has_matched: false });
        }
        Ok(if patterns.is_empty() { Self::All } else { Self::Patterns(patterns) })
    }

    /// Whether this very path is asked for, with all that is in it. A pattern may give the path as
    /// it is in the folder, or after the folder's name, or in full as it was on the computer.
    pub fn has(&mut self, snapshot: &pb::Snapshot, path: &[u8], by_folder_name: bool) -> bool {
        let patterns = match self {
            Self::All => return true,
            Self::Paths(paths) => return paths.iter().any(|wanted| wanted == path),
            Self::Patterns(patterns) => patterns,
        };
        let after = |start: &[u8]| tree::tidy(&tree::join(start, path));
        let named = after(snapshot.folder.as_bytes());
        let mut is_wanted = false;
        for pattern in patterns {
            let globs = &pattern.globs;
            let matches = (!path.is_empty() && globs.matches(path))
                || (by_folder_name && globs.matches(&named))
                || (globs.is_absolute && globs.matches(&after(&snapshot.path)));
            pattern.has_matched |= matches;
            is_wanted |= matches;
        }
        is_wanted
    }

    /// Whether anything inside a directory can be asked for.
    pub fn may_have_some_of(&self, directory: &[u8]) -> bool {
        let Self::Paths(paths) = self else { return true };
        paths.iter().any(|path| tree::below(directory, path).is_some())
    }

    /// A warning for each pattern that has matched nothing. It fails if none has matched.
    pub fn finish(self) -> Result<Vec<String>> {
        let Self::Patterns(patterns) = self else { return Ok(Vec::new()) };
        if patterns.iter().all(|pattern| !pattern.has_matched) {
            let flaw = patterns.into_iter().find_map(|pattern| pattern.globs.flaw);
            return Err(flaw.map_or(Error::NothingIncluded, Error::from));
        }
        let unmatched = patterns.iter().filter(|pattern| !pattern.has_matched);
        Ok(unmatched.map(|it| format!("nothing matches \"{}\"", shown(&it.typed))).collect())
    }
}
