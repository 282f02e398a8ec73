//! The envelope of SOAP 1.1 and 1.2, and its WS-Addressing headers.

use super::Wsdl;
use crate::base::text::excerpt;
use crate::protocol::xml::{self, Document, Element};
use crate::zn::Error;

const MAX_MESSAGE_ID: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Version {
    #[default]
    Soap11,
    Soap12,
}

impl Version {
    pub(super) fn namespace(self) -> &'static str {
        match self {
            Self::Soap11 => "http://schemas.xmlsoap.org/soap/envelope/",
            Self::Soap12 => "http://www.w3.org/2003/05/soap-envelope",
        }
    }

    pub(super) const fn content_type(self) -> &'static str {
        match self {
            Self::Soap11 => "text/xml; charset=utf-8",
            Self::Soap12 => "application/soap+xml; charset=utf-8",
        }
    }

    /// Whether a header block is meant for the last receiver, which we are.
    fn targets_us(self, header: Element<'_>) -> bool {
        let (attribute, ours): (_, &[&str]) = match self {
            Self::Soap11 => ("actor", &["", "http://schemas.xmlsoap.org/soap/actor/next"]),
            Self::Soap12 => (
                "role",
                &[
                    "",
                    "http://www.w3.org/2003/05/soap-envelope/role/next",
                    "http://www.w3.org/2003/05/soap-envelope/role/ultimateReceiver",
                ],
            ),
        };
        ours.contains(&header.attribute(self.namespace(), attribute).unwrap_or_default().trim())
    }
}

/// The namespaces of WS-Addressing, each with its address for "on this connection".
pub(super) const ADDRESSING: [(&str, &str); 2] = [
    ("http://www.w3.org/2005/08/addressing", "http://www.w3.org/2005/08/addressing/anonymous"),
    (
        "http://schemas.xmlsoap.org/ws/2004/08/addressing",
        "http://schemas.xmlsoap.org/ws/2004/08/addressing/role/anonymous",
    ),
];

/// What a request's envelope decides about its reply.
#[derive(Debug, Default)]
pub(super) struct Envelope {
    pub(super) version: Version,
    /// The WSDL of the element in the body, once that is found and if it has one.
    pub(super) wsdl: Option<Wsdl>,
    /// The row of [`ADDRESSING`] that the request used.
    pub(super) addressing: Option<(&'static str, &'static str)>,
    pub(super) message_id: Option<String>,
}

/// Why an envelope cannot be read.
pub(super) enum Unread<'d> {
    Invalid(Error),
    /// Holds the namespace of the root.
    Version(&'d str),
    /// Holds a mandatory header block that we do not know.
    NotUnderstood(Element<'d>),
}

impl From<Error> for Unread<'_> {
    fn from(error: Error) -> Self {
        Self::Invalid(error)
    }
}

impl Unread<'_> {
    pub(super) fn into_error(self) -> Error {
        let cause = match self {
            Self::Invalid(error) => return error,
            Self::Version(namespace) => {
                format!("Envelope: {} is not the namespace of SOAP 1.1 or 1.2", excerpt(namespace))
            }
            Self::NotUnderstood(header) => {
                let (name, namespace) = (excerpt(header.name()), excerpt(header.namespace()));
                format!("the header {name} of {namespace} is not understood")
            }
        };
        Error::InvalidValue(cause.into())
    }
}

impl Envelope {
    /// Returns the one element in the body. Even on failure, `self` holds all that was learnt.
    pub(super) fn read<'d>(
        &mut self,
        document: &'d Document<'_>,
    ) -> Result<Element<'d>, Unread<'d>> {
        let root = document.root();
        if root.name() != "Envelope" {
            let cause = format!("the root element is {}, not Envelope", excerpt(root.name()));
            return Err(Error::InvalidValue(cause.into()).into());
        }
        let namespace = root.namespace();
        let known =
            [Version::Soap11, Version::Soap12].into_iter().find(|it| it.namespace() == namespace);
        self.version = known.ok_or(Unread::Version(namespace))?;

        let mut parts = root.children().peekable();
        if let Some(header) = parts.next_if(|part| part.is(namespace, "Header")) {
            // Every block is read, so that a fault too relates to its request.
            let version = self.version;
            let blocks = header.children().filter(|&block| version.targets_us(block));
            blocks.map(|block| self.read_header(block)).fold(Ok(()), Result::and)?;
        }
        let body = parts.next().filter(|part| part.is(namespace, "Body"));
        let mut content = body.ok_or(Error::MissingValue("Body: missing".into()))?.children();
        let element = content.next().ok_or(Error::MissingValue("Body: empty".into()))?;
        self.wsdl = Wsdl::of_namespace(element.namespace());
        match content.next().or_else(|| parts.find(|part| part.namespace() == namespace)) {
            Some(extra) => {
                let cause = format!("{}: a message holds one element", excerpt(extra.name()));
                Err(Error::InvalidValue(cause.into()).into())
            }
            None => Ok(element),
        }
    }

    fn read_header<'d>(&mut self, block: Element<'d>) -> Result<(), Unread<'d>> {
        if let Some(row) = ADDRESSING.into_iter().find(|row| row.0 == block.namespace()) {
            self.addressing = Some(row);
            return Ok(self.read_addressing(block, row.1)?);
        }
        let mandatory = block.attribute(self.version.namespace(), "mustUnderstand");
        match mandatory.map(xml::parse_boolean) {
            None | Some(Some(false)) => Ok(()),
            Some(_) => Err(Unread::NotUnderstood(block)),
        }
    }

    fn read_addressing(&mut self, block: Element<'_>, anonymous: &str) -> Result<(), Error> {
        let address = block.child(block.namespace(), "Address").and_then(Element::text);
        match block.name() {
            "MessageID" => {
                let id = block.text().filter(|id| id.len() <= MAX_MESSAGE_ID);
                let cause = || format!("MessageID: not a URI of at most {MAX_MESSAGE_ID} bytes");
                self.message_id =
                    Some(id.ok_or_else(|| Error::InvalidValue(cause().into()))?.to_owned());
            }
            name @ ("ReplyTo" | "FaultTo") if address != Some(anonymous) => {
                let cause = format!("{name}: only the anonymous address is supported");
                return Err(Error::InvalidValue(cause.into()));
            }
            // The body selects the operation, and the connection the service.
            _ => {}
        }
        Ok(())
    }
}

/// A whole message. `header` holds header blocks, and may be empty.
pub(super) fn write(version: Version, header: &str, body: impl FnOnce(&mut String)) -> String {
    // Room for an answer with one USS.
    let mut out = String::with_capacity(1024);
    out.extend([xml::DECLARATION, "<soap:Envelope xmlns:soap=\"", version.namespace(), "\">"]);
    if !header.is_empty() {
        out.extend(["<soap:Header>", header, "</soap:Header>"]);
    }
    out.push_str("<soap:Body>");
    body(&mut out);
    out.push_str("</soap:Body></soap:Envelope>");
    out
}
