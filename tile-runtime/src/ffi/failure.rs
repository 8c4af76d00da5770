//! How a call from another language fails.

use std::ffi::CStr;

use crate::Error;

/// Why a call failed, with the name of the Python exception that it becomes.
pub(super) struct Failure(pub &'static CStr, pub String);

impl Failure {
    pub fn of_type(message: String) -> Self {
        Self(c"TypeError", message)
    }

    pub fn of_value(message: String) -> Self {
        Self(c"ValueError", message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Argument { .. } | Error::Assert { .. } | Error::Grid { .. } => c"ValueError",
            _ => c"RuntimeError",
        };
        Self(kind, error.to_string())
    }
}
