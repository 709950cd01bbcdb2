//! Turns answers and failures into HTTP replies.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Value, json};

use crate::daemon::Failure;
use crate::daemon::answers::ErrorAnswer;

/// What a JSON route returns.
pub type Reply = Result<Json<Value>, Failure>;

/// Makes a reply with sorted keys, like those that `--json` prints.
pub fn reply(answer: impl Serialize) -> Reply {
    Ok(Json(serde_json::to_value(answer)?))
}

/// Tells the user what has been done.
pub fn done(sentences: impl IntoIterator<Item = String>) -> Reply {
    reply(json!({ "message": Vec::from_iter(sentences).join(" ") }))
}

/// Says that nothing has been done yet. If the user agrees, the page posts again with `confirmed`.
pub fn question(text: String) -> Reply {
    reply(json!({ "question": text }))
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status =
            if self.is_usage { StatusCode::BAD_REQUEST } else { StatusCode::INTERNAL_SERVER_ERROR };
        (status, Json(ErrorAnswer::from(&self))).into_response()
    }
}
