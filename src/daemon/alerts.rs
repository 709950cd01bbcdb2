//! Alerts the user's command, webhook and desktop when a backup becomes unsafe, stale or
//! suspicious, or recovers.
//!
//! Each of the three hears of each change once. If one fails, it is tried again at the next check.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use ureq::tls::{RootCerts, TlsConfig};

use super::Node;
use crate::format::escape::shown;
use crate::owner::status::{FolderState, FolderStatus};
use crate::store::friends::Friend;
use crate::store::notes::{Alert, Watch};
use crate::words;

/// Folders are checked at least this often.
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// A command is stopped after this long, because other folders' alerts wait for it.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);
const WEBHOOK_TIMEOUT: Duration = Duration::from_secs(30);

/// The JSON that is posted to the webhook. The fields are sent in this order.
#[derive(Serialize)]
struct WebhookBody {
    event: Alert,
    folder: String,
    node: String,
    state: FolderState,
    text: String,
}

/// An error reads on from "the `webhook` hook".
fn post(url: &str, body: &WebhookBody) -> Result<(), String> {
    let body = serde_json::to_string(body).map_err(|error| format!("failed: {error}"))?;
    let send = |roots| {
        let agent = ureq::Agent::config_builder()
            .timeout_global(Some(WEBHOOK_TIMEOUT))
            .max_redirects(0)
            .tls_config(TlsConfig::builder().root_certs(roots).build())
            .build()
            .new_agent();
        agent.post(url).content_type("application/json").send(&body)
    };
    // The system's store has a home server's own authority, and the built-in one serves a system
    // that has no store. A refused certificate comes as an I/O error of this kind.
    let is_about_trust = |error: &ureq::Error| match error {
        ureq::Error::Io(error) => error.kind() == std::io::ErrorKind::InvalidData,
        error => matches!(error, ureq::Error::Rustls(_) | ureq::Error::Tls(_)),
    };
    let outcome = match send(RootCerts::WebPki) {
        Err(error) if is_about_trust(&error) => send(RootCerts::PlatformVerifier),
        outcome => outcome,
    };
    match outcome {
        Ok(answer) if answer.status().is_success() => Ok(()),
        Ok(answer) => Err(format!("was answered with {}", answer.status())),
        Err(error) => Err(format!("failed: {}", shown(error.to_string()))),
    }
}

/// The name that the command gets for an alert. It matches the webhook's `event`.
fn event_name(alert: Alert) -> &'static str {
    match alert {
        Alert::Recovered => "recovered",
        Alert::Unsafe => "unsafe",
        Alert::Stale => "stale",
        Alert::Suspicious => "suspicious",
    }
}

impl Node {
    /// Checks every folder at intervals, and sends alerts, until this future is dropped.
    pub(super) async fn send_alerts(self: Arc<Self>) {
        let mut has_shown_handover = false;
        loop {
            let settings = self.home.settings();
            self.owner
                .state
                .sleep_under(&settings, settings.probe_interval.min(MAX_CHECK_INTERVAL))
                .await;
            let hooks = &self.home.settings().hooks;
            if hooks.on_alert.is_some() || hooks.webhook.is_some() || self.uses_desktop() {
                self.alert_on_changes().await;
            }
            match self.handover().await.filter(|handover| handover.is_safe_to_uninstall) {
                Some(handover) => self.show(&handover.text, true, &mut has_shown_handover).await,
                None => has_shown_handover = false,
            }
        }
    }

    fn uses_desktop(&self) -> bool {
        self.home.settings().hooks.desktop && self.home.env.host.has_desktop()
    }

    /// Shows a notification, unless this very `news` was the last to be `shown`. It is no fault if
    /// nobody is logged in: they see it once they are.
    async fn show<T: PartialEq>(&self, message: &str, news: T, shown: &mut T) {
        if *shown != news && self.uses_desktop() && self.home.env.host.notify(message).await {
            *shown = news;
        }
    }

    async fn alert_on_changes(&self) {
        let before = self.home.notes.get();
        let mut watches = BTreeMap::new();
        for folder in self.owner.reporter.status().folders {
            let mut watch = match before.watch.get(&folder.name) {
                Some(watch) => watch.clone(),
                None => Watch { since: self.home.env.now(), ..Watch::default() },
            };
            if let Some((alert, message)) = self.current_alert(&folder, &mut watch) {
                self.send_alert(&folder, (alert, &message), alert, &mut watch.told).await;
                self.show(&message, alert, &mut watch.shown).await;
            }
            if let Some(row) = &folder.before_damage {
                let message = format!(
                    "{}: {}; snapshot {} from before that is pinned",
                    folder.name,
                    row.note.as_deref().unwrap_or_default(),
                    row.id
                );
                let alert = (Alert::Suspicious, &message[..]);
                let news = Some(row.id.clone());
                self.send_alert(&folder, alert, news.clone(), &mut watch.told_of_damage).await;
                self.show(&message, news, &mut watch.shown_damage).await;
            }
            watches.insert(folder.name, watch);
        }
        if watches != before.watch
            && let Err(error) = self.home.edit_notes(move |notes| notes.watch = watches).await
        {
            tracing::warn!("{error}");
        }
    }

