//! The channel between commands and the daemon, as a named pipe that only its user can open.
//!
//! Pipes of all users share one space of names. So the name is random, a file in the home tells it,
//! and a command checks who owns the pipe before it says anything.

use std::io::{self, ErrorKind};
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::time::Duration;

use data_encoding::HEXLOWER;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::windows::named_pipe::{
    ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions,
};
use tokio::sync::Mutex;
use tokio_util::either::Either;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;

use super::calls::is_one_of;
use super::fs::remove_file;
use super::security::{self, Descriptor};

const BUSY_PAUSE: Duration = Duration::from_millis(20);
/// The daemon sends this as it takes a connection. A command that does not get it knows that its
/// request was never read, and so can safely be made again.
const GREETING: u8 = b'\n';

fn pipe_name(token: &[u8]) -> String {
    format!(r"\\.\pipe\p2pbackup-{}", HEXLOWER.encode(token))
}

#[allow(unsafe_code)]
fn new_instance(name: &str, is_first: bool) -> io::Result<NamedPipeServer> {
    let descriptor = Descriptor::for_user_alone()?;
    let mut attributes = descriptor.attributes();
    let mut options = ServerOptions::new();
    options.first_pipe_instance(is_first).reject_remote_clients(true);
    // SAFETY: the attributes and their descriptor outlive the call.
    unsafe { options.create_with_security_attributes_raw(name, (&raw mut attributes).cast()) }
}

pub struct LocalListener {
    name: String,
    /// The instance of the pipe that the next command gets.
    waiting: Mutex<NamedPipeServer>,
    path: PathBuf,
}

impl LocalListener {
    /// The caller must know that no other process is still listening at `path`.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let token: [u8; 16] = rand::random();
        let name = pipe_name(&token);
        let waiting = Mutex::new(new_instance(&name, true)?);
        std::fs::write(path, token)?;
        Ok(Self { name, waiting, path: path.to_owned() })
    }

    pub async fn accept(&self) -> io::Result<LocalStream> {
        let mut waiting = self.waiting.lock().await;
        let connected = waiting.connect().await;
        let mut pipe = std::mem::replace(&mut *waiting, new_instance(&self.name, false)?);
        connected?;
        pipe.write_u8(GREETING).await?;
        Ok(LocalStream(Either::Left(pipe)))
    }

    pub fn refuse_new_connections(&self) {
        let _ = remove_file(&self.path);
    }
}

impl Drop for LocalListener {
    fn drop(&mut self) {
        self.refuse_new_connections();
    }
}

pub struct LocalStream(Either<NamedPipeServer, NamedPipeClient>);

impl LocalStream {
    pub async fn connect(path: &Path) -> io::Result<Self> {
        loop {
            let token = std::fs::read(path)?;
            match ClientOptions::new().open(pipe_name(&token)) {
                Ok(mut pipe) => {
                    if !security::is_own(pipe.as_raw_handle())? {
                        return Err(ErrorKind::PermissionDenied.into());
                    }
                    if pipe.read_u8().await.is_ok() {
                        return Ok(Self(Either::Right(pipe)));
                    }
                }
                Err(error) if is_one_of(&error, &[ERROR_PIPE_BUSY]) => {}
                Err(error) => return Err(error),
            }
            tokio::time::sleep(BUSY_PAUSE).await;
        }
    }

    /// The pipe's access list has kept everyone else out.
    pub fn is_trusted(&self) -> bool {
        true
    }

    /// The other process reads the end of the stream once both halves are dropped.
    pub fn into_split(self) -> (impl AsyncRead + Unpin + Send, impl AsyncWrite + Unpin + Send) {
        tokio::io::split(self.0)
    }
}
