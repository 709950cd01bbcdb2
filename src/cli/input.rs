//! Reads the phrase, contacts and codes from files, from arguments, or from a person at a terminal.
//!
//! Nothing prompts unless there is a terminal.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::Path;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::output;
use crate::daemon::Failure;
use crate::format::code::CodeError;
use crate::format::encoding;
use crate::format::escape::shown_path;
use crate::format::phrase::{Phrase, PhraseError};
use crate::owner::download::Start;
use crate::sys;

const MAX_INPUT_BYTES: u64 = 1 << 20;

/// A read of the terminal cannot be cancelled, so one that was begun serves the next question.
static PENDING_LINE: Mutex<Option<JoinHandle<Option<Zeroizing<String>>>>> = Mutex::new(None);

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

pub fn ask_for_phrase() -> Result<Phrase, Failure> {
    prompt("Type your 24 words:", Phrase::parse, |error| matches!(error, PhraseError::Count(..24)))
}

pub fn ask_for_start() -> Result<Start, Failure> {
    prompt(
        "Paste a friend's contact, or type the path of a disk. Your friend gets it from \"Help \
         them recover\" on their page, or from `p2pbackup contact`:",
        |typed| Start::parse(typed.as_ref()),
        |error| matches!(error, CodeError::Mangled(_)),
    )
}

/// Waits for another contact or path. If this is dropped, no typed line is lost.
pub async fn another_start(typed: &mut String) -> Start {
    loop {
        let Some(line) = next_line_async().await else { return std::future::pending().await };
        typed.push_str(&line);
        match Start::parse(typed.as_ref()) {
            Ok(start) => {
                typed.clear();
                return start;
            }
            Err(CodeError::Mangled(_)) if !line.trim().is_empty() => continue,
            Err(_) if typed.trim().is_empty() => {}
            Err(error) => output::error(&error.to_string()),
        }
        typed.clear();
    }
}

/// Asks for the number of one of the `choices`, and returns its index. `usual` is taken for an
/// empty line.
pub fn choose(question: &str, choices: &[String], usual: Option<usize>) -> Result<usize, Failure> {
    let lines = (1..).zip(choices).map(|(number, choice)| format!("\n  {number}. {choice}"));
    let hint = usual.map(|index| format!(" [{}]", index + 1)).unwrap_or_default();
    let question = format!("{question}{}\nType a number{hint}:", lines.collect::<String>());
    let parse = |typed: &str| {
        let index = match typed.trim().trim_end_matches('.') {
            "" => usual.filter(|_| !typed.is_empty()),
            number => number.parse::<usize>().ok().and_then(|number| number.checked_sub(1)),
        };
        index.filter(|index| *index < choices.len()).ok_or("that is not one of the numbers")
    };
    prompt(&question, parse, |_| false)
}

/// Returns the line without its end, or `None` if the input has ended.
pub fn ask_for_line(question: &str) -> Option<String> {
    output::note(question);
    Some(next_line()?.trim_end_matches(['\r', '\n']).to_owned())
}

fn read_line() -> Option<Zeroizing<String>> {
    let mut line = Zeroizing::new(String::new());
    std::io::stdin().read_line(&mut line).is_ok_and(|length| length > 0).then_some(line)
}

/// Returns `None` at the end of the input.
fn next_line() -> Option<Zeroizing<String>> {
    let pending = PENDING_LINE.lock().take();
    pending.map_or_else(read_line, |reader| reader.join().ok()?)
}

async fn next_line_async() -> Option<Zeroizing<String>> {
    while !PENDING_LINE.lock().get_or_insert_with(|| std::thread::spawn(read_line)).is_finished() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    next_line()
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
        let line = next_line();
        let is_end_of_input = line.is_none();
        let line = line.unwrap_or_default();
        let is_empty_line = line.trim().is_empty();
        typed.push_str(&line);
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

/// Asks a question whose usual answer is yes. Without a terminal, the answer is no.
pub fn agrees(question: &str) -> bool {
    answer_to(&format!("{question} [Y/n]")).is_some_and(|it| matches!(&it[..], "" | "y" | "yes"))
}

/// The same for a question whose usual answer is no.
pub fn opts_in(question: &str) -> bool {
    answer_to(&format!("{question} [y/N]")).is_some_and(|it| matches!(&it[..], "y" | "yes"))
}

pub fn can_ask() -> bool {
    std::io::stdin().is_terminal() && std::io::stderr().is_terminal() && sys::is_in_foreground()
}

fn answer_to(question: &str) -> Option<String> {
    if !can_ask() {
        return None;
    }
    Some(ask_for_line(question)?.trim().to_lowercase())
}
