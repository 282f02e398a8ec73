//! The configuration as operators write it.