    /// Returns the alert that fits the folder now, with its message, and records in `watch` how far
    /// the folder is safe. Returns `None` if none fits, as while a first backup is being uploaded.
    ///
    /// A snapshot that has lost a holder raises an alert at once. Changes that wait for sleepers,
    /// and a risk that rises while a friend is silent, do so only by their age.
    fn current_alert(&self, folder: &FolderStatus, watch: &mut Watch) -> Option<(Alert, String)> {
        let name = &folder.name;
        let notes = self.home.notes.get();
        let settings = self.home.settings();
        let is_safe = folder.state == FolderState::Safe;
        let has_lost_safety = !is_safe
            && watch.snapshot.as_ref().is_some_and(|id| self.owner.reporter.has_lost_safety(id));
        if let Some(row) = folder.last_safe.as_ref().filter(|_| !has_lost_safety) {
            let unsafe_since = folder.recent_changes.as_ref().map(|changes| &changes.since);
            let safe_until = unsafe_since.or(folder.last_read.as_ref().filter(|_| is_safe));
            watch.snapshot = Some(row.id.clone());
            watch.since = safe_until.and_then(|it| words::seconds_of(it)).unwrap_or(watch.since);
        }
        // Someone whose holders are all at home has chosen that, and is told only if it lapses.
        let is_as_chosen = folder.in_house_only.is_some()
            && !self.home.friends.get().friends.iter().any(Friend::is_off_site);
        if is_as_chosen {
            watch.since =
                folder.last_read.as_deref().and_then(words::seconds_of).unwrap_or(watch.since);
        }
        let is_in_doubt = watch.snapshot.is_some() && folder.last_safe.is_none();
        watch.in_doubt_since =
            is_in_doubt.then(|| watch.in_doubt_since.unwrap_or(self.home.env.now()));
        let seconds_since = |date: i64| self.home.env.now().saturating_sub(date).max(0) as f64;
        let age = seconds_since(watch.since);
        let has_none_safe =
            watch.in_doubt_since.is_some_and(|date| seconds_since(date) > settings.usual_sleep());
        let next = folder.advice.as_ref().map(|advice| format!(": {advice}")).unwrap_or_default();
        if folder.state == FolderState::Damaged || has_lost_safety || has_none_safe {
            Some((Alert::Unsafe, format!("{name} is no longer safe{next}")))
        } else if notes.drill.failed {
            let problem = notes.drill.problem.as_deref().unwrap_or_default();
            Some((Alert::Unsafe, format!("a restore drill failed: {problem}")))
        } else if age > settings.hooks.stale_after.as_secs_f64() {
            let age = words::span(age);
            let mut message = format!("{name} has had no safe backup for {age}");
            if let Some(row) = &folder.last_safe {
                message += &format!(", and is safe up to {}", words::local_time(&row.time));
            }
            Some((Alert::Stale, message + &next))
        } else if is_as_chosen {
            Some((Alert::Recovered, format!("{name} is up to date again")))
        } else if is_safe {
            Some((Alert::Recovered, format!("{name} is safe and up to date again")))
        } else {
            let row = folder.last_safe.as_ref().filter(|_| folder.is_well())?;
            let time = words::local_time(&row.time);
            Some((Alert::Recovered, format!("{name} is safe again, up to {time}")))
        }
    }

    /// Sends the alert to the command and the webhook, except to one that was last `told` this very
    /// `news`.
    async fn send_alert<T: Clone + PartialEq>(
        &self,
        folder: &FolderStatus,
        (alert, message): (Alert, &str),
        news: T,
        told: &mut [T; 2],
    ) {
        let settings = self.home.settings();
        let [last_to_command, last_to_webhook] = told;
        if let Some(url) = settings.hooks.webhook.clone()
            && *last_to_webhook != news
        {
            let body = WebhookBody {
                event: alert,
                folder: folder.name.clone(),
                node: self.home.me.name.clone(),
                state: folder.state,
                text: message.to_owned(),
            };
            if self.note_hook("webhook", self.home.env.work(move || post(&url, &body)).await) {
                *last_to_webhook = news.clone();
            }
        }
        if let Some(command) = &settings.hooks.on_alert
            && *last_to_command != news
        {
            let variables = [
                ("EVENT", OsStr::new(event_name(alert))),
                ("FOLDER", OsStr::new(&folder.name)),
                ("MESSAGE", OsStr::new(message)),
            ];
            let timeout = settings.hooks.timeout.min(COMMAND_TIMEOUT);
            let outcome = self.home.env.host.run_hook(command, &variables, timeout).await;
            if self.note_hook("on_alert", outcome) {
                *last_to_command = news;
            }
        }
    }

    /// Remembers how a hook has fared. Returns whether it has worked.
    fn note_hook(&self, name: &'static str, outcome: Result<(), String>) -> bool {
        let mut failures = self.hook_failures.lock();
        failures.remove(name);
        let Err(error) = outcome else { return true };
        tracing::warn!("the `{name}` hook {error}");
        failures.insert(name, error);
        false
    }

    /// An alert that cannot be delivered is one that the user would never hear of.
    pub(super) fn hook_warnings(&self) -> Vec<String> {
        let hooks = &self.home.settings().hooks;
        let mut failures = self.hook_failures.lock();
        failures.retain(|name, _| match *name {
            "webhook" => hooks.webhook.is_some(),
            _ => hooks.on_alert.is_some(),
        });
        let warning =
            |(name, error)| format!("alerts are not reaching you: the `{name}` hook {error}");
        failures.iter().map(warning).collect()
    }
}
