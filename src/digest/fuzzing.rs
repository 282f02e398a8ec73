//! A header that parses is written back as a valid header that means the same.

use super::{Algorithm, Challenge, Credentials};

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let header = r#"Digest username="a\"é@b", realm="r", nonce="bg==", uri="/", qop=auth-int, nc=00000001,
        cnonce="c", response="00", opaque="", algorithm=AKAv1-MD5, auts="AA==", stale=TRUE"#;
    vec![header.into()]
}

pub(crate) fn run(bytes: &[u8]) {
    if let Ok(challenge) = Challenge::parse(bytes) {
        assert_eq!(Challenge::parse(challenge.to_header().as_bytes()).unwrap(), challenge);
    }
    let Ok(credentials) = Credentials::parse(bytes) else { return };
    assert_eq!(Credentials::parse(credentials.to_header().as_bytes()).unwrap(), credentials);
    assert!(credentials.verify("r", Algorithm::Md5, b"unguessable", "GET", b"").is_none());
    let signed = credentials.sign(b"password", "GET", b"");
    let info = http::HeaderValue::try_from(signed.info_header(b"body")).unwrap();
    assert!(signed.accepts_info(info.as_bytes(), b"body"));
}
