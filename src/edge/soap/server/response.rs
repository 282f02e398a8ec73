//! Writes `requestBootstrappingInfoResponse`.

use super::reply::Action;
use crate::base::time::Timestamp;
use crate::edge::soap::envelope::Envelope;
use crate::edge::soap::response::{CREATED, EXPIRES, NAME};
use crate::edge::soap::{Wsdl, fields};
use crate::gba::{AuthnProfile, GbaType, KeyKind};
use crate::protocol::xml;
use crate::zn::Answer;

/// The namespace of `schemas/authn-context.xsd`.
const AUTHN_CONTEXT: &str = "urn:zn-gateway:authn-context:1";

/// The whole message.
pub(super) fn write(answer: &Answer, envelope: &Envelope) -> String {
    let wsdl = envelope.reply_wsdl();
    envelope.write(Action::Response, "", |out| {
        out.extend(["<gba:", NAME, " xmlns:gba=\"", wsdl.namespace(), "\">"]);
        if let Some(impi) = &answer.impi {
            xml::push_element(out, "impi", impi);
        }
        fields::push_base64(out, "meKeyMaterial", answer.me_key.as_bytes());
        if let Some(key) = &answer.uicc_key {
            fields::push_base64(out, "uiccKeyMaterial", key.as_bytes());
        }
        for (name, time) in [(EXPIRES, answer.expires), (CREATED, answer.created)] {
            let text = Timestamp::from(time).to_ascii();
            out.extend([
                "<",
                name,
                ">",
                str::from_utf8(&text).unwrap_or_default(),
                "</",
                name,
                ">",
            ]);
        }
        if answer.gba_type != GbaType::ThreeG {
            xml::push_element(out, "gbaType", answer.gba_type.name());
        }
        if !answer.uss.is_empty() {
            // The list was written by `xml`, which never lets `]]>` through.
            out.push_str("<ussList><![CDATA[");
            match wsdl {
                Wsdl::V2007 => answer.uss.write(out),
                // TS 29.109 5.3 wants the document of its own Annex A.
                Wsdl::V2010 => answer.uss.write_as_release_9(out),
            }
            out.push_str("]]></ussList>");
        }
        if let Some(profile) = answer.authn_profile {
            write_extension(answer, profile, out);
        }
        out.extend(["</gba:", NAME, ">"]);
    })
}

/// One context for each key, since only the NAF will know which of them the handset uses.
fn write_extension(answer: &Answer, profile: AuthnProfile, out: &mut String) {
    let keys = [("meKeyMaterial", KeyKind::Me), ("uiccKeyMaterial", KeyKind::Uicc)];
    let contexts = keys.map(|(name, kind)| Some((name, answer.authn_context(profile, kind)?)));
    if contexts.iter().all(Option::is_none) {
        return;
    }
    out.push_str("<extension>");
    for (name, context) in contexts.into_iter().flatten() {
        out.extend(["<authnContext xmlns=\"", AUTHN_CONTEXT, "\" key=\"", name, "\""]);
        out.extend([" classRef=\"", &context.class_ref(), "\">"]);
        context.write_declaration(out);
        out.push_str("</authnContext>");
    }
    out.push_str("</extension>");
}
