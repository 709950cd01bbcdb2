//! What the daemon remembers for its user. Losing it loses no data.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    pub web_token: String,
    /// The user has shown that the phrase is written down.
    pub phrase_confirmed: bool,
    pub drill: Drill,
    pub watch: std::collections::BTreeMap<String, Watch>,
}

/// Times are seconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Drill {
    pub next: Option<i64>,
    pub passed: Option<i64>,
    /// Why the last one did not pass.
    pub problem: Option<String>,
    /// It found data lost or wrong, and not only holders asleep.
    pub failed: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Alert {
    #[default]
    Recovered,
    Unsafe,
    Stale,
}

/// What alerts about one folder rest on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Watch {
    /// The last snapshot that was seen safe.
    pub snapshot: Option<String>,
    /// When the folder was last read with all of it then safe, or else when it was first seen.
    pub since: i64,
    /// What the command and the webhook were last told.
    pub told: [Alert; 2],
}
