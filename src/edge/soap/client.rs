//! Asks a BSF for keys over SOAP.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, VIA};
use http::{HeaderMap, StatusCode};
use reqwest::Url;
use zeroize::Zeroizing;

use super::envelope::Version;
use super::negotiation::Negotiation;
use super::reply::{self, NoVerdict, Reply};
use super::{ACTION, Wsdl, request};
use crate::base::net::client::Pool;
use crate::base::net::tls::{ClientTls, Identity, Pem, TlsError};
use crate::base::text::causes;
use crate::zn::{Answer, Backend, Error, Request, Verdict};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A NAF's client for the `GBAService` of a BSF.
///
/// It finds out which [`Wsdl`] the BSF takes, and remembers that. Clones share this knowledge, and
/// one pool of connections.
///
/// ```no_run
/// use zn_gateway::{Error, NafId, Request, SoapClient};
///
/// # async fn example(btid: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let bsf = SoapClient::builder("https://bsf.example.net:8443/GBAService")
///     .ca(std::fs::read("ca.pem")?)
///     .identity(std::fs::read("naf.pem")?, std::fs::read("naf.key")?)
///     .build()?;
/// let naf_id = NafId::new("naf.example.net", NafId::HTTP_DIGEST)?;
/// match bsf.request(&Request::new(btid, naf_id)).await {
///     Ok(answer) => println!("the key is good until {:?}", answer.expires),
///     Err(Error::UnknownBtid(_)) => println!("the handset must bootstrap again"),
///     Err(other) => return Err(other.into()),
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SoapClient {
    pool: Arc<Pool>,
    url: Url,
    negotiation: Arc<Negotiation>,
    timeout: Duration,
    /// The gateway that this client forwards for.
    pub(crate) node: Option<String>,
}

/// The settings of a [`SoapClient`].
#[must_use]
pub struct SoapClientBuilder {
    url: String,
    ca: Option<Vec<u8>>,
    identity: Option<(Vec<u8>, Zeroizing<Vec<u8>>)>,
    plaintext: bool,
    wsdl: Option<Wsdl>,
    timeout: Duration,
}

/// A [`SoapClient`] cannot be built. The text says why.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ClientError(String);

impl From<TlsError> for ClientError {
    fn from(error: TlsError) -> Self {
        Self(error.to_string())
    }
}

