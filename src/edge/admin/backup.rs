//! `GET /backup`.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Extension, State};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use http::header::CONTENT_TYPE;
use http::{StatusCode, Uri};

use super::Admin;
use super::guard::Operator;

/// The store is read as fast as the client takes it, and no faster.
///
/// With `?verify`, the store first looks for the damage that its records would not show.
pub(super) async fn backup(
    State(admin): State<Arc<Admin>>,
    Extension(Operator { peer }): Extension<Operator>,
    uri: Uri,
) -> Response {
    let Some(lookup) = &admin.lookup else {
        return (StatusCode::NOT_FOUND, "a backup needs [bsf]\n").into_response();
    };
    let begin = async {
        if uri.query() == Some("verify") {
            lookup.store().verify().await?;
        }
        lookup.store().backup().await
    };
    match begin.await {
        Ok(pieces) => {
            tracing::info!(target: "audit", %peer, "backup begun");
            let body = Body::from_stream(pieces.map(Ok::<_, Infallible>));
            ([(CONTENT_TYPE, "application/octet-stream")], body).into_response()
        }
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")).into_response(),
    }
}
