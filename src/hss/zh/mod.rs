//! Vectors from an HSS (TS 29.109 clauses 4.2 and 6.4).
