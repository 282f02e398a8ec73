//! The commands and AVPs of the base protocol (RFC 6733 3.1 and 4.5).

use super::definition::Definition;

pub(super) const CAPABILITIES_EXCHANGE: u32 = 257;
pub(super) const DEVICE_WATCHDOG: u32 = 280;
pub(super) const DISCONNECT_PEER: u32 = 282;

pub(crate) const USER_NAME: Definition = Definition::new("User-Name", 1);
pub(super) const HOST_IP_ADDRESS: Definition = Definition::new("Host-IP-Address", 257);
pub(super) const AUTH_APPLICATION_ID: Definition = Definition::new("Auth-Application-Id", 258);
pub(super) const ACCT_APPLICATION_ID: Definition = Definition::new("Acct-Application-Id", 259);
pub(super) const VENDOR_SPECIFIC_APPLICATION_ID: Definition =
    Definition::new("Vendor-Specific-Application-Id", 260);
pub(crate) const SESSION_ID: Definition = Definition::new("Session-Id", 263);
pub(crate) const ORIGIN_HOST: Definition = Definition::new("Origin-Host", 264);
pub(super) const SUPPORTED_VENDOR_ID: Definition = Definition::new("Supported-Vendor-Id", 265);
pub(super) const VENDOR_ID: Definition = Definition::new("Vendor-Id", 266);
pub(super) const RESULT_CODE: Definition = Definition::new("Result-Code", 268);
pub(super) const PRODUCT_NAME: Definition = Definition::new("Product-Name", 269).without_m_bit();
pub(super) const DISCONNECT_CAUSE: Definition = Definition::new("Disconnect-Cause", 273);
pub(crate) const AUTH_SESSION_STATE: Definition = Definition::new("Auth-Session-State", 277);
pub(super) const ORIGIN_STATE_ID: Definition = Definition::new("Origin-State-Id", 278);
pub(crate) const FAILED_AVP: Definition = Definition::new("Failed-AVP", 279);
pub(crate) const ERROR_MESSAGE: Definition = Definition::new("Error-Message", 281).without_m_bit();
pub(crate) const ROUTE_RECORD: Definition = Definition::new("Route-Record", 282);
pub(crate) const DESTINATION_REALM: Definition = Definition::new("Destination-Realm", 283);
pub(crate) const PROXY_INFO: Definition = Definition::new("Proxy-Info", 284);
pub(crate) const REDIRECT_HOST: Definition = Definition::new("Redirect-Host", 292);
pub(super) const DESTINATION_HOST: Definition = Definition::new("Destination-Host", 293);
pub(crate) const ORIGIN_REALM: Definition = Definition::new("Origin-Realm", 296);
pub(super) const EXPERIMENTAL_RESULT: Definition = Definition::new("Experimental-Result", 297);
pub(super) const EXPERIMENTAL_RESULT_CODE: Definition =
    Definition::new("Experimental-Result-Code", 298);
pub(super) const INBAND_SECURITY_ID: Definition = Definition::new("Inband-Security-Id", 299);

/// The Auth-Session-State of an application that keeps no sessions (RFC 6733 8.11).
pub(crate) const NO_STATE_MAINTAINED: u32 = 1;

/// Whether the table in RFC 6733 4.5, or the one in RFC 3588, lists this AVP.
pub(super) fn defines(vendor: u32, code: u32) -> bool {
    vendor == 0
        && matches!(
            code,
            1 | 25 | 27 | 33 | 44 | 50 | 55 | 85 | 257..=274 | 276..=285 | 287 | 291..=300
                | 480 | 483 | 485
        )
}
