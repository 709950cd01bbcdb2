//! Names that a peer or a user has chosen.

use crate::format::escape;

const MAX_NAME_CHARS: usize = 48;

/// Makes a name that a peer chose safe to show and to type as a command-line argument.
pub fn sanitize_name(name: &str) -> String {
    let printable = name.chars().filter(|c| !escape::is_unsafe_to_print(*c));
    let name: String = printable.take(MAX_NAME_CHARS).collect();
    match name.trim().trim_start_matches('-') {
        "" => "friend".into(),
        name => name.into(),
    }
}
