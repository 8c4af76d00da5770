//! CPU instruction sets.

use super::LlvmTarget;
use crate::ir::Type;

/// A level of CPU features. A program carries code for each level and picks one when it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Isa {
    /// Any x86-64 processor.
    Sse2,
    /// x86-64-v3: AVX2, FMA, F16C, BMI and the rest.
    Avx2,
    /// x86-64-v4: AVX-512 F, BW, CD, DQ and VL.
    Avx512,
    /// Any AArch64 processor.
    Neon,
}

impl Isa {
    /// The size of a vector register.
    pub fn vector_bytes(self) -> u32 {
        match self {
            Isa::Sse2 | Isa::Neon => 16,
            Isa::Avx2 => 32,
            Isa::Avx512 => 64,
        }
    }

    /// The iterations of a loop that run at once: two registers of `f32`, or one on AVX-512.
    pub fn lanes(self) -> u32 {
        (self.vector_bytes() / 2).min(16)
    }

    /// The rows of a product that stay in registers.
    pub fn product_rows(self) -> u32 {
        // Without a fused multiply-add, each product needs a register too.
        if self == Isa::Sse2 { 4 } else { 6 }
    }

    /// The columns of a product that stay in registers, of which AVX-512 and NEON have twice as many.
    pub fn product_columns(self, ty: Type) -> u32 {
        let registers = if matches!(self, Isa::Avx512 | Isa::Neon) {
            4
        } else {
            2
        };
        registers * self.vector_bytes() / ty.bytes()
    }

    /// The name in file names and messages.
    pub fn name(self) -> &'static str {
        match self {
            Isa::Sse2 => "sse2",
            Isa::Avx2 => "avx2",
            Isa::Avx512 => "avx512",
            Isa::Neon => "neon",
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
            Some("x86_64") => &[Isa::Avx512, Isa::Avx2, Isa::Sse2],
            Some("aarch64" | "arm64") => &[Isa::Neon],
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
        let cpu = match self.isa {
            Isa::Sse2 => "x86-64",
            Isa::Avx2 => "x86-64-v3",
            Isa::Avx512 => "x86-64-v4",
            Isa::Neon => "generic",
        };
        let (triple, cpu) = (self.triple.clone(), cpu.to_owned());
        LlvmTarget {
            triple,
            cpu,
            features: String::new(),
            passes: "default<O2>",
        }
    }
}
