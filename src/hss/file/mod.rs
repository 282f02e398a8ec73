//! Vectors from a subscriber file.
