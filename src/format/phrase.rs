//! The recovery phrase: the master secret, written as 24 English BIP-39 words.
//!
//! People copy it to paper and type it back years later, so parsing is forgiving about layout, and
//! errors say which word to check.

use bip39::{Language, Mnemonic};
use zeroize::Zeroizing;

const WORD_COUNT: usize = 24;
/// In the BIP-39 word list, this many letters are enough to identify a word.
const UNIQUE_PREFIX_LENGTH: usize = 4;

/// The master secret. It has no `Debug` or `Display`, so that it cannot reach a log.
#[derive(Clone)]
pub struct Phrase(Zeroizing<[u8; 32]>);

/// Why a phrase cannot be read. Errors give a word's position, counted from 1, and never the word
/// itself, because even a misspelt word gives part of the secret away.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PhraseError {
    #[error("the phrase has {0} words, but a recovery phrase has 24; check it against your paper")]
    Count(usize),
    #[error("word {0} of the phrase is not a recovery word; check its spelling against your paper")]
    Unknown(usize),
    #[error(
        "the phrase's checksum is wrong: a word is mistaken for another, or two are swapped{}; \
         check it against your paper",
        checksum_hint(.0)
    )]
    Checksum(Vec<usize>),
}

fn checksum_hint(positions: &[usize]) -> String {
    if positions.is_empty() {
        return String::new();
    }
    let positions: Vec<String> = positions.iter().map(usize::to_string).collect();
    format!(" (look first at word {})", positions.join(", "))
}

impl Phrase {
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(Zeroizing::new(secret))
    }

    pub fn secret(&self) -> &[u8; 32] {
        &self.0
    }

    /// Lays the words out for printing, numbered and four to a line.
    pub fn grid(&self) -> String {
        let cells: Vec<String> =
            self.words().split(' ').zip(1..).map(|(word, n)| format!("{n:>4}. {word:8}")).collect();
        let lines: Vec<String> =
            cells.chunks(4).map(|line| line.concat().trim_end().to_owned()).collect();
        lines.join("\n")
    }

    /// Returns the words, separated by spaces.
    pub fn words(&self) -> Zeroizing<String> {
        // This cannot fail, because 32 bytes is always a valid length of entropy.
        let mnemonic = Mnemonic::from_entropy(&*self.0);
        Zeroizing::new(mnemonic.map(|words| words.to_string()).unwrap_or_default())
    }

    /// Parses a typed phrase. It accepts any case, punctuation and line breaks, words cut short to
    /// four letters, and numbered words in rows or columns.
    pub fn parse(text: &str) -> Result<Self, PhraseError> {
        let text = Zeroizing::new(text.to_lowercase());
        let typed = words_in_order(&text);
        if typed.len() != WORD_COUNT {
            return Err(PhraseError::Count(typed.len()));
        }
        let mut words = Vec::with_capacity(WORD_COUNT);
        for (word, position) in typed.iter().zip(1..) {
            words.push(complete_word(word).ok_or(PhraseError::Unknown(position))?);
        }
        decode_words(&words).ok_or_else(|| PhraseError::Checksum(likely_typos(words)))
    }
}

/// Picks the words out of `text`, skipping lines that start with `#`. If they are numbered from 1
/// with no gaps, they are returned in the order of their numbers, and otherwise as typed.
fn words_in_order(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    // A number belongs to the next word, whether it is written "3. apple" or "3apple".
    let mut pending_number: Option<usize> = None;
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    for token in lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric())) {
        let word = token.trim_start_matches(|c: char| c.is_ascii_digit());
        let digits = &token[..token.len() - word.len()];
        if let Ok(number) = digits.parse() {
            pending_number = Some(number);
        }
        if !word.is_empty() {
            words.push((pending_number.take(), word));
        }
    }
    let mut sorted = words.clone();
    sorted.sort_by_key(|(number, _)| *number);
    let all_numbered =
        sorted.iter().zip(1..).all(|((number, _), position)| *number == Some(position));
    let ordered = if all_numbered { sorted } else { words };
    ordered.into_iter().map(|(_, word)| word).collect()
}

/// Looks a word up in the word list. Its first four letters are enough, since metal backup plates
/// have room for no more.
fn complete_word(typed: &str) -> Option<&'static str> {
    let word = Language::English.words_by_prefix_iter(typed).next()?;
    (word == typed || typed.len() >= UNIQUE_PREFIX_LENGTH).then_some(word)
}

/// Turns whole words into the secret. Returns `None` if their checksum is wrong.
fn decode_words(words: &[&str]) -> Option<Phrase> {
    let joined = Zeroizing::new(words.join(" "));
    let mnemonic = Mnemonic::parse_in_normalized(Language::English, &joined).ok()?;
    let (entropy, _length) = mnemonic.to_entropy_array();
    Some(Phrase::from_secret(entropy.as_chunks().0[0]))
}

/// Returns the positions, counted from 1, where the checksum would be right with a similar word:
/// one that has a letter added, dropped or changed, or two neighbouring letters swapped.
fn likely_typos(mut words: Vec<&'static str>) -> Vec<usize> {
    let word_list = Language::English.word_list();
    let mut positions = Vec::new();
    for index in 0..words.len() {
        let typed = words[index];
        let similar = word_list.iter().filter(|word| strsim::damerau_levenshtein(word, typed) == 1);
        for word in similar {
            words[index] = word;
            if decode_words(&words).is_some() {
                positions.push(index + 1);
                break;
            }
        }
        words[index] = typed;
    }
    positions
}
