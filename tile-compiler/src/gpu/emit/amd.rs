//! AMD's own instructions.

use super::Hardware;
use super::module::SHARED_ONLY;
use crate::gpu::passes::direct::MAX_PENDING;
use crate::ir::{Coding, Type, UnaryOp};
use crate::llvm::{Function, Ty, Val};
use crate::target::Gpu;
use crate::target::matrix::{Family, Instruction};

pub struct Amd {
    pub warp: u32,
    /// Whether loads straight into shared memory may be in flight across a barrier.
    pub loads_direct: bool,
}

impl Hardware for Amd {
    fn private_space(&self) -> u8 {
        5
    }

    fn id(&self, f: &mut Function, block_axis: Option<usize>) -> Val {
        let name = block_axis.map_or("workitem.id.x", |axis| {
            ["workgroup.id.x", "workgroup.id.y", "workgroup.id.z"][axis]
        });
        f.call_pure(Ty::I32, &format!("llvm.amdgcn.{name}"), &[])
    }

    fn barrier(&self, f: &mut Function, global: bool) {
        let limit = if global { "" } else { SHARED_ONLY };
        if self.loads_direct && !global {
            // A release for the workgroup would wait for those loads too.
            f.effect(format_args!("fence syncscope(\"wavefront\") release"));
            wait(f, MAX_PENDING, 0);
        } else {
            f.effect(format_args!(
                "fence syncscope(\"workgroup\") release{limit}"
            ));
        }
        f.call_void("llvm.amdgcn.s.barrier", &[]);
        f.effect(format_args!(
            "fence syncscope(\"workgroup\") acquire{limit}"
        ));
    }

    fn fence(&self, f: &mut Function, releases: bool, device: bool) {
        let scope = if device { "agent" } else { "workgroup" };
        let order = if releases { "release" } else { "acquire" };
        f.effect(format_args!("fence syncscope(\"{scope}\") {order}"));
    }

    fn shuffle(&self, f: &mut Function, word: Val, mask: u32, lane: Val) -> Val {
        match mask {
            1 | 2 => shuffle_in_quad(f, word, mask),
            16 if self.warp == 32 => {
                let arguments = [
                    Val::poison(Ty::I32),
                    word,
                    Val::i32(0x7654_3210),
                    Val::i32(0xFEDC_BA98),
                    Val::bool(true),
                    Val::bool(false),
                ];
                f.call(Ty::I32, "llvm.amdgcn.permlanex16.i32", &arguments)
            }
            ..32 => f.call(
                Ty::I32,
                "llvm.amdgcn.ds.swizzle",
                &[word, Val::i32(mask << 10 | 0x1F)],
            ),
            _ => {
                let partner = f.binary_const("xor", lane, mask);
                let address = f.binary_const("shl", partner, 2u32);
                f.call(Ty::I32, "llvm.amdgcn.ds.bpermute", &[address, word])
            }
        }
    }

    fn uniform(&self, f: &mut Function, value: Val) -> Val {
        if value.as_constant().is_some() {
            return value;
        }
        let wide = f.resize(value, Ty::int(value.ty.bits().max(32)));
        let name = format!("llvm.amdgcn.readfirstlane.{}", wide.ty.suffix());
        let first = f.call(wide.ty, &name, &[wide]);
        f.resize(first, value.ty)
    }

    fn approximation(&self, op: UnaryOp) -> Option<&'static str> {
        match op {
            UnaryOp::Exp2 => Some("llvm.amdgcn.exp2.f32"),
            UnaryOp::Recip => Some("llvm.amdgcn.rcp.f32"),
            UnaryOp::Rsqrt => Some("llvm.amdgcn.rsq.f32"),
            _ => None,
        }
    }
}

/// The `word` of the lane whose number differs by `mask`, which is below 4.
fn shuffle_in_quad(f: &mut Function, word: Val, mask: u32) -> Val {
    let quad = Val::i32((0..4).map(|lane| (lane ^ mask) << (2 * lane)).sum());
    let (old, all) = (Val::poison(Ty::I32), Val::i32(0xF));
    let arguments = [old, word, quad, all, all, Val::bool(true)];
    f.call(Ty::I32, "llvm.amdgcn.update.dpp.i32", &arguments)
}

/// The same value, by way of an instruction that LLVM never removes.
pub fn pass_through(f: &mut Function, value: Val) -> Val {
    let packed = f.bitcast(value, words(value.ty));
    let mut each = f.unpack(packed);
    each[0] = shuffle_in_quad(f, each[0], 0);
    let packed = f.pack(&each);
    f.bitcast(packed, value.ty)
}

