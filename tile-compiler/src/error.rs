//! Why a kernel does not compile.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

/// A range of a source file. Lines and columns count from 1; columns count characters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Location {
    /// The file, as the front end was given it.
    pub file: Arc<PathBuf>,
    /// The line and column of the first character.
    pub start: (u32, u32),
    /// The line and column just past the last character.
    pub end: (u32, u32),
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}:{}:{}",
            self.file.display(),
            self.start.0,
            self.start.1
        )
    }
}

/// Whose fault an error is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The kernel is wrong.
    Mistake,
    /// The kernel is valid Rust, but outside the language.
    Unsupported,
    /// The kernel exceeds one of the compiler's stated limits.
    Limit,
    /// The kernel needs more than this architecture has. Others may still build it.
    Resources,
    /// The compiler is wrong.
    Bug,
}

/// A reason to refuse a kernel, in the user's terms.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Error {
    /// Whose fault it is.
    pub kind: ErrorKind,
    /// The offending tokens.
    pub location: Location,
    /// What is wrong.
    pub message: String,
    /// What to do about it.
    pub remedy: Option<String>,
}

impl Error {
    /// An error with no remedy yet.
    pub fn new(kind: ErrorKind, location: &Location, message: impl Into<String>) -> Self {
        Self {
            kind,
            location: location.clone(),
            message: message.into(),
            remedy: None,
        }
    }

    /// Adds what to do about it.
    #[must_use]
    pub fn remedy(mut self, remedy: impl Into<String>) -> Self {
        self.remedy = Some(remedy.into());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.location, self.message)?;
        self.remedy
            .iter()
            .try_for_each(|remedy| write!(f, "\nhelp: {remedy}"))
    }
}

impl std::error::Error for Error {}
