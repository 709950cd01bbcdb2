//! The commands that make and take codes: `invite`, `join` and `contact`.

use std::path::Path;

use serde::Deserialize;

use super::exit::{Exit, Outcome};
use super::output::{self, note};
use super::session::Session;
use super::{answers, input};
use crate::daemon::answers::{Invited, Unreachable};
use crate::daemon::api::Request;

/// If nobody could reach us, a person at a terminal is offered the public network first.
pub async fn invite(session: &Session, request: Request, is_public: bool) -> Outcome {
    if is_public {
        session.ask(Request::UsePublicNetwork).await?;
    }
    let answer = session.ask(request.clone()).await?;
    let Invited { unreachable, daemon, .. } = Invited::deserialize(&answer)?;
    if is_public && !daemon {
        output::warning("only a daemon can find a relay; start it, and then make another code");
    }
    if let Some(Unreachable { reason, offer }) = unreachable.filter(|_| !session.json) {
        note(&format!("{reason}\n"));
        if let Some(offer) = offer {
            note(&format!("{offer}\n"));
            if input::opts_in("Use the public network from now on?") {
                return Box::pin(invite(session, request, true)).await;
            }
        }
    }
    session.print_received(answer, |_| Exit::Done, answers::invited)
}

pub async fn join(
    session: &Session,
    pieces: &[String],
    quota: Option<u64>,
    is_public: bool,
) -> Outcome {
    let code = if pieces == ["-"] {
        input::read_text(Path::new("-"))?.to_string()
    } else {
        pieces.concat()
    };
    if is_public {
        session.ask(Request::UsePublicNetwork).await?;
    }
    session.ask_and_print(Request::Join { code, quota }, answers::joined).await
}

pub async fn contact(session: &Session, has_new_pass: bool) -> Outcome {
    let request = if has_new_pass { Request::NewPass } else { Request::Contact };
    let exit = session.ask_and_print(request, answers::contact).await?;
    if has_new_pass && !session.json {
        note(
            "Each relay refuses your old pass once it hears. Make your open codes again. Friends \
             should print a new recovery sheet. One who is about to restore, or who no longer \
             finds you, needs this contact.",
        );
    }
    Ok(exit)
}
