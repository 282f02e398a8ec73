//! The children of a request, a response or a fault detail.

use std::borrow::Cow;
use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Wsdl;
use crate::base::text::{all_bytes, excerpt};
use crate::protocol::xml::{self, Element};
use crate::zn::Error;

pub(super) struct Fields;

#[derive(Clone, Copy)]
pub(super) struct Field<'d> {
    /// Empty for an element of a foreign namespace.
    pub(super) name: &'d str,
    pub(super) element: Element<'d>,
}

impl Fields {
    /// The children that have a value: one that is nil or empty counts as absent. The schema leaves
    /// them unqualified, but clients also put them in the service's namespace.
    pub(super) fn of(
        parent: Element<'_>,
        wsdl: Wsdl,
    ) -> Result<impl Iterator<Item = Field<'_>>, Error> {
        let (own, other) = (wsdl.namespace(), wsdl.other().namespace());
        if let Some(child) = parent.children().find(|child| child.namespace() == other) {
            let (child, parent) = (excerpt(child.name()), parent.name());
            let cause = format!(
                "{child} is of {other}, but {parent} is of {own}: a message must not mix the two WSDLs"
            );
            return Err(Error::InvalidValue(cause.into()));
        }
        let present = parent.children().filter(|child| child.text() != Some("") && !child.is_nil());
        Ok(present.map(move |element| {
            let is_ours = element.namespace().is_empty() || element.namespace() == own;
            Field { name: if is_ours { element.name() } else { "" }, element }
        }))
    }
}

impl<'d> Field<'d> {
    pub(super) fn text(self) -> Result<&'d str, Error> {
        self.element.text().ok_or_else(|| self.invalid("holds elements where text belongs"))
    }

    pub(super) fn base64(self) -> Result<Vec<u8>, Error> {
        let mut text = Cow::Borrowed(self.text()?);
        if !all_bytes(&*text, |c| c > b' ') {
            text = text.replace(xml::is_space, "").into();
        }
        BASE64_STANDARD.decode(&*text).map_err(|_| self.invalid("not base64"))
    }

    /// Fills the place of a field that may stand only once.
    pub(super) fn set<T>(self, place: &mut Option<T>, value: T) -> Result<(), Error> {
        place.replace(value).map_or(Ok(()), |_| Err(self.invalid("stands twice")))
    }

    pub(super) fn invalid(self, cause: impl Display) -> Error {
        Error::InvalidValue(format!("{}: {cause}", self.name).into())
    }
}

pub(super) fn required<T>(name: &str, value: Option<T>) -> Result<T, Error> {
    value.ok_or_else(|| Error::MissingValue(format!("{name}: missing, empty or nil").into()))
}

pub(super) fn expect(element: Element<'_>, name: &str, wsdl: Wsdl) -> Result<(), Error> {
    match element.is(wsdl.namespace(), name) {
        true => Ok(()),
        false => Err(Error::InvalidValue(
            format!("{}: expected {name} of {}", describe(element), wsdl.namespace()).into(),
        )),
    }
}

pub(super) fn push_base64(out: &mut String, name: &str, bytes: &[u8]) {
    out.extend(["<", name, ">"]);
    BASE64_STANDARD.encode_string(bytes, out);
    out.extend(["</", name, ">"]);
}

pub(super) fn describe(element: Element<'_>) -> String {
    match element.namespace() {
        "" => excerpt(element.name()),
        namespace => format!("{} of {}", excerpt(element.name()), excerpt(namespace)),
    }
}
