//! The route for the limits and the retention rules in `config.toml`.
//!
//! Invariant: only the keys listed here can be changed, so the page can never set a command to run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use toml_edit::Value;

use super::context::Context;
use super::reply::{Reply, done, question, reply};
use crate::daemon::api::Request;
use crate::daemon::{Failure, FailureKind};
use crate::owner::maintenance::{PruneOptions, PruneReport};
use crate::policy::retention::Rules;
use crate::store::settings::{Settings, SettingsFile};
use crate::words::count;

/// If a trial prune takes longer than this, the question comes without its count.
const TRIAL_TIME: Duration = Duration::from_secs(5);

/// A heading, and below it the key, the label and the hint of each field.
type Group = (&'static str, &'static [[&'static str; 3]]);

const GROUPS: [Group; 4] = [
    (
        "Backing up",
        &[
            ["backup.interval", "Back up every", "Such as 1h or 1d, or manual"],
            ["backup.after_change", "And this long after a change", "Such as 30s, or never"],
            ["hooks.stale_after", "Alert me after no safe backup for", "Such as 3d"],
            ["hooks.desktop", "Show alerts as desktop notifications", ""],
            ["backup.wait_on_low_battery", "Wait while the battery is low", ""],
        ],
    ),
    (
        "Limits",
        &[
            ["network.upload_limit", "Upload speed", "Such as 2MB/s, or none"],
            ["network.download_limit", "Download speed", "Such as 16Mbit/s, or none"],
            ["hosting.max_size", "Space for all friends together", "Such as 500GB, or none"],
            ["hosting.keep_free", "Disk space that they leave free", "Such as 20GB, or auto"],
            ["network.pause_on_metered", "Pause on a metered connection", ""],
        ],
    ),
    (
        "What counts as safe",
        &[
            ["redundancy.max_loss_probability", "Highest risk of loss", "1e-4 is 1 in 10,000"],
            ["redundancy.max_restore_time", "Longest restore", "Such as 1d"],
        ],
    ),
    (
        "How many snapshots to keep",
        &[
            ["retention.last", "The latest", ""],
            ["retention.hourly", "Hourly", ""],
            ["retention.daily", "Daily", ""],
            ["retention.weekly", "Weekly", ""],
            ["retention.monthly", "Monthly", ""],
            ["retention.yearly", "Yearly", ""],
        ],
    ),
];

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Read,
    /// Sets either all of the keys or none.
    Write {
        values: BTreeMap<String, Shown>,
        #[serde(default)]
        confirmed: bool,
    },
}

/// A value as a form has it.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Shown {
    Switch(bool),
    Text(String),
}

#[derive(Serialize)]
struct Field {
    key: &'static str,
    label: &'static str,
    hint: &'static str,
    value: Shown,
}

impl Shown {
    fn of(value: Value) -> Self {
        match value {
            Value::Boolean(on) => Self::Switch(on.into_value()),
            Value::String(text) => Self::Text(text.into_value()),
            other => Self::Text(other.to_string()),
        }
    }

    /// A number or a list is written as TOML writes it, and anything else is a string.
    fn into_value(self) -> Value {
        match self {
            Self::Switch(on) => on.into(),
            Self::Text(text) => text.trim().parse().unwrap_or_else(|_| text.trim().into()),
        }
    }
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    let Action::Write { values, confirmed } = action else {
        let file = read(&context).await?;
        return reply(GROUPS.map(|(heading, keys)| (heading, fields(&file, keys))));
    };
    let mut file = read(&context).await?;
    let old = file.settings()?;
    for (key, value) in values {
        set(&mut file, &key, value, &old)?;
    }
    let rules = file.settings()?.retention;
    if rules != old.retention && rules.counts() == [0; 6] {
        return Err(Failure::usage("these rules would keep no snapshot at all"));
    }
    if keeps_fewer(rules, old.retention) && !confirmed {
        return question(retention_question(&context, rules).await);
    }
    let env = context.node.home.env.clone();
    context.node.home.env.work(move || file.write(&*env.disk)).await?;
    context.node.reload_settings().await?;
    done(["Saved.".into()])
}

async fn read(context: &Context) -> Result<SettingsFile, Failure> {
    let home = context.node.home.clone();
    let read = move || SettingsFile::read(&*home.env.disk, &home.paths.config);
    let file = context.node.home.env.work(read).await;
    file.map_err(|error| Failure::of(FailureKind::Settings, error))
}

fn fields(file: &SettingsFile, keys: &[[&'static str; 3]]) -> Vec<Field> {
    let field = |&[key, label, hint]: &[&'static str; 3]| {
        let (section, name) = key.split_once('.')?;
        Some(Field { key, label, hint, value: Shown::of(file.get_or_default(section, name)?) })
    };
    keys.iter().filter_map(field).collect()
}

fn set(file: &mut SettingsFile, key: &str, value: Shown, old: &Settings) -> Result<(), Failure> {
    let listed = GROUPS.iter().flat_map(|(_, keys)| *keys).find(|[known, ..]| *known == key);
    let Some(([_, label, _], (section, name))) = listed.zip(key.split_once('.')) else {
        return Err(Failure::usage("that setting can be changed only in config.toml"));
    };
    let value = value.into_value();
    let refusal = |problem: &str| Failure::usage(format!("{label}: {problem}"));
    Settings::check_value(section, name, &value).map_err(|problem| refusal(&problem))?;
    file.set(section, name, value, None);
    let new = file.settings().map_err(|error| refusal(&error.to_string()))?;
    match new.slips.iter().find(|slip| !old.slips.contains(slip)) {
        Some(slip) => Err(Failure::usage(slip)),
        None => Ok(()),
    }
}

fn keeps_fewer(new: Rules, old: Rules) -> bool {
    new.counts().into_iter().zip(old.counts()).any(|(new, old)| new < old)
}

async fn retention_question(context: &Context, rules: Rules) -> String {
    let trial = context.ask(Request::Prune(PruneOptions { rules: Some(rules), dry_run: true }));
    let effect = match tokio::time::timeout(TRIAL_TIME, trial).await {
        Ok(Ok(PruneReport { removed, kept, .. })) => {
            format!(
                " Today that would remove {} and keep {kept}.",
                count(removed.len(), "snapshot")
            )
        }
        _ => String::new(),
    };
    format!(
        "These rules keep fewer snapshots, and a file that only the others have goes with \
         them.{effect} Save them?"
    )
}
