//! User security settings (TS 29.109 Annex A), kept as XML that is ready to send.

use std::borrow::Cow;
use std::fmt;

use super::uss_plain::{KEY_CHOICES, Plain};
use crate::base::text::excerpt;
use crate::protocol::xml::{self, Copier, Document, Element, XmlError};

/// The most that a GUSS or a `ussList` may measure, as received and as kept.
pub(super) const MAX_BYTES: usize = 48 * 1024;

pub(super) const RELEASE_7: &str = "urn:3gpp:gba:GBAGUSSSchema-R7:2008-01";
pub(super) const RELEASE_9: &str = "urn:3gpp:gba:GBAGUSSSchema-R9:2010-02";

const ANY_RELEASE: &str = "urn:3gpp:gba:GBAGUSSSchema";

/// These cost a session no memory. Any other namespace is accepted too.
const USUAL_NAMESPACES: [&str; 4] =
    [RELEASE_7, "urn:3gpp:gba:GBAGUSSSchema-R6:2007-05", RELEASE_9, "guss-schema-of-3gpp-gaa"];

/// A GUSS or a `ussList` cannot be read. The text says why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidSettings(pub(super) String);

impl From<XmlError> for InvalidSettings {
    fn from(error: XmlError) -> Self {
        Self(error.to_string())
    }
}

/// The user security settings of one subscriber, one for each service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UssList {
    pub(super) namespace: Cow<'static, str>,
    pub(super) entries: Vec<Uss>,
}

impl Default for UssList {
    fn default() -> Self {
        Self { namespace: RELEASE_7.into(), entries: Vec::new() }
    }
}

impl UssList {
    /// Reads a `ussList` document in any namespace or none, even one wrapped in a CDATA section.
    pub fn parse(document: &str) -> Result<Self, InvalidSettings> {
        let document = document.trim();
        let unwrapped = document.strip_prefix("<![CDATA[").and_then(|it| it.strip_suffix("]]>"));
        let document = Document::parse(unwrapped.unwrap_or(document).trim())?;
        Self::read(root(&document, "ussList")?)
    }

    /// The settings, in the order of the document.
    pub fn as_slice(&self) -> &[Uss] {
        &self.entries
    }

    /// The standalone document that Zn carries, without `nafGroup` attributes.
    pub fn to_xml(&self) -> String {
        let mut out = String::new();
        self.write(&mut out);
        out
    }

    pub(crate) fn from_parts(namespace: &str, mut entries: Vec<Uss>) -> Self {
        entries.shrink_to_fit();
        let usual = USUAL_NAMESPACES.into_iter().find(|usual| *usual == namespace);
        Self {
            namespace: usual.map_or_else(|| namespace.to_owned().into(), Cow::Borrowed),
            entries,
        }
    }

    /// Moves a list of Release 9 to Release 7, which has the same `ussList`.
    pub(crate) fn move_to_release_7(&mut self) {
        if self.namespace == RELEASE_9 && !self.has_prefix_for_own_namespace() {
            self.namespace = RELEASE_7.into();
        }
    }

    /// Such a prefix, as in `xsi:type="t:ussType"`, would not follow the list to another namespace.
    pub(super) fn has_prefix_for_own_namespace(&self) -> bool {
        let declarations = self.entries.iter().flat_map(|uss| uss.xml().split(" xmlns:").skip(1));
        declarations.filter_map(|rest| rest.split('"').nth(1)).any(|uri| uri == self.namespace)
    }

    pub(crate) fn write(&self, out: &mut String) {
        self.write_in(&self.namespace, out);
    }

    pub(super) fn write_in(&self, namespace: &str, out: &mut String) {
        out.extend([xml::DECLARATION, "<ussList"]);
        xml::push_attribute(out, "xmlns", namespace);
        out.push('>');
        out.extend(self.entries.iter().map(Uss::xml));
        out.push_str("</ussList>");
    }

