//! Instruction sets, and which this processor has.

/// A level of CPU features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Isa {
    Sse2,
    Avx2,
    Avx512,
    Neon,
    /// A processor that the compiler has no back end for.
    #[cfg_attr(target_arch = "x86_64", allow(dead_code))]
    Other,
}

impl Isa {
    pub const KNOWN: [Self; 4] = [Self::Sse2, Self::Avx2, Self::Avx512, Self::Neon];

    pub fn name(self) -> &'static str {
        self.runs().first().unwrap_or(&std::env::consts::ARCH)
    }

    /// The names of the levels whose code it runs, best first.
    #[inline]
    pub fn runs(self) -> &'static [&'static str] {
        match self {
            Self::Avx512 => &["avx512", "avx2", "sse2"],
            Self::Avx2 => &["avx2", "sse2"],
            Self::Sse2 => &["sse2"],
            Self::Neon => &["neon"],
            Self::Other => &[],
        }
    }

    /// The best level here. Code is compiled for all of x86-64-v3 and v4, so all of each is needed.
    #[cfg(target_arch = "x86_64")]
    pub fn detect() -> Self {
        macro_rules! has {
            ($($feature:tt)*) => { $(is_x86_feature_detected!($feature))&&* };
        }
        let v2 = has!("sse3" "ssse3" "sse4.1" "sse4.2" "popcnt" "cmpxchg16b");
        let v3 = has!("avx" "avx2" "bmi1" "bmi2" "f16c" "fma" "lzcnt" "movbe" "xsave");
        let v4 = has!("avx512f" "avx512bw" "avx512cd" "avx512dq" "avx512vl");
        match (v2 && v3, v4) {
            (true, true) => Self::Avx512,
            (true, false) => Self::Avx2,
            (false, _) => Self::Sse2,
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn detect() -> Self {
        if cfg!(target_arch = "aarch64") {
            Self::Neon
        } else {
            Self::Other
        }
    }
}
