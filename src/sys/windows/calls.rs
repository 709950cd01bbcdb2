//! What every call into Windows needs: wide strings, handles and errors.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{FromRawHandle, OwnedHandle};
use std::time::Duration;

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_LOCK_VIOLATION, ERROR_SHARING_VIOLATION, HANDLE,
};

/// With these pauses, a file is waited for about two seconds in all.
const PAUSES_IN_MILLISECONDS: [u64; 7] = [10, 20, 50, 100, 250, 500, 1000];

/// Text as Windows takes it, with a zero at its end.
pub fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// For a call that returns zero when it fails.
pub fn succeeded(result: i32) -> io::Result<()> {
    if result == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// For a call that returns its error's number.
pub fn no_error(code: u32) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code as i32)) }
}

pub fn is_one_of(error: &io::Error, codes: &[u32]) -> bool {
    error.raw_os_error().is_some_and(|code| codes.contains(&(code as u32)))
}

/// Says in plain words what Windows calls a violation.
pub fn explain(error: io::Error) -> io::Error {
    if is_one_of(&error, &[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION]) {
        return io::Error::new(ErrorKind::ResourceBusy, "another program has locked it");
    }
    error
}

/// Takes over what a call has returned: a new handle, or null if it has failed.
///
/// # Safety
/// Nothing else may close the handle.
#[allow(unsafe_code)]
pub unsafe fn owned(handle: HANDLE) -> io::Result<OwnedHandle> {
    if handle.is_null() {
        return Err(io::Error::last_os_error());
    }
    Ok(unsafe { OwnedHandle::from_raw_handle(handle) })
}

/// Virus scanners and indexers open each new file for a moment, and until they close it, it can be
/// neither renamed nor removed. So this tries for a while.
pub fn patiently<T>(mut act: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for pause in PAUSES_IN_MILLISECONDS {
        match act() {
            Err(error) if is_one_of(&error, &[ERROR_SHARING_VIOLATION, ERROR_ACCESS_DENIED]) => {
                std::thread::sleep(Duration::from_millis(pause));
            }
            result => return result,
        }
    }
    act().map_err(explain)
}
