//! The 24 words, as people write them down and type them back.

use bip39::{Language, Mnemonic};
use zeroize::Zeroizing;

const WORDS: usize = 24;

/// The master secret. Has no `Debug` or `Display`, so it cannot reach a log.
#[derive(Clone)]
pub struct Phrase(Zeroizing<[u8; 32]>);

/// Errors give a word's place, never the word: even a misspelt one gives the secret away.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PhraseError {
    #[error("the phrase has {0} words, but a recovery phrase has 24; check it against your paper")]
    Count(usize),
    #[error("word {0} of the phrase is not a recovery word; check its spelling against your paper")]
    Unknown(usize),
    #[error(
        "the phrase's checksum is wrong: a word is mistaken for another, or two are swapped{}; \
         check it against your paper",
        suspects(.0)
    )]
    Checksum(Vec<usize>),
}

fn suspects(places: &[usize]) -> String {
    let places: Vec<_> = places.iter().map(usize::to_string).collect();
    match places.is_empty() {
        true => String::new(),
        false => format!(" (look first at word {})", places.join(", ")),
    }
}

impl Phrase {
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(Zeroizing::new(secret))
    }

    pub fn secret(&self) -> &[u8; 32] {
        &self.0
    }

    /// The words with their numbers, four to a line.
    pub fn grid(&self) -> String {
        let words: Vec<String> =
            self.words().split(' ').zip(1..).map(|(word, n)| format!("{n:>4}. {word:8}")).collect();
        words.chunks(4).map(|row| row.concat().trim_end().to_owned()).collect::<Vec<_>>().join("\n")
    }

    pub fn words(&self) -> Zeroizing<String> {
        // 32 bytes is always a valid length of entropy.
        Zeroizing::new(Mnemonic::from_entropy(&*self.0).map(|m| m.to_string()).unwrap_or_default())
    }

    /// Accepts any case, punctuation and line breaks, and numbered words in rows or columns.
    pub fn parse(text: &str) -> Result<Self, PhraseError> {
        let text = Zeroizing::new(text.to_lowercase());
        let typed = in_order(&text);
        if typed.len() != WORDS {
            return Err(PhraseError::Count(typed.len()));
        }
        let words = (typed.iter().enumerate())
            .map(|(i, word)| complete(word).ok_or(PhraseError::Unknown(i + 1)))
            .collect::<Result<Vec<_>, _>>()?;
        checked(&words).ok_or_else(|| PhraseError::Checksum(near_misses(words)))
    }
}

fn in_order(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut number = None;
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    for token in lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric())) {
        let word = token.trim_start_matches(|c: char| c.is_ascii_digit());
        number = token[..token.len() - word.len()].parse::<usize>().ok().or(number);
        if !word.is_empty() {
            words.push((number.take(), word));
        }
    }
    let mut sorted = words.clone();
    sorted.sort_by_key(|(number, _)| *number);
    let numbered = sorted.iter().zip(1..).all(|((number, _), place)| *number == Some(place));
    (if numbered { sorted } else { words }).into_iter().map(|(_, word)| word).collect()
}

/// The first four letters name a word, and metal backup plates keep no more.
fn complete(word: &str) -> Option<&'static str> {
    Language::English
        .words_by_prefix_iter(word)
        .next()
        .filter(|first| *first == word || word.len() >= 4)
}

fn checked(words: &[&str]) -> Option<Phrase> {
    let joined = Zeroizing::new(words.join(" "));
    let (entropy, _) =
        Mnemonic::parse_in_normalized(Language::English, &joined).ok()?.to_entropy_array();
    Some(Phrase::from_secret(entropy.as_chunks().0[0]))
}

/// The places where a word one slip of the pen away would make the checksum right.
fn near_misses(mut words: Vec<&'static str>) -> Vec<usize> {
    let mut places = Vec::new();
    for place in 0..words.len() {
        let typed = words[place];
        let mut alike = (Language::English.word_list().iter())
            .filter(|word| strsim::damerau_levenshtein(word, typed) == 1);
        if alike.any(|word| {
            words[place] = word;
            checked(&words).is_some()
        }) {
            places.push(place + 1);
        }
        words[place] = typed;
    }
    places
}
