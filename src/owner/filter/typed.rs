//! Turning an exclude, as a person types it, into the pattern that they mean.
//!
//! People type paths as their shell completes them. A pattern is relative to its folder, so such a
//! path would match nothing. One that does lead somewhere in the folder keeps that meaning.

use std::path::{Path, PathBuf};

use super::error::{PatternError, invalid};
use super::excludes::escaped;
use crate::format::tree;
use crate::sys::{self, LocalFiles, Source, Sources};

/// Where a pattern was typed, and for which folder.
struct TypedIn<'a> {
    folder: &'a Path,
    /// `None` if the folder cannot be read now.
    source: Option<&'a dyn Source>,
    working_directory: Option<PathBuf>,
    home_directory: Option<PathBuf>,
}

/// The names of a pattern before the first that has a wildcard.
fn fixed_part(pattern: &str) -> String {
    let is_fixed = |name: &&str| !name.contains(['*', '?', '[', '{', '\\']);
    pattern.split('/').take_while(is_fixed).collect::<Vec<_>>().join("/")
}

/// The patterns that are meant by what the user typed for `folder`. Blocks on the disk.
pub fn meanings(
    folder: &Path,
    typed: &[String],
    working_directory: Option<PathBuf>,
) -> Result<Vec<String>, PatternError> {
    let source = (!typed.is_empty()).then(|| LocalFiles::default().folder(folder).ok()).flatten();
    let home_directory = std::env::home_dir();
    let typed_in = TypedIn { folder, source: source.as_deref(), working_directory, home_directory };
    let typed = typed.iter().filter(|pattern| !pattern.is_empty());
    typed.map(|pattern| typed_in.meaning_of(&sys::with_slashes(pattern))).collect()
}

/// The patterns for the caches and the trash, if the folder is the user's home or has it inside.
pub fn caches_and_trash(path: &Path) -> Option<Vec<String>> {
    let home = std::env::home_dir()?;
    // The folder is not touched, since it may be a share that has hung.
    let homes = [home.canonicalize().unwrap_or_default(), home];
    let inside = homes.iter().find_map(|home| home.strip_prefix(path).ok())?;
    let inside = globset::escape(str::from_utf8(&sys::path_bytes(inside)).ok()?);
    let start = if inside.is_empty() { inside } else { format!("/{inside}") };
    Some(sys::CACHES_AND_TRASH.iter().map(|place| format!("{start}/{place}/")).collect())
}

