//! Why a Zn request gets no key.

use std::borrow::Cow;

/// Why there is no key. Each variant holds the cause, for people to read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// 5402: the NAF may not have this key. Tell the handset that the service is not allowed.
    #[error("5402 not authorized: {0}")]
    NotAuthorized(Cow<'static, str>),
    /// 5403: the B-TID is unknown or has expired. Ask the handset to bootstrap again.
    #[error("5403 transaction identifier invalid: {0}")]
    UnknownBtid(Cow<'static, str>),
    /// 5004: a value in the request is not valid.
    #[error("5004 invalid value: {0}")]
    InvalidValue(Cow<'static, str>),
    /// 5005: the request lacks a value.
    #[error("5005 missing value: {0}")]
    MissingValue(Cow<'static, str>),
    /// 5012: the BSF or its store is down, slow or talking nonsense. The B-TID may well be good.
    #[error("5012 unable to comply: {0}")]
    Unavailable(Cow<'static, str>),
    /// 3004: a limit on rate or concurrency was reached. Try again shortly.
    #[error("3004 too busy: {0}")]
    Busy(Cow<'static, str>),
}

impl Error {
    /// The Diameter result code, which is also the `errorCode` of the SOAP fault.
    pub fn code(&self) -> u32 {
        match self {
            Self::NotAuthorized(_) => 5402,
            Self::UnknownBtid(_) => 5403,
            Self::InvalidValue(_) => 5004,
            Self::MissingValue(_) => 5005,
            Self::Unavailable(_) => 5012,
            Self::Busy(_) => 3004,
        }
    }

    /// The error that a BSF reports with `code`. Any code that we do not know is a failure.
    pub(crate) fn from_code(code: u32, cause: String) -> Self {
        match code {
            5402 => Self::NotAuthorized(cause.into()),
            5403 => Self::UnknownBtid(cause.into()),
            5004 => Self::InvalidValue(cause.into()),
            5005 => Self::MissingValue(cause.into()),
            3004 => Self::Busy(cause.into()),
            5012 => Self::Unavailable(cause.into()),
            _ => Self::Unavailable(format!("result {code}: {cause}").into()),
        }
    }

    /// The text without its code.
    pub(crate) fn cause(&self) -> &str {
        match self {
            Self::NotAuthorized(cause)
            | Self::UnknownBtid(cause)
            | Self::InvalidValue(cause)
            | Self::MissingValue(cause)
            | Self::Unavailable(cause)
            | Self::Busy(cause) => cause,
        }
    }
}
