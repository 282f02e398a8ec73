//! User security settings as the `ussList` of TS 29.309 6.1.6, which Nhss carries too.

use std::fmt::Write;

use super::uss_plain::{KEY_CHOICES, Plain, gsid_number};
use super::{InvalidSettings, KeyChoice, Uss, UssList};
use crate::base::text::excerpt;
use crate::protocol::sbi::json::{self, Invalid, Member};
use crate::protocol::xml::{self, Document};

impl UssList {
    /// The `ussList` of `parent`, which is empty if there is none.
    pub(crate) fn read_json(parent: Member<'_>) -> Result<Self, Invalid> {
        let Some(list) = parent.optional("ussList")? else { return Ok(Self::default()) };
        let mut out = String::from("<ussList>");
        for item in list.items()? {
            write_xml(item.required("uss")?, &mut out)?;
        }
        Self::parse(&(out + "</ussList>"))
            .map_err(|error| list.invalid(format_args!("cannot be kept: {error}")))
    }

    /// Appends the array, without `nafGroup`. A USS that does not fit the schema is an error:
    /// leaving it out would lift its `keyChoice`.
    pub(crate) fn write_json(&self, out: &mut String) -> Result<(), InvalidSettings> {
        out.push('[');
        for uss in self.as_slice() {
            match Plain::read(uss.xml()) {
                Some(plain) => write_plain(&plain, out),
                None => write_any(uss, out).map_err(|cause| {
                    let gsid = excerpt(uss.gsid());
                    InvalidSettings(format!(
                        "JSON cannot carry the USS of the GSID {gsid}: {cause}"
                    ))
                })?,
            }
            out.push(',');
        }
        close_array(out);
        Ok(())
    }
}

fn json_name(choice: KeyChoice) -> &'static str {
    match choice {
        KeyChoice::Me => "ME_BASED_KEY",
        KeyChoice::Uicc => "UICC_BASED_KEY",
        KeyChoice::Either => "ME_UICC_BASED_KEYS",
    }
}

fn write_xml(uss: Member<'_>, out: &mut String) -> Result<(), Invalid> {
    // Unknown members are ignored, but ignoring these would lift a restriction.
    for (name, member) in uss.members()? {
        let is_misspelt = |known: &str| name != known && name.eq_ignore_ascii_case(known);
        if is_misspelt("keyChoice") || is_misspelt("nafGroup") {
            return Err(member.invalid("is in another letter case than the standard's"));
        }
    }
    let (id, kind) = (uss.required("gsId")?.u32()?, xml_int(uss.required("gsType")?)?);
    _ = write!(out, "<uss id=\"{id}\" type=\"{kind}\"");
    if let Some(group) = uss.optional("nafGroup")? {
        xml::push_attribute(out, "nafGroup", printable(group)?);
    }
    out.push_str("><uids>");
    let identities = uss.required("ueIds")?;
    if identities.items()?.len() == 0 {
        return Err(identities.invalid("is empty"));
    }
    for item in identities.items()? {
        xml::push_element(out, "uid", printable(item.required("ueId")?)?);
    }
    out.push_str("</uids><flags>");
    for item in uss.list("flags")? {
        _ = write!(out, "<flag>{}</flag>", xml_int(item.required("flag")?)?);
    }
    out.push_str("</flags>");
    if let Some(choice) = uss.optional("keyChoice")? {
        let known = |text| KEY_CHOICES.into_iter().find(|it| json_name(it.0) == text);
        let (_, name) = choice.parse("a known choice", known)?;
        out.extend(["<Extension><keyChoice>", name, "</keyChoice></Extension>"]);
    }
    out.push_str("</uss>");
    Ok(())
}

/// JSON has a `Uint32` where the schema of TS 29.109 Annex A has an `xs:int`.
fn xml_int(member: Member<'_>) -> Result<i32, Invalid> {
    let too_large = |_| member.invalid(format_args!("is larger than {}", i32::MAX));
    member.u32()?.try_into().map_err(too_large)
}

fn printable(member: Member<'_>) -> Result<&str, Invalid> {
    let is_unfit = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    member.parse("printable text", |text| (!text.contains(is_unfit)).then_some(text))
}

fn write_plain(uss: &Plain<'_>, out: &mut String) {
    out.extend(["{\"uss\":{\"gsId\":", uss.id, ",\"gsType\":", uss.kind, ",\"ueIds\":["]);
    uss.identities.iter().for_each(|uid| out.extend(["{\"ueId\":\"", uid, "\"},"]));
    write_rest(&uss.flags, uss.key_choice, out);
}

fn write_any(uss: &Uss, out: &mut String) -> Result<(), &'static str> {
    let id = gsid_number(uss.gsid()).ok_or("that is not a number")?;
    let wrapped = format!("<ussList>{}</ussList>", uss.xml());
    let document = Document::parse(&wrapped).map_err(|_| "it is damaged")?;
    let kind = document.root().children().next().and_then(|uss| uss.attribute("", "type"));
    // A standard service has its type as its GSID (TS 29.109 Annex B).
    let kind =
        kind.map_or(Ok(id), |it| it.trim().parse()).map_err(|_| "its type is not a number")?;
    let details = uss.parse_details();
    if details.identities.is_empty() {
        return Err("it has no identity");
    }
    if details.flags.iter().any(|flag| flag.is_negative()) {
        return Err("a flag is negative");
    }
    _ = write!(out, "{{\"uss\":{{\"gsId\":{id},\"gsType\":{kind},\"ueIds\":[");
    for identity in &details.identities {
        out.push_str("{\"ueId\":");
        json::push_string(out, identity);
        out.push_str("},");
    }
    write_rest(&details.flags, details.key_choice, out);
    Ok(())
}

