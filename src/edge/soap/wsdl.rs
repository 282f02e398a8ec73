//! The two versions of the service's WSDL.

use std::fmt;
use std::str::FromStr;

/// A version of the WSDL of `GBAService` (TS 29.109 Annex D).
///
/// The versions have the same messages, in different XML namespaces. As text, each is its year.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Wsdl {
    /// `urn:3gpp:gba:GBAService:2007-05`, of 3GPP's Releases 7 and 8.
    V2007,
    /// `urn:3gpp:gba:GBAService:2010-02`, of Release 9 and later.
    V2010,
}

impl Wsdl {
    /// The newest comes first.
    pub(crate) const ALL: [Self; 2] = [Self::V2010, Self::V2007];

    pub(crate) fn namespace(self) -> &'static str {
        match self {
            Self::V2007 => "urn:3gpp:gba:GBAService:2007-05",
            Self::V2010 => "urn:3gpp:gba:GBAService:2010-02",
        }
    }

    pub(super) fn of_namespace(namespace: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|wsdl| wsdl.namespace() == namespace)
    }

    pub(super) fn other(self) -> Self {
        match self {
            Self::V2007 => Self::V2010,
            Self::V2010 => Self::V2007,
        }
    }
}

impl fmt::Display for Wsdl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V2007 => "2007",
            Self::V2010 => "2010",
        })
    }
}

impl FromStr for Wsdl {
    type Err = String;

    fn from_str(year: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|wsdl| wsdl.to_string() == year.trim());
        known.ok_or_else(|| "the WSDL is \"2010\" or \"2007\"".to_owned())
    }
}
