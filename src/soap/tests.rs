//! The SOAP edge as clients use it.
