//! The route for adding, changing, moving and removing the folders that are backed up.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;

use super::context::Context;
use super::input::PostedPath;
use super::reply::{Reply, done, question, reply};
use crate::daemon::answers::{FolderRemoved, FolderRow};
use crate::daemon::api::Request;
use crate::daemon::{Failure, wording};
use crate::format::escape::shown;
use crate::owner::backup::{BackupOptions, FirstLook, FolderOptions, measure};
use crate::owner::{self, filter};
use crate::store::folders::Folder;
use crate::words::{count, size};

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Add {
        path: PostedPath,
        name: Option<String>,
        #[serde(default)]
        confirmed: bool,
    },
    Edit(Changes),
    Move {
        name: String,
        path: PostedPath,
        #[serde(default)]
        confirmed: bool,
    },
    Remove {
        name: String,
    },
    /// Backs a folder up although it is empty, or has not been restored since a recovery.
    BackUpAsItIs {
        name: String,
    },
}

/// What is left out stays as it is.
#[derive(Deserialize)]
pub struct Changes {
    name: String,
    exclude: Option<Vec<String>>,
    one_file_system: Option<bool>,
    keep_caches: Option<bool>,
    follow_links: Option<bool>,
    #[serde(default)]
    confirmed: bool,
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    match action {
        Action::Add { path, name, confirmed } => add(&context, &path, name, confirmed).await,
        Action::Edit(changes) => edit(&context, changes).await,
        Action::Move { name, path, confirmed } => {
            let path = path.parse()?;
            let moved = Folder { path: path.clone(), ..named(&context, &name)? };
            if !confirmed && let Some(text) = shrinking_question(&context, moved).await {
                return question(text);
            }
            let request = Request::FolderMove { name, path };
            let row: FolderRow = context.ask(request).await?;
            done([format!("{} is now read from {}.", row.name, row.path)])
        }
        Action::Remove { name } => {
            let removed: FolderRemoved = context.ask(Request::FolderRemove { name }).await?;
            let kept = count(removed.snapshot_count, "snapshot");
            done([format!("{} is no longer backed up. It keeps {kept}.", removed.name)])
        }
        Action::BackUpAsItIs { name } => {
            let options = BackupOptions { folder: Some(name), wait: None, allow_empty: true };
            let request = Request::Backup(options);
            reply(context.jobs.start(context.node.clone(), request, wording::backup_outcome)?)
        }
    }
}

async fn add(context: &Context, path: &PostedPath, name: Option<String>, confirmed: bool) -> Reply {
    let path = path.parse()?;
    let known = context.node.home.folders.get();
    if let Some(old) = known.folders.iter().find(|folder| folder.path == path) {
        return done([format!("That folder is backed up already, as {}.", old.name)]);
    }
    let exclude = filter::caches_and_trash(&path);
    if exclude.is_some() && !confirmed {
        return question(
            "This is a whole home folder. Back it up without its caches and its trash? \"Edit\" \
             can take them in afterwards."
                .into(),
        );
    }
    let options = FolderOptions { path, name, exclude, ..FolderOptions::default() };
    let row: FolderRow = context.ask(Request::FolderAdd(options)).await?;
    done_with_first_look(context, format!("{} will be backed up.", row.name), row.name).await
}

async fn edit(context: &Context, changes: Changes) -> Reply {
    let Changes { name, exclude, one_file_system, keep_caches, follow_links, confirmed } = changes;
    let old = named(context, &name)?;
    let exclude = match exclude {
        Some(typed) => Some(patterns_meant(context, old.clone(), typed).await?),
        None => None,
    };
    let edited = Folder {
        exclude: exclude.clone().unwrap_or(old.exclude),
        one_file_system: one_file_system.unwrap_or(old.one_file_system),
        keep_caches: keep_caches.unwrap_or(old.keep_caches),
        follow_links: follow_links.or(old.follow_links),
        ..old
    };
    if !confirmed && let Some(text) = shrinking_question(context, edited).await {
        return question(text);
    }
    let options = FolderOptions {
        name: Some(name),
        exclude,
        one_file_system,
        keep_caches,
        follow_links,
        ..FolderOptions::default()
    };
    let row: FolderRow = context.ask(Request::FolderEdit(options)).await?;
    done_with_first_look(context, format!("{} has been changed.", row.name), row.name).await
}

fn named(context: &Context, name: &str) -> Result<Folder, Failure> {
    let folder = context.node.home.folders.get().named(name).cloned();
    Ok(folder.ok_or_else(|| owner::Error::no_folder(name))?)
}

/// Asks first if the folder, as it would be, has less than half of what its last snapshot has.
async fn shrinking_question(context: &Context, folder: Folder) -> Option<String> {
    let status = context.node.owner.reporter.status();
    let before = status.folders.into_iter().find(|it| it.name == folder.name && !folder.held)?;
    let home = context.node.home.clone();
    let (bytes, is_whole) =
        context.node.home.env.work(move || measure(&home, &folder)).await.ok()?;
    (is_whole && bytes < before.data_bytes / 2).then(|| {
        format!(
            "The backup of {} would go from {} to {}. The rest is then kept only as long as the \
             older snapshots are. Go on?",
            before.name,
            size(before.data_bytes),
            size(bytes)
        )
    })
}

/// A line that the folder has already is a pattern, and must not be read as a path again.
async fn patterns_meant(
    context: &Context,
    folder: Folder,
    typed: Vec<String>,
) -> Result<Vec<String>, Failure> {
    let read = move || {
        let mut patterns = Vec::new();
        for line in typed {
            match folder.exclude.contains(&line) {
                true => patterns.push(line),
                false => {
                    patterns.extend(filter::meanings(&folder.path, &[line.trim().into()], None)?)
                }
            }
        }
        Ok::<_, owner::Error>(patterns)
    };
    Ok(context.node.home.env.work(read).await?)
}

async fn done_with_first_look(context: &Context, message: String, name: String) -> Reply {
    // The folder has been set up, whether or not it can be looked into now.
    let look: FirstLook = context.ask(Request::FolderLook { name }).await.unwrap_or_default();
    let unmatched = look.unmatched_patterns.iter();
    let unmatched = unmatched.map(|it| format!("\"{}\" matches nothing in it.", shown(it)));
    let warnings = look.warnings.iter().map(|warning| format!("But {warning}."));
    done([message].into_iter().chain(unmatched).chain(warnings))
}
