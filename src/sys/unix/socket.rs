//! The local socket between commands and the daemon, as a Unix domain socket.
//!
//! The socket's file is private to its user, and is removed when the listener is dropped.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};

use super::fs::make_private;
use crate::sys::posix::process::user_id;
use crate::sys::system::calls::path_through;

/// Linux allows a socket's path 107 bytes, and macOS 103.
const MAX_DIRECT_PATH: usize = 100;
const ROOT: u32 = 0;

/// Accepts connections from other processes on this computer.
pub struct LocalListener {
    listener: UnixListener,
    path: PathBuf,
}

impl LocalListener {
    /// Listens at `path`, replacing any socket that is there. The caller must know that no other
    /// process is still listening on it.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let _ = std::fs::remove_file(path);
        let short = ShortPath::to(path)?;
        let listener = UnixListener::bind(&short.path)?;
        make_private(path)?;
        Ok(Self { listener, path: path.to_owned() })
    }

    pub async fn accept(&self) -> io::Result<LocalStream> {
        let (stream, _address) = self.listener.accept().await?;
        Ok(LocalStream(stream))
    }

    /// Makes new connections fail. Those that are open are not affected.
    pub fn refuse_new_connections(&self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

impl Drop for LocalListener {
    fn drop(&mut self) {
        self.refuse_new_connections();
    }
}

/// A connection between two processes on this computer.
pub struct LocalStream(UnixStream);

impl LocalStream {
    pub async fn connect(path: &Path) -> io::Result<Self> {
        let short = ShortPath::to(path)?;
        Ok(Self(UnixStream::connect(&short.path).await?))
    }

    /// Returns true if the other process runs as our own user or as root.
    pub fn is_trusted(&self) -> bool {
        self.0.peer_cred().is_ok_and(|peer| [ROOT, user_id()].contains(&peer.uid()))
    }

    /// Separates reading from writing. When the writing half is dropped, the other process reads
    /// the end of the stream.
    pub fn into_split(self) -> (impl AsyncRead + Unpin + Send, impl AsyncWrite + Unpin + Send) {
        self.0.into_split()
    }
}

/// A path to a socket that is short enough for the kernel. A socket in a deep directory is
/// reached through an open descriptor of that directory.
struct ShortPath {
    path: PathBuf,
    /// The path is valid only while this is open.
    _directory: Option<File>,
}

impl ShortPath {
    fn to(path: &Path) -> io::Result<Self> {
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) if path.as_os_str().len() > MAX_DIRECT_PATH => {
                let directory = File::open(parent)?;
                let path = path_through(directory.as_fd(), name.as_bytes())?;
                Ok(Self { path, _directory: Some(directory) })
            }
            _ => Ok(Self { path: path.to_owned(), _directory: None }),
        }
    }
}