/// CDNA's `s_waitcnt`, until at most this many accesses to tensors and to shared memory are in flight.
fn wait(f: &mut Function, tensors: u32, shared: u32) {
    const ANY_EXPORTS: u32 = 7 << 4;
    let counts = tensors & 15 | (tensors >> 4) << 14 | ANY_EXPORTS | shared << 8;
    f.call_void("llvm.amdgcn.s.waitcnt", &[Val::i32(counts)]);
}

/// Keeps the loads so far where they are. LLVM would start some at the step's end, just before their wait.
pub fn commit(f: &mut Function) {
    f.call_void("llvm.amdgcn.sched.barrier", &[Val::i32(0)]);
}

/// Waits for all but the last `pending` of a wave's loads, which finish in order.
pub fn wait_for_loads(f: &mut Function, pending: u32) {
    const ANY_SHARED: u32 = 15;
    wait(f, pending.min(MAX_PENDING - 1), ANY_SHARED);
}

/// The size that every buffer claims. Reads past it give zero, and writes are dropped.
const BUFFER_BYTES: u32 = (1 << 31) - 1;

/// A place in a range-checked buffer.
pub struct Buffer {
    descriptor: Val,
    offset: Val,
    /// A further offset that all lanes share.
    skipped: Val,
}

impl Buffer {
    /// The place `offset + skipped` bytes after `base` if `mask` holds, and else one out of range.
    pub fn new(
        f: &mut Function,
        gpu: &Gpu,
        base: Val,
        [offset, skipped]: [Val; 2],
        mask: Val,
    ) -> Self {
        let fields = [
            base,
            Val::constant(Ty::I16, 0),
            Val::i64(BUFFER_BYTES.into()),
            Val::i32(gpu.buffer_flags),
        ];
        let descriptor = f.call_pure(Ty::ptr(8), "llvm.amdgcn.make.buffer.rsrc.p8.p1", &fields);
        Self {
            descriptor,
            skipped,
            offset: f.select(mask, offset, Val::i32(BUFFER_BYTES + 1)),
        }
    }

    /// The place `bytes` further on, for all lanes alike.
    pub fn skipping(mut self, f: &mut Function, bytes: Val) -> Self {
        self.skipped = f.binary("add", self.skipped, bytes);
        self
    }

    fn arguments(&self) -> [Val; 4] {
        [self.descriptor, self.offset, self.skipped, Val::i32(0)]
    }

    pub fn load(&self, f: &mut Function, mask: Val, pad: Val) -> Val {
        let ty = words(pad.ty);
        let loaded = f.call(
            ty,
            &format!("llvm.amdgcn.raw.ptr.buffer.load.{}", ty.suffix()),
            &self.arguments(),
        );
        let pad_words = f.bitcast(pad, ty);
        let padded = if pad.as_constant() == Some(0) {
            loaded
        } else {
            f.select(mask, loaded, pad_words)
        };
        f.bitcast(padded, pad.ty)
    }

    /// Starts loading `bytes` for each lane, to the lanes' places in order from `to`.
    pub fn load_direct(&self, f: &mut Function, to: Val, bytes: u32) {
        let [descriptor, offset, skipped, zero] = self.arguments();
        let arguments = [descriptor, to, Val::i32(bytes), offset, skipped, zero, zero];
        f.call_void("llvm.amdgcn.raw.ptr.buffer.load.lds", &arguments);
    }

    pub fn store(&self, f: &mut Function, vector: Val) {
        let data = f.bitcast(vector, words(vector.ty));
        let name = format!("llvm.amdgcn.raw.ptr.buffer.store.{}", data.ty.suffix());
        f.call_void(&name, &[&[data], &self.arguments()[..]].concat());
    }
}

/// The vector of 16-bit `elements`, if each pair comes from two other pairs, as in a transposition.
/// That is one byte permutation for each pair, where LLVM might move the halves one by one.
pub fn interleave(f: &mut Function, elements: &[Val]) -> Option<Val> {
    let is_pair = |(pair, _): &(Val, u32)| pair.ty.lanes == 2 && pair.ty.bits() == 32;
    let origins: Vec<(Val, u32)> = elements
        .iter()
        .map(|&half| f.origin(half).filter(is_pair))
        .collect::<Option<_>>()?;
    let (pairs, []) = origins.as_chunks::<2>() else {
        return None;
    };
    if pairs.iter().any(|[low, high]| low.0 == high.0) {
        return None;
    }
    let permute = |&[(low, low_lane), (high, high_lane)]: &[(Val, u32); 2]| {
        let bytes = Val::i32(0x0504_0100 + low_lane * 0x0202 + high_lane * 0x0202_0000);
        let arguments = [f.bitcast(high, Ty::I32), f.bitcast(low, Ty::I32), bytes];
        f.call_pure(Ty::I32, "llvm.amdgcn.perm", &arguments)
    };
    let words: Vec<Val> = pairs.iter().map(permute).collect();
    let packed = f.pack(&words);
    Some(f.bitcast(packed, elements[0].ty.times(elements.len() as u32)))
}

