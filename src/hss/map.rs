//! Vectors from an HLR (TS 29.109 clause 4.3).
