//! Ua: HTTP Digest between a handset and a NAF.
