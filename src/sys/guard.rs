//! Calling a file system that may never answer, such as a share whose server has gone.
//!
//! Such a call cannot be cancelled. So it runs on another thread, and the caller stops waiting.
//! Until it returns, every other call to that file system fails at once, which bounds the threads
//! that are stuck.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::source::{SourceFile, Stat};

/// A file system is hung once a call has shown no sign of life for this long.
const PATIENCE: Duration = Duration::from_secs(20);
/// How often a caller looks whether another call has run out of patience.
const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// A read is made in pieces of this length, so that a slow share is not taken for a hung one.
const READ_PIECE: usize = 256 << 10;

type Job = Box<dyn FnOnce() + Send>;

/// When a call last showed a sign of life. The call is over once this is dropped.
pub struct Pulse(Mutex<Instant>);

impl Pulse {
    pub fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    pub fn beat(&self) {
        *self.0.lock() = Instant::now();
    }
}

/// Makes the calls to one file system.
pub struct Guard {
    patience: Duration,
    calls: Mutex<Vec<Weak<Pulse>>>,
    /// The threads that have no job. Each ends when its sender is dropped.
    idle: Mutex<Vec<Sender<Job>>>,
}

fn timed_out() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the disk or share does not answer")
}

impl Guard {
    fn new(patience: Duration) -> Self {
        Self { patience, calls: Mutex::default(), idle: Mutex::default() }
    }

    /// How long the slowest call has been silent, if any is under way.
    fn silence(&self) -> Option<Duration> {
        let mut calls = self.calls.lock();
        calls.retain(|call| call.strong_count() > 0);
        calls.iter().filter_map(Weak::upgrade).map(|pulse| pulse.0.lock().elapsed()).max()
    }

    fn is_hung(&self) -> bool {
        self.silence().is_some_and(|silence| silence > self.patience)
    }

    /// Runs `job`, and waits for as long as the file system shows signs of life.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Pulse) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.is_hung() {
            return Err(timed_out());
        }
        let (answer, answered) = mpsc::channel();
        let worker = self.hand_over(move |pulse| drop(answer.send(job(pulse))))?;
        loop {
            match answered.recv_timeout(LOOK_INTERVAL) {
                Ok(result) => {
                    self.idle.lock().push(worker);
                    return result;
                }
                Err(RecvTimeoutError::Timeout) if !self.is_hung() => {}
                Err(_) => return Err(timed_out()),
            }
        }
    }

    /// Starts `job` without waiting for it, unless some call is under way already.
    #[cfg(unix)]
    pub fn knock(&self, job: impl FnOnce(&Pulse) + Send + 'static) {
        if self.silence().is_none() {
            let _ = self.hand_over(job);
        }
    }

    fn hand_over(&self, job: impl FnOnce(&Pulse) + Send + 'static) -> io::Result<Sender<Job>> {
        let idle = self.idle.lock().pop();
        let worker = idle.map_or_else(start_worker, Ok)?;
        let pulse = Arc::new(Pulse::new());
        self.calls.lock().push(Arc::downgrade(&pulse));
        worker.send(Box::new(move || job(&pulse))).map_err(|_| timed_out())?;
        Ok(worker)
    }
}

fn start_worker() -> io::Result<Sender<Job>> {
    let (worker, jobs) = mpsc::channel::<Job>();
    std::thread::Builder::new().spawn(move || jobs.into_iter().for_each(|job| job()))?;
    Ok(worker)
}

/// The guards that are in use or have a call under way. Each has a path, and the number of the
/// mount there, so that a share that is mounted again starts afresh.
#[derive(Default)]
pub struct Guards(Mutex<BTreeMap<(PathBuf, u64), Arc<Guard>>>);

impl Guards {
    pub fn of(&self, path: &Path, mount: u64) -> Arc<Guard> {
        let mut guards = self.0.lock();
        guards.retain(|_, guard| Arc::strong_count(guard) > 1 || guard.silence().is_some());
        let new = || Arc::new(Guard::new(PATIENCE));
        guards.entry((path.to_owned(), mount)).or_insert_with(new).clone()
    }

    pub fn hung(&self) -> Vec<(PathBuf, u64)> {
        let guards = self.0.lock();
        guards.iter().filter(|(_, guard)| guard.is_hung()).map(|(key, _)| key.clone()).collect()
    }
}

/// An open file whose every call goes through a guard.
pub struct GuardedFile {
    /// `None` only while it is being dropped.
    file: Option<Arc<dyn SourceFile>>,
    guard: Arc<Guard>,
}

impl GuardedFile {
    pub fn new(file: Box<dyn SourceFile>, guard: Arc<Guard>) -> Self {
        Self { file: Some(file.into()), guard }
    }

    fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&dyn SourceFile) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let file = self.file.clone().ok_or_else(timed_out)?;
        self.guard.call(move |_| job(&*file))
    }
}

impl SourceFile for GuardedFile {
    fn stat(&self) -> io::Result<Stat> {
        self.call(|file| file.stat())
    }

    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let mut read = 0;
        while read < length {
            let from = offset + read as u64;
            let wanted = (length - read).min(READ_PIECE);
            let piece = self.call(move |file| {
                let mut piece = Vec::new();
                file.read_into(from, wanted, &mut piece).map(|_| piece)
            })?;
            buffer.extend(&piece);
            read += piece.len();
            if piece.len() < wanted {
                break;
            }
        }
        Ok(read)
    }

    fn data_from(&self, offset: u64, size: u64) -> Range<u64> {
        self.call(move |file| Ok(file.data_from(offset, size))).unwrap_or(offset..size)
    }

    fn hold_checkpoints(&self) -> bool {
        self.call(|file| Ok(file.hold_checkpoints())).unwrap_or(false)
    }

    fn is_being_written(&self) -> bool {
        self.call(|file| Ok(file.is_being_written())).unwrap_or(false)
    }
}

/// Closing a file asks its server too.
impl Drop for GuardedFile {
    fn drop(&mut self) {
        let file = self.file.take();
        if self.guard.is_hung() {
            let _ = self.guard.hand_over(move |_| drop(file));
            return;
        }
        let _ = self.guard.call(move |_| {
            drop(file);
            Ok(())
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_hangs_fails_the_others_until_it_returns() {
        let guard = Guard::new(Duration::from_millis(50));
        let (answer, answered) = mpsc::channel::<()>();
        let hung = guard.call(move |_| Ok(answered.recv()));
        assert_eq!(hung.unwrap_err().kind(), ErrorKind::TimedOut);
        assert!(guard.call(|_| Ok(())).is_err());
        drop(answer);
        while guard.is_hung() {
            std::thread::yield_now();
        }
        assert!(guard.silence().is_none());
    }
}
