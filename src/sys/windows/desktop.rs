//! The desktop: a metered connection, the battery, notifications and the browser.

use std::io;
use std::ptr::{null, null_mut};

use windows::UI::Notifications::{ToastNotification, ToastNotificationManager, ToastTemplateType};
use windows::core::{HSTRING, h};
use windows_registry::CURRENT_USER;
use windows_sys::Win32::Networking::WinSock::{
    NL_NETWORK_CONNECTIVITY_HINT, NetworkConnectivityCostHintFixed,
    NetworkConnectivityCostHintVariable,
};
use windows_sys::Win32::System::LibraryLoader::{GetModuleHandleW, GetProcAddress};
use windows_sys::Win32::System::Power::{GetSystemPowerStatus, SYSTEM_POWER_STATUS};
use windows_sys::Win32::UI::Shell::ShellExecuteW;
use windows_sys::Win32::UI::WindowsAndMessaging::SW_SHOWNORMAL;

use super::calls::wide;
use crate::sys::conditions::{Conditions, LOW_BATTERY_PERCENT};

/// A program that is not from the Store must have this key before it may show notifications.
const SENDER_KEY: &str = r"Software\Classes\AppUserModelId\p2pbackup";
/// `ShellExecuteW` returns a number up to this one if it fails.
const LAST_SHELL_ERROR: usize = 32;

/// The call is looked up, since Windows before 2020 lacks it, and would not start the program.
#[allow(unsafe_code)]
fn is_metered() -> bool {
    type GetHint = unsafe extern "system" fn(*mut NL_NETWORK_CONNECTIVITY_HINT) -> u32;
    let mut hint = NL_NETWORK_CONNECTIVITY_HINT::default();
    // SAFETY: the library is one that the program is linked with, and the function has this type.
    let error = unsafe {
        let library = GetModuleHandleW(wide("iphlpapi.dll").as_ptr());
        let found = GetProcAddress(library, c"GetNetworkConnectivityHint".as_ptr().cast());
        let Some(function) = found else { return false };
        std::mem::transmute::<unsafe extern "system" fn() -> isize, GetHint>(function)(&mut hint)
    };
    let metered = [NetworkConnectivityCostHintFixed, NetworkConnectivityCostHintVariable];
    error == 0 && metered.contains(&hint.ConnectivityCost)
}

/// A charge that is not known is given as 255.
#[allow(unsafe_code)]
fn is_battery_low() -> bool {
    let mut status = SYSTEM_POWER_STATUS::default();
    // SAFETY: the call fills in this structure.
    let is_known = unsafe { GetSystemPowerStatus(&raw mut status) } != 0;
    let is_unplugged = is_known && status.ACLineStatus == 0;
    is_unplugged && f64::from(status.BatteryLifePercent) <= LOW_BATTERY_PERCENT
}

pub async fn conditions() -> Conditions {
    let ask = || Conditions { is_metered: is_metered(), is_battery_low: is_battery_low() };
    tokio::task::spawn_blocking(ask).await.unwrap_or_default()
}

pub fn has_desktop() -> bool {
    true
}

/// The text goes in as a text node, so it is never read as markup.
fn show_toast(text: &str) -> windows::core::Result<()> {
    let _ =
        CURRENT_USER.create(SENDER_KEY).and_then(|it| it.set_string("DisplayName", "p2pbackup"));
    let content = ToastNotificationManager::GetTemplateContent(ToastTemplateType::ToastText01)?;
    let line = content.GetElementsByTagName(h!("text"))?.Item(0)?;
    line.AppendChild(&content.CreateTextNode(&HSTRING::from(text))?)?;
    let toast = ToastNotification::CreateToastNotification(&content)?;
    ToastNotificationManager::CreateToastNotifierWithId(h!("p2pbackup"))?.Show(&toast)
}

pub async fn notify(text: &str) -> bool {
    let text = text.to_owned();
    tokio::task::spawn_blocking(move || show_toast(&text).is_ok()).await.unwrap_or(false)
}

#[allow(unsafe_code)]
pub fn open_on_desktop(url: &str) -> io::Result<()> {
    let url = wide(url);
    // SAFETY: the address ends in a zero, and the other strings may be left out.
    let result =
        unsafe { ShellExecuteW(null_mut(), null(), url.as_ptr(), null(), null(), SW_SHOWNORMAL) };
    if result.addr() > LAST_SHELL_ERROR { Ok(()) } else { Err(io::Error::last_os_error()) }
}
