//! The evaluator, the verifier, and the passes that every back end shares.

mod eval;
mod front;
mod math;
mod narrow;
mod scalar;
