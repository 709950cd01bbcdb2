//! Where the user says that a holder is. One fire or theft takes all the holders in a place.

use serde::{Deserialize, Serialize};

use super::name::sanitize_name;
use crate::words::quoted;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum PlaceName {
    /// In the same building as this computer.
    Here,
    /// In a building of its own, whatever its addresses suggest.
    Apart,
    /// In a building that it shares with every holder that has the same name for it.
    Named(String),
}

impl PlaceName {
    /// Reads the place that the user has typed for `holders`. `others` are the names of all other
    /// holders. Whatever could be a slip is refused, since a wrong place understates the risk.
    pub fn typed(text: &str, holders: &[String], others: &[String]) -> Result<Self, String> {
        let word = text.trim_matches(|c: char| !c.is_alphanumeric());
        let example = quoted(&format!("{}-home", holders.first().map_or("ben", String::as_str)));
        let place = Self::from(word.to_owned());
        match &place {
            // As when a script's variable is empty.
            _ if word.is_empty() => {
                Err("name the place with a word of your choice, or with `here` or `apart`".into())
            }
            Self::Named(name) if ["home", "house"].contains(&name.as_str()) => Err(format!(
                "`{name}` could be yours or a friend's: say `here`, or give a name like {example}"
            )),
            _ if others.iter().any(|other| other == text) => Err(format!(
                "{text} is a friend or a disk; add the place after the names, such as {example}"
            )),
            _ => Ok(place),
        }
    }
}

/// Case does not matter, and the name is made safe to show.
impl From<String> for PlaceName {
    fn from(text: String) -> Self {
        match &sanitize_name(&text).to_lowercase()[..] {
            "here" => Self::Here,
            "apart" => Self::Apart,
            name => Self::Named(name.into()),
        }
    }
}

impl From<PlaceName> for String {
    fn from(place: PlaceName) -> Self {
        match place {
            PlaceName::Here => "here".into(),
            PlaceName::Apart => "apart".into(),
            PlaceName::Named(name) => name,
        }
    }
}
