//! Reads the phrase, contacts and codes from files, from arguments, or from a person at a terminal.
//!
//! Nothing prompts unless there is a terminal.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::Path;

use zeroize::Zeroizing;

use super::{args::Rescue, output};
use crate::daemon::Failure;
use crate::daemon::setup::{self, Clues};
use crate::format::code::{CodeError, Contact};
use crate::format::encoding;
use crate::format::escape::shown_path;
use crate::format::phrase::{Phrase, PhraseError};
use crate::owner::download::Start;
use crate::store::home::Paths;
use crate::sys;

const MAX_INPUT_BYTES: u64 = 1 << 20;

/// Reads the text of a file, or of standard input if the path is `-`.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, Failure> {
    let mut bytes = Zeroizing::new(Vec::new());
    let limit = MAX_INPUT_BYTES + 1;
    let read = if path == Path::new("-") {
        std::io::stdin().take(limit).read_to_end(&mut bytes)
    } else {
        File::open(sys::expand(path)).and_then(|file| file.take(limit).read_to_end(&mut bytes))
    };
    read.map_err(|error| Failure::usage(format!("cannot read {}: {error}", shown_path(path))))?;
    if bytes.len() as u64 > MAX_INPUT_BYTES {
        return Err(Failure::usage(format!(
            "{} is over 1 MiB long, so it is no phrase or code",
            shown_path(path)
        )));
    }
    // The words are ASCII, so it does not matter if other text in a legacy encoding is garbled.
    let text =
        encoding::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    Ok(Zeroizing::new(text))
}

/// Gets the phrase, and the holders to ask first. The phrase comes from `--phrase-file`, or else
/// from this home, or else from the user. The holders come from `--from`, or else from the user.
pub fn clues(flags: &Rescue, paths: &Paths) -> Result<Clues, Failure> {
    let mut starts =
        flags.from.iter().map(|typed| parse_start(typed)).collect::<Result<Vec<_>, _>>()?;
    let phrase = match &flags.phrase_file {
        Some(path) => Phrase::parse(&read_text(path)?)?,
        None if setup::is_set_up(paths) => setup::load_identity(paths)?.phrase,
        None => prompt("Type your 24 words:", Phrase::parse, |error| {
            matches!(error, PhraseError::Count(..24))
        })?,
    };
    if starts.is_empty() {
        starts.push(prompt(
            "Paste what `p2pbackup contact` shows on a friend's computer, or type the path of a \
             disk:",
            |typed| parse_start(typed.as_ref()),
            |error| matches!(error, CodeError::Mangled(_)),
        )?);
    }
    Ok(Clues { phrase, starts, is_public: flags.public })
}

/// Asks until `parse` accepts the answer. An answer may go on over several lines while
/// `is_incomplete` holds for the error, and an empty line ends it.
fn prompt<T, E: ToString>(
    question: &str,
    parse: impl Fn(&str) -> Result<T, E>,
    is_incomplete: impl Fn(&E) -> bool,
) -> Result<T, Failure> {
    if !can_ask() {
        return Err(Failure::usage(
            "this takes your 24 words and one friend's contact: give `--phrase-file FILE --from \
             CONTACT`",
        ));
    }
    output::note(question);
    let mut typed = Zeroizing::new(String::new());
    loop {
        let line_start = typed.len();
        let is_end_of_input = std::io::stdin().read_line(&mut typed)? == 0;
        let is_empty_line = typed[line_start..].trim().is_empty();
        match parse(&typed) {
            Ok(value) => return Ok(value),
            Err(error) if is_end_of_input => return Err(Failure::usage(error)),
            Err(error) if is_incomplete(&error) && !is_empty_line => {}
            Err(error) => {
                output::error(&error.to_string());
                output::note(question);
                typed.clear();
            }
        }
    }
}

/// Parses a friend's contact, or else the path of a disk.
fn parse_start(typed: &OsStr) -> Result<Start, CodeError> {
    let error = match Contact::parse(&typed.to_string_lossy()) {
        Ok(contact) => return Ok(Start::Friend(contact)),
        Err(error) => error,
    };
    let trimmed = typed.to_str().map_or(typed, |text| text.trim().as_ref());
    let path = sys::absolute(Path::new(trimmed)).map_err(|_| CodeError::NotOne("contact"))?;
    let looks_like_path =
        matches!(error, CodeError::NotOne(_)) && typed.as_encoded_bytes().contains(&b'/');
    if path.is_dir() || looks_like_path { Ok(Start::Disk(path)) } else { Err(error) }
}

/// Asks a question whose usual answer is yes. Without a terminal, the answer is no.
pub fn agrees(question: &str) -> bool {
    answer_to(&format!("{question} [Y/n]")).is_some_and(|it| matches!(&it[..], "" | "y" | "yes"))
}

/// The same for a question whose usual answer is no.
pub fn opts_in(question: &str) -> bool {
    answer_to(&format!("{question} [y/N]")).is_some_and(|it| matches!(&it[..], "y" | "yes"))
}

pub fn can_ask() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

fn answer_to(question: &str) -> Option<String> {
    if !can_ask() {
        return None;
    }
    output::note(question);
    let mut typed = String::new();
    let has_answer = std::io::stdin().read_line(&mut typed).is_ok_and(|length| length > 0);
    has_answer.then(|| typed.trim().to_lowercase())
}
