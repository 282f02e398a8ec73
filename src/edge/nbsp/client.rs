//! Asks a BSF for keys over Nbsp.

use http::header::{AUTHORIZATION, VIA};
use http::{HeaderValue, Method, StatusCode};

use super::api::{self, PATH};
use super::{answer, request};
use crate::protocol::sbi::client::{Call, Service};
use crate::protocol::sbi::{JSON, Problem};
use crate::zn::{Answer, Backend, Error, Request, Verdict};

pub(crate) struct NbspClient {
    pub(crate) service: Service,
    /// The gateway that this client forwards for.
    pub(crate) node: Option<String>,
    /// For a caller that brings an access token of its own.
    pub(crate) authorization: Option<HeaderValue>,
}

impl NbspClient {
    /// The BSF's verdict, or why there is none.
    pub(crate) async fn exchange(&self, request: &Request) -> Result<Verdict, String> {
        match request::write(request) {
            Ok(body) => self.post(request, body).await,
            Err(unfit) => Ok(Err(unfit)),
        }
    }

    async fn post(&self, request: &Request, body: String) -> Result<Verdict, String> {
        let mut call = Call::new(Method::POST, PATH.into()).with_body(JSON, body);
        for line in request.via_lines(self.node.as_deref()) {
            call.headers.append(VIA, line);
        }
        call.headers.extend(self.authorization.clone().map(|line| (AUTHORIZATION, line)));
        let reply = self.service.call(call, None).await.map_err(|failure| failure.cause)?;
        if reply.refuses_token() {
            return Err(format!("the BSF wants another access token: {}", reply.problem()));
        }
        read_reply(reply.status, &reply.body)
    }
}

#[async_trait::async_trait]
impl Backend for NbspClient {
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error> {
        let verdict = self.post(request, request::write(request)?).await;
        verdict.map_err(|cause| Error::Unavailable(cause.into()))?.map_err(|error| match error {
            // What a remote BSF dislikes in a gateway's request is no fault of the NAF's.
            Error::InvalidValue(cause) | Error::MissingValue(cause) | Error::Busy(cause) => {
                Error::Unavailable(cause)
            }
            other => other,
        })
    }
}

/// The BSF's verdict, or why the reply is nonsense.
pub(crate) fn read_reply(status: StatusCode, body: &[u8]) -> Result<Verdict, String> {
    if status != StatusCode::OK {
        return Ok(Err(api::error(&Problem::read(status, body))));
    }
    answer::read(body).map(Ok).map_err(|fault| format!("in the BSF's answer, {fault}"))
}
