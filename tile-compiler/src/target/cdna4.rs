//! gfx950's matrix instructions. Those of 16-bit and 8-bit operands go twice as deep as gfx942's in
//! the same time, and its 8-bit floats are the language's.

use super::matrix::Digit::{self, Lane, Register};
use super::matrix::{CDNA3, Instruction, mfma16, mfma32};
use crate::ir::Type::{self, BF16, F8E4M3, F8E5M2, F16, I8, U8};

/// Each side has a format of its own, and may have scales. The 32 × 32 × 64 form is as fast, but a
/// reader of its result must wait 20 cycles, and LLVM looks back only 19.
const ANY_FORMAT: &str = "scale.f32.16x16x128.f8f6f4.v8i32.v8i32";

const EIGHTS: &[Digit] = &[Register(8), Lane(16, 4)];
/// The order in which a lane holds the columns of two results, which a second product can then take.
const FOURS: &[Digit] = &[Register(4), Lane(16, 4), Register(2)];
const BYTES: &[Digit] = &[Register(16), Lane(16, 4), Register(2)];

const fn halves32(name: &'static str, input: Type) -> Instruction {
    Instruction {
        depth: &[Register(8), Lane(32, 2)],
        ..mfma32(name, input)
    }
}

/// The columns keep the hardware's order, as a transposing read of bytes gives eight lanes neighbours.
const fn bytes32(name: &'static str, input: Type, depth: &'static [Digit]) -> Instruction {
    Instruction {
        depth,
        b_columns: &[Lane(1, 32)],
        c_columns: &[Register(4), Lane(32, 2), Register(4)],
        ..mfma32(name, input)
    }
}

pub(super) const MATRIX: &[Instruction] = &[
    halves32("f32.32x32x16.f16", F16),
    halves32("f32.32x32x16.bf16", BF16),
    mfma16("f32.16x16x32.f16", F16, EIGHTS),
    mfma16("f32.16x16x32.bf16", BF16, EIGHTS),
    mfma16("f32.16x16x32.f16", F16, FOURS),
    mfma16("f32.16x16x32.bf16", BF16, FOURS),
    bytes32("i32.32x32x32.i8", I8, &[Register(16), Lane(32, 2)]),
    mfma16("i32.16x16x64.i8", I8, &[Register(16), Lane(16, 4)]),
    mfma16(ANY_FORMAT, F8E4M3, BYTES),
    mfma16(ANY_FORMAT, F8E5M2, BYTES),
    // The rest are for tiles that are too shallow for those, and for wider types.
    mfma16("f32.16x16x32.fp8.fp8", F8E4M3, EIGHTS),
    mfma16("f32.16x16x32.bf8.bf8", F8E5M2, EIGHTS),
    CDNA3[2],
    CDNA3[3],
    CDNA3[4],
    CDNA3[5],
    CDNA3[6],
];

/// A lane holds half as many bytes of 4-bit floats, at the same places.
pub(super) const SCALED: &[Instruction] = &[
    mfma16(ANY_FORMAT, F8E4M3, BYTES),
    mfma16(ANY_FORMAT, F8E5M2, BYTES),
    mfma16(ANY_FORMAT, U8, BYTES),
];
