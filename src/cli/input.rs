//! The phrase, contacts and codes, from files, arguments or a person at a terminal.

use std::ffi::OsStr;
use std::io::{IsTerminal, Read};
use std::path::Path;

use zeroize::Zeroizing;

use super::{args::Rescue, output};
use crate::daemon::{Failure, setup};
use crate::format::code::{CodeError, Contact};
use crate::format::encoding;
use crate::format::escape::shown_path;
use crate::format::phrase::{Phrase, PhraseError};
use crate::owner::remote::Start;
use crate::store::{
    env::Env,
    home::{Me, Paths},
};
use crate::sys;

const MAX_INPUT: u64 = 1 << 20;

/// The text of a file, or with `-` of standard input.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, Failure> {
    let mut bytes = Zeroizing::new(Vec::new());
    let read = match path == Path::new("-") {
        true => std::io::stdin().take(MAX_INPUT + 1).read_to_end(&mut bytes),
        false => std::fs::File::open(sys::expand(path))
            .and_then(|file| file.take(MAX_INPUT + 1).read_to_end(&mut bytes)),
    };
    read.map_err(|error| Failure::usage(format!("cannot read {}: {error}", shown_path(path))))?;
    if bytes.len() as u64 > MAX_INPUT {
        return Err(Failure::usage(format!(
            "{} is over 1 MiB long, so it is no phrase or code",
            shown_path(path)
        )));
    }
    // The words are ASCII, so whatever else a legacy code page has put around them does not matter.
    Ok(Zeroizing::new(
        encoding::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned()),
    ))
}

fn can_ask() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

/// Reads lines until `parse` has enough. An empty line says that no more is coming.
fn ask<T, E: ToString>(
    question: &str,
    parse: impl Fn(&str) -> Result<T, E>,
    wants_more: impl Fn(&E) -> bool,
) -> Result<T, Failure> {
    output::note(question);
    let mut typed = Zeroizing::new(String::new());
    loop {
        let before = typed.len();
        let is_end = std::io::stdin().read_line(&mut typed)? == 0;
        match parse(&typed) {
            Ok(value) => return Ok(value),
            Err(error) if is_end => return Err(Failure::usage(error)),
            Err(error) if wants_more(&error) && !typed[before..].trim().is_empty() => {}
            Err(error) => {
                output::error(&error.to_string());
                output::note(question);
                typed.clear();
            }
        }
    }
}

fn start(typed: &OsStr) -> Result<Start, CodeError> {
    Contact::parse(&typed.to_string_lossy()).map(Start::Friend).or_else(|error| {
        let path =
            sys::absolute(Path::new(typed.to_str().map_or(typed, |text| text.trim().as_ref())))
                .map_err(|_| CodeError::NotOne("contact"))?;
        let looks_like_path =
            matches!(error, CodeError::NotOne(_)) && typed.as_encoded_bytes().contains(&b'/');
        if path.is_dir() || looks_like_path { Ok(Start::Disk(path)) } else { Err(error) }
    })
}

impl Rescue {
    pub fn is_given(&self) -> bool {
        self.phrase_file.is_some() || !self.from.is_empty()
    }

    /// The phrase comes from the file, or else from this home, or else from the user.
    pub fn read(&self, paths: &Paths) -> Result<(Phrase, Vec<Start>), Failure> {
        let missing = || {
            Failure::usage(
                "this takes your 24 words and one friend's contact: give `--phrase-file FILE --from CONTACT`",
            )
        };
        let mut starts =
            self.from.iter().map(|typed| start(typed)).collect::<Result<Vec<_>, _>>()?;
        let phrase = match &self.phrase_file {
            Some(path) => Phrase::parse(&read_text(path)?)?,
            None if setup::is_set_up(paths) => Me::load(&Env::real(), paths)?.phrase,
            None if can_ask() => ask("Type your 24 words:", Phrase::parse, |error| {
                matches!(error, PhraseError::Count(..24))
            })?,
            None => return Err(missing()),
        };
        if starts.is_empty() {
            can_ask().then_some(()).ok_or_else(missing)?;
            let question = "Paste what `p2pbackup contact` shows on a friend's computer, or type the path of a disk:";
            starts.push(ask(
                question,
                |typed| start(typed.as_ref()),
                |error| matches!(error, CodeError::Mangled(_)),
            )?);
        }
        Ok((phrase, starts))
    }
}
