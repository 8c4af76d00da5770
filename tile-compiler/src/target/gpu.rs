//! GPU architectures.

use super::LlvmTarget;
use super::matrix::{self, Family, Instruction};
use super::{blackwell, cdna4, ptx, sparse};

/// Who makes a GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Vendor {
    Nvidia,
    Amd,
}

/// All that the compiler knows about a GPU architecture.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Gpu {
    /// The name that the vendor's tools use.
    pub name: &'static str,
    /// The vendor.
    pub vendor: Vendor,
    /// The threads in a warp.
    pub warp: u32,
    /// The most threads in a block.
    pub max_threads: u32,
    /// The most shared memory in a block, in bytes.
    pub shared_bytes: u32,
    /// The most 32-bit registers in a thread.
    pub thread_registers: u32,
    /// The 32-bit registers that the threads of a block share.
    pub block_registers: u32,
    /// The lowest PTX version that serves, times ten. It is 0 for AMD.
    pub ptx: u32,
    /// Whether tensors can be copied to shared memory asynchronously.
    pub async_copy: bool,
    /// Whether one instruction copies a whole box of a tensor, for a producer warp to issue.
    pub box_copy: bool,
    /// The columns of tensor memory that the blocks on a core share, if it has any.
    pub tensor_columns: u32,
    /// The most bytes that each lane can load straight into AMD's shared memory, if it should at all.
    pub direct_load_bytes: u32,
    /// Whether an MFMA's operand of 8 or 16 bits can be transposed as it is read from shared memory.
    pub transposing_reads: bool,
    /// Whether one instruction converts two 8-bit or 4-bit floats, and scales them by a power of two.
    pub converts_scaled: bool,
    /// Whether `f32` converts to `bf16` in one instruction.
    pub converts_bf16: bool,
    /// Whether one instruction adds or multiplies two pairs of `f32`, and can be relied on.
    pub packed_f32: bool,
    /// Whether two `f32` multiply-adds issue together, if their operands lie in different banks of registers.
    pub dual_issue: bool,
    /// The most elements that one atomic add takes, for `f16`, `bf16` and `f32`. With 0, even one
    /// needs a compare-and-swap loop.
    pub atomic_add: [u32; 3],
    /// The last word of an AMD buffer descriptor, for raw range-checked access.
    pub buffer_flags: u32,
    /// The banks that serve a read of 8 or 16 bytes from shared memory. Other accesses have 32.
    pub wide_read_banks: u32,
    /// The order in which those banks serve the groups of four lanes in a 16-byte read.
    pub wide_read_order: [usize; 8],
    /// The matrix instructions, best first.
    pub matrix: &'static [Instruction],
    /// Those that take a 2:4 sparse operand.
    pub sparse: &'static [Instruction],
    /// Those that take a scale for each 32 elements. An entry's `input` is the type of `a`'s tile.
    pub scaled: &'static [Instruction],
}

const SM_80: Gpu = Gpu {
    name: "sm_80",
    vendor: Vendor::Nvidia,
    warp: 32,
    max_threads: 1024,
    shared_bytes: 163 << 10,
    thread_registers: 255,
    block_registers: 65536,
    ptx: 75,
    async_copy: true,
    box_copy: false,
    tensor_columns: 0,
    direct_load_bytes: 0,
    transposing_reads: false,
    converts_scaled: false,
    converts_bf16: true,
    packed_f32: false,
    dual_issue: false,
    atomic_add: [2, 0, 1],
    buffer_flags: 0,
    wide_read_banks: 32,
    wide_read_order: [0, 1, 2, 3, 4, 5, 6, 7],
    matrix: matrix::AMPERE,
    sparse: sparse::AMPERE,
    scaled: &[],
};

const SM_90: Gpu = Gpu {
    name: "sm_90",
    shared_bytes: 227 << 10,
    ptx: 84,
    box_copy: true,
    atomic_add: [8, 8, 4],
    matrix: matrix::ADA,
    ..SM_80
};

const SM_100: Gpu = Gpu {
    name: "sm_100",
    ptx: 86,
    tensor_columns: 512,
    matrix: blackwell::SM_100,
    scaled: blackwell::SCALED_SM_100,
    ..SM_90
};

const SM_120: Gpu = Gpu {
    name: "sm_120",
    scaled: blackwell::SCALED_SM_120,
    sparse: sparse::ADA,
    shared_bytes: 99 << 10,
    ptx: 87,
    ..SM_90
};

const GFX90A: Gpu = Gpu {
    name: "gfx90a",
    vendor: Vendor::Amd,
    warp: 64,
    max_threads: 1024,
    shared_bytes: 64 << 10,
    thread_registers: 512,
    block_registers: 131072,
    ptx: 0,
    async_copy: false,
    box_copy: false,
    tensor_columns: 0,
    direct_load_bytes: 0,
    transposing_reads: false,
    converts_scaled: false,
    converts_bf16: false,
    packed_f32: true,
    dual_issue: false,
    atomic_add: [2, 0, 1],
    buffer_flags: 0x0002_7000,
    wide_read_banks: 32,
    wide_read_order: [0, 5, 1, 4, 2, 7, 3, 6],
    matrix: matrix::CDNA2,
    scaled: &[],
    sparse: &[],
};

