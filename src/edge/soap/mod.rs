//! Zn over SOAP (TS 29.109 clause 5.3 and Annex D), as a server and as a client.

pub(crate) mod client;
mod envelope;
mod fields;
mod media;
mod negotiation;
pub(crate) mod reply;
pub(crate) mod request;
mod response;
mod wsdl;

#[cfg(feature = "server")]
pub(crate) mod server;

pub use client::{ClientError, SoapClient, SoapClientBuilder};
pub use wsdl::Wsdl;

/// The detail of the fault that the WSDL declares.
const FAULT: &str = "requestBootstrappingInfoFault";
/// The `SOAPAction` of both WSDLs: the standard kept it when it changed the namespace.
pub(crate) const ACTION: &str = "urn:3gpp:gba:GBAServiceAction:2007-05";
