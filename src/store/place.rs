//! Where the user says that a holder is. One fire or theft takes all the holders in a place.

use serde::{Deserialize, Serialize};

use super::friends::sanitize_name;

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
    /// Returns `None` if the text has no letter or digit, as when a script's variable is empty.
    pub fn typed(text: &str) -> Option<Self> {
        text.chars().any(char::is_alphanumeric).then(|| text.to_owned().into())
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
