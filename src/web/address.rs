//! Gives the dashboard a port and a token that outlast a restart, so that a bookmark keeps working.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use tokio::net::TcpListener;

use crate::store::home::Home;

/// Linux gives outgoing connections lower ports, so none of those takes ours while we are down.
const PORTS: Range<u16> = 61_000..65_000;
const TRIES: usize = 20;

/// Listens at `wanted`, where port 0 stands for the one that was picked. Returns the token too.
pub async fn listen(home: &Arc<Home>, wanted: SocketAddr) -> io::Result<(TcpListener, String)> {
    let notes = home.notes.get();
    let is_ours_to_pick = wanted.port() == 0;
    let listener = match is_ours_to_pick {
        true => pick(home, wanted, notes.web_port).await?,
        false => TcpListener::bind(wanted).await?,
    };
    let port = if is_ours_to_pick { listener.local_addr()?.port() } else { notes.web_port };
    // Whatever has taken our port may have been sent the token, by a tab that was left open.
    let was_displaced = notes.web_port != 0 && port != notes.web_port;
    let token = match notes.web_token.is_empty() || was_displaced {
        true => HEXLOWER.encode(&home.env.random::<20>()),
        false => notes.web_token.clone(),
    };
    if was_displaced {
        tracing::warn!("the dashboard's port was taken; `p2pbackup web` gives its new address");
    }
    if port != notes.web_port || token != notes.web_token {
        let kept = token.clone();
        let saved = home.edit_notes(move |notes| (notes.web_port, notes.web_token) = (port, kept));
        // On a full disk the page is needed all the more.
        if let Err(error) = saved.await {
            tracing::warn!("the dashboard's address lasts only until the next start: {error}");
        }
    }
    Ok((listener, token))
}

async fn pick(home: &Home, wanted: SocketAddr, last: u16) -> io::Result<TcpListener> {
    let random = |_| PORTS.start + (home.env.random_u64() % PORTS.len() as u64) as u16;
    let ports: Vec<u16> = [last].into_iter().chain((0..TRIES).map(random)).collect();
    for port in ports.into_iter().filter(|port| *port != 0) {
        if let Ok(listener) = TcpListener::bind((wanted.ip(), port)).await {
            return Ok(listener);
        }
    }
    TcpListener::bind(wanted).await
}
