//! A subscriber's GBA user security settings (TS 29.109 Annex A).

use std::time::Duration;

use super::uss::{
    InvalidSettings, MAX_BYTES, RELEASE_7, RELEASE_9, Uss, UssList, fields, root, value,
};
use crate::base::time::Timestamp;
use crate::protocol::xml::{self, Document};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Guss {
    /// `uiccType` is `GBA_U`.
    pub(crate) gba_u: bool,
    pub(crate) lifetime: Option<Duration>,
    pub(crate) timestamp: Option<Timestamp>,
    pub(crate) uss: UssList,
}

/// All of a USS but its identities.
#[derive(Clone, Debug)]
pub(crate) struct Service {
    pub(crate) gsid: String,
    /// The `type` attribute (TS 29.109 Annex B).
    pub(crate) kind: i32,
    pub(crate) flags: Vec<i32>,
}

impl Guss {
    /// A longer `lifeTime` is cut to this, which keeps an expiry within Diameter's Time.
    pub(crate) const MAX_LIFETIME: Duration = Duration::from_secs(10 * 365 * 86_400);

    /// Reads a `guss` document in any encoding, and in any namespace or none.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, InvalidSettings> {
        if bytes.len() > MAX_BYTES {
            return Err(InvalidSettings(format!("the GUSS is larger than {MAX_BYTES} bytes")));
        }
        let text = xml::decode(bytes, None)?;
        // An HSS written in C may send its string's terminator.
        let document = Document::parse(text.trim_end_matches('\0').trim())?;
        let guss = root(&document, "guss")?;

        // The text of Annex A puts `timestamp` in `guss`; its schema puts it in `Extension`.
        let [info, list, extension, timestamp] =
            fields(guss, ["bsfInfo", "ussList", "Extension", "timestamp"])?;
        let timestamp =
            extension.and_then(|it| it.child(guss.namespace(), "timestamp")).or(timestamp);
        // Only GBA Push has a use for `securityFeatures`.
        let [uicc_type, lifetime, _] = info
            .map(|info| fields(info, ["uiccType", "lifeTime", "securityFeatures"]))
            .transpose()?
            .unwrap_or_default();

        let gba_u =
            value(uicc_type, "GBA or GBA_U", |text| match text.to_ascii_uppercase().as_str() {
                "GBA" | "GBA_ME" => Some(false),
                "GBA_U" => Some(true),
                _ => None,
            })?;
        let lifetime = value(lifetime, "a number of seconds", |text| text.parse().ok())?;
        Ok(Self {
            gba_u: gba_u.unwrap_or(false),
            lifetime: lifetime
                .filter(|&s| s > 0)
                .map(|s| Duration::from_secs(s).min(Self::MAX_LIFETIME)),
            timestamp: value(timestamp, "a date and time", Timestamp::parse)?,
            uss: list.map(UssList::read).transpose()?.unwrap_or_default(),
        })
    }
}

