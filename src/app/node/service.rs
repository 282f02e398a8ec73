//! The SOAP endpoint as a value, for a program that has a server of its own.

use std::fmt;
use std::sync::Arc;

use axum::Router;

use super::{GatewayError, routes};
use crate::app::config;
use crate::base::net::names::Pattern;
use crate::edge::soap::server;
use crate::zn::Backend;
use crate::zn::journal::Journal;
use crate::zn::service::{Directory, Settings, Zn};

/// `GBAService` with the gateway's policy and your [`Backend`], to mount in an axum `Router`.
///
/// Your server does TLS and finds out who is calling. It says so with a [`Caller`](crate::Caller)
/// in each request's extensions.
///
/// ```
/// # fn example(backend: impl zn_gateway::Backend) -> Result<(), zn_gateway::GatewayError> {
/// let policy = "[[naf]]\nname = 'portal'\nidentities = ['naf.example.net']";
/// let zn = zn_gateway::GbaService::new(policy, backend)?.into_router();
/// let app: axum::Router = axum::Router::new().nest("/zn", zn);
/// # Ok(()) }
/// ```
pub struct GbaService {
    zn: Zn,
    public_url: Option<String>,
}

impl GbaService {
    /// `policy` is the `[[naf]]` sections of a configuration file, and nothing else. `backend` is
    /// asked for the B-TIDs of every domain, and has 10 seconds for each answer.
    pub fn new(policy: &str, backend: impl Backend) -> Result<Self, GatewayError> {
        let nafs = config::policy(policy).map_err(GatewayError::new)?;
        let node = format!("zn-gateway-{:016x}", fastrand::u64(..));
        let settings = Settings { node, journal: Journal::default(), audit: false.into() };
        let routes = vec![routes::custom(Pattern::Any, Arc::new(backend))];
        let zn = Zn::new(settings, Directory::new(nafs), routes, &mut Default::default());
        Ok(Self { zn, public_url: None })
    }

    /// The address in the served WSDL. The default is `https` with the request's host and path.
    #[must_use]
    pub fn public_url(self, url: impl Into<String>) -> Self {
        Self { public_url: Some(url.into()), ..self }
    }

    /// The routes `POST /GBAService`, `GET /GBAService?wsdl=2010` (or `=2007`, which a bare
    /// `?wsdl` means too) and `GET /schemas/{name}`.
    pub fn into_router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        let settings = server::Settings { public_url: self.public_url, certificate_header: None };
        server::router(settings, Arc::new(self.zn))
    }
}

impl fmt::Debug for GbaService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GbaService").field("public_url", &self.public_url).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use axum::body::{Body, to_bytes};
    use http::Request;
    use tower::ServiceExt;

    use super::*;
    use crate::edge::soap;
    use crate::zn::service::tests::{Generous, answer};
    use crate::{Caller, NafId, Wsdl};

    const POLICY: &str = "[[naf]]\nname = 'portal'\nidentities = ['naf.example.net']";

    async fn send(request: http::request::Builder, body: String) -> String {
        let app =
            Router::new().nest("/zn", GbaService::new(POLICY, Generous).unwrap().into_router());
        let response = app.oneshot(request.body(Body::from(body)).unwrap()).await.unwrap();
        String::from_utf8(to_bytes(response.into_body(), 100_000).await.unwrap().into()).unwrap()
    }

    #[tokio::test]
    async fn the_policy_applies_to_the_caller_that_the_server_names() {
        let certificate = |name: &str| Some(Caller::Certificate(vec![name.into()]));
        for (caller, fqdn, gets_key) in [
            (Some(Caller::Naf("portal".into())), "naf.example.net", true),
            (certificate("NAF.example.net"), "naf.example.net", true),
            (certificate("naf.example.net"), "bank.example", false),
            (certificate("other.example"), "naf.example.net", false),
            (Some(Caller::Naf("other".into())), "naf.example.net", false),
            (None, "naf.example.net", false),
        ] {
            let mut request = Request::post("/zn/GBAService");
            if let Some(caller) = caller {
                request = request.extension(caller);
            }
            let asked = crate::Request::new(
                "good@any.example",
                NafId::new(fqdn, NafId::HTTP_DIGEST).unwrap(),
            );
            let text = send(request, soap::request::write(&asked, Wsdl::V2010)).await;
            assert_eq!(text.contains(&answer().me_key.to_base64()), gets_key, "{text}");
            assert_eq!(text.contains("5402"), !gets_key, "{text}");
            assert!(!text.contains("alice"));
        }
    }

    #[tokio::test]
    async fn the_wsdl_names_the_place_where_it_is_mounted() {
        let request = Request::get("/zn/GBAService?wsdl").header("host", "bsf.example.net");
        assert!(
            send(request, String::new()).await.contains("https://bsf.example.net/zn/GBAService")
        );
    }

    #[test]
    fn a_policy_has_only_nafs() {
        let error = GbaService::new(&format!("{POLICY}\n[soap]"), Generous).unwrap_err();
        assert!(error.to_string().contains("soap"), "{error}");
    }
}
