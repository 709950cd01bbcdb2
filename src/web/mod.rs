//! The dashboard and `/metrics`, on loopback and behind a token.

mod actions;
mod download;
mod metrics;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use data_encoding::HEXLOWER;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::daemon::{Failure, Node};

const MAX_REQUESTS: usize = 64;
const MAX_DOWNLOADS: usize = 2;

struct Web {
    node: Arc<Node>,
    token: String,
    address: SocketAddr,
    /// The restore or backup that the page started last.
    job: Mutex<Option<actions::Job>>,
    requests: Semaphore,
    downloads: Arc<Semaphore>,
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status =
            if self.is_usage { StatusCode::BAD_REQUEST } else { StatusCode::INTERNAL_SERVER_ERROR };
        (status, axum::Json(serde_json::json!({"error": self.message}))).into_response()
    }
}

/// Serves in the background, and tells the node where. A dashboard that cannot start stops no backup.
pub async fn start(node: Arc<Node>) {
    let url = listen(node.clone()).await;
    if let Some(failure) = url.as_ref().err().filter(|_| node.home.settings().web_listen.is_some())
    {
        tracing::warn!("{failure}");
    }
    node.dashboard.send_replace(Some(url));
}

async fn listen(node: Arc<Node>) -> Result<String, Failure> {
    let off = || {
        Failure::usage(
            "the dashboard is off; set `listen` under [web] in config.toml, and restart the daemon",
        )
    };
    let wanted = node.home.settings().web_listen.ok_or_else(off)?;
    let listener = TcpListener::bind(wanted).await.map_err(|error| {
        Failure::new(format!(
            "the dashboard cannot listen at {wanted}: {error}; change `listen` under [web] in config.toml"
        ))
    })?;
    if node.home.notes.get().web_token.is_empty() {
        let token = HEXLOWER.encode(&node.home.env.random::<20>());
        node.home.edit_notes(move |notes| notes.web_token = token).await?;
    }
    let (token, address) = (node.home.notes.get().web_token.clone(), listener.local_addr()?);
    let url = format!("http://{address}/?token={token}");
    let (requests, downloads) =
        (Semaphore::new(MAX_REQUESTS), Arc::new(Semaphore::new(MAX_DOWNLOADS)));
    let web = Arc::new(Web { node, token, address, job: Mutex::default(), requests, downloads });
    let routes = axum::Router::new()
        .route("/", get(page))
        .route("/metrics", get(metrics::metrics))
        .route("/api/v1/state", get(actions::state))
        .route("/api/v1/action", post(actions::act))
        .route("/api/v1/file", get(download::file))
        .layer(middleware::from_fn_with_state(web.clone(), guard))
        .with_state(web);
    tokio::spawn(async { axum::serve(listener, routes).await });
    Ok(url)
}

impl Web {
    /// A foreign Host is a page that has pointed its own name at us; a foreign Origin, one that calls us.
    fn is_from_here(&self, headers: &HeaderMap) -> bool {
        let Some(host) = headers.get(header::HOST).and_then(|host| host.to_str().ok()) else {
            return false;
        };
        // Any port will do, so that a tunnel can lead here.
        let name = host
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map_or(host, |(name, _)| name);
        (["localhost", "127.0.0.1", "[::1]"].contains(&name) || host == self.address.to_string())
            && headers.get(header::ORIGIN).is_none_or(|origin| *origin == format!("http://{host}"))
    }

    /// There is no cookie, as a browser would show it to every other server on this computer.
    fn has_token(&self, request: &Request) -> bool {
        let bearer = request
            .headers()
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let in_query =
            || request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix("token="));
        // Hashes compare in constant time.
        bearer.or_else(in_query).is_some_and(|token| {
            blake3::hash(token.as_bytes()) == blake3::hash(self.token.as_bytes())
        })
    }
}

async fn guard(State(web): State<Arc<Web>>, request: Request, next: Next) -> Response {
    let mut response = if !web.is_from_here(request.headers()) {
        (StatusCode::FORBIDDEN, "The dashboard answers only its own page, on this computer.\n")
            .into_response()
    } else if !web.has_token(&request) {
        (StatusCode::UNAUTHORIZED, "Run `p2pbackup web` for the address with its token.\n")
            .into_response()
    } else if let Ok(_turn) = web.requests.try_acquire() {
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

async fn page(State(web): State<Arc<Web>>) -> impl IntoResponse {
    let nonce = HEXLOWER.encode(&web.node.home.env.random::<16>());
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    let (style, script) = (include_str!("page.css"), include_str!("page.js"));
    let html = include_str!("page.html")
        .replace("<!--style-->", &format!("<style nonce={nonce}>{style}</style>"))
        .replace("<!--script-->", &format!("<script type=module nonce={nonce}>{script}</script>"));
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(html))
}
