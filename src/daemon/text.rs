//! Words for people, with whether they are good or bad news.

use serde::{Deserialize, Serialize};

/// Whether something is good or bad news, from worst to best. Each display picks a colour by it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tone {
    Bad,
    Warn,
    Good,
    Neutral,
}

/// A word or a sentence, with its tone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Text {
    pub text: String,
    pub tone: Tone,
}

impl Tone {
    pub fn text(self, text: impl Into<String>) -> Text {
        Text { text: text.into(), tone: self }
    }
}
