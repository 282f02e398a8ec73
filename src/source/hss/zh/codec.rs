//! The AVPs of Multimedia-Auth-Request and -Answer (TS 29.109 4.2 and 6, TS 29.273 8.2.2.1).

use super::avp::{Fault, Interface, TGPP, tgpp, trimmed};
use super::vector::{self, AKA, AUTHORIZATION, EAP_AKA, SCHEME, SIP_DIGEST};
use crate::bsf::{GussUpdate, HssAnswer, HssError, Resync, VectorRequest};
use crate::gba::aka::UiccHash;
use crate::gba::{Guss, Impi};
use crate::protocol::diameter::base::{
    AUTH_SESSION_STATE, FAILED_AVP, NO_STATE_MAINTAINED, USER_NAME,
};
use crate::protocol::diameter::{Avp, Avps, Definition, Message, ResultCode, Writer};

pub(super) const MULTIMEDIA_AUTH: u32 = 303;

const USER_SEC_SETTINGS: Definition = tgpp("GBA-UserSecSettings", 400);
const GUSS_TIMESTAMP: Definition = tgpp("GUSS-Timestamp", 409).without_m_bit();
const SHA_256_INDICATION: Definition = tgpp("SHA-256-Indication", 421);
const NUMBER_AUTH_ITEMS: Definition = tgpp("SIP-Number-Auth-Items", 607);
const AUTH_DATA_ITEM: Definition = tgpp("SIP-Auth-Data-Item", 612);
const RAT_TYPE: Definition = tgpp("RAT-Type", 1032).without_m_bit();

/// The RAT-Type for an access network that is not known (TS 29.212 5.3.31).
const VIRTUAL: u32 = 1;

/// The reason, whether it is the HSS or the BSF that lacks the scheme.
pub(super) const UNSUPPORTED_SCHEME: &str = "unsupported_scheme";

/// How the HSS is asked when a handset wants GBA_Digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DigestRequest {
    /// For the scheme "SIP Digest", as on Cx.
    Tgpp,
    /// For no scheme, as in ITU-T J.366.10: the HSS goes by the subscription.
    PacketCable,
}

/// A MAR's own AVPs on Zh.
pub(super) fn write_request(
    request: VectorRequest<'_>,
    digest: DigestRequest,
    to: &mut Writer<'_>,
) {
    to.u32(AUTH_SESSION_STATE, NO_STATE_MAINTAINED);
    to.octets(USER_NAME, request.impi.as_str());
    if let Some(Resync { rand, auts }) = request.resync {
        to.group(AUTH_DATA_ITEM, |item| {
            item.octets(SCHEME, AKA);
            item.octets(AUTHORIZATION, [&rand[..], &auts].concat());
        });
    } else if request.wants_digest && digest == DigestRequest::Tgpp {
        to.group(AUTH_DATA_ITEM, |item| item.octets(SCHEME, SIP_DIGEST));
    }
    if let Some(timestamp) = request.guss_timestamp {
        to.time(GUSS_TIMESTAMP, timestamp);
    }
}

/// A MAR's own AVPs on SWx.
pub(super) fn write_swx_request(imsi: &str, resync: Option<Resync>, to: &mut Writer<'_>) {
    to.u32(AUTH_SESSION_STATE, NO_STATE_MAINTAINED);
    to.octets(USER_NAME, imsi);
    to.u32(RAT_TYPE, VIRTUAL);
    to.group(AUTH_DATA_ITEM, |item| {
        item.octets(SCHEME, EAP_AKA);
        if let Some(Resync { rand, auts }) = resync {
            item.octets(AUTHORIZATION, [&rand[..], &auts].concat());
        }
    });
    to.u32(NUMBER_AUTH_ITEMS, 1);
}

/// HSSs put the codes of Zh, Cx and SWx into either result AVP.
pub(super) fn check_result(answer: &Message, result: ResultCode) -> Result<(), HssError> {
    let cause = || format!("the HSS gave no vector: {}", answer.describe());
    let blames_an_avp = || {
        let failed = answer.avps().find(FAILED_AVP).and_then(|avp| avp.group().ok());
        failed.is_some_and(|members| members.iter().any(|avp| !avp.is(USER_NAME)))
    };
    Err(match (result.vendor, result.code) {
        _ if result.is_success() => return Ok(()),
        // In the base protocol this is DIAMETER_AVP_UNSUPPORTED, which comes with the AVP.
        (0, 5001) if blames_an_avp() => HssError::Failed { reason: "error", cause: cause() },
        (_, 5001 | 5030 | 5401) => HssError::UnknownSubscriber,
        (TGPP, 5006) => HssError::Refused { reason: UNSUPPORTED_SCHEME, cause: cause() },
        (0, 4001 | 5003) | (_, 5402) | (TGPP, 5450 | 5452) => {
            HssError::Refused { reason: "rejected", cause: cause() }
        }
        _ => HssError::Failed { reason: "error", cause: cause() },
    })
}

/// Reads a successful MAA. Unknown AVPs are skipped, since HSSs add those of Cx with the M bit.
pub(super) fn read_answer(
    avps: Avps<'_>,
    interface: Interface,
    request: VectorRequest<'_>,
) -> Result<HssAnswer, Fault> {
    let [user, guss, sha_256] = avps.pick(&[USER_NAME, USER_SEC_SETTINGS, SHA_256_INDICATION])?;
    if let Some(user) = user.filter(|&user| is_someone_else(user, request.impi)) {
        return Err(user.invalid("is that of another subscriber").into());
    }
    let hash = match sha_256.map(|avp| avp.u32()).transpose()? {
        Some(1) => UiccHash::Sha256,
        _ => UiccHash::Sha1,
    };
    // Zh moves one vector at a time (TS 33.220 4.4.5). Of more, the first has the lowest SQN.
    let vector = vector::read(avps.require(AUTH_DATA_ITEM)?.group()?, interface, hash)?;
    Ok(HssAnswer { vector, guss: guss.map_or(Ok(GussUpdate::Absent), read_guss)? })
}

fn read_guss(avp: Avp<'_>) -> Result<GussUpdate, Fault> {
    if trimmed(avp).is_ok_and(|text| text.eq_ignore_ascii_case("GUSS TIMESTAMP EQUAL")) {
        return Ok(GussUpdate::Unchanged);
    }
    Guss::parse(avp.octets()).map(GussUpdate::New).map_err(|error| Fault::Guss(error.to_string()))
}

/// The echo may have lost its domain, or be the IMSI behind a name, which we cannot compare.
///
/// Any other difference counts. With an HSS that overlooks it, a handset could take a new identity
/// at will, and so escape its revocation and its limits.
fn is_someone_else(echo: Avp<'_>, ours: &Impi) -> bool {
    let is_imsi = |user: &str| user.len() >= 14 && user.bytes().all(|c| c.is_ascii_digit());
    let echo = trimmed(echo).unwrap_or_default();
    let [user, our_user] =
        [echo, ours.as_str()].map(|name| name.rsplit_once('@').map_or(name, |(user, _)| user));
    match ours.imsi() {
        _ if echo.is_empty() => false,
        Some(imsi) => is_imsi(user) && user != imsi,
        None if echo.contains('@') => {
            Impi::parse(echo).is_none_or(|echo| echo.subscriber() != ours.subscriber())
        }
        None if is_imsi(user) && !is_imsi(our_user) => false,
        None => user != our_user,
    }
}
