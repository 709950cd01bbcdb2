//! Starts the dashboard's server, and serves the page itself.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse};
use axum::routing::{get, post};
use axum::{Router, middleware};
use data_encoding::HEXLOWER;
use tokio::net::TcpListener;

use super::context::Context;
use super::{access, actions, download, metrics, state};
use crate::daemon::{Failure, FailureKind, Node};

/// Serves the dashboard in the background, and gives the node its address or the reason why there
/// is none. Backups go on even if the dashboard cannot start.
pub async fn start(node: Arc<Node>) {
    let url = listen(node.clone()).await;
    if let Err(failure) = &url
        && node.home.settings().web_listen.is_some()
    {
        tracing::warn!("{failure}");
    }
    node.dashboard.send_replace(Some(url));
}

/// Starts serving, and returns the address with its token.
async fn listen(node: Arc<Node>) -> Result<String, Failure> {
    let Some(wanted) = node.home.settings().web_listen else {
        return Err(Failure::of(
            FailureKind::Settings,
            "the dashboard is off; set `listen` under [web] in config.toml, and restart the daemon",
        ));
    };
    let listener = TcpListener::bind(wanted).await.map_err(|error| {
        let message = format!(
            "the dashboard cannot listen at {wanted}: {error}; change `listen` under [web] in \
             config.toml"
        );
        Failure::of(FailureKind::Network, message)
    })?;
    let token = ensure_token(&node).await?;
    let address = listener.local_addr()?;
    let url = format!("http://{address}/?token={token}");
    let routes = routes(Arc::new(Context::new(node, token, address)));
    tokio::spawn(async { axum::serve(listener, routes).await });
    Ok(url)
}

/// Returns the token. It is made on first use and then kept, so that it outlasts a restart.
async fn ensure_token(node: &Node) -> Result<String, Failure> {
    if node.home.notes.get().web_token.is_empty() {
        let token = HEXLOWER.encode(&node.home.env.random::<20>());
        node.home.edit_notes(move |notes| notes.web_token = token).await?;
    }
    Ok(node.home.notes.get().web_token.clone())
}

fn routes(context: Arc<Context>) -> Router {
    Router::new()
        .route("/", get(page))
        .route("/metrics", get(metrics::metrics))
        .route("/api/v1/state", get(state::state))
        .route("/api/v1/action", post(actions::act))
        .route("/api/v1/file", get(download::file))
        .layer(middleware::from_fn_with_state(context.clone(), access::guard))
        .with_state(context)
}

/// Serves the page with its style and script inlined. The nonce lets only those two take effect.
async fn page(State(context): State<Arc<Context>>) -> impl IntoResponse {
    let nonce = HEXLOWER.encode(&context.node.home.env.random::<16>());
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'"
    );
    let style = include_str!("page.css");
    let script = include_str!("page.js");
    let html = include_str!("page.html")
        .replace("<!--style-->", &format!("<style nonce={nonce}>{style}</style>"))
        .replace("<!--script-->", &format!("<script type=module nonce={nonce}>{script}</script>"));
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(html))
}
