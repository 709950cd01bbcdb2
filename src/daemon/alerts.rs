//! Telling the user's command and webhook when a backup turns unsafe or stale, or recovers.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::Node;
use crate::owner::hooks;
use crate::owner::status::{FolderState, FolderStatus};
use crate::store::notes::{Alert, Watch};
use crate::words;

const LOOK: Duration = Duration::from_secs(60);
/// Other folders' alerts wait behind a command.
const COMMAND_LIMIT: Duration = Duration::from_secs(120);
const WEBHOOK_LIMIT: Duration = Duration::from_secs(30);

fn post(url: &str, body: &Value) -> Result<(), String> {
    let agent = ureq::Agent::config_builder()
        .timeout_global(Some(WEBHOOK_LIMIT))
        .max_redirects(0)
        .build()
        .new_agent();
    match agent.post(url).content_type("application/json").send(body.to_string()) {
        Ok(answer) if answer.status().is_success() => Ok(()),
        Ok(answer) => Err(format!("was answered with {}", answer.status())),
        Err(error) => Err(format!("failed: {error}")),
    }
}

impl Node {
    /// `None` while there is nothing to say either way, as when a new snapshot is on its way out.
    fn condition(&self, folder: &FolderStatus, watch: &mut Watch) -> Option<(Alert, String)> {
        let (name, notes) = (&folder.name, self.home.notes.get());
        let is_safe = folder.state == FolderState::Safe;
        if is_safe {
            (watch.snapshot, watch.since) = (
                folder.snapshot.clone(),
                folder.last_read.as_deref().and_then(words::seconds_of).unwrap_or(watch.since),
            );
        }
        let age = self.home.env.now().saturating_sub(watch.since).max(0) as f64;
        let has_fallen =
            || watch.snapshot.as_ref().is_some_and(|id| self.owner.is_safe(id) == Some(false));
        let next = folder.advice.as_ref().map(|advice| format!(": {advice}")).unwrap_or_default();
        if folder.state == FolderState::Damaged || (!is_safe && has_fallen()) {
            Some((Alert::Unsafe, format!("{name} is no longer safe{next}")))
        } else if notes.drill.failed {
            Some((
                Alert::Unsafe,
                format!(
                    "a restore drill failed: {}",
                    notes.drill.problem.as_deref().unwrap_or_default()
                ),
            ))
        } else if age > self.home.settings().hooks.stale_after.as_secs_f64() {
            Some((
                Alert::Stale,
                format!("{name} has had no safe backup for {}{next}", crate::words::span(age)),
            ))
        } else {
            is_safe.then(|| (Alert::Recovered, format!("{name} is safe and up to date again")))
        }
    }

    /// Each listener hears of each change once. One that fails is tried again at the next look.
    async fn tell(
        &self,
        folder: &FolderStatus,
        alert: Alert,
        message: &str,
        told: &mut [Alert; 2],
    ) {
        let (settings, event) = (self.home.settings(), json!(alert));
        let [tell_command, tell_webhook] = told.map(|told| told != alert);
        let mut note = |which: usize, what: &str, result: Result<(), String>| match result {
            Ok(()) => told[which] = alert,
            Err(error) => tracing::warn!("the `{what}` hook {error}"),
        };
        if let Some(url) = settings.hooks.webhook.clone().filter(|_| tell_webhook) {
            let body = json!({"event": event, "node": self.home.me.name, "folder": folder.name, "state": folder.state, "text": message});
            note(1, "webhook", self.home.env.work(move || post(&url, &body)).await);
        }
        if let Some(command) = settings.hooks.on_alert.as_ref().filter(|_| tell_command) {
            let facts = [
                ("EVENT", event.as_str().unwrap_or_default()),
                ("FOLDER", &folder.name),
                ("MESSAGE", message),
            ];
            let facts = facts.map(|(name, value)| (name, OsStr::new(value)));
            note(
                0,
                "on_alert",
                hooks::run(command, &facts, settings.hooks.timeout.min(COMMAND_LIMIT)).await,
            );
        }
    }

    pub(super) async fn keep_alerting(self: Arc<Self>) {
        loop {
            let before = self.home.settings();
            self.owner.nap(&before, before.probe_interval.min(LOOK)).await;
            let hooks = &self.home.settings().hooks;
            if hooks.on_alert.is_none() && hooks.webhook.is_none() {
                continue;
            }
            let (before, mut all) = (self.home.notes.get(), std::collections::BTreeMap::new());
            for folder in self.owner.status().folders {
                let first = || Watch { since: self.home.env.now(), ..Watch::default() };
                let mut watch = before.watch.get(&folder.name).cloned().unwrap_or_else(first);
                if let Some((alert, message)) = self.condition(&folder, &mut watch) {
                    self.tell(&folder, alert, &message, &mut watch.told).await;
                }
                all.insert(folder.name, watch);
            }
            if all != before.watch
                && let Err(error) = self.home.edit_notes(move |notes| notes.watch = all).await
            {
                tracing::warn!("{error}");
            }
        }
    }
}
