//! Decides who may use the dashboard.
//!
//! Every request must carry the token or a ticket for it, and must not come from another site's
//! page. There is no cookie, because a browser would send it to every other server here.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};

use super::context::Context;
use crate::daemon::tickets;

/// Runs before every route. It refuses the request or passes it on, and adds security headers.
pub async fn guard(State(context): State<Arc<Context>>, request: Request, next: Next) -> Response {
    let mut response = if !is_from_own_page(request.headers(), context.address) {
        (StatusCode::FORBIDDEN, "The dashboard answers only its own page, on this computer.\n")
            .into_response()
    } else if has_ticket(&request, &context) {
        Redirect::to(&format!("/?token={}", context.token)).into_response()
    } else if !has_token(&request, &context.token) {
        (StatusCode::UNAUTHORIZED, "Run `p2pbackup web` for the address with its token.\n")
            .into_response()
    } else if let Ok(_permit) = context.request_permits.try_acquire() {
        next.run(request).await
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "Busy; try again.\n").into_response()
    };
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// A foreign `Host` means that another site has pointed its own name at this computer (DNS
/// rebinding). A foreign `Origin` means that another site's page is calling us.
fn is_from_own_page(headers: &HeaderMap, own_address: SocketAddr) -> bool {
    let Some(host) = headers.get(header::HOST).and_then(|host| host.to_str().ok()) else {
        return false;
    };
    // Any port is accepted, so that the dashboard can be reached through a tunnel.
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() => name,
        _ => host,
    };
    let is_own_host =
        ["localhost", "127.0.0.1", "[::1]"].contains(&name) || host == own_address.to_string();
    let is_own_origin =
        headers.get(header::ORIGIN).is_none_or(|origin| *origin == format!("http://{host}"));
    is_own_host && is_own_origin
}

/// Uses up the request's ticket, if it has one.
fn has_ticket(request: &Request, context: &Context) -> bool {
    let uri = request.uri();
    uri.path() == tickets::ROUTE && uri.query().is_some_and(|it| context.node.tickets.redeem(it))
}

/// Looks for the token in the `Authorization` header, or else in the query.
fn has_token(request: &Request, expected: &str) -> bool {
    let in_header = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
    let in_query =
        || request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix("token="));
    // The hashes are compared because that takes constant time.
    in_header
        .or_else(in_query)
        .is_some_and(|token| blake3::hash(token.as_bytes()) == blake3::hash(expected.as_bytes()))
}