    pub(super) fn read(list: Element<'_>) -> Result<Self, InvalidSettings> {
        let from = list.namespace();
        let to = if from.is_empty() { RELEASE_7 } else { from };
        let too_large = || InvalidSettings(format!("the settings exceed {MAX_BYTES} bytes"));
        let mut room = MAX_BYTES.checked_sub(to.len()).ok_or_else(too_large)?;
        let (mut entries, mut text) = (Vec::with_capacity(1), String::with_capacity(512));
        let mut children = list.children().peekable();
        while let Some(uss) = children.next() {
            if !uss.is(from, "uss") {
                check_extension(uss, from)?;
                continue;
            }
            let copier = Copier { from, to, omit: "nafGroup", limit: room };
            text.clear();
            copier.copy(uss, &mut text).ok_or_else(too_large)?;
            // The schema makes the extensions after a `uss` part of its sequence.
            while let Some(extension) = children.next_if(|next| !next.is(from, "uss")) {
                check_extension(extension, from)?;
                copier.copy(extension, &mut text).ok_or_else(too_large)?;
            }
            room -= text.len();
            let (gsid, group) = selectors(uss)?;
            entries.push(Uss::from_parts(gsid, group, &text));
        }
        Ok(Self::from_parts(to, entries))
    }
}

/// The settings of one subscriber for one service.
#[derive(Clone, PartialEq, Eq)]
pub struct Uss {
    /// The GSID, the NAF group and the XML, in one allocation because every request makes some.
    text: Box<str>,
    group_start: u32,
    xml_start: u32,
}

/// What a [`Uss`] says.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UssDetails {
    /// The subscriber's public identities, such as `tel:` and `sip:` URIs.
    pub identities: Vec<String>,
    /// The authorization flags (TS 29.109 Annex C).
    pub flags: Vec<i32>,
    /// Which key the NAF must use, if the settings say.
    pub key_choice: Option<KeyChoice>,
}

/// The `keyChoice` of a [`Uss`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyChoice {
    /// Ks_NAF or Ks_ext_NAF.
    Me,
    /// Ks_int_NAF.
    Uicc,
    /// Either key.
    Either,
}

impl Uss {
    /// The identifier of the service.
    pub fn gsid(&self) -> &str {
        &self.text[..self.group_start as usize]
    }

    /// Reads the identities, flags and key choice.
    pub fn details(&self) -> UssDetails {
        Plain::read(self.xml()).map_or_else(|| self.parse_details(), Plain::into_details)
    }

    pub(super) fn parse_details(&self) -> UssDetails {
        let wrapped = format!("<ussList>{}</ussList>", self.xml());
        let document = Document::parse(&wrapped).ok();
        let uss = document.as_ref().and_then(|document| document.root().children().next());
        let (mut identities, mut flags) = (Vec::new(), Vec::new());
        let read = |uss| read_details(uss, |it| identities.push(it.into()), |it| flags.push(it));
        // This passed the same checks when the list was read.
        let key_choice = uss.map(read).and_then(Result::ok).flatten();
        UssDetails { identities, flags, key_choice }
    }

    /// `xml` must have come from [`Uss::xml`].
    pub(crate) fn from_parts(gsid: &str, group: Option<&str>, xml: &str) -> Self {
        let group = group.unwrap_or_default();
        let mut text = String::with_capacity(gsid.len() + group.len() + xml.len());
        text.extend([gsid, group, xml]);
        Self {
            text: text.into(),
            group_start: gsid.len() as u32,
            xml_start: (gsid.len() + group.len()) as u32,
        }
    }

    pub(crate) fn group(&self) -> Option<&str> {
        Some(&self.text[self.group_start as usize..self.xml_start as usize])
            .filter(|it| !it.is_empty())
    }

    /// The element and the extensions that follow it, in the list's default namespace.
    pub(crate) fn xml(&self) -> &str {
        &self.text[self.xml_start as usize..]
    }

    pub(crate) fn is_among(&self, gsids: &[String]) -> bool {
        gsids.iter().any(|gsid| gsid == self.gsid())
    }
}

impl fmt::Debug for Uss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Uss").field("group", &self.group()).field("xml", &self.xml()).finish()
    }
}

pub(super) fn root<'d>(
    document: &'d Document<'_>,
    name: &str,
) -> Result<Element<'d>, InvalidSettings> {
    match document.root() {
        root if root.name() == name => Ok(root),
        root => Err(InvalidSettings(format!(
            "the root element is {}, not {name}",
            excerpt(root.name())
        ))),
    }
}

/// The children of `parent`, which are among `names` or are extensions, and stand once each.
///
/// A misspelt element is an error, since skipping it would lift a restriction.
pub(super) fn fields<'d, const N: usize>(
    parent: Element<'d>,
    names: [&str; N],
) -> Result<[Option<Element<'d>>; N], InvalidSettings> {
    let mut found = [None; N];
    for child in parent.children() {
        match names.iter().position(|name| child.is(parent.namespace(), name)) {
            Some(index) if found[index].replace(child).is_some() => {
                return Err(InvalidSettings(format!("{} stands twice", names[index])));
            }
            Some(_) => {}
            None => check_extension(child, parent.namespace())?,
        }
    }
    Ok(found)
}

