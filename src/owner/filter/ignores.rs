//! The `.p2pbackupignore` files inside a folder. Each is like a `.gitignore` for its directory.

use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::excludes::{add_pattern, escaped};
use crate::format::{encoding, tree};
use crate::sys::{Source, as_path};

pub const IGNORE_FILE: &[u8] = b".p2pbackupignore";
const MAX_LENGTH: usize = 1 << 20;

struct Layer {
    directory: Vec<u8>,
    set: Gitignore,
}

/// The files that are in force in one directory, outermost first.
#[derive(Clone, Default)]
pub struct Ignores(Arc<Vec<Arc<Layer>>>);

impl Ignores {
    /// Adds the file in `directory`. What cannot be used of it is passed over, so more is backed up
    /// and never less, and the second result says why.
    pub fn with_file_in(&self, source: &dyn Source, directory: &[u8]) -> (Self, Option<String>) {
        let text = match read(source, &tree::join(directory, IGNORE_FILE)) {
            Ok(text) => text,
            Err(problem) => return (self.clone(), Some(problem)),
        };
        let mut builder = GitignoreBuilder::new(".");
        let mut problem = None;
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.starts_with('#')) {
            let (sign, body) = line.strip_prefix('!').map_or(("", line), |body| ("!", body));
            let body = if body.starts_with("./") { &body[1..] } else { body };
            let is_real_name = body.contains(['[', '{'])
                && source.stat(&tree::tidy(&tree::join(directory, body.as_bytes()))).is_ok();
            let is_in_full = body.starts_with("~/") || is_below(source.real_path(), body);
            let body = if is_real_name { &escaped(body) } else { body };
            if let Err(error) = add_pattern(&mut builder, &format!("{sign}{body}")) {
                problem.get_or_insert(format!("in line {number}, {error}"));
            } else if is_in_full {
                problem.get_or_insert(format!("line {number} must be a path below this file"));
            }
        }
        let Ok(set) = builder.build() else {
            return (self.clone(), Some("it has too many patterns".into()));
        };
        let layer = Arc::new(Layer { directory: directory.to_vec(), set });
        (Self(Arc::new(self.0.iter().cloned().chain([layer]).collect())), problem)
    }

    /// The innermost file that speaks of a path decides. The files themselves are always kept.
    pub fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        let verdict = self.0.iter().rev().find_map(|layer| {
            let found = layer.set.matched(as_path(tree::below(&layer.directory, path)?), is_dir);
            (!found.is_none()).then(|| found.is_ignore())
        });
        verdict == Some(true) && tree::split(path).1 != IGNORE_FILE
    }
}

/// Whether a line is a full path into the folder.
fn is_below(folder: &[u8], line: &str) -> bool {
    let path = line.strip_prefix('/').filter(|_| !folder.is_empty());
    path.and_then(|path| tree::below(folder, path.as_bytes())).is_some_and(|rest| !rest.is_empty())
}

fn read(source: &dyn Source, path: &[u8]) -> Result<String, String> {
    let unreadable = |error| format!("it cannot be read: {error}");
    let stat = source.stat(path).map_err(unreadable)?;
    if !stat.entry.is_file() {
        return Err("it is not a regular file".into());
    }
    if stat.size > MAX_LENGTH as u64 {
        return Err("it is over 1 MiB long".into());
    }
    let mut bytes = Vec::new();
    let file = source.open(path).map_err(unreadable)?;
    file.read_into(0, stat.size as usize, &mut bytes).map_err(unreadable)?;
    encoding::decode(&bytes).map_err(|_| "it is not text in UTF-8 or UTF-16".into())
}