impl TypedIn<'_> {
    fn meaning_of(&self, typed: &str) -> Result<String, PatternError> {
        let (sign, body) = match typed.strip_prefix('!') {
            Some(body) if !self.has(typed) => ("!", body),
            _ => ("", typed),
        };
        let meant = match self.as_a_path(body) {
            Some((_, rest)) if rest.is_empty() && body.contains('/') => {
                return Err(invalid(typed, "it names the whole folder"));
            }
            Some((known, rest)) if !rest.is_empty() => self.anchored(&known, &rest, body),
            _ if self.has(body) && !body.contains(['*', '?']) => escaped(body),
            _ => body.to_owned(),
        };
        Ok(format!("{sign}{meant}"))
    }

    /// Whether the folder has something at this very path.
    fn has(&self, path: &str) -> bool {
        self.is_dir(path).is_some()
    }

    fn is_dir(&self, path: &str) -> Option<bool> {
        let source = self.source?;
        let path = tree::names(path.as_bytes()).collect::<Vec<_>>().join(&b'/');
        if path.is_empty() || tree::names(&path).any(|name| name == b"..") {
            return None;
        }
        // What is mounted may be hung, which is a good reason to exclude it.
        let mounted = source.mount_at(&path).map(|mount| mount.is_dir);
        mounted.or_else(|| Some(source.stat(&path).ok()?.entry.is_dir()))
    }

    /// If this is a path into the folder and not a pattern that works as it is, returns the way
    /// from the folder to the working directory (as far as it is part of the path), and the path.
    fn as_a_path(&self, typed: &str) -> Option<(String, String)> {
        let is_dotted = typed.starts_with("./") || typed.starts_with("../");
        let in_full = |typed: &str| match typed.strip_prefix("~/") {
            Some(rest) => self.inside(&self.home_directory.as_ref()?.join(rest)),
            None => self.inside(Path::new(typed)),
        };
        let is_full = Path::new(typed).has_root() || typed.starts_with("~/");
        // A bracket in the folder's own path is no wildcard.
        let fixed = Some(fixed_part(typed)).filter(|fixed| !is_full || in_full(fixed).is_some());
        if !is_dotted && (self.has(typed) || fixed.is_some_and(|fixed| self.has(&fixed))) {
            return None;
        }
        if is_full {
            let works_as_it_is = typed.starts_with('/') && self.folder.parent().is_none();
            return Some((String::new(), in_full(typed)?)).filter(|_| !works_as_it_is);
        }
        let here = self.working_directory.as_ref();
        let known = here.and_then(|here| self.inside(here)).unwrap_or_default();
        let from_here = here.and_then(|here| self.inside(&here.join(typed)));
        let from_folder = String::from_utf8_lossy(&tree::tidy(typed.as_bytes())).into_owned();
        let is_there = |path: &String| {
            let fixed = fixed_part(path);
            self.has(path) || (fixed != known && self.has(&fixed))
        };
        let path = if typed.starts_with("./") {
            let is_likelier = |path: &String| self.has(path) || !self.has(&from_folder);
            from_here.filter(is_likelier).unwrap_or(from_folder)
        } else if is_dotted {
            from_here?
        } else {
            let has_directory = typed.trim_end_matches('/').contains('/');
            from_here.filter(|path| has_directory && !typed.starts_with('*') && is_there(path))?
        };
        Some((known, path))
    }

    /// The part of an absolute path that is inside the folder, by either of the folder's paths.
    fn inside(&self, path: &Path) -> Option<String> {
        let path = tree::tidy(&sys::path_bytes(&sys::respelled(path.to_owned())));
        let folder = tree::tidy(&sys::path_bytes(self.folder));
        let really = || tree::below(self.source?.real_path(), &path);
        String::from_utf8(tree::below(&folder, &path).or_else(really)?.to_vec()).ok()
    }

    /// Writes a path as a pattern. As much of it as is really there is taken literally.
    fn anchored(&self, known: &str, path: &str, typed: &str) -> String {
        let is_literal = |part: &&[u8]| {
            let part = String::from_utf8_lossy(part);
            part == known || (self.has(&part) && !part.contains('*'))
        };
        let literal = tree::ancestors(path.as_bytes()).find(is_literal).unwrap_or_default();
        let (literal, rest) = path.split_at(literal.len());
        // A shell completes a link to a directory with a slash too.
        let is_only_dir = typed.ends_with('/') && self.is_dir(path) != Some(false);
        format!("{}{rest}{}", escaped(&format!("/{literal}")), if is_only_dir { "/" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_become_patterns_and_patterns_stay() {
        let home = tempfile::tempdir().unwrap();
        let folder = home.path().join("my [stuff]");
        for directory in ["build", "sub/build", "Photos [2020]", "#notes", "!new", "~/odd"] {
            std::fs::create_dir_all(folder.join(directory)).unwrap();
        }
        std::fs::write(folder.join("file"), "").unwrap();
        let source = LocalFiles::default().folder(&folder).unwrap();
        let meaning = |from: &str, typed: &str| {
            let typed_in = TypedIn {
                folder: &folder,
                source: Some(&*source),
                working_directory: Some(home.path().join(from)),
                home_directory: Some(home.path().into()),
            };
            typed_in.meaning_of(typed)
        };
        let full = format!("{}/sub/", String::from_utf8(sys::path_bytes(&folder)).unwrap());
        for (from, typed, meant) in [
            ("", &full[..], "/sub/"),
            ("", "~/my [stuff]/sub/*.o", "/sub/*.o"),
            ("", "!~/my [stuff]/not yet", "!/not yet"),
            ("", "~/my [stuff]/file/", "/file"),
            ("", "./build", "/build"),
            ("", "./my [stuff]/Photos [2020]/", r"/Photos \[2020\]/"),
            ("", "my [stuff]/build", "/build"),
            ("my [stuff]/sub", "./build", "/sub/build"),
            ("my [stuff]/sub", "./file", "/file"),
            ("my [stuff]/sub", "../build", "/build"),
            ("", "Photos [2020]", r"Photos \[2020\]"),
            ("", "#notes", r"\#notes"),
            ("", "!new", r"\!new"),
        ] {
            assert_eq!(meaning(from, typed).unwrap(), meant, "{typed}");
        }
        for kept in ["build", "build/", "/build", "*.o", "**/x", "a/b", "~*", "~/odd", "/no", "!x"]
        {
            for from in ["", "my [stuff]", "my [stuff]/sub"] {
                assert_eq!(meaning(from, kept).unwrap(), kept);
            }
        }
        assert!(meaning("", "~/my [stuff]/").is_err());
    }
}
