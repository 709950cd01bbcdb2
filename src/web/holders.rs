//! The route for changing and removing friends, and for adding disks.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;

use super::context::Context;
use super::input::{PostedPath, parse_careful_quota};
use super::reply::{Reply, done, question};
use crate::daemon::answers::{DiskAdded, FriendRemoved, QuotaSet};
use crate::daemon::api::{DiskOptions, Request};
use crate::daemon::{Failure, confirmations};
use crate::store::friends::Friend;
use crate::words::{count, size, span};

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Rename {
        name: String,
        new_name: String,
    },
    Quota {
        name: String,
        quota: String,
        #[serde(default)]
        confirmed: bool,
    },
    Place {
        name: String,
        place: String,
    },
    Guardian {
        name: String,
        guardian: bool,
    },
    Contact {
        name: String,
        contact: String,
    },
    Remove {
        name: String,
        now: bool,
        #[serde(default)]
        confirmed: bool,
    },
    AddDisk {
        path: PostedPath,
        off_site: bool,
    },
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    match action {
        Action::Rename { name, new_name } => {
            let renamed = context.ask(Request::FriendRename { name, new_name }).await?;
            done([confirmations::renamed(&renamed)])
        }
        Action::Quota { name, quota, confirmed } => {
            set_quota(&context, name, &quota, confirmed).await
        }
        Action::Place { name, place } => {
            let placed = context.ask(Request::FriendPlace { names: vec![name], place }).await?;
            done([confirmations::place_set(&placed)])
        }
        Action::Guardian { name, guardian } => {
            let set = context.ask(Request::FriendGuardian { name, guardian }).await?;
            done([confirmations::guardian_set(&set)])
        }
        Action::Contact { name, contact } => {
            let set = context.ask(Request::FriendContact { name, contact }).await?;
            done([confirmations::contact_set(&set)])
        }
        Action::Remove { name, now, confirmed } => {
            let holder = context.node.owner.membership.named(&name)?;
            if !confirmed {
                return question(removal_question(&context, &holder, now).await);
            }
            let removed: FriendRemoved = context.ask(Request::FriendRemove { name, now }).await?;
            done(confirmations::holder_removed(&removed, holder.kind()))
        }
        Action::AddDisk { path, off_site } => {
            let options = DiskOptions { path: path.parse()?, name: None, quota: None, off_site };
            let disk: DiskAdded = context.ask(Request::DiskAdd(options)).await?;
            let safety = match off_site {
                true => "It counts toward safety.",
                false => "One fire could take it with this computer, so it does not make you safe.",
            };
            done([format!("{} gets a whole copy whenever it is plugged in. {safety}", disk.name)])
        }
    }
}

/// What this friend, and the other computers of its household, keep here.
async fn hosted_bytes(context: &Context, name: &str) -> (u64, u64) {
    let peers = context.node.status().await.peers;
    let own = peers.iter().filter(|peer| peer.name == name);
    let kin = peers.iter().filter(|peer| peer.household.iter().any(|other| other == name));
    (own.map(|peer| peer.hosted_bytes).sum(), kin.map(|peer| peer.hosted_bytes).sum())
}

async fn set_quota(context: &Context, name: String, typed: &str, confirmed: bool) -> Reply {
    let quota = parse_careful_quota(typed)?;
    let quota = quota.ok_or_else(|| Failure::usage("write a size such as \"100GB\""))?;
    let (own, kin) = hosted_bytes(context, &name).await;
    if quota < own + kin && !confirmed {
        return question(format!(
            "{name} keeps {} here, which is more than {}. What it has not moved elsewhere in {} \
             is dropped. Lower it all the same?",
            size(own + kin),
            size(quota),
            span(context.node.home.settings().grace_period.as_secs_f64())
        ));
    }
    let stays = context.node.owner.membership.named(&name)?.leaving;
    let stays = stays.then(|| format!("{name} is no longer being removed."));
    let set: QuotaSet = context.ask(Request::FriendQuota { name, quota }).await?;
    let warning = set.room_warning.as_ref().map(|warning| format!("But {warning}."));
    done(
        [Some(confirmations::quota_set(&set)), stays, confirmations::excess(&set), warning]
            .into_iter()
            .flatten(),
    )
}

async fn removal_question(context: &Context, holder: &Friend, now: bool) -> String {
    let name = &holder.name;
    let (hosted, _) = hosted_bytes(context, name).await;
    let theirs = format!(" The {} that it keeps here", size(hosted));
    if !now {
        let mut text =
            format!("Remove {name}? What it holds of yours goes to other holders first.");
        if hosted > 0 {
            let grace = span(context.node.home.settings().grace_period.as_secs_f64());
            text += &format!("{theirs} is dropped in {grace} at the latest.");
        }
        return text;
    }
    let mut text = format!("Remove {name} at once, without waiting for data to move?");
    let cost = context.node.owner.reporter.removal_cost(holder);
    if !cost.dependent_snapshots.is_empty() {
        let snapshots = count(cost.dependent_snapshots.len(), "snapshot");
        text += &format!(" You would lose {snapshots}, which the other holders cannot restore.");
    }
    if cost.may_hold_more {
        text += " It may hold history that this computer has not seen, which would be lost.";
    }
    if hosted > 0 {
        text += &format!("{theirs} is deleted now.");
    }
    text
}
