//! Writes `requestBootstrappingInfoRequest`.

use super::envelope::{self, Version};
use super::{Wsdl, fields};
use crate::protocol::xml;
use crate::zn::Request;

pub(super) const NAME: &str = "requestBootstrappingInfoRequest";

/// The whole SOAP 1.1 message.
pub(crate) fn write(request: &Request, wsdl: Wsdl) -> String {
    envelope::write(Version::Soap11, "", |out| {
        out.extend(["<gba:", NAME, " xmlns:gba=\"", wsdl.namespace(), "\">"]);
        xml::push_element(out, "btid", &request.btid);
        fields::push_base64(out, "nafid", request.naf_id.as_bytes());
        for gsid in &request.gsids {
            xml::push_element(out, "gsid", gsid);
        }
        if request.gba_u_aware {
            xml::push_element(out, "gbaUAware", "true");
        }
        out.extend(["</gba:", NAME, ">"]);
    })
}
