//! Asks a remote BSF over Diameter.

use super::codec;
use crate::diameter::{self, Client, Failure};
use crate::gba::Btid;
use crate::zn::{Answer, Backend, Error, Request};

/// What a route writes into its requests, whichever peer is the next hop.
#[derive(Clone, Debug, Default)]
pub(crate) struct Destination {
    /// Without it, the B-TID's domain (TS 29.109 5.2 step 1).
    pub(crate) realm: Option<String>,
    pub(crate) host: Option<String>,
}

pub(crate) struct DiameterBackend {
    client: Client,
    destination: Destination,
}

impl DiameterBackend {
    /// `client` is one of [`APPLICATION`](super::APPLICATION).
    pub(crate) fn new(client: Client, destination: Destination) -> Self {
        Self { client, destination }
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }
}

#[async_trait::async_trait]
impl Backend for DiameterBackend {
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error> {
        let Destination { realm, host } = &self.destination;
        let realm = realm.as_deref().or_else(|| Btid::parse(&request.btid).map(|it| it.domain));
        let envelope = diameter::Request {
            command: codec::BOOTSTRAPPING_INFO,
            realm: realm.ok_or(Error::UnknownBtid("the B-TID is malformed".into()))?,
            host: host.as_deref(),
            first: None,
        };
        match self.client.send(envelope, |writer| codec::write_request(request, writer)).await {
            Ok(answer) => codec::read_answer(&answer.message, answer.result),
            Err(failure @ Failure::Busy) => Err(Error::Busy(failure.to_string().into())),
            Err(failure) => Err(Error::Unavailable(failure.to_string().into())),
        }
    }
}
