//! The words for commands whose answers are short.

use serde_json::Value;

use super::output::{self, note, paragraph, say};
use super::report;
use crate::format::escape::shown;
use crate::owner::status::{SnapshotRow, Status};
use crate::store::home::Me;
use crate::words::{count, size, span};

pub fn text<'a>(answer: &'a Value, key: &str) -> &'a str {
    answer[key].as_str().unwrap_or_default()
}

pub fn bytes(answer: &Value, key: &str) -> String {
    size(answer[key].as_u64().unwrap_or_default())
}

pub fn show_phrase(me: &Me) {
    paragraph(
        0,
        "Write these 24 words on paper, and keep it away from this computer. After a crash they are the only way to your data, and anyone who has them can read it.",
    );
    say!("\n{}\n", me.phrase.grid());
}

/// The code alone goes to standard output, so that it can be piped.
pub fn invited(answer: &Value) {
    let quota = bytes(answer, "quota_bytes");
    note(&match answer["valid_seconds"].as_f64() {
        Some(valid) => {
            format!(
                "Send this to one friend, privately. It offers {quota} and works once, within {}.",
                span(valid)
            )
        }
        None => format!(
            "Send this to the whole group, privately. It offers each new member {quota}, and works until `p2pbackup group retire`."
        ),
    });
    note("They run `p2pbackup join` with it.\n");
    say!("{}", text(answer, "code"));
    if answer["daemon"] == false {
        note("\nStart `p2pbackup daemon` before they do.");
    }
}

pub fn group_table(groups: &[Value]) {
    if groups.is_empty() {
        return say!("No groups. `p2pbackup invite --group` starts one.");
    }
    let row = |group: &Value| {
        vec![
            text(group, "founder").into(),
            group["members"].to_string(),
            bytes(group, "quota_bytes"),
            text(group, "state").into(),
        ]
    };
    output::table(&["FOUNDER", ">MEMBERS", ">NEW MEMBERS GET", "STATE"], 4, groups.iter().map(row));
}

pub fn joined(answer: &Value) {
    let (name, quota) = (text(answer, "name"), bytes(answer, "quota_bytes"));
    match answer["members"].as_u64() {
        Some(members) => {
            say!(
                "Joined the group of {name}, which now has {}. You offer each {quota}.",
                count(members, "member")
            )
        }
        None => say!(
            "Paired with {name}, who offers you {}. You offer {quota}.",
            bytes(answer, "offers_bytes")
        ),
    }
    if answer["daemon"] == false {
        say!("Next: `p2pbackup daemon FOLDER` starts backing up, and holding theirs.");
    }
}

pub fn disk_added(answer: &Value) {
    let counts = if answer["off_site"] == true {
        "It counts toward safety."
    } else {
        "It does not count toward safety, as one fire could take both; if you keep it elsewhere, add it again with `--off-site`."
    };
    paragraph(
        0,
        &format!("{} gets a whole copy whenever it is plugged in. {counts}", text(answer, "name")),
    );
}

pub fn quota_set(answer: &Value) {
    say!("{} may now use {}.", text(answer, "name"), bytes(answer, "quota_bytes"));
    if let Some(grace) = answer["grace_seconds"].as_f64() {
        paragraph(
            0,
            &format!(
                "It keeps {} here, and has {} to move the excess elsewhere before that is dropped.",
                bytes(answer, "hosted_bytes"),
                span(grace)
            ),
        );
    }
}

pub fn friend_removed(answer: &Value) {
    let (name, grace) =
        (text(answer, "name"), span(answer["grace_seconds"].as_f64().unwrap_or_default()));
    match answer["removed"] == true {
        true => say!("{name} has been removed."),
        false => paragraph(
            0,
            &format!(
                "{name} is being removed. Keep the daemon running: data on both sides moves elsewhere first, and theirs is dropped in {grace} at the latest."
            ),
        ),
    }
}

pub fn store_reset(answer: &Value) {
    match answer["reset"] == true {
        true => say!(
            "Started an empty store at {}. Friends will send their data again.",
            text(answer, "path")
        ),
        false => {
            say!("The store at {} is not missing, so nothing was changed.", text(answer, "path"))
        }
    }
}

pub fn folder_table(folders: &[Value]) {
    if folders.is_empty() {
        return say!("No folders yet. Add one with `p2pbackup folder add PATH`.");
    }
    let row = |folder: &Value| {
        let marks = [
            ("awaits_restore", "not restored yet"),
            ("one_file_system", "one file system"),
            ("keep_caches", "keeps caches"),
        ];
        let marks =
            marks.iter().filter(|(key, _)| folder[key] == true).map(|(_, mark)| (*mark).to_owned());
        let patterns = folder["exclude"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
            .map(|pattern| format!("excludes {}", shown(pattern)));
        vec![
            text(folder, "name").into(),
            text(folder, "path").into(),
            marks
                .chain((folder["weight"] != 1.0).then(|| format!("weight {}", folder["weight"])))
                .chain(patterns)
                .collect::<Vec<_>>()
                .join(", "),
        ]
    };
    output::table(&["NAME", "PATH", ""], 3, folders.iter().map(row));
}

pub fn recovered(answer: &Value) {
    let status: Status = serde_json::from_value(answer["status"].clone()).unwrap_or_default();
    let snapshots = count(answer["snapshot_count"].as_u64().unwrap_or(0), "snapshot");
    say!(
        "This computer is now {}: {}, {}, {snapshots}.",
        status.name,
        count(status.peers.len(), "friend"),
        count(status.folders.len(), "folder")
    );
    if answer["complete"] == false {
        paragraph(
            0,
            "More of your history is with friends who are offline. The daemon fetches it when they return.",
        );
    }
    say!(
        "Next, restore each folder, and then run `p2pbackup service install` or `p2pbackup daemon`:"
    );
    for folder in &status.folders {
        say!(
            "  p2pbackup restore --folder {} --target {}",
            crate::words::quoted(&folder.name),
            crate::words::quoted(&folder.path)
        );
    }
}

pub fn undeleted(answer: &Value) {
    match serde_json::from_value::<Vec<SnapshotRow>>(answer["snapshots"].clone())
        .unwrap_or_default()
    {
        rows if rows.is_empty() => say!("The holders that are online keep no deleted snapshot."),
        rows => {
            report::snapshots(&rows);
            say!(
                "Brought back {}. Retention leaves them alone for 30 days.",
                count(rows.len(), "snapshot")
            );
        }
    }
}

pub fn drilled(answer: &Value) {
    let files = count(answer["files"].as_u64().unwrap_or(0), "file");
    say!(
        "The drill has passed: {} from {files} came back from holders alone, and is right.",
        bytes(answer, "bytes")
    );
}
