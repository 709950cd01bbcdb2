//! The `folder` commands.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::args::{FolderCommand, FolderFlags};
use super::exit::{Exit, Outcome};
use super::output::{note, warning};
use super::session::Session;
use super::{answers, input, paths, report};
use crate::daemon::answers::FolderRow;
use crate::daemon::api::Request;
use crate::daemon::{Failure, FailureKind};
use crate::format::escape::{shown, shown_path};
use crate::owner;
use crate::owner::backup::{FirstLook, FolderOptions};
use crate::owner::filter::{self, caches_and_trash};
use crate::sys;
use crate::words::quoted;

pub async fn run(session: &Session, command: FolderCommand) -> Outcome {
    match command {
        FolderCommand::Add { path, name, exclude, flags } => {
            add(session, sys::absolute(&path)?, name, &exclude, &flags).await
        }
        FolderCommand::Edit { name, exclude, remove_exclude, flags } => {
            edit(session, &name, [&exclude, &remove_exclude], &flags).await
        }
        FolderCommand::Move { name, path } => {
            let request = Request::FolderMove { name, path: sys::absolute(&path)? };
            session.ask_and_print(request, answers::folder_added).await
        }
        FolderCommand::List => {
            session.ask_and_print(Request::FolderList, |rows: &Vec<_>| answers::folders(rows)).await
        }
        FolderCommand::Remove { name } => {
            session.ask_and_print(Request::FolderRemove { name }, answers::folder_removed).await
        }
    }
}

/// The patterns that are meant by what the user typed for the folder at `path`.
fn meanings(path: &Path, typed: &[String]) -> Result<Vec<String>, Failure> {
    Ok(filter::meanings(path, typed, paths::working_directory()).map_err(owner::Error::from)?)
}

fn extend(patterns: &mut Vec<String>, more: Vec<String>) {
    // The last pattern that matches decides, so one that is given again moves to the end.
    patterns.retain(|pattern| !more.contains(pattern));
    patterns.extend(more);
}

/// The patterns that `--exclude-caches-and-trash` stands for. They serve for anyone's home.
fn asked_for_by(flags: &FolderFlags, path: &Path) -> Vec<String> {
    let at_top = || sys::CACHES_AND_TRASH.iter().map(|place| format!("/{place}/")).collect();
    let patterns =
        flags.exclude_caches_and_trash.then(|| caches_and_trash(path).unwrap_or_else(at_top));
    patterns.unwrap_or_default()
}

fn options(flags: &FolderFlags) -> FolderOptions {
    let FolderFlags { one_file_system, keep_caches, follow_links, weight, .. } = *flags;
    FolderOptions { one_file_system, keep_caches, follow_links, weight, ..FolderOptions::default() }
}

/// The offer to leave out the caches and the trash of a home folder, if it is one that has them.
pub fn home_offer(path: &Path, name: &str, exclude: &[String]) -> Option<String> {
    let lacks_some = caches_and_trash(path)?.iter().any(|pattern| !exclude.contains(pattern));
    lacks_some.then(|| {
        format!(
            "this is a whole home folder; to leave out its caches and its trash, run `p2pbackup \
             folder edit {} --exclude-caches-and-trash`",
            quoted(name)
        )
    })
}

/// Asks about a home folder's caches and trash, if there is a person to ask. Returns the patterns
/// that they agree to.
fn ask_about_home(session: &Session, path: &Path) -> Option<Vec<String>> {
    let question = "This is a whole home folder. Leave out its caches and its trash?";
    caches_and_trash(path).filter(|_| !session.json && input::agrees(question))
}

/// Adds a folder with the usual options, as a step of another command.
pub async fn add_quietly(session: &Session, path: PathBuf) -> Result<(), Failure> {
    let options = FolderOptions { path: path.clone(), ..FolderOptions::default() };
    let mut row: FolderRow = session.ask_for(Request::FolderAdd(options.clone())).await?;
    let Some(offer) = home_offer(&path, &row.name, &row.exclude) else { return Ok(()) };
    let Some(more) = ask_about_home(session, &path) else {
        note(&format!("note: {offer}"));
        return Ok(());
    };
    extend(&mut row.exclude, more);
    let options = FolderOptions { exclude: Some(row.exclude), ..options };
    session.ask(Request::FolderAdd(options)).await.map(drop)
}

