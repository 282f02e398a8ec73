//! The authentication proxy of TS 24.109 clause 7: the layer in front of any HTTP application, or
//! beside a front end that asks it about each request.

mod cipher_suite;
mod front_end;
mod headers;
mod identity;
mod keys;
mod observe;
mod paths;
mod reserved;
mod upstream;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};

pub(crate) use front_end::FrontEnd;
pub(crate) use headers::may_carry_identity;
pub(crate) use observe::Metrics;
pub(crate) use paths::{Prefix, PublicPath};
pub(crate) use reserved::NamePattern;

use super::gate::Admitted;
use super::refusal::Reason;
use super::{CipherSuite, KeyCache, LayerError, Qop, Refusal, ReplayStore, UaLayer, target};
use crate::base::net::connection::Connection;
use crate::base::net::dial::Endpoint;
use crate::base::net::http::spelling::Names;
use crate::base::net::limit::network;
use crate::base::net::origin::Origin;
use crate::base::secret::Secret;
use crate::base::text::has_token;
use crate::zn::journal::Journal;
use crate::zn::service::{RequestId, Zn};
use headers::Sender;
use keys::Keys;
use observe::{Observer, Record};
use reserved::Reserved;
use upstream::Upstream;

const UNKNOWN_PATH: Reason = Reason::Proxy(&("unknown_path", StatusCode::NOT_FOUND));

pub(crate) struct Settings {
    /// The NAF whose names and policy apply.
    pub(crate) naf: Arc<str>,
    pub(crate) layer: super::Settings,
    pub(crate) application: Application,
    /// How long a key is used without asking again.
    pub(crate) cache_age: Duration,
    /// Zn requests a minute for one IPv4 address or IPv6 /64.
    pub(crate) address_rate_limit: NonZeroU32,
    /// Where listed balancers that end TLS name the cipher suite.
    pub(crate) cipher_suite_header: Option<HeaderName>,
    pub(crate) path_prefix: Option<Prefix>,
    pub(crate) public_paths: Vec<PublicPath>,
    /// A browser never signs a CORS preflight.
    pub(crate) passes_preflights: bool,
    /// Where to put one bare identity, and the operator's spelling of that name.
    pub(crate) identity_header: Option<(HeaderName, String)>,
    pub(crate) removed_headers: Vec<NamePattern>,
}

/// How a request that may pass reaches the application.
pub(crate) enum Application {
    /// `timeout` is the wait for its response, counted from the last byte sent to it.
    Upstream {
        endpoint: Endpoint,
        timeout: Duration,
    },
    Behind {
        front_end: FrontEnd,
        needs_tls: bool,
    },
}

/// The keys of the nonces, and the memory of their uses, that several nodes share.
pub(crate) type Cluster = (Vec<Secret<32>>, Arc<dyn ReplayStore>);

pub(crate) struct Proxy {
    settings: Settings,
    zn: Arc<Zn>,
    layer: UaLayer,
    onward: Onward,
    reserved: Reserved,
    observer: Observer,
}

enum Onward {
    Upstream(Box<Upstream>),
    FrontEnd(FrontEnd),
}

impl Proxy {
    pub(crate) fn new(
        settings: Settings,
        zn: Arc<Zn>,
        cluster: Option<Cluster>,
        metrics: Metrics,
        journal: Journal,
    ) -> Result<Self, LayerError> {
        let keys = Keys::new(zn.clone(), settings.naf.clone(), settings.address_rate_limit);
        // `prepare` checks the host, against names that a reload may change.
        let mut layer = UaLayer::builder(KeyCache::new(keys).max_age(settings.cache_age), ["*"]);
        (layer.settings, layer.cluster) = (settings.layer.clone(), cluster);
        let bare = settings.identity_header.as_ref().map(|(_, spelling)| spelling.as_str());
        let own =
            bare.into_iter().chain(settings.cipher_suite_header.as_ref().map(|it| it.as_str()));
        let own = own.filter_map(|name| name.parse().ok());
        Ok(Self {
            layer: layer.build()?,
            onward: match &settings.application {
                Application::Upstream { endpoint, timeout } => {
                    let origin = Origin::new(endpoint.clone(), Names::new(bare));
                    Onward::Upstream(Box::new(Upstream { origin, timeout: *timeout }))
                }
                Application::Behind { front_end, .. } => Onward::FrontEnd(*front_end),
            },
            reserved: Reserved::new(own.chain(settings.removed_headers.iter().cloned())),
            observer: Observer::new(&settings.naf, metrics, journal),
            settings,
            zn,
        })
    }

    pub(crate) fn has_host(&self, host: &str) -> bool {
        self.zn.is_name_of(&self.settings.naf, host.trim_end_matches('.'))
    }

    /// How much of `path` the proxy's prefix claims: 0 if it has none, `None` if not this path.
    ///
    /// It claims every spelling, and serves only its own, so that none reaches a laxer proxy.
    pub(crate) fn claim(&self, path: &str) -> Option<usize> {
        match &self.settings.path_prefix {
            Some(prefix) => prefix.may_claim(path).then(|| prefix.as_str().len()),
            None => Some(0),
        }
    }

