//! The daemon's task for groups: pass news on, hear of others' news, and choose whom to use.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::large_groups::MemberChooser;
use super::rosters::{FAN_OUT, Rosters};
use crate::owner::state::SharedState;
use crate::store::groups::{Group, Groups};
use crate::store::home::Home;

/// News comes in bursts, so it is passed on only after this pause.
const DEBOUNCE: Duration = Duration::from_secs(1);

pub async fn gossip(home: Arc<Home>, state: SharedState, rosters: Rosters) {
    let mut chooser = MemberChooser::new(home.clone(), state.clone());
    let debounce = || sleep(home.settings().probe_interval.min(DEBOUNCE));
    // A code may have been retired while this node was off, so it asks for news at once.
    let mut pause = home.settings().probe_interval.min(DEBOUNCE);
    loop {
        let before = home.groups.get();
        let news = timeout(pause, home.groups.changed(&before)).await;
        pause = home.settings().probe_interval;
        if news.is_ok() {
            debounce().await;
            state.friends_changed();
        }
        loop {
            let current = home.groups.get();
            for group in &current.groups {
                if state.read().records.may_write() {
                    gossip_in(group, &before, &rosters).await;
                }
            }
            if let Err(error) = chooser.choose().await {
                tracing::debug!("{error}");
            }
            if Arc::ptr_eq(&current, &home.groups.get()) {
                break;
            }
            // What was learnt just now is passed on in turn.
            state.friends_changed();
            debounce().await;
        }
    }
}

/// Without news since `before`, one member is asked whether it has any.
async fn gossip_in(group: &Group, before: &Groups, rosters: &Rosters) {
    let refreshed = match rosters.new_card(group) {
        Some(_) => rosters.refresh_card(group.founder).await.ok(),
        None => None,
    };
    let group = refreshed.as_ref().unwrap_or(group);
    let is_news = before.of(group.founder).is_none_or(|old| old.digest() != group.digest());
    rosters.exchange_with_some(group, if is_news { FAN_OUT } else { 1 }).await;
}
