//! Instruction sets, and which this processor has.

/// A level of CPU features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Isa {
    Sse2,
    Avx2,
    AvxVnni,
    Avx512,
    Avx512Vnni,
    Avx512Bf16,
    Neon,
    NeonDot,
    /// A processor that the compiler has no back end for.
    Other,
}

impl Isa {
    pub const KNOWN: [Self; 8] = [
        Self::Sse2,
        Self::Avx2,
        Self::AvxVnni,
        Self::Avx512,
        Self::Avx512Vnni,
        Self::Avx512Bf16,
        Self::Neon,
        Self::NeonDot,
    ];

    pub fn name(self) -> &'static str {
        self.runs().first().unwrap_or(&std::env::consts::ARCH)
    }

    /// The names of the levels whose code it runs, best first.
    #[inline]
    pub fn runs(self) -> &'static [&'static str] {
        match self {
            Self::Avx512Bf16 => &["avx512bf16", "avx512vnni", "avx512", "avx2", "sse2"],
            Self::Avx512Vnni => &["avx512vnni", "avx512", "avx2", "sse2"],
            Self::Avx512 => &["avx512", "avx2", "sse2"],
            Self::AvxVnni => &["avxvnni", "avx2", "sse2"],
            Self::Avx2 => &["avx2", "sse2"],
            Self::Sse2 => &["sse2"],
            Self::NeonDot => &["neondot", "neon"],
            Self::Neon => &["neon"],
            Self::Other => &[],
        }
    }

    /// The best level here.
    pub fn detect() -> Self {
        Self::KNOWN
            .into_iter()
            .rfind(|isa| isa.is_here())
            .unwrap_or(Self::Other)
    }

    /// Whether this processor has it. Code is compiled for all of x86-64-v3 and v4, so all of each is needed.
    #[cfg(target_arch = "x86_64")]
    pub fn is_here(self) -> bool {
        macro_rules! has {
            ($($feature:tt)*) => { $(is_x86_feature_detected!($feature))&&* };
        }
        match self {
            Self::Sse2 => true,
            Self::Avx2 => {
                has!("sse3" "ssse3" "sse4.1" "sse4.2" "popcnt" "cmpxchg16b")
                    && has!("avx" "avx2" "bmi1" "bmi2" "f16c" "fma" "lzcnt" "movbe" "xsave")
            }
            Self::AvxVnni => Self::Avx2.is_here() && has!("avxvnni"),
            Self::Avx512 => {
                Self::Avx2.is_here() && has!("avx512f" "avx512bw" "avx512cd" "avx512dq" "avx512vl")
            }
            Self::Avx512Vnni => {
                Self::Avx512.is_here()
                    && has!("avx512vnni" "avx512vbmi" "avx512bitalg" "avx512vpopcntdq")
            }
            Self::Avx512Bf16 => Self::Avx512Vnni.is_here() && has!("avx512bf16"),
            Self::Neon | Self::NeonDot | Self::Other => false,
        }
    }

    #[cfg(target_arch = "aarch64")]
    pub fn is_here(self) -> bool {
        self == Self::Neon
            || self == Self::NeonDot && std::arch::is_aarch64_feature_detected!("dotprod")
    }

    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    pub fn is_here(self) -> bool {
        false
    }
}
