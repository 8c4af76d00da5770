//! What a command and its worker say to each other, as one line of JSON each.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Check one config on one set of arguments, and then time it.
#[derive(Serialize, Deserialize)]
pub struct Request {
    pub program: Program,
    pub params: Vec<Param>,
    /// The oracle's folder.
    pub data: PathBuf,
    pub tolerance: f64,
    /// How long to go on timing.
    pub seconds: f64,
    /// A time beyond which a rough figure will do.
    pub hopeless: Option<f64>,
    pub flush_bytes: u64,
}

/// A config's code for one set of arguments.
#[derive(Clone, Serialize, Deserialize)]
pub struct Program {
    pub arch: String,
    pub grid: [u64; 3],
    pub prints: bool,
    /// The variants that may serve, best first.
    pub variants: Vec<Variant>,
    /// Source positions, for a simulator's faults.
    pub sites: Vec<(String, u32, u32)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Variant {
    pub name: String,
    pub symbol: String,
    pub conditions: Vec<Condition>,
    pub threads: u32,
    pub shared_bytes: u32,
    pub scratch_bytes: u64,
    /// The slot, element size, box and swizzle of each.
    pub tensor_maps: Vec<(usize, u32, Vec<u32>, u32)>,
    /// The files of its module, without their endings.
    pub module: PathBuf,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Condition {
    MultipleOf(usize, u64),
    AtMost(usize, u64),
    Equals(usize, u64),
    Product(usize, [usize; 2]),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Param {
    Scalar(u64),
    Tensor {
        name: String,
        dtype: String,
        shape: Vec<usize>,
        mutable: bool,
    },
}

/// What came of a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Verdict {
    /// It gave the right answer on hardware.
    Timed(Timing),
    /// It gave the right answer on a simulator.
    Counted(Counts),
    /// It cannot be compiled for this device or these arguments, or the device refuses it.
    Unfit {
        reason: String,
    },
    Wrong {
        reason: String,
    },
    Crashed {
        reason: String,
    },
    Hung {
        reason: String,
    },
}

/// Seconds for one launch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    pub median: f64,
    /// The distance between the quartiles, as a fraction of the median.
    pub spread: f64,
    pub least: f64,
    pub samples: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub instructions: u64,
    pub matrix_instructions: u64,
    pub barriers: u64,
    pub bank_conflicts: u64,
    pub global_transactions: u64,
}

impl Verdict {
    pub fn seconds(&self) -> Option<f64> {
        match self {
            Self::Timed(timing) => Some(timing.median),
            _ => None,
        }
    }

    /// What went wrong, in a word and then in full.
    pub fn failure(&self) -> Option<(&'static str, &str)> {
        match self {
            Self::Timed(_) | Self::Counted(_) => None,
            Self::Unfit { reason } => Some(("unfit", reason)),
            Self::Wrong { reason } => Some(("wrong", reason)),
            Self::Crashed { reason } => Some(("crashed", reason)),
            Self::Hung { reason } => Some(("hung", reason)),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// A launch has returned.
    Alive,
    Done(Verdict),
    /// The worker cannot go on, through no fault of the config.
    Broken(String),
}