/// What a BSF does with the list in a GUSS.
impl UssList {
    pub(crate) fn namespace(&self) -> &str {
        &self.namespace
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Writes the document in today's namespace, unless that would make a valid one invalid.
    ///
    /// Releases 7 and 9 have the same `ussList`. Others may have more in an `Extension` than
    /// `keyChoice`.
    pub(crate) fn write_as_release_9(&self, out: &mut String) {
        let is_key_choice = |extension: &str| {
            let choice =
                extension.strip_prefix("><keyChoice>").and_then(|rest| rest.split_once('<'));
            choice.is_some_and(|(_, rest)| rest.starts_with("/keyChoice></Extension>"))
        };
        let has_plain_extensions =
            |uss: &Uss| uss.xml().split("<Extension").skip(1).all(is_key_choice);
        let all_fit = !self.has_prefix_for_own_namespace()
            && (self.namespace == RELEASE_7 || self.entries.iter().all(has_plain_extensions));
        self.write_in(if all_fit { RELEASE_9 } else { self.namespace() }, out);
    }

    /// Adds a USS that is for every NAF group.
    pub(crate) fn add(&mut self, service: &Service, identities: &[String]) {
        // A list that holds only our own USS has our namespace, whatever that of the GUSS is.
        if self.is_empty() {
            *self = Self::default();
        }
        let mut text = String::from("<uss");
        xml::push_attribute(&mut text, "id", &service.gsid);
        xml::push_attribute(&mut text, "type", &service.kind.to_string());
        text.push_str("><uids>");
        identities.iter().for_each(|identity| xml::push_element(&mut text, "uid", identity));
        text.push_str("</uids><flags>");
        for flag in &service.flags {
            xml::push_element(&mut text, "flag", &flag.to_string());
        }
        text.push_str("</flags></uss>");
        self.entries.push(Uss::from_parts(&service.gsid, None, &text));
    }

    pub(crate) fn retain(&mut self, keep: impl FnMut(&Uss) -> bool) {
        self.entries.retain(keep);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gba::KeyChoice;

    const R7: &str = "urn:3gpp:gba:GBAGUSSSchema-R7:2008-01";

    fn guss(namespace: &str) -> Guss {
        let text = format!(
            r#"<guss xmlns="{namespace}" xmlns:x="urn:x">
                 <bsfInfo><uiccType>gba_u</uiccType><lifeTime> 600 </lifeTime></bsfInfo>
                 <ussList>
                   <uss id="1" type="1" nafGroup="A">
                     <uids><uid>tel:1</uid><uid><![CDATA[a]]]]>&gt;b</uid></uids>
                     <flags><flag>2</flag></flags>
                     <Extension><keyChoice>UICC-based-key</keyChoice></Extension>
                   </uss>
                   <x:note>first</x:note>
                   <uss id="4" type="4"><uids><uid>tel:4</uid></uids><flags/></uss>
                 </ussList>
                 <Extension><timestamp>2030-01-01T00:00:00Z</timestamp></Extension>
               </guss>"#
        );
        Guss::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn every_namespace_is_read_and_kept() {
        for (given, sent) in [
            ("", R7),
            (R7, R7),
            ("urn:3gpp:gba:GBAGUSSSchema-R6:2007-05", "urn:3gpp:gba:GBAGUSSSchema-R6:2007-05"),
            ("urn:later", "urn:later"),
        ] {
            let mut guss = guss(given);
            assert!(guss.gba_u);
            assert_eq!(guss.lifetime, Some(Duration::from_secs(600)));
            assert_eq!(guss.timestamp, Some(Timestamp::from_unix(1_893_456_000)));
            let expected = format!(
                "{}<ussList xmlns=\"{sent}\"><uss id=\"1\" type=\"1\"><uids><uid>tel:1</uid>\
                 <uid>a]]&gt;b</uid></uids><flags><flag>2</flag></flags><Extension><keyChoice>\
                 UICC-based-key</keyChoice></Extension></uss><note xmlns=\"urn:x\">first</note></ussList>",
                xml::DECLARATION
            );
            guss.uss.retain(|uss| uss.is_among(&["1".into(), "9".into()]));
            assert_eq!(guss.uss.to_xml(), expected);
        }
    }

    #[test]
    fn the_security_features_of_release_9_are_passed_over() {
        let info = "<uiccType>GBA_U</uiccType><securityFeatures>GPL_U;other</securityFeatures>";
        let text = format!("<guss xmlns='{RELEASE_9}'><bsfInfo>{info}</bsfInfo></guss>");
        assert_eq!(Guss::parse(text.as_bytes()), Ok(Guss { gba_u: true, ..Guss::default() }));
    }

    #[test]
    fn a_list_is_read_back_with_or_without_cdata() {
        let sent = guss("").uss.to_xml();
        for text in [sent.clone(), format!("<![CDATA[{sent}\n]]>")] {
            let list = UssList::parse(&text).unwrap();
            let details = list.as_slice()[0].details();
            assert_eq!(details.identities, ["tel:1", "a]]>b"]);
            assert_eq!((details.flags, details.key_choice), (vec![2], Some(KeyChoice::Uicc)));
            assert_eq!(list.to_xml(), sent);
        }
    }

    #[test]
    fn what_an_hss_leaves_out_is_the_default() {
        for text in [
            "<guss/>\0",
            "<guss><bsfInfo><uiccType/><lifeTime>0</lifeTime></bsfInfo><ussList/></guss>",
        ] {
            assert_eq!(Guss::parse(text.as_bytes()).unwrap(), Guss::default());
        }
    }

    #[test]
    fn what_cannot_be_read_is_named() {
        let extension =
            |it| format!("<ussList><uss id='1'><Extension>{it}</Extension></uss></ussList>");
        for (content, cause) in [
            ("<bsfInfo><uiccType>GBA_X</uiccType></bsfInfo>", "uiccType is \"GBA_X\""),
            ("<bsfInfo><lifeTime>1h</lifeTime></bsfInfo>", "lifeTime is \"1h\""),
            ("<bsfInfo><lifetime>1</lifetime></bsfInfo>", "unexpected element \"lifetime\""),
            ("<bsfInfo/><bsfInfo/>", "bsfInfo stands twice"),
            ("<ussList><uss/></ussList>", "no id"),
            ("<ussList><uss id='1' nafgroup='A'/></ussList>", "attribute \"nafgroup\""),
            ("<ussList><uss id='1'><flags><flag>x</flag></flags></uss></ussList>", "flag is \"x\""),
            ("<ussList><uss id='1' g:nafGroup='A' xmlns:g='urn:g'/></ussList>", "in a namespace"),
            (&format!("<ussList xmlns='{R7}'/>"), "\"ussList\" in another GUSS namespace"),
            (&extension("<keychoice/>"), "keyChoice is in another letter case"),
            (&extension("<keyChoice xmlns='urn:x'/>"), "or namespace"),
            (&extension("<keyChoice/><keyChoice/>"), "keyChoice stands twice"),
            ("<ussList>", "bad XML in line 1"),
        ] {
            let error = Guss::parse(format!("<guss>{content}</guss>").as_bytes()).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
