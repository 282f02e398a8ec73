//! An accepted connection, and what may be believed about its client.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use super::balancer::Balancers;
use super::tls::PeerCertificate;
use crate::base::secret::Secret;

/// What is known of an accepted connection.
#[derive(Debug)]
pub(crate) struct Connection {
    /// The client's address, from the PROXY header if there was one.
    pub(crate) peer: SocketAddr,
    pub(crate) local: SocketAddr,
    /// The socket's other end is a listed balancer that speaks for its clients in HTTP headers.
    pub(crate) forwarded: bool,
    pub(crate) balancers: Balancers,
    pub(crate) tls: Option<TlsSession>,
}

#[derive(Debug)]
pub(crate) struct TlsSession {
    /// The IANA code.
    pub(crate) cipher_suite: u16,
    pub(crate) exported: Option<Secret<48>>,
    pub(crate) certificate: Option<PeerCertificate>,
}

impl Connection {
    /// For requests that are made inside the process, as if they came in plaintext from 127.0.0.1.
    pub(crate) fn loopback() -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], 0));
        Self {
            peer: address,
            local: address,
            forwarded: false,
            balancers: Balancers::default(),
            tls: None,
        }
    }

    /// The client's address for rate limits and logs. It never identifies a NAF.
    pub(crate) fn client_ip(&self, headers: &HeaderMap) -> IpAddr {
        let forwarded = self.forwarded.then(|| self.balancers.forwarded_for(headers));
        forwarded.flatten().unwrap_or(self.peer.ip()).to_canonical()
    }

    /// The last item of a list header, which is the one that our balancer added.
    pub(crate) fn forwarded_header<'h>(
        &self,
        headers: &'h HeaderMap,
        name: &'static str,
    ) -> Option<&'h str> {
        if !self.forwarded {
            return None;
        }
        let line = headers.get_all(name).iter().next_back()?;
        line.to_str().ok()?.rsplit(',').next().map(str::trim)
    }
}