/// `sum` plus the products of the bytes of two words. On CDNA both are signed.
pub fn dot(f: &mut Function, gpu: &Gpu, signed: [bool; 2], [a, b, sum]: [Val; 3]) -> Val {
    let ([first, second], clamps) = (signed.map(Val::bool), Val::bool(false));
    match gpu.matrix[0].family {
        Family::Wmma => f.call_pure(
            Ty::I32,
            "llvm.amdgcn.sudot4",
            &[first, a, second, b, sum, clamps],
        ),
        _ => f.call_pure(Ty::I32, "llvm.amdgcn.sdot4", &[a, b, sum, clamps]),
    }
}

/// The two words of this lane's column, from a transposing read of elements of `bytes` bytes.
pub fn read_transposed(f: &mut Function, pointer: Val, bytes: u32) -> Vec<Val> {
    let words = Ty::I32.times(2);
    let (ty, name) = match bytes {
        1 => (words, "llvm.amdgcn.ds.read.tr8.b64.v2i32"),
        _ => (Ty::I16.times(4), "llvm.amdgcn.ds.read.tr16.b64.v4i16"),
    };
    let column = f.call(ty, name, &[pointer]);
    let column = f.bitcast(column, words);
    f.unpack(column)
}

/// The small float that starts at `bit` of `word`, times the power of two in `scale`'s exponent, as a `ty`.
/// The instruction converts its neighbour too.
pub fn convert_scaled(
    f: &mut Function,
    (word, bit): (Val, u32),
    coding: Coding,
    scale: Val,
    ty: Type,
) -> Val {
    let (from, width, pair) = match coding {
        Coding::Float(Type::F8E4M3) => ("fp8", 8, Val::bool(bit >= 16)),
        Coding::Float(_) => ("bf8", 8, Val::bool(bit >= 16)),
        _ => ("fp4", 4, Val::i32(bit / 8)),
    };
    let word = f.binary_const("lshr", word, bit % width);
    let name = format!("llvm.amdgcn.cvt.scalef32.pk.{ty}.{from}");
    let both = f.call_pure(f.value_type(ty).times(2), &name, &[word, scale, pair]);
    f.extract(both, bit / width % 2)
}

/// The number by which the MFMAs that take any format know one. A `U8` holds two 4-bit floats.
pub fn format(ty: Type) -> Val {
    Val::i32(match ty {
        Type::F8E4M3 => 0,
        Type::F8E5M2 => 1,
        _ => 4,
    })
}

/// The integer type in which memory instructions move a value of `ty`.
fn words(ty: Ty) -> Ty {
    Ty::int(ty.bits().min(32)).times(ty.bits().div_ceil(32))
}

/// One MFMA or WMMA, on operands in words. The table describes the transposed product, so `b` goes first.
pub fn multiply(
    f: &mut Function,
    instruction: &Instruction,
    a: &[Val],
    b: &[Val],
    c: &[Val],
) -> Vec<Val> {
    let [first, second] = [b, a].map(|words| {
        let packed = f.pack(words);
        let bits = packed.ty.bits();
        let ty = match (instruction.input, instruction.family) {
            (Type::F16, _) => Ty::HALF.times(bits / 16),
            (Type::BF16, Family::Mfma) if bits > 64 => f.value_type(Type::BF16).times(bits / 16),
            (Type::BF16, _) => Ty::I16.times(bits / 16),
            (Type::F32, _) => Ty::FLOAT,
            (Type::F64, _) => Ty::DOUBLE,
            (_, Family::Mfma) if bits <= 64 => Ty::int(bits),
            _ => packed.ty,
        };
        f.bitcast(packed, ty)
    });
    let (sum, zero, signed) = (f.pack(c), Val::i32(0), Val::bool(true));
    let (family, arguments) = match (instruction.family, instruction.input) {
        // Scales that are the constant 0 stand for none.
        (Family::Mfma, ty) if instruction.name.starts_with("scale.") => (
            "mfma",
            vec![
                first,
                second,
                sum,
                format(ty),
                format(ty),
                zero,
                zero,
                zero,
                zero,
            ],
        ),
        (Family::Mfma, _) => ("mfma", vec![first, second, sum, zero, zero, zero]),
        (_, Type::I8) => (
            "wmma",
            vec![signed, first, signed, second, sum, Val::bool(false)],
        ),
        _ => ("wmma", vec![first, second, sum]),
    };
    let result = f.call(
        sum.ty,
        &format!("llvm.amdgcn.{family}.{}", instruction.name),
        &arguments,
    );
    f.unpack(result)
}
