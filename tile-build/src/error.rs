//! Why a build stops.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// A reason that no kernel could be built.
///
/// A faulty kernel is not one of these: the build script succeeds, and rustc reports the fault at
/// its token.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// A setting is unknown or has a bad value.
    #[non_exhaustive]
    Setting {
        /// Where the setting stands, such as a line of `Cargo.toml` or a variable's name.
        origin: String,
        /// What is wrong with it.
        message: String,
    },
    /// A tool that the build needs was not found.
    #[non_exhaustive]
    MissingTool {
        /// The tool.
        tool: &'static str,
        /// How to get it.
        remedy: String,
    },
    /// A tool failed.
    #[non_exhaustive]
    Tool {
        /// The tool.
        tool: String,
        /// What it was working on, such as a kernel and an architecture.
        subject: String,
        /// What it said.
        output: String,
    },
    /// A file could not be read or written.
    #[non_exhaustive]
    Io {
        /// The file.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
}

impl Error {
    pub(crate) fn setting(origin: impl Into<String>, message: impl Into<String>) -> Self {
        Self::Setting {
            origin: origin.into(),
            message: message.into(),
        }
    }

    pub(crate) fn tool(tool: impl fmt::Display, subject: &str, output: impl fmt::Display) -> Self {
        Self::Tool {
            tool: tool.to_string(),
            subject: subject.to_owned(),
            output: output.to_string().trim().to_owned(),
        }
    }

    /// For `map_err` on an operation on `path`.
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self + '_ {
        |source| Self::Io {
            path: path.to_owned(),
            source,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Setting { origin, message } => write!(f, "{origin}: {message}"),
            Self::MissingTool { tool, remedy } => write!(f, "cannot find {tool}\nhelp: {remedy}"),
            Self::Tool {
                tool,
                subject,
                output,
            } => write!(f, "{tool} failed on {subject}: {output}"),
            Self::Io { path, source } => write!(f, "{}: {source}", path.display()),
        }
    }
}

impl std::error::Error for Error {}