const GFX942: Gpu = Gpu {
    name: "gfx942",
    atomic_add: [2, 2, 1],
    matrix: matrix::CDNA3,
    sparse: sparse::CDNA3,
    ..GFX90A
};

const GFX1100: Gpu = Gpu {
    name: "gfx1100",
    warp: 32,
    thread_registers: 256,
    block_registers: 196608,
    packed_f32: false,
    dual_issue: true,
    atomic_add: [0, 0, 1],
    buffer_flags: 0x3102_7000,
    matrix: matrix::RDNA3,
    ..GFX90A
};

/// It has two thirds of the larger chips' registers.
const GFX1102: Gpu = Gpu {
    name: "gfx1102",
    block_registers: 131072,
    ..GFX1100
};

const GFX1201: Gpu = Gpu {
    name: "gfx1201",
    atomic_add: [2, 2, 1],
    wide_read_order: SM_80.wide_read_order,
    matrix: matrix::RDNA4,
    sparse: sparse::RDNA4,
    ..GFX1100
};

/// Every architecture that the compiler knows.
pub static GPUS: [Gpu; 20] = [
    Gpu {
        name: "sm_75",
        shared_bytes: 64 << 10,
        ptx: 65,
        async_copy: false,
        converts_bf16: false,
        matrix: matrix::TURING,
        sparse: &[],
        ..SM_80
    },
    SM_80,
    Gpu {
        name: "sm_86",
        shared_bytes: 99 << 10,
        ..SM_80
    },
    Gpu {
        name: "sm_89",
        shared_bytes: 99 << 10,
        ptx: 84,
        matrix: matrix::ADA,
        sparse: sparse::ADA,
        ..SM_80
    },
    Gpu {
        matrix: matrix::HOPPER,
        ..SM_90
    },
    SM_100,
    Gpu {
        name: "sm_103",
        ptx: 88,
        matrix: blackwell::SM_103,
        ..SM_100
    },
    SM_120,
    Gpu {
        name: "sm_121",
        ptx: 88,
        ..SM_120
    },
    GFX90A,
    GFX942,
    Gpu {
        name: "gfx950",
        sparse: sparse::CDNA4,
        shared_bytes: 160 << 10,
        direct_load_bytes: 16,
        transposing_reads: true,
        converts_scaled: true,
        converts_bf16: true,
        // It sometimes drops a term where the low half reads a high register, which LLVM makes it do.
        packed_f32: false,
        wide_read_banks: 64,
        wide_read_order: [0, 3, 5, 6, 1, 2, 4, 7],
        matrix: cdna4::MATRIX,
        scaled: cdna4::SCALED,
        ..GFX942
    },
    GFX1100,
    Gpu {
        name: "gfx1101",
        ..GFX1100
    },
    GFX1102,
    Gpu {
        name: "gfx1151",
        ..GFX1100
    },
    Gpu {
        name: "gfx11-generic",
        ..GFX1102
    },
    Gpu {
        name: "gfx1200",
        ..GFX1201
    },
    GFX1201,
    Gpu {
        name: "gfx12-generic",
        ..GFX1201
    },
];

impl Gpu {
    /// The architecture with exactly this name.
    pub fn named(name: &str) -> Option<&'static Gpu> {
        GPUS.iter().find(|gpu| gpu.name == name)
    }

    /// Whether it has matrix instructions of this family.
    pub fn has(&self, family: Family) -> bool {
        self.matrix.iter().any(|it| it.family == family)
    }

    /// Whether it stands for a generation of AMD's chips, any of which runs its code.
    pub fn is_generic(&self) -> bool {
        self.name.ends_with("-generic")
    }

    pub(super) fn llvm(&self, module: &str) -> LlvmTarget {
        let (triple, cpu, features) = match self.vendor {
            Vendor::Nvidia => {
                let (target, version) = ptx::target(self.name, self.ptx, module);
                ("nvptx64-nvidia-cuda", target, format!("+ptx{version}"))
            }
            Vendor::Amd => {
                // With this feature LLVM turns sums of byte products into `v_dot4`. That step crashes
                // on some sums, and gets others wrong where the simulator cannot see it.
                let mut features = "-dot7-insts".to_owned();
                if self.has(Family::Mfma) && !self.packed_f32 {
                    features += ",-packed-fp32-ops";
                }
                ("amdgcn-amd-amdhsa", self.name.into(), features)
            }
        };
        LlvmTarget {
            triple: triple.into(),
            cpu,
            features,
            passes: "default<O3>",
        }
    }
}
