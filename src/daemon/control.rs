//! The private socket over which commands reach a node: one request, then lines of JSON.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;

use super::{Failure, Node, api::Request};
use crate::format::escape::shown_path;
use crate::owner::progress::{Progress, Reading};
use crate::store::home::Paths;
use crate::sys;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAX_REQUEST: u64 = 16 << 20;
const MAX_CLIENTS: usize = 64;
const REPORT: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
enum Line {
    Progress(Reading),
    Done(Result<Value, Failure>),
}

fn socket_path(paths: &Paths) -> PathBuf {
    paths.run().join("control")
}

pub struct Server {
    listener: UnixListener,
    path: PathBuf,
    clients: JoinSet<()>,
}

impl Server {
    /// Only with the work lock, which makes any socket that is there a dead one.
    pub fn bind(paths: &Paths) -> io::Result<Self> {
        let path = socket_path(paths);
        let bind = || {
            let _ = std::fs::remove_file(&path);
            let (short, _dir) = sys::socket_path(&path)?;
            let listener = UnixListener::bind(short)?;
            sys::make_private(&path).map(|()| listener)
        };
        let listener = bind().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen at {}: {error}", shown_path(&path)))
        })?;
        Ok(Self { listener, path, clients: JoinSet::new() })
    }

    /// Runs until dropped.
    pub async fn serve(&mut self, node: &Arc<Node>) {
        loop {
            tokio::select! {
                Some(_) = self.clients.join_next() => {}
                accepted = self.listener.accept(), if self.clients.len() < MAX_CLIENTS => match accepted {
                    Ok((stream, _)) => drop(self.clients.spawn(answer(node.clone(), stream))),
                    Err(_) => tokio::time::sleep(REPORT).await,
                },
            }
        }
    }

    /// Takes no more commands, and lets those under way finish.
    pub async fn drain(&mut self) {
        let _ = std::fs::remove_file(&self.path);
        while self.clients.join_next().await.is_some() {}
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

/// Runs a command, showing its progress as it goes.
pub async fn watched<T>(
    progress: &Progress,
    command: impl Future<Output = T>,
    mut show: impl FnMut(Reading),
) -> T {
    let mut last = Reading::default();
    tokio::pin!(command);
    loop {
        let done = tokio::time::timeout(REPORT, &mut command).await;
        news(progress, &mut last).into_iter().for_each(&mut show);
        if let Ok(result) = done {
            return result;
        }
    }
}

fn news(progress: &Progress, last: &mut Reading) -> Option<Reading> {
    let reading = Some(progress.take()).filter(|reading| reading != last)?;
    *last = Reading { notes: Default::default(), ..reading.clone() };
    Some(reading)
}

async fn send(stream: &mut (impl AsyncWriteExt + Unpin), line: &impl Serialize) -> io::Result<()> {
    let mut bytes = serde_json::to_vec(line)?;
    bytes.push(b'\n');
    stream.write_all(&bytes).await
}

async fn answer(node: Arc<Node>, stream: UnixStream) {
    if !stream.peer_cred().is_ok_and(|peer| [0, sys::user_id()].contains(&peer.uid())) {
        return;
    }
    let (reader, mut writer) = stream.into_split();
    let (mut reader, mut line) = (BufReader::new(reader.take(MAX_REQUEST)), String::new());
    if !reader.read_line(&mut line).await.is_ok_and(|read| read > 0) {
        return;
    }
    let progress = Progress::default();
    let outdated = |_| {
        Failure::new(format!(
            "the running daemon is version {VERSION} and does not know this command; restart it"
        ))
    };
    let command =
        async { node.handle(serde_json::from_str(&line).map_err(outdated)?, &progress).await };
    tokio::pin!(command);
    let mut last = Reading::default();
    loop {
        let done = tokio::select! {
            result = &mut command => Some(result),
            // The user has stopped the command.
            _ = reader.read_u8() => return,
            () = tokio::time::sleep(REPORT) => None,
        };
        if let Some(reading) = news(&progress, &mut last) {
            let _ = send(&mut writer, &Line::Progress(reading)).await;
        }
        if let Some(result) = done {
            return drop(send(&mut writer, &Line::Done(result)).await);
        }
    }
}

/// `None` if nothing is listening, or it went away before it took the request.
pub async fn ask(
    paths: &Paths,
    request: &Request,
    show: &mut impl FnMut(Reading),
) -> Option<Result<Value, Failure>> {
    let (path, _dir) = sys::socket_path(&socket_path(paths)).ok()?;
    let mut stream = BufReader::new(UnixStream::connect(path).await.ok()?);
    send(&mut stream, request).await.ok()?;
    let mut is_begun = false;
    loop {
        let mut line = String::new();
        match stream.read_line(&mut line).await {
            // A reset means that our request was never read.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset && !is_begun => {
                return None;
            }
            Ok(0) | Err(_) => {
                return Some(Err(Failure::new(
                    "the daemon stopped before this was done; run the command again, and it will go on",
                )));
            }
            Ok(_) => is_begun = true,
        }
        match serde_json::from_str(&line) {
            Ok(Line::Progress(reading)) => show(reading),
            Ok(Line::Done(result)) => return Some(result),
            Err(_) => {
                return Some(Err(Failure::new(
                    "the daemon's answer cannot be read; restart it, as it may be another version",
                )));
            }
        }
    }
}
