//! As much of SS7 as one MAP operation needs.
