//! This process's user, and access lists that let in nobody else.

use std::ffi::c_void;
use std::io;
use std::os::windows::io::{AsRawHandle, RawHandle};
use std::path::Path;
use std::ptr::{null, null_mut};

use windows_sys::Win32::Foundation::LocalFree;
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW,
    GetNamedSecurityInfoW, GetSecurityInfo, SDDL_REVISION_1, SE_FILE_OBJECT, SE_KERNEL_OBJECT,
    SetNamedSecurityInfoW,
};
use windows_sys::Win32::Security::{
    DACL_SECURITY_INFORMATION, GetSecurityDescriptorControl, GetSecurityDescriptorDacl,
    GetTokenInformation, OWNER_SECURITY_INFORMATION, PROTECTED_DACL_SECURITY_INFORMATION, PSID,
    SE_DACL_PROTECTED, SECURITY_ATTRIBUTES, SetFileSecurityW, TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::calls::{no_error, owned, succeeded, wide};

/// Memory that Windows has allocated for an answer.
struct Answer(*mut c_void);

#[allow(unsafe_code)]
impl Drop for Answer {
    fn drop(&mut self) {
        // SAFETY: it is null, or came from a call whose answer is freed in this way.
        unsafe { LocalFree(self.0) };
    }
}

/// # Safety
/// `sid` must point to a security identifier.
#[allow(unsafe_code)]
unsafe fn sid_text(sid: PSID) -> io::Result<String> {
    let mut text = null_mut();
    succeeded(unsafe { ConvertSidToStringSidW(sid, &raw mut text) })?;
    let _answer = Answer(text.cast());
    unsafe { windows::core::PCWSTR(text).to_string() }.map_err(io::Error::other)
}

/// The user that this process runs as, such as `S-1-5-21-…`.
#[allow(unsafe_code)]
pub fn user_sid() -> io::Result<String> {
    let mut token = null_mut();
    // An identifier has at most 68 bytes. Words give the buffer the alignment of `TOKEN_USER`.
    let mut buffer = [0usize; 32];
    let mut size = size_of_val(&buffer) as u32;
    // SAFETY: the token is ours to close, and the buffer is read only once it has been filled.
    unsafe {
        succeeded(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        let token = owned(token)?;
        let place = buffer.as_mut_ptr().cast();
        succeeded(GetTokenInformation(token.as_raw_handle(), TokenUser, place, size, &mut size))?;
        sid_text((*place.cast::<TOKEN_USER>()).User.Sid)
    }
}

/// A security descriptor.
pub struct Descriptor(Answer);

#[allow(unsafe_code)]
impl Descriptor {
    fn parse(text: &str) -> io::Result<Self> {
        let (text, mut answer) = (wide(text), Answer(null_mut()));
        let convert = ConvertStringSecurityDescriptorToSecurityDescriptorW;
        // SAFETY: the text ends in a zero, and the size is not asked for.
        succeeded(unsafe { convert(text.as_ptr(), SDDL_REVISION_1, &mut answer.0, null_mut()) })?;
        Ok(Self(answer))
    }

    /// For a pipe or an event that this user owns, and nobody else can open.
    pub fn for_user_alone() -> io::Result<Self> {
        let user = user_sid()?;
        Self::parse(&format!("O:{user}D:P(A;;GA;;;{user})"))
    }

    /// The result is valid for as long as this lives.
    pub fn attributes(&self) -> SECURITY_ATTRIBUTES {
        let length = size_of::<SECURITY_ATTRIBUTES>() as u32;
        SECURITY_ATTRIBUTES { nLength: length, lpSecurityDescriptor: self.0.0, bInheritHandle: 0 }
    }
}

/// Whether an open pipe belongs to this process's user.
#[allow(unsafe_code)]
pub fn is_own(handle: RawHandle) -> io::Result<bool> {
    let (mut owner, mut answer) = (null_mut(), Answer(null_mut()));
    let (kind, what, no) = (SE_KERNEL_OBJECT, OWNER_SECURITY_INFORMATION, null_mut());
    // SAFETY: `owner` points into `answer`, which outlives its use.
    unsafe {
        no_error(GetSecurityInfo(
            handle,
            kind,
            what,
            &mut owner,
            null_mut(),
            no,
            no,
            &mut answer.0,
        ))?;
        Ok(!owner.is_null() && sid_text(owner)? == user_sid()?)
    }
}

/// Whether a file has an access list of its own, in place of that of the directory above.
#[allow(unsafe_code)]
pub fn has_own_list(path: &Path) -> io::Result<bool> {
    let (path, mut answer) = (wide(path), Answer(null_mut()));
    let (kind, what) = (SE_FILE_OBJECT, DACL_SECURITY_INFORMATION);
    let (no_sid, no_list, mut control, mut revision) = (null_mut(), null_mut(), 0, 0);
    // SAFETY: the path ends in a zero, and `answer` is read only once it has been filled.
    unsafe {
        let (path, place) = (path.as_ptr(), &raw mut answer.0);
        no_error(GetNamedSecurityInfoW(path, kind, what, no_sid, no_sid, no_list, no_list, place))?;
        succeeded(GetSecurityDescriptorControl(answer.0, &mut control, &mut revision))?;
    }
    Ok(control & SE_DACL_PROTECTED != 0)
}

/// Lets only this user and the system into a file, or into a directory and all that is in it.
#[allow(unsafe_code)]
pub fn restrict(path: &Path) -> io::Result<()> {
    let inherited = if path.is_dir() { "OICI" } else { "" };
    let list = format!("D:P(A;{inherited};FA;;;{})(A;{inherited};FA;;;SY)", user_sid()?);
    let (descriptor, path) = (Descriptor::parse(&list)?, wide(path));
    let what = DACL_SECURITY_INFORMATION | PROTECTED_DACL_SECURITY_INFORMATION;
    let (mut list, mut is_present, mut is_default, no) = (null_mut(), 0, 0, null_mut());
    // SAFETY: `list` points into `descriptor`, which outlives its use.
    unsafe {
        let whole = descriptor.0.0;
        succeeded(GetSecurityDescriptorDacl(whole, &mut is_present, &mut list, &mut is_default))?;
        no_error(SetNamedSecurityInfoW(path.as_ptr(), SE_FILE_OBJECT, what, no, no, list, null()))?;
        // That call reaches all that is below, but under Wine it keeps what was inherited.
        succeeded(SetFileSecurityW(path.as_ptr(), DACL_SECURITY_INFORMATION, whole))
    }
}
