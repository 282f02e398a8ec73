//! `POST /subscriber`: what the store holds for one subscriber, and what this node has seen.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Extension, State};
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::guard::Operator;
use super::story::Story;
use super::{Admin, message};
use crate::base::net::http::read_body;
use crate::base::text;
use crate::bsf::{Found, LookupError};
use crate::gba::Impi;

const MAX_BODY: usize = 1024;

pub(super) async fn subscriber(
    State(admin): State<Arc<Admin>>,
    Extension(Operator { peer }): Extension<Operator>,
    body: Body,
) -> Response {
    let body = match read_body(body, MAX_BODY).await {
        Ok(body) => body,
        Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
    };
    let Some(name) = read_name(&body) else {
        return (StatusCode::BAD_REQUEST, "the body is not the name of a subscriber\n")
            .into_response();
    };
    let mut story = Story::default();
    let mut impis: Vec<_> = Impi::parse(&name).into_iter().collect();
    match &admin.lookup {
        None => story.notes.push("this node has no BSF, so it has no sessions".to_owned()),
        Some(lookup) => match lookup.find(&name).await {
            Ok(Found { impis: known, sessions, doubt, .. }) => {
                story.identities = known.iter().map(Impi::to_string).collect();
                story.notes.extend(doubt);
                impis.extend(known);
                sessions.iter().for_each(|session| story.add_session(session, lookup.domain()));
            }
            Err(error @ LookupError::Malformed(_)) => {
                return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response();
            }
            // The events are of most use when the store is away.
            Err(error) => story.notes.push(format!("the sessions cannot be read: {error}")),
        },
    }
    tracing::info!(target: "audit", %peer, subscriber = name, "subscriber looked up");

    let names: Vec<_> = impis.iter().flat_map(spellings).chain(story.btids()).collect();
    let journal = admin.journal.clone();
    match tokio::task::spawn_blocking(move || journal.story(&names)).await {
        Ok(entries) => story.add_events(&entries),
        Err(_) => return StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
    message::json(&story)
}

fn read_name(body: &[u8]) -> Option<String> {
    Some(text::decode(body).ok()?.trim().to_owned()).filter(|name| !name.is_empty())
}

/// The journal knows a name only as a handset or a BSF has spelt it.
fn spellings(impi: &Impi) -> Vec<String> {
    let derived =
        impi.imsi().into_iter().flat_map(|imsi| [2, 3].map(|it| Impi::from_imsi(imsi, it)));
    let derived = derived.flatten().map(|impi| impi.to_string());
    [impi.to_string(), impi.subscriber()].into_iter().chain(derived).collect()
}
