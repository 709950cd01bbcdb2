//! What to tell a user whose `join` has failed.

use crate::format::pb::RefusalCode;
use crate::net::NetError;
use crate::owner::error::Error;

pub fn join_error(error: NetError) -> Error {
    let next = match error {
        NetError::Refused { code: RefusalCode::BadInvite, detail } => {
            return Error::InviteRefused(detail);
        }
        NetError::Hidden => {
            "if their daemon is running, try the other way round, with your invite. \
             If you are both behind routers, ask for a code from `p2pbackup invite --public`, or \
             one of you must switch on UPnP or forward a port; `p2pbackup doctor` says how"
        }
        _ => "ask them to start `p2pbackup daemon`, then try the same code again",
    };
    Error::Peer { who: "your friend".into(), error, next }
}
