//! Bootstrapping against published values.