    /// Answers one request, and records it.
    pub(crate) async fn handle(&self, request: Request<Body>, connection: &Connection) -> Response {
        let headers = request.headers();
        let id = RequestId::of(headers);
        let scheme = connection.forwarded_header(headers, "x-forwarded-proto");
        let is_own_tls = connection.tls.is_some() && matches!(self.onward, Onward::Upstream(_));
        let sender = Sender {
            request_id: id.to_string().into(),
            address: connection.client_ip(headers),
            is_https: scheme.map_or(is_own_tls, |scheme| scheme.eq_ignore_ascii_case("https")),
        };
        let mut record = Record::default();
        let response = self.answer(request, connection, &sender, &mut record).await;
        self.observer.record(record, &response, &sender, self.zn.audits());
        response
    }

    async fn answer(
        &self,
        request: Request<Body>,
        connection: &Connection,
        sender: &Sender,
        record: &mut Record,
    ) -> Response {
        let (mut head, mut body) = request.into_parts();
        if let Onward::FrontEnd(front_end) = self.onward {
            body = Body::empty();
            if let Err(refusal) = front_end.restore(&mut head, connection.forwarded) {
                return refusal.into_response();
            }
        }
        if let Err(refusal) = self.prepare(&mut head, connection) {
            return refusal.into_response();
        }
        if self.is_public(&head) {
            return self.pass(Request::from_parts(head, body), sender).await;
        }
        let is_tls = head.extensions.get::<CipherSuite>().is_some();
        if let Application::Behind { needs_tls: true, .. } = self.settings.application
            && !(is_tls || sender.is_https)
        {
            return front_end::needs_tls().into_response();
        }
        record.advice = self.advice(&head, is_tls);

        let gate = &self.layer.0;
        let admitting = gate.admit(Request::from_parts(head, body), Some(network(sender.address)));
        match keys::on_behalf_of(sender, admitting).await {
            Ok(Admitted { request, signer }) => {
                record.btid = Some(signer.authenticated.credentials().username.clone());
                gate.sign(signer, self.pass(request, sender).await).await
            }
            Err(refusal) => refusal,
        }
    }

    /// Checks the target, and tells the layer the cipher suite.
    fn prepare(&self, head: &mut Parts, connection: &Connection) -> Result<(), Refusal> {
        let path = head.uri.path();
        if head.method == Method::CONNECT || !path.starts_with('/') {
            return Err(Refusal::new(Reason::Malformed, "the target must be a path"));
        }
        let authority = target::authority(head)?;
        if !self.has_host(authority.host()) {
            return Err(target::unknown_host(&authority));
        }
        match &self.settings.path_prefix {
            Some(prefix) if !prefix.claims(path) => {
                return Err(Refusal::new(UNKNOWN_PATH, "no service has this path"));
            }
            Some(_) if paths::may_climb(path) => {
                return Err(Refusal::new(Reason::Malformed, "the path has a .. segment"));
            }
            _ => {}
        }
        // The handset's key depends on its own connection, not on a balancer's to us.
        let suite = match self.settings.cipher_suite_header.as_ref() {
            Some(name) if connection.forwarded => cipher_suite::from_header(&head.headers, name)?,
            _ if matches!(self.onward, Onward::FrontEnd(_)) => None,
            _ => connection.tls.as_ref().map(|tls| CipherSuite(tls.cipher_suite)),
        };
        if let Some(suite) = suite {
            head.extensions.insert(suite);
        }
        Ok(())
    }

    fn is_public(&self, head: &Parts) -> bool {
        let is_preflight = || {
            let has = |name| head.headers.contains_key(name);
            // An application that obeys an override would take it for any other method.
            let overrides = head.headers.keys().any(|name| {
                ["http-method", "method-override"]
                    .iter()
                    .any(|it| name.as_str().replace('_', "-").contains(it))
            });
            head.method == Method::OPTIONS
                && has(ORIGIN)
                && has(ACCESS_CONTROL_REQUEST_METHOD)
                && !overrides
        };
        self.settings.public_paths.iter().any(|public| public.covers(head.uri.path()))
            || (self.settings.passes_preflights && is_preflight())
    }

    /// A reason for which this request may fail through a setting, and that setting.
    fn advice(&self, head: &Parts, is_tls: bool) -> Option<(&'static str, &'static str)> {
        let scheme = head.headers.get(&headers::FORWARDED_PROTO).map(HeaderValue::as_bytes);
        let has_only_auth_int = self.settings.layer.offered_qops(is_tls) == [Qop::AuthInt];
        if has_only_auth_int && has_token(&head.headers, "python-requests") {
            Some(("no_credentials", "Python's requests cannot do auth-int: set qop = [\"auth\"]"))
        } else if !is_tls && scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"https")) {
            let advice = "a balancer has ended TLS, and the key depends on the cipher suite: set \
                          trusted-proxies and cipher-suite-header, or list the suites in ua-protocols";
            Some(("wrong_response", advice))
        } else {
            let advice = "if it derives its key for another protocol, see ua-protocols; behind a \
                          balancer that ends TLS, see cipher-suite-header";
            Some(("wrong_response", advice))
        }
    }

    async fn pass(&self, request: Request<Body>, sender: &Sender) -> Response {
        let bare = self.settings.identity_header.as_ref().map(|(name, _)| name);
        match &self.onward {
            Onward::Upstream(upstream) => {
                upstream.forward(request, sender, bare, &self.reserved).await
            }
            Onward::FrontEnd(front_end) => {
                let mut head = request.into_parts().0;
                // It is reserved, but here it is the front end's own.
                if let Some(name) = &self.settings.cipher_suite_header {
                    head.headers.remove(name);
                }
                front_end
                    .approve(&head, bare, &self.reserved)
                    .unwrap_or_else(Refusal::into_response)
            }
        }
    }
}
