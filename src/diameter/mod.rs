//! The Diameter base protocol (RFC 6733).
