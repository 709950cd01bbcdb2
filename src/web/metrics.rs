//! Serves the node's status in Prometheus's text format.

use std::fmt::Write;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;

use super::context::Context;
use crate::owner::status::{FolderState, FolderStatus, PeerStatus, Status};
use crate::words::seconds_of;

/// One metric, which is measured on a folder, on a peer or on the whole node.
struct Gauge<T> {
    /// The metric's name, without the prefix `p2pbackup_`.
    name: &'static str,
    help: &'static str,
    /// A sample whose value is `None` is left out.
    value: fn(&T) -> Option<f64>,
}

const FOLDER_GAUGES: [Gauge<FolderStatus>; 9] = [
    Gauge {
        name: "folder_safe",
        help: "1 if the newest snapshot meets the thresholds.",
        value: |folder| flag(folder.state == FolderState::Safe),
    },
    Gauge {
        name: "folder_restorable",
        help: "1 if some snapshot can be restored.",
        value: |folder| flag(folder.last_restorable.is_some()),
    },
    Gauge {
        name: "folder_loss_probability",
        help: "The estimated chance of loss.",
        value: |folder| folder.loss_probability,
    },
    Gauge {
        name: "folder_restore_seconds",
        help: "The estimated restore time.",
        value: |folder| folder.restore_seconds,
    },
    Gauge {
        name: "folder_data_bytes",
        help: "The size of the newest snapshot.",
        value: |folder| Some(folder.data_bytes as f64),
    },
    Gauge {
        name: "folder_stored_bytes",
        help: "What it takes on holders.",
        value: |folder| Some(folder.stored_bytes as f64),
    },
    Gauge {
        name: "folder_snapshot_timestamp_seconds",
        help: "When the newest snapshot was taken.",
        value: |folder| time(&folder.time),
    },
    Gauge {
        name: "folder_last_safe_timestamp_seconds",
        help: "When the newest safe snapshot was taken.",
        value: |folder| time(&folder.last_safe.as_ref().map(|row| row.time.clone())),
    },
    Gauge {
        name: "folder_last_read_timestamp_seconds",
        help: "When the folder was last read.",
        value: |folder| time(&folder.last_read),
    },
];

const PEER_GAUGES: [Gauge<PeerStatus>; 5] = [
    Gauge { name: "peer_online", help: "1 if it answers now.", value: |peer| flag(peer.online) },
    Gauge {
        name: "peer_availability",
        help: "The share of the time that it is online.",
        value: |peer| Some(peer.availability),
    },
    Gauge {
        name: "peer_holds_bytes",
        help: "Ours on that peer.",
        value: |peer| Some(peer.holds_bytes as f64),
    },
    Gauge {
        name: "peer_hosted_bytes",
        help: "Theirs here.",
        value: |peer| Some(peer.hosted_bytes as f64),
    },
    Gauge {
        name: "peer_quota_bytes",
        help: "What we offer it.",
        value: |peer| Some(peer.quota_bytes as f64),
    },
];

const NODE_GAUGES: [Gauge<Status>; 4] = [
    Gauge {
        name: "drill_failed",
        help: "1 if a restore drill has found data lost.",
        value: |status| flag(status.drill.failed),
    },
    Gauge {
        name: "paused",
        help: "1 while backups are paused.",
        value: |status| flag(status.paused),
    },
    Gauge {
        name: "sending_bytes",
        help: "What online holders are still to get.",
        value: |status| Some(status.sending_bytes as f64),
    },
    Gauge {
        name: "drill_passed_timestamp_seconds",
        help: "When a restore drill last passed.",
        value: |status| time(&status.drill.last_passed),
    },
];

fn flag(is_set: bool) -> Option<f64> {
    Some(u8::from(is_set).into())
}

fn time(timestamp: &Option<String>) -> Option<f64> {
    seconds_of(timestamp.as_ref()?).map(|seconds| seconds as f64)
}

impl<T> Gauge<T> {
    /// Appends the metric's description, and one sample for each subject.
    fn write(&self, text: &mut String, subjects: &[T], labels: impl Fn(&T) -> String) {
        let Self { name, help, value } = self;
        let _ = writeln!(text, "# HELP p2pbackup_{name} {help}\n# TYPE p2pbackup_{name} gauge");
        for subject in subjects {
            if let Some(value) = value(subject) {
                let _ = writeln!(text, "p2pbackup_{name}{} {value}", labels(subject));
            }
        }
    }
}

fn label(key: &str, value: &str) -> String {
    let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{{{key}=\"{escaped}\"}}")
}

pub async fn metrics(State(context): State<Arc<Context>>) -> impl IntoResponse {
    let status = context.node.status().await;
    let mut text = String::new();
    for gauge in FOLDER_GAUGES {
        gauge.write(&mut text, &status.folders, |folder| label("folder", &folder.name));
    }
    for gauge in PEER_GAUGES {
        gauge.write(&mut text, &status.peers, |peer| label("peer", &peer.name));
    }
    for gauge in NODE_GAUGES {
        gauge.write(&mut text, std::slice::from_ref(&status), |_| String::new());
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}
