//! The BSF's end of Ub.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Instant;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{
    ALLOW, AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HOST, RETRY_AFTER, SERVER, WWW_AUTHENTICATE,
};
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode};
use tokio::sync::Semaphore;

use super::observe::{Observer, Record};
use super::{DIGEST_TOKEN, MAX_BODY, TMPI_TOKEN, body};
use crate::base::net::connection::Connection;
use crate::base::net::http::read_body;
use crate::base::net::limit::{KeyedLimit, LogBudget, network};
use crate::base::text::has_token;
use crate::bsf::{Attempt, BootstrapError, Bootstrapped, Bootstrapper, HssError, Step};
use crate::gba::Impi;
use crate::protocol::digest::{AUTHENTICATION_INFO, Credentials};
use crate::zn::service::RequestId;

/// Requests that may wait for the HSS and the store at once.
const MAX_IN_FLIGHT: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// Requests a minute from one IPv4 address or IPv6 /64.
    pub(crate) address_rate_limit: NonZeroU32,
    /// No specification names this status, and handsets differ in which makes them use the IMPI.
    pub(crate) unknown_tmpi_status: StatusCode,
}

/// Serves all the Ub listeners.
pub(crate) struct Edge {
    bsf: Bootstrapper,
    unknown_tmpi_status: StatusCode,
    addresses: KeyedLimit<IpAddr>,
    in_flight: Semaphore,
    observer: Observer,
    refusals: LogBudget,
    failures: LogBudget,
}

struct Refusal {
    status: StatusCode,
    /// A metric label.
    reason: &'static str,
    cause: String,
    /// The cause is about our HSS or store, and is for the log alone.
    is_internal: bool,
}

impl Edge {
    pub(crate) fn new(settings: Settings, bsf: Bootstrapper, observer: Observer) -> Self {
        Self {
            bsf,
            unknown_tmpi_status: settings.unknown_tmpi_status,
            addresses: KeyedLimit::per_minute(settings.address_rate_limit),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            observer,
            refusals: LogBudget::new(),
            failures: LogBudget::new(),
        }
    }

    /// Answers one request, and records it. Every path is the same resource.
    pub(crate) async fn handle(&self, request: Request<Body>, connection: &Connection) -> Response {
        let (head, body) = request.into_parts();
        let id = &RequestId::new(head.headers.get("x-request-id").map(HeaderValue::as_bytes));
        let (peer, started) = (connection.client_ip(&head.headers), Instant::now());
        let (mut impi, mut btid, mut cause) = (None, None, None);
        let (mut response, reason) = match self.step(&head, body, connection, &mut impi).await {
            Ok(Step::Challenge { challenge, reason, impi: known }) => {
                impi = Some(known);
                let header = [(WWW_AUTHENTICATE, challenge.to_header())];
                ((StatusCode::UNAUTHORIZED, header).into_response(), reason)
            }
            Ok(Step::Done(done)) => {
                let response = success(&done);
                (impi, btid) = (Some(done.impi), Some(done.btid));
                (response, done.mode.name())
            }
            Err(refusal) => {
                let response = self.refuse(&refusal, id, peer);
                cause = Some(refusal.cause);
                (response, refusal.reason)
            }
        };
        let status = response.status();
        self.observer.record(Record { id, peer, started, impi, status, reason, btid, cause });
        let headers = response.headers_mut();
        headers.insert(SERVER, HeaderValue::from_static("zn-gateway 3gpp-gba-tmpi"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }

    async fn step(
        &self,
        head: &Parts,
        body: Body,
        connection: &Connection,
        claimed: &mut Option<Impi>,
    ) -> Result<Step, Refusal> {
        let peer = connection.client_ip(&head.headers);
        if !self.addresses.allows(&network(peer)) {
            return Err(Refusal::busy("address_limit", "this address is over the rate limit"));
        }
        if !matches!(head.method, Method::GET | Method::POST) {
            return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "malformed", "use GET"));
        }
        let malformed =
            |status, cause: &dyn ToString| Refusal::new(status, "malformed", &cause.to_string());
        let header = head.headers.get(AUTHORIZATION);
        let header =
            header.ok_or_else(|| malformed(StatusCode::BAD_REQUEST, &"no Authorization header"))?;
        let credentials = Credentials::parse(header.as_bytes());
        let credentials =
            credentials.map_err(|error| malformed(StatusCode::BAD_REQUEST, &error))?;
        *claimed = Impi::parse(&credentials.username);
        let body =
            read_body(body, MAX_BODY).await.map_err(|error| malformed(error.status(), &error))?;
        let Ok(_permit) = self.in_flight.try_acquire() else {
            return Err(Refusal::busy("overload", "too many bootstraps are under way"));
        };

        let host = head.headers.get(HOST).and_then(|host| host.to_str().ok()?.split(':').next());
        let attempt = Attempt {
            credentials: &credentials,
            peer,
            method: head.method.as_str(),
            body: &body,
            host: head.uri.host().or(host),
            supports_tmpi: has_token(&head.headers, TMPI_TOKEN),
            wants_digest: has_token(&head.headers, DIGEST_TOKEN),
            tls: connection.tls.as_ref().and_then(|tls| tls.exported.as_ref()),
        };
        self.bsf.step(attempt).await.map_err(|error| self.refusal(&error))
    }