/// All that follows the last identity.
fn write_rest(flags: &[i32], key_choice: Option<KeyChoice>, out: &mut String) {
    close_array(out);
    if !flags.is_empty() {
        out.push_str(",\"flags\":[");
        for &flag in flags {
            out.extend(["{\"flag\":", itoa::Buffer::new().format(flag), "},"]);
        }
        close_array(out);
    }
    if let Some(choice) = key_choice {
        out.extend([",\"keyChoice\":\"", json_name(choice), "\""]);
    }
    out.push_str("}}");
}

/// In place of the comma after the last item.
fn close_array(out: &mut String) {
    if out.ends_with(',') {
        out.pop();
    }
    out.push(']');
}

/// The short way says what the long way does.
#[cfg(any(test, fuzzing))]
pub(crate) fn compare_writers(list: &UssList) {
    for uss in list.as_slice() {
        let Some(plain) = Plain::read(uss.xml()) else { continue };
        let (mut short, mut long) = (String::new(), String::new());
        write_plain(&plain, &mut short);
        assert_eq!((write_any(uss, &mut long), long), (Ok(()), short));
        assert_eq!(plain.into_details(), uss.parse_details());
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn list(uss: &str) -> UssList {
        UssList::parse(&format!("<ussList>{uss}</ussList>")).unwrap()
    }

    fn written(list: &UssList) -> Result<Value, InvalidSettings> {
        let mut out = String::new();
        list.write_json(&mut out).map(|()| serde_json::from_str(&out).unwrap())
    }

    fn read(uss: &Value) -> Result<UssList, Invalid> {
        json::read(
            json!({ "ussList": [{ "uss": uss }] }).to_string().as_bytes(),
            UssList::read_json,
        )
    }

    #[test]
    fn a_uss_says_the_same_in_both_forms() {
        for (xml, is_plain, mut uss) in [
            (
                "<uids><uid>tel:1</uid></uids><flags/>",
                true,
                json!({ "ueIds": [{ "ueId": "tel:1" }] }),
            ),
            (
                "<uids><uid>a</uid><uid>b</uid></uids><flags><flag>0</flag><flag>2</flag></flags>\
                 <Extension><keyChoice>UICC-based-key</keyChoice></Extension>",
                true,
                json!({
                    "ueIds": [{ "ueId": "a" }, { "ueId": "b" }],
                    "flags": [{ "flag": 0 }, { "flag": 2 }], "keyChoice": "UICC_BASED_KEY",
                }),
            ),
            (
                "<uids><uid>\"é\\&lt;/uid&gt;</uid></uids><flags/>",
                false,
                json!({ "ueIds": [{ "ueId": "\"é\\</uid>" }] }),
            ),
        ] {
            (uss["gsId"], uss["gsType"]) = (json!(70), json!(1));
            let list = list(&format!("<uss id='70' type='1'>{xml}</uss>"));
            assert_eq!(written(&list).unwrap(), json!([{ "uss": uss }]));
            assert_eq!(read(&uss).unwrap(), list);
            assert_eq!(Plain::read(list.as_slice()[0].xml()).is_some(), is_plain);
            compare_writers(&list);
        }
    }

    #[test]
    fn what_json_cannot_carry_is_an_error() {
        for (attributes, content, cause) in [
            ("id='mail' type='1'", "<uids><uid>a</uid></uids>", "that is not a number"),
            ("id='1' type='x'", "<uids><uid>a</uid></uids>", "its type is not a number"),
            ("id='1' type='1'", "<uids/>", "it has no identity"),
            (
                "id='1' type='1'",
                "<uids><uid>a</uid></uids><flags><flag>-1</flag></flags>",
                "negative",
            ),
        ] {
            let error = written(&list(&format!("<uss {attributes}>{content}</uss>"))).unwrap_err();
            assert!(error.to_string().ends_with(cause), "{error}");
        }
    }

    #[test]
    fn what_the_xml_schema_forbids_is_an_error() {
        let large = 1_u32 << 31;
        for (name, value, pointer) in [
            ("gsType", json!(large), "gsType"),
            ("ueIds", json!([]), "ueIds"),
            ("flags", json!([{ "flag": large }]), "flags/0/flag"),
        ] {
            let mut uss = json!({ "gsId": large, "gsType": large - 1, "ueIds": [{ "ueId": "a" }] });
            read(&uss).unwrap();
            uss[name] = value;
            assert_eq!(read(&uss).unwrap_err().pointer, format!("/ussList/0/uss/{pointer}"));
        }
    }

    #[test]
    fn no_restriction_is_overlooked() {
        let with = |name: &str, value: &str| {
            read(&json!({ "gsId": 1, "gsType": 1, "ueIds": [{ "ueId": "a" }], name: value }))
        };
        assert_eq!(with("nafGroup", "A").unwrap().as_slice()[0].group(), Some("A"));
        for (name, value) in [("keyChoice", "NEW_KEY"), ("keychoice", "x"), ("nafGroup", "\u{1}")] {
            assert_eq!(with(name, value).unwrap_err().pointer, format!("/ussList/0/uss/{name}"));
        }
    }
}