async fn add(
    session: &Session,
    path: PathBuf,
    name: Option<String>,
    typed: &[String],
    flags: &FolderFlags,
) -> Outcome {
    let known: Vec<FolderRow> = session.ask_for(Request::FolderList).await?;
    let old = known.into_iter().find(|row| row.path == shown_path(&path));
    // Without `--exclude` the old patterns stay, and `--exclude ''` clears them.
    let mut exclude = (!typed.is_empty()).then(|| meanings(&path, typed)).transpose()?;
    let mut more = asked_for_by(flags, &path);
    if more.is_empty() && old.is_none() {
        more = ask_about_home(session, &path).unwrap_or_default();
    }
    if !more.is_empty() {
        extend(exclude.get_or_insert_with(|| old.map(|it| it.exclude).unwrap_or_default()), more);
    }
    let options = FolderOptions { path: path.clone(), name, exclude, ..options(flags) };
    let answer = session.ask(Request::FolderAdd(options)).await?;
    if flags.follow_links == Some(true) && answer["follow_links"] != true {
        let message =
            "the running daemon is too old to follow links; restart it, and run this again";
        return Err(Failure::of(FailureKind::Version, message));
    }
    print_with_first_look(session, answer, &path, answers::folder_added).await
}

async fn edit(
    session: &Session,
    typed: &Path,
    [added, removed]: [&[String]; 2],
    flags: &FolderFlags,
) -> Outcome {
    let known: Vec<FolderRow> = session.ask_for(Request::FolderList).await?;
    let as_path = shown_path(&sys::absolute(typed)?);
    let by_name = known.iter().find(|row| typed.as_os_str() == &row.name[..]);
    let Some(row) = by_name.or_else(|| known.iter().find(|row| row.path == as_path)) else {
        return Err(owner::Error::no_folder(&typed.to_string_lossy()).into());
    };
    let path = PathBuf::from(row.path.replace(r"\\", r"\"));
    let mut exclude = row.exclude.clone();
    if added.iter().any(String::is_empty) {
        exclude.clear();
    }
    for pattern in removed {
        let meant = meanings(&path, std::slice::from_ref(pattern)).unwrap_or_default();
        let bare = |pattern: &String| pattern.trim_end_matches('/').to_owned();
        let before = exclude.len();
        exclude.retain(|old| !meant.iter().chain([pattern]).any(|it| bare(it) == bare(old)));
        if exclude.len() == before {
            return Err(Failure::usage(format!(
                "{} has no exclude \"{}\"; `p2pbackup folder list` shows those that it has",
                row.name,
                shown(pattern)
            )));
        }
    }
    extend(&mut exclude, meanings(&path, added)?);
    extend(&mut exclude, asked_for_by(flags, &path));
    let options =
        FolderOptions { name: Some(row.name.clone()), exclude: Some(exclude), ..options(flags) };
    let answer = session.ask(Request::FolderEdit(options)).await?;
    print_with_first_look(session, answer, &path, answers::folder_edited).await
}

/// Prints a folder's row, with what a quick look into the folder shows.
async fn print_with_first_look(
    session: &Session,
    mut answer: Value,
    path: &Path,
    in_words: impl FnOnce(&FolderRow),
) -> Outcome {
    let row: FolderRow = serde_json::from_value(answer.clone())?;
    // The folder has been set up, whether or not it can be looked into now.
    let look = session.ask_for(Request::FolderLook { name: row.name.clone() }).await;
    let mut look: FirstLook = look.unwrap_or_default();
    report::unmatched(&row.name, &look.unmatched_patterns);
    look.warnings.iter().for_each(|text| warning(text));
    if let Some(offer) = home_offer(path, &row.name, &row.exclude) {
        note(&format!("note: {offer}"));
        look.warnings.push(offer);
    }
    if let (Value::Object(answer), Value::Object(more)) = (&mut answer, serde_json::to_value(look)?)
    {
        answer.extend(more);
    }
    session.print_received(answer, |_| Exit::Done, in_words)
}