impl SoapClient {
    /// Starts the settings for the service at `url`.
    pub fn builder(url: impl Into<String>) -> SoapClientBuilder {
        let url = url.into();
        SoapClientBuilder {
            url,
            ca: None,
            identity: None,
            plaintext: false,
            wsdl: None,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// Asks for one key. A request whose connection breaks is sent once more, within the timeout.
    pub async fn request(&self, request: &Request) -> Result<Answer, Error> {
        let exchange = self.exchange(request).await;
        exchange.unwrap_or_else(|cause| Err(Error::Unavailable(cause.into())))
    }

    /// The BSF's verdict, or why there is none.
    pub(crate) async fn exchange(&self, request: &Request) -> Result<Verdict, String> {
        let reply = self.with_timeout(self.negotiation.run(|wsdl| self.ask(request, wsdl))).await;
        reply.or_else(|NoVerdict { kind, cause }| {
            NoVerdict { kind, cause: format!("{}: {cause}", self.url) }.into_verdict()
        })
    }

    pub(crate) async fn with_timeout(&self, asking: impl Future<Output = Reply>) -> Reply {
        tokio::time::timeout(self.timeout, asking).await.unwrap_or_else(|_| {
            Err(NoVerdict::failed(format_args!("no answer within {:?}", self.timeout)))
        })
    }

    /// Asks in this WSDL alone, with no deadline, and learns nothing from the reply.
    pub(crate) async fn ask(&self, request: &Request, wsdl: Wsdl) -> Reply {
        let message = Bytes::from(request::write(request, wsdl));
        let (http, _lease) = self.pool.lease().map_err(NoVerdict::failed)?;
        let posted = match self.post(http, request, message.clone()).await {
            Err(_) => self.post(http, request, message).await,
            posted => posted,
        };
        let (status, headers, body) =
            posted.map_err(|error| NoVerdict::failed(self.explain(error)))?;
        let mut verdict = reply::read(status, &headers, &body, wsdl)?;
        // Our choice of WSDL must not decide which schema an older NAF gets from a gateway.
        if let (Ok(answer), Wsdl::V2010, Some(_)) = (&mut verdict, wsdl, &self.node) {
            answer.uss.move_to_release_7();
        }
        Ok(verdict)
    }

    /// `tls` is `None` for an `http` URL. Without `wsdl`, the client finds out.
    pub(crate) fn new(
        url: &str,
        tls: Option<&ClientTls>,
        wsdl: Option<Wsdl>,
        timeout: Duration,
    ) -> Result<Self, ClientError> {
        let bad_url = |cause: &dyn fmt::Display| ClientError(format!("the URL {url:?}: {cause}"));
        let url = Url::parse(url).map_err(|error| bad_url(&error))?;
        match (url.scheme(), tls) {
            _ if url.password().is_some() => {
                return Err(ClientError("the URL holds a password".into()));
            }
            ("https", Some(_)) | ("http", None) => {}
            ("https", None) => return Err(bad_url(&"https needs a CA certificate")),
            ("http", Some(_)) => {
                return Err(bad_url(&"TLS is set up, but the scheme is not https"));
            }
            _ => return Err(bad_url(&"the scheme is neither https nor http")),
        }
        let pool = Arc::new(Pool::new(tls, timeout).map_err(ClientError)?);
        let negotiation = Arc::new(Negotiation::new(url.as_str(), wsdl));
        Ok(Self { pool, url, negotiation, timeout, node: None })
    }

    fn explain(&self, error: reqwest::Error) -> String {
        let is_after_handshake = self.url.scheme() == "https" && !error.is_connect();
        let cause = causes(&error.without_url());
        // With TLS 1.3 the verdict on our certificate comes late, and hyper may lose it.
        match is_after_handshake && !cause.contains("certificate") {
            true => format!("{cause}; the BSF may want a client certificate, or refuse ours"),
            false => cause,
        }
    }

    async fn post(
        &self,
        http: &reqwest::Client,
        request: &Request,
        message: Bytes,
    ) -> reqwest::Result<(StatusCode, HeaderMap, Zeroizing<Vec<u8>>)> {
        let mut post = http
            .post(self.url.clone())
            .header(CONTENT_TYPE, Version::Soap11.content_type())
            .header("soapaction", format!("\"{ACTION}\""));
        for line in request.via_lines(self.node.as_deref()) {
            post = post.header(VIA, line);
        }
        let mut reply = post.body(message).send().await?;
        let mut body = Zeroizing::new(Vec::new());
        while body.len() <= reply::MAX_BYTES
            && let Some(chunk) = reply.chunk().await?
        {
            body.extend_from_slice(&chunk);
        }
        Ok((reply.status(), std::mem::take(reply.headers_mut()), body))
    }
}

#[async_trait::async_trait]
impl Backend for SoapClient {
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error> {
        self.request(request).await.map_err(|error| match error {
            // What a remote BSF dislikes in a gateway's request is no fault of the NAF's.
            Error::InvalidValue(_) | Error::MissingValue(_) | Error::Busy(_)
                if self.node.is_some() =>
            {
                Error::Unavailable(format!("{}: {error}", self.url).into())
            }
            other => other,
        })
    }
}

impl SoapClientBuilder {
    /// The authorities, in PEM, that vouch for the BSF. No others are trusted.
    pub fn ca(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { ca: Some(pem.into()), ..self }
    }

    /// The NAF's certificate chain and private key, in PEM.
    pub fn identity(self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        Self { identity: Some((chain.into(), Zeroizing::new(key.into()))), ..self }
    }

    /// Allows an `http` URL, for a link that IPsec or a sidecar protects.
    pub fn plaintext(self) -> Self {
        Self { plaintext: true, ..self }
    }

    /// Speaks only this WSDL. By default the client tries 2007, and 2010 if the BSF refuses that.
    pub fn wsdl(self, wsdl: Wsdl) -> Self {
        Self { wsdl: Some(wsdl), ..self }
    }

    /// The deadline of each request, connecting included. The default is 5 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Checks the settings. It opens no connection.
    pub fn build(self) -> Result<SoapClient, ClientError> {
        let identity = self.identity.map(|(chain, key)| {
            Identity::new(&Pem::new("the certificate", &chain)?, &Pem::new("the key", &key)?)
        });
        let tls = match self.ca {
            Some(ca) => Some(ClientTls::new(&Pem::new("the CA", &ca)?, identity.transpose()?)?),
            None if self.plaintext => None,
            None => return Err(ClientError("give a CA certificate, or allow plaintext".into())),
        };
        SoapClient::new(&self.url, tls.as_ref(), self.wsdl, self.timeout)
    }
}

impl fmt::Debug for SoapClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SoapClient").field("url", &self.url.as_str()).finish_non_exhaustive()
    }
}

impl fmt::Debug for SoapClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SoapClientBuilder").field("url", &self.url).finish_non_exhaustive()
    }
}
