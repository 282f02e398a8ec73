//! Zn over Diameter (TS 29.109 clause 5.2).
