//! The status in Prometheus's text format.

use std::fmt::Write;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;

use super::Web;
use crate::owner::status::{FolderState, FolderStatus, PeerStatus};
use crate::words::seconds_of;

type Gauge<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn flag(is: bool) -> Option<f64> {
    Some(u8::from(is).into())
}

fn time(timestamp: &Option<String>) -> Option<f64> {
    seconds_of(timestamp.as_ref()?).map(|seconds| seconds as f64)
}

const FOLDER: [Gauge<FolderStatus>; 8] = [
    ("safe", "1 if the newest snapshot meets the thresholds.", |folder| {
        flag(folder.state == FolderState::Safe)
    }),
    ("restorable", "1 if some snapshot can be restored.", |folder| {
        flag(folder.last_restorable.is_some())
    }),
    ("loss_probability", "The estimated chance of loss.", |folder| folder.loss_probability),
    ("restore_seconds", "The estimated restore time.", |folder| folder.restore_seconds),
    ("data_bytes", "The size of the newest snapshot.", |folder| Some(folder.data_bytes as f64)),
    ("stored_bytes", "What it takes on holders.", |folder| Some(folder.stored_bytes as f64)),
    ("snapshot_timestamp_seconds", "When the newest snapshot was taken.", |folder| {
        time(&folder.time)
    }),
    ("last_read_timestamp_seconds", "When the folder was last read.", |folder| {
        time(&folder.last_read)
    }),
];

const PEER: [Gauge<PeerStatus>; 5] = [
    ("online", "1 if it answers now.", |peer| flag(peer.online)),
    ("availability", "The share of the time that it is online.", |peer| Some(peer.availability)),
    ("holds_bytes", "Ours on that peer.", |peer| Some(peer.holds_bytes as f64)),
    ("hosted_bytes", "Theirs here.", |peer| Some(peer.hosted_bytes as f64)),
    ("quota_bytes", "What we offer it.", |peer| Some(peer.quota_bytes as f64)),
];

fn family(
    text: &mut String,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, Option<f64>)>,
) {
    let _ = writeln!(text, "# HELP p2pbackup_{name} {help}\n# TYPE p2pbackup_{name} gauge");
    for (labels, value) in samples {
        text.extend(value.map(|value| format!("p2pbackup_{name}{labels} {value}\n")));
    }
}

fn label(key: &str, value: &str) -> String {
    format!(
        "{{{key}=\"{}\"}}",
        value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
    )
}

pub async fn metrics(State(web): State<Arc<Web>>) -> impl IntoResponse {
    let (status, mut text) = (web.node.status().await, String::new());
    for (name, help, value) in FOLDER {
        family(
            &mut text,
            &format!("folder_{name}"),
            help,
            status.folders.iter().map(|folder| (label("folder", &folder.name), value(folder))),
        );
    }
    for (name, help, value) in PEER {
        family(
            &mut text,
            &format!("peer_{name}"),
            help,
            status.peers.iter().map(|peer| (label("peer", &peer.name), value(peer))),
        );
    }
    for (name, help, value) in [
        ("drill_failed", "1 if a restore drill has found data lost.", flag(status.drill.failed)),
        ("paused", "1 while backups are paused.", flag(status.paused)),
        (
            "sending_bytes",
            "What online holders are still to get.",
            Some(status.sending_bytes as f64),
        ),
        (
            "drill_passed_timestamp_seconds",
            "When a restore drill last passed.",
            time(&status.drill.last_passed),
        ),
    ] {
        family(&mut text, name, help, [(String::new(), value)]);
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}
