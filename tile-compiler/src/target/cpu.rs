//! CPU instruction sets.

use super::LlvmTarget;
use crate::ir::{Multiply, Partial, Type};

/// The back end has vectorised and unrolled already, so LLVM only tidies and leaves loops.
const PASSES: &str = "function(early-cse<memssa>,instcombine<no-verify-fixpoint>,simplifycfg,\
    reassociate,loop-mssa(loop-rotate,licm),correlated-propagation,aggressive-instcombine,\
    instcombine<no-verify-fixpoint>,simplifycfg,adce)";

/// A level of CPU features. A program carries code for each level and picks one when it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Isa {
    /// Any x86-64 processor.
    Sse2,
    /// x86-64-v3: AVX2, FMA, F16C, BMI and the rest.
    Avx2,
    /// That, and AVX-VNNI.
    AvxVnni,
    /// x86-64-v4: AVX-512 F, BW, CD, DQ and VL.
    Avx512,
    /// That, and VNNI, VBMI, BITALG and VPOPCNTDQ.
    Avx512Vnni,
    /// That, and BF16.
    Avx512Bf16,
    /// Any AArch64 processor.
    Neon,
    /// That, and the dot products of Armv8.2.
    NeonDot,
}

impl Isa {
    /// The level that this one adds a few instructions to, or else itself.
    pub fn base(self) -> Isa {
        match self {
            Isa::AvxVnni => Isa::Avx2,
            Isa::Avx512Vnni | Isa::Avx512Bf16 => Isa::Avx512,
            Isa::NeonDot => Isa::Neon,
            base => base,
        }
    }

    /// Whether it is a level of x86-64.
    pub fn is_x86(self) -> bool {
        self.base() != Isa::Neon
    }

    /// The size of a vector register.
    pub fn vector_bytes(self) -> u32 {
        match self.base() {
            Isa::Avx512 => 64,
            Isa::Avx2 => 32,
            _ => 16,
        }
    }

    /// The number of vector registers.
    pub fn registers(self) -> u32 {
        if matches!(self.base(), Isa::Avx512 | Isa::Neon) {
            32
        } else {
            16
        }
    }

    /// How loads and stores of elements of this size can leave lanes out.
    pub fn masks(self, bytes: u32) -> Partial {
        match self.base() {
            Isa::Avx512 => Partial::AlwaysMasked,
            Isa::Avx2 if bytes >= 4 => Partial::Masked,
            _ => Partial::Loop,
        }
    }

    /// Whether one instruction loads, or with `stores` stores, scattered elements of this size.
    pub fn gathers(self, bytes: u32, stores: bool) -> bool {
        bytes >= 4 && (self.base() == Isa::Avx512 || self.base() == Isa::Avx2 && !stores)
    }

    /// The entries of this size that one instruction looks up among, if there is one.
    pub fn table_entries(self, bytes: u32) -> Option<u32> {
        match (self.base(), bytes) {
            (Isa::Avx512, 1) if self != Isa::Avx512 => Some(128),
            (Isa::Avx512 | Isa::Avx2, 1) => Some(16),
            (Isa::Avx512, 2 | 4) => Some(128 / bytes),
            (Isa::Avx2, 4) => Some(8),
            (Isa::Neon, 1) => Some(64),
            _ => None,
        }
    }

    /// Whether it has this instruction.
    pub fn multiplies(self, multiply: Multiply) -> bool {
        match multiply {
            Multiply::Plain | Multiply::WidenedPairs => true,
            Multiply::Words => self.is_x86(),
            Multiply::SmallBytes => self.is_x86() && self != Isa::Sse2,
            Multiply::Bytes => self.is_x86() && self != self.base(),
            Multiply::SignedBytes => self == Isa::NeonDot,
            Multiply::Pairs => self == Isa::Avx512Bf16,
        }
    }

    /// The rows of a product that stay in registers.
    pub fn product_rows(self, multiply: Multiply) -> u32 {
        // Without a fused multiply-add, each product needs a register too.
        let is_fused =
            self != Isa::Sse2 && !matches!(multiply, Multiply::Words | Multiply::SmallBytes);
        if is_fused || self.registers() > 16 {
            6
        } else {
            4
        }
    }

    /// The columns of a product that stay in registers.
    pub fn product_columns(self, ty: Type) -> u32 {
        self.registers() / 8 * self.vector_bytes() / ty.bytes()
    }

    /// The name in file names and messages.
    pub fn name(self) -> &'static str {
        match self {
            Isa::Sse2 => "sse2",
            Isa::Avx2 => "avx2",
            Isa::AvxVnni => "avxvnni",
            Isa::Avx512 => "avx512",
            Isa::Avx512Vnni => "avx512vnni",
            Isa::Avx512Bf16 => "avx512bf16",
            Isa::Neon => "neon",
            Isa::NeonDot => "neondot",
        }
    }
}

/// An instruction set on a platform.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cpu {
    /// LLVM's triple for the platform.
    pub triple: String,
    /// The instruction set.
    pub isa: Isa,
}

impl Cpu {
    /// Every level for a platform, best first. There are none for a processor we do not support.
    pub fn levels(triple: &str) -> Vec<Cpu> {
        let levels: &[Isa] = match triple.split('-').next() {
            Some("x86_64") => &[
                Isa::Avx512Bf16,
                Isa::Avx512Vnni,
                Isa::Avx512,
                Isa::AvxVnni,
                Isa::Avx2,
                Isa::Sse2,
            ],
            Some("aarch64" | "arm64") => &[Isa::NeonDot, Isa::Neon],
            _ => &[],
        };
        levels
            .iter()
            .map(|&isa| Cpu {
                triple: triple.to_owned(),
                isa,
            })
            .collect()
    }

    pub(super) fn llvm(&self) -> LlvmTarget {
        const VNNI: &str = "+avx512vnni,+avx512vbmi,+avx512bitalg,+avx512vpopcntdq";
        let (cpu, features) = match self.isa {
            Isa::Sse2 => ("x86-64", String::new()),
            Isa::Avx2 => ("x86-64-v3", "+fast-gather".to_owned()),
            Isa::AvxVnni => ("x86-64-v3", "+fast-gather,+avxvnni".to_owned()),
            Isa::Avx512 => ("x86-64-v4", String::new()),
            Isa::Avx512Vnni => ("x86-64-v4", VNNI.to_owned()),
            Isa::Avx512Bf16 => ("x86-64-v4", format!("{VNNI},+avx512bf16")),
            Isa::Neon => ("generic", String::new()),
            Isa::NeonDot => ("generic", "+dotprod".to_owned()),
        };
        let (triple, cpu) = (self.triple.clone(), cpu.to_owned());
        LlvmTarget {
            triple,
            cpu,
            features,
            passes: PASSES,
        }
    }
}
