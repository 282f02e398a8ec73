//! The envelope of a reply, which follows from that of its request.

use crate::edge::soap::Wsdl;
use crate::edge::soap::envelope::{self, ADDRESSING, Envelope, Version};
use crate::edge::soap::media::MediaType;
use crate::protocol::xml;

/// What a message is, which names its `wsa:Action`.
#[derive(Clone, Copy)]
pub(super) enum Action {
    Response,
    /// The fault that the WSDL declares.
    DeclaredFault,
    SoapFault,
}

impl MediaType<'_> {
    pub(in crate::edge::soap) fn is(self, essence: &str) -> bool {
        self.essence().eq_ignore_ascii_case(essence)
    }

    pub(super) fn essence(&self) -> &str {
        self.0.split_once(';').map_or(self.0, |(essence, _)| essence).trim_ascii()
    }
}

impl Version {
    /// The best guess for a request whose envelope cannot be read.
    pub(super) fn announced_by(media: MediaType<'_>) -> Self {
        let inner = media.is("multipart/related").then(|| media.parameter("start-info")).flatten();
        match inner.map_or(media, MediaType).is("application/soap+xml") {
            true => Self::Soap12,
            false => Self::Soap11,
        }
    }
}

impl Envelope {
    pub(super) fn new(version: Version) -> Self {
        Self { version, ..Self::default() }
    }

    /// A request in no known namespace is answered in the older one.
    pub(super) fn reply_wsdl(&self) -> Wsdl {
        self.wsdl.unwrap_or(Wsdl::V2007)
    }

    /// A whole reply. `header` holds header blocks, and may be empty.
    pub(super) fn write(
        &self,
        action: Action,
        header: &str,
        body: impl FnOnce(&mut String),
    ) -> String {
        let mut blocks = String::new();
        self.write_addressing(action, &mut blocks);
        envelope::write(self.version, &(blocks + header), body)
    }

    fn write_addressing(&self, action: Action, out: &mut String) {
        let Some((namespace, anonymous)) = self.addressing else { return };
        // The default pattern of WS-Addressing Metadata 4.4.4.
        let service = self.reply_wsdl().namespace();
        let operation = "GBAServicePortType:requestBootstrappingInfo";
        let action = match action {
            Action::Response => format!("{service}:{operation}Response"),
            Action::DeclaredFault => format!("{service}:{operation}:Fault:FaultName"),
            Action::SoapFault if namespace == ADDRESSING[0].0 => format!("{namespace}/soap/fault"),
            Action::SoapFault => format!("{namespace}/fault"),
        };
        let blocks = [
            ("Action", Some(&*action)),
            ("RelatesTo", self.message_id.as_deref()),
            ("To", Some(anonymous)),
        ];
        for (name, text) in blocks.into_iter().filter_map(|(name, text)| Some((name, text?))) {
            out.extend(["<wsa:", name, " xmlns:wsa=\"", namespace, "\">"]);
            xml::push_text(out, text);
            out.extend(["</wsa:", name, ">"]);
        }
    }
}
