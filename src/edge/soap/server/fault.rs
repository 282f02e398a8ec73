//! SOAP faults, and the one place where errors become them.

use http::StatusCode;

use super::reply::Action;
use crate::edge::soap::FAULT;
use crate::edge::soap::envelope::{Envelope, Unread, Version};
use crate::protocol::xml::{self, Element};
use crate::zn::Error;

#[derive(Debug)]
pub(super) struct Fault {
    pub(super) error: Error,
    pub(super) kind: Kind,
}

#[derive(Debug)]
pub(super) enum Kind {
    /// Carries the detail that the WSDL declares.
    Operation,
    /// The same, for a request that HTTP has a status of its own to refuse.
    Http(StatusCode),
    VersionMismatch,
    /// Holds the `NotUnderstood` header block of SOAP 1.2.
    MustUnderstand(String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, kind: Kind::Operation }
    }
}

impl From<Unread<'_>> for Fault {
    fn from(unread: Unread<'_>) -> Self {
        let kind = match unread {
            Unread::Invalid(_) => Kind::Operation,
            Unread::Version(_) => Kind::VersionMismatch,
            Unread::NotUnderstood(header) => Kind::MustUnderstand(not_understood(header)),
        };
        Self { error: unread.into_error(), kind }
    }
}

impl Fault {
    pub(super) fn http(status: StatusCode, cause: String) -> Self {
        Self { error: Error::InvalidValue(cause.into()), kind: Kind::Http(status) }
    }

    pub(super) fn status(&self, version: Version) -> StatusCode {
        match (&self.kind, &self.error, version) {
            (Kind::Http(status), ..) => *status,
            (_, Error::Busy(_), _) => StatusCode::SERVICE_UNAVAILABLE,
            // SOAP 1.2 Part 2, 7.5.2.2
            _ if self.code(version) == "Sender" => StatusCode::BAD_REQUEST,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    pub(super) fn write(&self, envelope: &Envelope) -> String {
        let version = envelope.version;
        // SOAP 1.1 clause 4.4 keeps the detail for faults about the body.
        let (action, header) = match &self.kind {
            Kind::Operation | Kind::Http(_) => (Action::DeclaredFault, String::new()),
            Kind::MustUnderstand(block) if version == Version::Soap12 => {
                (Action::SoapFault, block.clone())
            }
            Kind::MustUnderstand(_) => (Action::SoapFault, String::new()),
            Kind::VersionMismatch => (Action::SoapFault, upgrade_header()),
        };
        let [before_code, before_text, after_text, detail] = match version {
            Version::Soap11 => {
                ["<faultcode>", "</faultcode><faultstring>", "</faultstring>", "detail"]
            }
            Version::Soap12 => [
                "<soap:Code><soap:Value>",
                "</soap:Value></soap:Code><soap:Reason><soap:Text xml:lang=\"en\">",
                "</soap:Text></soap:Reason>",
                "soap:Detail",
            ],
        };
        envelope.write(action, &header, |out| {
            out.extend(["<soap:Fault>", before_code, "soap:", self.code(version), before_text]);
            xml::push_text(out, &self.error.to_string());
            out.push_str(after_text);
            if matches!(action, Action::DeclaredFault) {
                let service = envelope.reply_wsdl().namespace();
                out.extend(["<", detail, "><gba:", FAULT, " xmlns:gba=\"", service, "\">"]);
                xml::push_element(out, "errorCode", &self.error.code().to_string());
                xml::push_element(out, "errorText", self.error.cause());
                out.extend(["</gba:", FAULT, "></", detail, ">"]);
            }
            out.push_str("</soap:Fault>");
        })
    }

    fn code(&self, version: Version) -> &'static str {
        match (&self.kind, &self.error, version) {
            (Kind::VersionMismatch, ..) => "VersionMismatch",
            (Kind::MustUnderstand(_), ..) => "MustUnderstand",
            (_, Error::Unavailable(_) | Error::Busy(_), Version::Soap11) => "Server",
            (_, Error::Unavailable(_) | Error::Busy(_), Version::Soap12) => "Receiver",
            (.., Version::Soap11) => "Client",
            (.., Version::Soap12) => "Sender",
        }
    }
}

/// SOAP 1.2 Part 1, 5.4.7.
fn upgrade_header() -> String {
    let [new, old] = [Version::Soap12, Version::Soap11].map(Version::namespace);
    format!(
        "<v12:Upgrade xmlns:v12=\"{new}\"><v12:SupportedEnvelope qname=\"v12:Envelope\"/>\
         <v12:SupportedEnvelope qname=\"v11:Envelope\" xmlns:v11=\"{old}\"/></v12:Upgrade>"
    )
}

fn not_understood(header: Element<'_>) -> String {
    let (namespace, name) = (header.namespace(), header.name());
    let mut block = String::from("<soap:NotUnderstood");
    if namespace.is_empty() {
        xml::push_attribute(&mut block, "qname", name);
    } else {
        xml::push_attribute(&mut block, "qname", &format!("h:{name}"));
        xml::push_attribute(&mut block, "xmlns:h", namespace);
    }
    block + "/>"
}
