//! Reads `requestBootstrappingInfoRequest`.

use crate::edge::soap::Wsdl;
use crate::edge::soap::fields::{self, Field, Fields};
use crate::edge::soap::request::NAME;
use crate::gba::NafId;
use crate::protocol::xml::{self, Element};
use crate::zn::{Error, Request};

const XOP: &str = "http://www.w3.org/2004/08/xop/include";

/// `attachment` finds a part of an MTOM message by its `cid:` URL.
pub(super) fn read(
    element: Element<'_>,
    attachment: impl Fn(&str) -> Option<Vec<u8>>,
) -> Result<Request, Error> {
    let wsdl = Wsdl::of_namespace(element.namespace()).ok_or_else(|| {
        let (found, [new, old]) = (fields::describe(element), Wsdl::ALL.map(Wsdl::namespace));
        Error::InvalidValue(format!("{found}: expected {NAME} of {new} or of {old}").into())
    })?;
    fields::expect(element, NAME, wsdl)?;
    let (mut btid, mut naf_id, mut gsids, mut aware) = (None, None, Vec::new(), None);
    for field in Fields::of(element, wsdl)? {
        match field.name {
            "btid" => field.set(&mut btid, field.text()?)?,
            "nafid" => {
                let id = NafId::from_bytes(binary(field, &attachment)?);
                field.set(&mut naf_id, id.map_err(|error| field.invalid(error))?)?;
            }
            "gsid" => gsids.push(field.text()?.to_owned()),
            "gbaUAware" => {
                let value = xml::parse_boolean(field.text()?);
                field.set(
                    &mut aware,
                    value.ok_or_else(|| field.invalid("not true, false, 1 or 0"))?,
                )?;
            }
            "extension" => {}
            _ => {
                let cause = format!("{}: no such element here", fields::describe(field.element));
                return Err(Error::InvalidValue(cause.into()));
            }
        }
    }
    let request = Request::new(fields::required("btid", btid)?, fields::required("nafid", naf_id)?);
    Ok(Request { gsids, gba_u_aware: aware.unwrap_or(false), ..request })
}

fn binary(
    field: Field<'_>,
    attachment: impl Fn(&str) -> Option<Vec<u8>>,
) -> Result<Vec<u8>, Error> {
    let Some(include) = field.element.child(XOP, "Include") else { return field.base64() };
    let part = include.attribute("", "href").and_then(attachment);
    part.ok_or_else(|| field.invalid("its xop:Include names no part of this message"))
}
