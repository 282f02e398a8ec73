//! Reads `requestBootstrappingInfoResponse`.

use std::time::SystemTime;

use zeroize::Zeroizing;

use super::Wsdl;
use super::fields::{self, Field, Fields};
use crate::base::text::excerpt;
use crate::base::time::Timestamp;
use crate::gba::{GbaType, Key, UssList};
use crate::protocol::xml::Element;
use crate::zn::{Answer, Error};

pub(super) const NAME: &str = "requestBootstrappingInfoResponse";
pub(super) const EXPIRES: &str = "keyExpiryTime";
pub(super) const CREATED: &str = "bootstrappingInfoCreationTime";

pub(super) fn read(element: Element<'_>, wsdl: Wsdl) -> Result<Answer, Error> {
    fields::expect(element, NAME, wsdl)?;
    let (mut impi, mut me_key, mut uicc_key) = (None, None, None);
    let (mut expires, mut created, mut gba_type, mut uss) = (None, None, None, None);
    for field in Fields::of(element, wsdl)? {
        match field.name {
            "impi" => field.set(&mut impi, field.text()?.into())?,
            "meKeyMaterial" => field.set(&mut me_key, key(field)?)?,
            "uiccKeyMaterial" => field.set(&mut uicc_key, key(field)?)?,
            EXPIRES => field.set(&mut expires, time(field)?)?,
            CREATED => field.set(&mut created, time(field)?)?,
            "gbaType" => {
                // TS 29.109 5.3: a NAF stops at a type that it does not support.
                let text = field.text()?;
                let unknown = || field.invalid(format_args!("{} is unknown", excerpt(text)));
                field.set(&mut gba_type, GbaType::parse(text).ok_or_else(unknown)?)?;
            }
            "ussList" => {
                let list = UssList::parse(field.text()?).map_err(|error| field.invalid(error))?;
                field.set(&mut uss, list)?;
            }
            _ => {}
        }
    }
    let me_key = fields::required("meKeyMaterial", me_key)?;
    let (created, expires) =
        (fields::required(CREATED, created)?, fields::required(EXPIRES, expires)?);
    Ok(Answer {
        impi,
        gba_u: uicc_key.is_some(),
        uicc_key,
        gba_type: gba_type.unwrap_or_default(),
        uss: uss.unwrap_or_default(),
        ..Answer::new(me_key, created, expires)
    })
}

fn key(field: Field<'_>) -> Result<Key, Error> {
    Key::from_slice(&Zeroizing::new(field.base64()?)).ok_or_else(|| field.invalid("not 32 bytes"))
}

fn time(field: Field<'_>) -> Result<SystemTime, Error> {
    Timestamp::parse(field.text()?)
        .map(Into::into)
        .ok_or_else(|| field.invalid("not a date and time"))
}
