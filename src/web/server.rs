//! Starts the dashboard's server, and serves the page itself.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse};
use axum::routing::{get, post};
use axum::{Router, middleware};
use data_encoding::HEXLOWER;

use super::context::Context;
use super::{
    access, actions, address, download, files, folders, holders, metrics, picker, recovery,
    settings, state,
};
use crate::daemon::{Failure, FailureKind, Node};

/// The page's scripts. They run as one module, in this order.
const SCRIPT: &str = concat!(
    include_str!("page/daemon.js"),
    include_str!("page/elements.js"),
    include_str!("page/advice.js"),
    include_str!("page/dialogs.js"),
    include_str!("page/picker.js"),
    include_str!("page/overview.js"),
    include_str!("page/phrase.js"),
    include_str!("page/folders.js"),
    include_str!("page/holders.js"),
    include_str!("page/preview.js"),
    include_str!("page/files.js"),
    include_str!("page/settings.js"),
    include_str!("page/recovery.js"),
    include_str!("page/main.js"),
);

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
    let (listener, token) = address::listen(&node.home, wanted).await.map_err(|error| {
        let message = format!(
            "the dashboard cannot listen at {wanted}: {error}; change `listen` under [web] in \
             config.toml"
        );
        Failure::of(FailureKind::Network, message)
    })?;
    let address = listener.local_addr()?;
    let url = format!("http://{address}/?token={token}");
    let routes = routes(Arc::new(Context::new(node, token, address)));
    tokio::spawn(async { axum::serve(listener, routes).await });
    Ok(url)
}

fn routes(context: Arc<Context>) -> Router {
    Router::new()
        .route("/", get(page))
        .route("/metrics", get(metrics::metrics))
        .route("/api/v1/state", get(state::state))
        .route("/api/v1/action", post(actions::act))
        .route("/api/v1/file", get(download::file))
        .route("/api/v1/files", post(files::act))
        .route("/api/v1/folders", post(folders::act))
        .route("/api/v1/holders", post(holders::act))
        .route("/api/v1/picker", post(picker::act))
        .route("/api/v1/recovery", post(recovery::act))
        .route("/api/v1/settings", post(settings::act))
        .layer(middleware::from_fn_with_state(context.clone(), access::guard))
        .with_state(context)
}

/// Serves the page with its style and script inlined. The nonce lets only those two take effect.
async fn page(State(context): State<Arc<Context>>) -> impl IntoResponse {
    let nonce = HEXLOWER.encode(&context.node.home.env.random::<16>());
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         img-src data: blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'"
    );
    let style = include_str!("page/page.css");
    let html = include_str!("page/page.html")
        .replace("<!--style-->", &format!("<style nonce={nonce}>{style}</style>"))
        .replace("<!--script-->", &format!("<script type=module nonce={nonce}>{SCRIPT}</script>"));
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(html))
}