/// Reads an optional element, which counts as absent when empty.
pub(super) fn value<'d, T>(
    element: Option<Element<'d>>,
    expected: &str,
    parse: impl FnOnce(&'d str) -> Option<T>,
) -> Result<Option<T>, InvalidSettings> {
    let Some(element) = element.filter(|element| element.text() != Some("")) else {
        return Ok(None);
    };
    let text = element.text().unwrap_or("<...>");
    match element.text().and_then(parse) {
        Some(value) => Ok(Some(value)),
        None => {
            Err(InvalidSettings(format!("{} is {}, not {expected}", element.name(), excerpt(text))))
        }
    }
}

/// The schema allows `Extension`, and elements of other namespaces but not of none.
fn check_extension(element: Element<'_>, namespace: &str) -> Result<(), InvalidSettings> {
    let place = match element.namespace() {
        _ if element.is(namespace, "Extension") => return Ok(()),
        own if own == namespace => "",
        "" => " with no namespace",
        other if other.starts_with(ANY_RELEASE) || USUAL_NAMESPACES.contains(&other) => {
            " in another GUSS namespace than its parent's"
        }
        _ => return Ok(()),
    };
    Err(InvalidSettings(format!("unexpected element {}{place}", excerpt(element.name()))))
}

/// Checks a `uss` element, and returns its GSID and NAF group.
fn selectors(uss: Element<'_>) -> Result<(&str, Option<&str>), InvalidSettings> {
    // With its `nafGroup` misspelt, a USS would go to every NAF.
    let is_unknown = |&(namespace, name): &(&str, &str)| match namespace {
        "" => !["id", "type", "nafGroup"].contains(&name),
        _ => name.eq_ignore_ascii_case("nafGroup"),
    };
    if let Some((namespace, name)) = uss.attribute_names().find(is_unknown) {
        let place = if namespace.is_empty() { "" } else { " in a namespace" };
        return Err(InvalidSettings(format!(
            "a uss has the unknown attribute {}{place}",
            excerpt(name)
        )));
    }
    read_details(uss, |_| {}, |_| {})?;
    let gsid = uss.attribute("", "id").map(str::trim).filter(|id| !id.is_empty());
    let gsid = gsid.ok_or_else(|| InvalidSettings("a uss has no id".into()))?;
    Ok((gsid, uss.attribute("", "nafGroup").map(str::trim)))
}

/// Hands over each identity and flag of a `uss` element, and returns its key choice.
fn read_details(
    uss: Element<'_>,
    mut on_identity: impl FnMut(&str),
    mut on_flag: impl FnMut(i32),
) -> Result<Option<KeyChoice>, InvalidSettings> {
    let namespace = uss.namespace();
    let [uids, flags, extension] = fields(uss, ["uids", "flags", "Extension"])?;
    for uid in uids.iter().flat_map(|uids| uids.children()) {
        if !uid.is(namespace, "uid") {
            check_extension(uid, namespace)?;
        } else if let Some(identity) = value(Some(uid), "text", Some)? {
            on_identity(identity);
        }
    }
    for flag in flags.iter().flat_map(|flags| flags.children()) {
        if !flag.is(namespace, "flag") {
            check_extension(flag, namespace)?;
        } else if let Some(number) = value(Some(flag), "a number", |text| text.parse().ok())? {
            on_flag(number);
        }
    }
    extension.map_or(Ok(None), key_choice)
}

/// What only looks like the one `keyChoice` is an error, since skipping it would allow either key.
fn key_choice(extension: Element<'_>) -> Result<Option<KeyChoice>, InvalidSettings> {
    let mut alike = extension.children().filter(|it| it.name().eq_ignore_ascii_case("keyChoice"));
    let choice = alike.next();
    if alike.next().is_some() {
        return Err(InvalidSettings("keyChoice stands twice".into()));
    }
    if choice.is_some_and(|it| !it.is(extension.namespace(), "keyChoice")) {
        return Err(InvalidSettings("keyChoice is in another letter case or namespace".into()));
    }
    let expected = "ME-based-key, UICC-based-key or ME-UICC-based-keys";
    value(choice, expected, |text| {
        KEY_CHOICES.into_iter().find(|(_, name)| name.eq_ignore_ascii_case(text)).map(|it| it.0)
    })
}
