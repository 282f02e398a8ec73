//! `POST /revoke`.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Extension, Request, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::json;

use super::Admin;
use super::guard::Operator;
use crate::base::net::http::read_body;
use crate::base::text::{self, excerpt};
use crate::bsf::{Found, Lookup, LookupError};

/// The body has one name a line. They share one search of the store.
const MAX_NAMES: usize = 1000;
const MAX_BODY: usize = 512 * MAX_NAMES;

pub(super) async fn revoke(
    State(admin): State<Arc<Admin>>,
    Extension(Operator { peer }): Extension<Operator>,
    request: Request,
) -> Response {
    let Some(lookup) = admin.lookup.clone() else {
        return (StatusCode::NOT_FOUND, "revoking needs [bsf]\n").into_response();
    };
    let body = match read_body(request.into_body(), MAX_BODY).await {
        Ok(body) => body,
        Err(error) => return (error.status(), format!("{error}\n")).into_response(),
    };
    let names = match text::decode(&body) {
        Ok(names) => names.into_owned(),
        Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
    };
    // In a task of its own, it is finished and recorded even if the client does not wait.
    let answer = tokio::spawn(async move { carry_out(&lookup, &names, peer).await }).await;
    answer.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

async fn carry_out(lookup: &Lookup, body: &str, peer: IpAddr) -> Response {
    let names: Vec<_> =
        body.split(['\n', '\r']).map(str::trim).filter(|it| !it.is_empty()).collect();
    if names.len() > MAX_NAMES {
        return (StatusCode::BAD_REQUEST, format!("more than {MAX_NAMES} names\n")).into_response();
    }
    let names = if names.is_empty() { vec![""] } else { names };
    let results = match lookup.revoke(&names).await {
        Ok(results) => results,
        Err(error @ LookupError::Malformed(_)) => {
            return (StatusCode::BAD_REQUEST, format!("{error}; nobody was revoked\n"))
                .into_response();
        }
        Err(error) => {
            for name in names {
                tracing::warn!(target: "audit", %peer, name, cause = %error, "revocation incomplete");
            }
            let news = match error {
                LookupError::Unfinished(_) => {
                    "The sessions that were found are no longer served, but the revocation is not \
                     yet durable or complete"
                }
                _ => "Some sessions may be left",
            };
            let text = format!("{error}\n{news}, so revoke again.\n");
            return (StatusCode::SERVICE_UNAVAILABLE, text).into_response();
        }
    };
    names.iter().zip(&results).for_each(|(name, found)| record(name, found, peer));

    let sessions: usize = results.iter().map(|found| found.dropped_sessions).sum();
    let full_pass = results.iter().find_map(|found| found.full_pass.as_deref());
    if let Some(cause) = full_pass {
        tracing::warn!(cause, "a revocation had to read every session");
    }
    let doubts = names.iter().zip(&results).filter_map(|(name, found)| {
        Some(format!("{} may still have keys: {}\n", excerpt(name), found.doubt.as_ref()?))
    });
    let doubts: String = doubts.collect();
    if !doubts.is_empty() {
        let note = full_pass.map(|cause| format!("Every session was read: {cause}\n"));
        let text = format!("{doubts}Sessions dropped in all: {sessions}\n");
        return (StatusCode::CONFLICT, text + &note.unwrap_or_default()).into_response();
    }
    let each = names.iter().zip(&results).map(|(name, found)| {
        json!({
            "name": name,
            "impis": Vec::from_iter(found.impis.iter().map(|impi| impi.as_str())),
            "sessions": found.dropped_sessions,
            "challenges": found.dropped_challenges,
        })
    });
    let mut answer = json!({ "sessions": sessions, "subscribers": Vec::from_iter(each) });
    if let Some(cause) = full_pass {
        answer["full_pass"] = cause.into();
    }
    ([(CONTENT_TYPE, "application/json")], format!("{answer}\n")).into_response()
}

fn record(name: &str, found: &Found, peer: IpAddr) {
    let (sessions, challenges) = (found.dropped_sessions, found.dropped_challenges);
    let impi = Vec::from_iter(found.impis.iter().map(|impi| impi.as_str())).join(" ");
    match &found.doubt {
        None => {
            tracing::info!(target: "audit", %peer, name, impi, sessions, challenges, "subscriber revoked")
        }
        Some(cause) => {
            tracing::warn!(target: "audit", %peer, name, impi, sessions, challenges, cause, "revocation incomplete");
        }
    }
}
