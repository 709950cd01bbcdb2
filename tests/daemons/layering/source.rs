//! Reads the Rust files in `src` and splits their code into tokens.

use std::path::Path;

pub struct SourceFile {
    /// Relative to the package, such as `src/net/wire.rs`.
    pub path: String,
    pub text: String,
    /// Words, `::` and single marks. Comments are left out, and each literal is a lone `"`.
    pub tokens: Vec<String>,
}

impl SourceFile {
    pub fn new(path: &str, text: &str) -> Self {
        Self { path: path.into(), text: text.into(), tokens: tokenize(text) }
    }

    /// The name, without `.rs`, of the file or sub-folder of `folder` that this file belongs to.
    pub fn part_of(&self, folder: &str) -> Option<&str> {
        let inside = self.path.strip_prefix(folder)?.strip_prefix('/')?;
        inside.trim_end_matches(".rs").split('/').next()
    }

    /// Whether `code` appears outside comments and strings, however it is spaced or wrapped.
    pub fn has_code(&self, code: &str) -> bool {
        let wanted = tokenize(code);
        self.tokens.windows(wanted.len()).any(|window| window == wanted)
    }
}

pub fn read_all() -> Vec<SourceFile> {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut files = Vec::new();
    for path in crate::tree::files(&package.join("src")) {
        let relative = path.strip_prefix(package).unwrap().to_str().unwrap();
        if relative.ends_with(".rs") {
            files.push(SourceFile::new(relative, &std::fs::read_to_string(&path).unwrap()));
        }
    }
    files
}

pub fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn tokenize(text: &str) -> Vec<String> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        if let Some(after) = skip_comment(rest) {
            rest = after;
        } else if let Some(after) = skip_raw_string(rest).or_else(|| skip_quoted(rest)) {
            tokens.push("\"".into());
            rest = after;
        } else {
            let length = if is_word_character(first) {
                rest.find(|next| !is_word_character(next)).unwrap_or(rest.len())
            } else if rest.starts_with("::") {
                2
            } else {
                first.len_utf8()
            };
            tokens.push(rest[..length].into());
            rest = &rest[length..];
        }
        rest = rest.trim_start();
    }
    tokens
}

/// If `text` starts with a comment, returns what follows it.
fn skip_comment(text: &str) -> Option<&str> {
    let end = match text.get(..2)? {
        "//" => "\n",
        "/*" => "*/",
        _ => return None,
    };
    Some(text.split_once(end).map_or("", |(_, after)| after))
}

/// If `text` starts with a raw string, returns what follows it.
fn skip_raw_string(text: &str) -> Option<&str> {
    let opening = text.strip_prefix("br").or(text.strip_prefix('r'))?;
    let quoted = opening.trim_start_matches('#');
    let hashes = &opening[..opening.len() - quoted.len()];
    let (_, after) = quoted.strip_prefix('"')?.split_once(&format!("\"{hashes}"))?;
    Some(after)
}

/// If `text` starts with a string or a character, returns what follows it.
fn skip_quoted(text: &str) -> Option<&str> {
    let mut characters = text.chars();
    let quote = characters.next().filter(|first| matches!(first, '"' | '\''))?;
    let is_lifetime =
        quote == '\'' && !text.starts_with("'\\") && text.chars().nth(2) != Some('\'');
    if is_lifetime {
        return None;
    }
    loop {
        let character = characters.next()?;
        if character == quote {
            return Some(characters.as_str());
        }
        if character == '\\' {
            characters.next();
        }
    }
}
