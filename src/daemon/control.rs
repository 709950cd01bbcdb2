//! The control socket, over which commands reach a running node.
//!
//! A command sends one request as a line of JSON. The node sends any number of progress lines, and
//! then one line with the result. If the command hangs up first, its work is cancelled. The two
//! sides may be different versions, so the form of these lines must stay compatible.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::task::JoinSet;

use super::api::{Request, daemon_stopped};
use super::{Failure, FailureKind, Node};
use crate::format::escape::shown_path;
use crate::owner::progress::{Progress, Reading};
use crate::store::home::Paths;
use crate::sys::{LocalListener, LocalStream};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAX_REQUEST_BYTES: u64 = 16 << 20;
/// Further commands wait until one of these has finished.
const MAX_CLIENTS: usize = 64;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// How long to wait after a failed accept, so that a lack of descriptors does not cause spinning.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// One line from the node to the command.
#[derive(Serialize, Deserialize)]
enum Line {
    Progress(Reading),
    Done(Result<Value, Failure>),
}

fn socket_path(paths: &Paths) -> PathBuf {
    paths.run().join("control")
}

/// The node's end of the control socket.
pub struct Server {
    listener: LocalListener,
    clients: JoinSet<()>,
}

impl Server {
    /// Starts listening. The caller must hold the work lock, which proves that any socket already
    /// there was left by a process that has ended.
    pub fn bind(paths: &Paths) -> io::Result<Self> {
        let path = socket_path(paths);
        let listener = LocalListener::bind(&path).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen at {}: {error}", shown_path(&path)))
        })?;
        Ok(Self { listener, clients: JoinSet::new() })
    }

    /// Answers commands until this future is dropped.
    pub async fn serve(&mut self, node: &Arc<Node>) {
        loop {
            let has_room = self.clients.len() < MAX_CLIENTS;
            tokio::select! {
                Some(_) = self.clients.join_next() => {}
                accepted = self.listener.accept(), if has_room => match accepted {
                    Ok(stream) => {
                        self.clients.spawn(serve_client(node.clone(), stream));
                    }
                    Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
                },
            }
        }
    }

    /// Takes no more commands, and lets those under way finish.
    pub async fn drain(&mut self) {
        self.listener.refuse_new_connections();
        while self.clients.join_next().await.is_some() {}
    }
}

/// Runs a command in this process, and passes each change in its progress to `show`.
pub async fn with_progress<T>(
    progress: &Progress,
    command: impl Future<Output = T>,
    mut show: impl FnMut(Reading),
) -> T {
    let mut last = Reading::default();
    tokio::pin!(command);
    loop {
        let done = tokio::time::timeout(PROGRESS_INTERVAL, &mut command).await;
        if let Some(reading) = changed_reading(progress, &mut last) {
            show(reading);
        }
        if let Ok(result) = done {
            return result;
        }
    }
}

/// Returns the present reading if it differs from `last`, and then updates `last`.
fn changed_reading(progress: &Progress, last: &mut Reading) -> Option<Reading> {
    let reading = progress.take();
    if reading == *last {
        return None;
    }
    // Each note is delivered once, so its absence from the next reading is not a change.
    *last = Reading { notes: Default::default(), ..reading.clone() };
    Some(reading)
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), line: &impl Serialize) -> io::Result<()> {
    let mut bytes = serde_json::to_vec(line)?;
    bytes.push(b'\n');
    stream.write_all(&bytes).await
}

fn parse_request(line: &str) -> Result<Request, Failure> {
    serde_json::from_str(line).map_err(|_| {
        let message = format!(
            "the running daemon is version {VERSION} and does not know this command; restart it"
        );
        Failure::of(FailureKind::Version, message)
    })
}

async fn serve_client(node: Arc<Node>, stream: LocalStream) {
    if !stream.is_trusted() {
        return;
    }
    let (reader, mut writer) = stream.into_split();
    let mut reader = BufReader::new(reader.take(MAX_REQUEST_BYTES));
    let mut line = String::new();
    if !reader.read_line(&mut line).await.is_ok_and(|read| read > 0) {
        return;
    }
    let progress = Progress::default();
    let command = async { node.handle(parse_request(&line)?, &progress).await };
    tokio::pin!(command);
    let mut last = Reading::default();
    loop {
        let done = tokio::select! {
            result = &mut command => Some(result),
            // A client sends nothing after its request, so this means that it has hung up.
            _ = reader.read_u8() => return,
            () = tokio::time::sleep(PROGRESS_INTERVAL) => None,
        };
        if let Some(reading) = changed_reading(&progress, &mut last) {
            let _ = send(&mut writer, &Line::Progress(reading)).await;
        }
        if let Some(result) = done {
            let _ = send(&mut writer, &Line::Done(result)).await;
            return;
        }
    }
}

/// Sends a request to the node that is running in this home, and waits for the result. Returns
/// `None` if no node is listening, or if it went away before it read the request.
pub async fn ask(
    paths: &Paths,
    request: &Request,
    show: &mut impl FnMut(Reading),
) -> Option<Result<Value, Failure>> {
    let stream = LocalStream::connect(&socket_path(paths)).await.ok()?;
    // The writer stays open to the end, because closing it would cancel the command.
    let (reader, mut writer) = stream.into_split();
    let mut reader = BufReader::new(reader);
    send(&mut writer, request).await.ok()?;
    let mut has_begun = false;
    loop {
        let mut line = String::new();
        match reader.read_line(&mut line).await {
            // A reset means that our request was never read.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset && !has_begun => {
                return None;
            }
            Ok(0) | Err(_) => return Some(Err(daemon_stopped())),
            Ok(_) => has_begun = true,
        }
        match serde_json::from_str(&line) {
            Ok(Line::Progress(reading)) => show(reading),
            Ok(Line::Done(result)) => return Some(result),
            Err(_) => return Some(Err(unreadable_answer())),
        }
    }
}

fn unreadable_answer() -> Failure {
    Failure::of(
        FailureKind::Version,
        "the daemon's answer cannot be read; restart it, as it may be another version",
    )
}
