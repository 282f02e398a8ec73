//! The `ussList` made from any GUSS can be read by a NAF, and says the same.

use super::{Guss, Uss, UssList};

pub(crate) const GUSS: &str = "<guss xmlns='urn:g' xmlns:x='urn:x' id='a'>\
    <bsfInfo><uiccType>GBA_U</uiccType><lifeTime>60</lifeTime></bsfInfo><ussList>\
    <uss id='1' type='1' nafGroup='A'><uids><uid>tel:&amp;1</uid></uids><flags><flag>1</flag></flags>\
    <Extension><keyChoice>ME-based-key</keyChoice></Extension><x:e x:a='1'/></uss><x:f/></ussList>\
    <Extension><timestamp>2030-01-01T00:00:00.5+01:00</timestamp></Extension></guss>";

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    vec![GUSS.into(), GUSS.replace("xmlns='urn:g' ", "").into()]
}

pub(crate) fn run(bytes: &[u8]) {
    let Ok(guss) = Guss::parse(bytes) else { return };
    let text = guss.uss.to_xml();
    assert!(!text.contains("]]>"));
    let again = UssList::parse(&text).unwrap();
    let content = |uss: &Uss| (uss.gsid().to_owned(), uss.details());
    assert!(again.as_slice().iter().map(content).eq(guss.uss.as_slice().iter().map(content)));
    assert!(again.as_slice().iter().all(|uss| uss.group().is_none()));
}