    /// 400 and 403 are only for what a prompt retry cannot mend.
    fn refusal(&self, error: &BootstrapError) -> Refusal {
        use BootstrapError as E;
        let (forbidden, unavailable) = (StatusCode::FORBIDDEN, StatusCode::SERVICE_UNAVAILABLE);
        let (status, reason, is_internal) = match error {
            E::Malformed(_) => (StatusCode::BAD_REQUEST, "malformed", false),
            E::UnknownTmpi => (self.unknown_tmpi_status, "unknown_tmpi", false),
            E::TooManyFailures => (forbidden, "wrong_response", false),
            E::Locked(_) => (forbidden, "wrong_passwords", false),
            E::ModeOff(_) => (forbidden, "mode_off", false),
            E::NeedsTls(_) => (forbidden, "needs_tls", false),
            E::WrongMode(_) => (forbidden, "wrong_mode", false),
            E::RateLimited => (unavailable, "subscriber_limit", false),
            E::Hss(HssError::UnknownSubscriber) => (forbidden, "unknown_subscriber", false),
            E::Hss(HssError::Refused { reason, .. }) => (forbidden, *reason, true),
            E::Hss(HssError::Failed { reason, .. }) => (unavailable, *reason, true),
            E::Store(_) => (unavailable, "store", true),
        };
        Refusal { status, reason, cause: error.to_string(), is_internal }
    }

    fn refuse(&self, refusal: &Refusal, id: &RequestId<'_>, peer: IpAddr) -> Response {
        let &Refusal { status, reason, ref cause, is_internal } = refusal;
        let code = status.as_u16();
        if is_internal && self.failures.allows() {
            tracing::warn!(request_id = %id, %peer, code, reason, cause, "bootstrap failed");
        } else if !is_internal && self.refusals.allows() {
            tracing::info!(request_id = %id, %peer, code, reason, cause, "bootstrap refused");
        }
        let text = if is_internal {
            format!("bootstrapping failed (request {id})\n")
        } else {
            format!("{cause}\n")
        };
        match status {
            StatusCode::SERVICE_UNAVAILABLE => (status, [(RETRY_AFTER, "5")], text).into_response(),
            StatusCode::METHOD_NOT_ALLOWED => {
                (status, [(ALLOW, "GET, POST")], text).into_response()
            }
            _ => (status, text).into_response(),
        }
    }
}

impl Refusal {
    fn new(status: StatusCode, reason: &'static str, cause: &str) -> Self {
        Self { status, reason, cause: cause.to_owned(), is_internal: false }
    }

    fn busy(reason: &'static str, cause: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason, cause)
    }
}

fn success(done: &Bootstrapped) -> Response {
    let body = body::write(&done.btid, done.expires);
    let info = done.authenticated.info_header(body.as_bytes());
    ([(CONTENT_TYPE, body::CONTENT_TYPE)], [(AUTHENTICATION_INFO, info)], body).into_response()
}
