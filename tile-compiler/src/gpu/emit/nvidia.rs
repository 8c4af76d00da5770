//! NVIDIA's own instructions.

use super::Hardware;
use super::shared::Address;
use crate::ir::{Type, UnaryOp};
use crate::llvm::{Function, Ty, Val};
use crate::target::matrix::Instruction;

pub struct Nvidia {
    /// The threads that barriers wait for, if a producer warp stays out of them.
    pub consumers: Option<u32>,
    /// Whether `wgmma` reads what threads write to shared memory.
    pub feeds_warpgroups: bool,
}

impl Hardware for Nvidia {
    fn private_space(&self) -> u8 {
        0
    }

    fn id(&self, f: &mut Function, block_axis: Option<usize>) -> Val {
        let name = block_axis.map_or("tid.x", |axis| ["ctaid.x", "ctaid.y", "ctaid.z"][axis]);
        f.call_pure(Ty::I32, &format!("llvm.nvvm.read.ptx.sreg.{name}"), &[])
    }

    fn barrier(&self, f: &mut Function, _global: bool) {
        if self.feeds_warpgroups {
            fence_proxies(f);
        }
        meet(f, self.consumers);
    }

    fn fence(&self, f: &mut Function, _releases: bool, device: bool) {
        let scope = if device { "gpu" } else { "cta" };
        assembly(f, &format!("fence.acq_rel.{scope};"), &[], &[]);
    }

    fn shuffle(&self, f: &mut Function, word: Val, mask: u32, _lane: Val) -> Val {
        f.call(
            Ty::I32,
            "llvm.nvvm.shfl.sync.bfly.i32",
            &[Val::i32(u32::MAX), word, Val::i32(mask), Val::i32(31)],
        )
    }

    fn uniform(&self, _: &mut Function, value: Val) -> Val {
        value
    }

    fn approximation(&self, op: UnaryOp) -> Option<&'static str> {
        match op {
            UnaryOp::Exp2 => Some("llvm.nvvm.ex2.approx.ftz.f32"),
            UnaryOp::Recip => Some("llvm.nvvm.rcp.approx.ftz.f"),
            UnaryOp::Rsqrt => Some("llvm.nvvm.rsqrt.approx.ftz.f"),
            _ => None,
        }
    }
}

/// A barrier for this many consumers, or else for the whole block.
pub fn meet(f: &mut Function, consumers: Option<u32>) {
    match consumers {
        Some(count) => f.call_void(
            "llvm.nvvm.barrier.cta.sync.aligned.count",
            &[Val::i32(1), Val::i32(count)],
        ),
        None => f.call_void("llvm.nvvm.barrier.cta.sync.aligned.all", &[Val::i32(0)]),
    }
}

/// Waits until the turn of this parity is over, at the barrier with this address in shared memory.
pub fn wait_for_turn(f: &mut Function, barrier: Val, parity: Val) {
    let text = "{ .reg .pred done; again${:uid}: mbarrier.try_wait.parity.shared::cta.b64 done, [$0], $1; @!done bra again${:uid}; }";
    assembly(f, text, &[], &[barrier, parity]);
}

/// The first lane's `word`, which `ptxas` then knows to be the same in all.
pub fn of_first_lane(f: &mut Function, word: Val) -> Val {
    let arguments = [Val::i32(u32::MAX), word, Val::i32(0), Val::i32(31)];
    f.call(Ty::I32, "llvm.nvvm.shfl.sync.idx.i32", &arguments)
}

/// The letter by which inline PTX asks for a register of this type.
fn constraint(ty: Ty) -> char {
    match ty.bits() {
        _ if ty == Ty::FLOAT => 'f',
        1 => 'b',
        16 => 'h',
        32 => 'r',
        _ => 'l',
    }
}

/// Inline PTX. Its results are `$0` onwards, each starting as its value in `results` unless that is poison; `inputs`
/// come after them.
pub fn assembly(f: &mut Function, text: &str, results: &[Val], inputs: &[Val]) -> Vec<Val> {
    // In a block of instructions, a result must not share a register with an input of the same value.
    let kind = if text.starts_with('{') { "=&" } else { "=" };
    let outputs = results
        .iter()
        .map(|result| format!("{kind}{}", constraint(result.ty)));
    let plain = inputs.iter().map(|input| constraint(input.ty).to_string());
    let started = || {
        results
            .iter()
            .enumerate()
            .filter(|(_, start)| **start != Val::poison(start.ty))
    };
    let tied = started().map(|(at, _)| at.to_string());
    let constraints: Vec<String> = outputs
        .chain(plain)
        .chain(tied)
        .chain(["~{memory}".to_owned()])
        .collect();
    let arguments: Vec<String> = inputs
        .iter()
        .chain(started().map(|(_, start)| start))
        .map(Val::to_string)
        .collect();
    let attribute = if text.contains(".sync") {
        " convergent"
    } else {
        ""
    };
    let call = format!(
        "sideeffect \"{text}\", \"{}\"({}){attribute}",
        constraints.join(","),
        arguments.join(", ")
    );
    f.assembly(
        results.first().map_or(Ty::I32, |first| first.ty),
        results.len(),
        &call,
    )
}

/// `{$first, ...}` for `count` operands, or the one alone.
pub fn operands(first: usize, count: usize) -> String {
    let names: Vec<String> = (first..first + count).map(|at| format!("${at}")).collect();
    if count == 1 {
        names.concat()
    } else {
        format!("{{{}}}", names.join(", "))
    }
}

/// The registers that hold `vector`, and the type by which PTX moves them.
fn registers(f: &mut Function, vector: Val) -> (Vec<Val>, String) {
    let bits = vector.ty.bits();
    if bits < 32 {
        let bytes = f.bitcast(vector, Ty::int(bits));
        return (vec![f.resize(bytes, Ty::I16)], format!("b{bits}"));
    }
    let words = f.bitcast(vector, Ty::I32.times(bits / 32));
    (
        f.unpack(words),
        if bits == 32 {
            "b32".to_owned()
        } else {
            format!("v{}.b32", bits / 32)
        },
    )
}

/// `base + count × stride`, in one instruction. Left to LLVM, the product would wait in two
/// registers outside the loop, and take two instructions to add. `ptxas` joins these two, where
/// it would take a `mad.wide` apart into three.
pub fn step(f: &mut Function, base: Val, stride: Val, count: u32) -> Val {
    let code = format!(
        r#""{{ .reg .b64 t; mul.wide.u32 t, $1, {count}; add.s64 $0, t, $2; }}", "=l,r,l""#
    );
    f.pure(
        base.ty,
        format_args!(
            "call {} asm {code}({stride}, {base}) memory(none) nounwind willreturn",
            base.ty
        ),
    )
}

/// `sum` plus the products of the bytes of two words.
pub fn dot(f: &mut Function, signed: [bool; 2], [a, b, sum]: [Val; 3]) -> Val {
    let types = signed
        .map(|is_signed| if is_signed { "s32" } else { "u32" })
        .join(".");
    let code = format!(r#""dp4a.{types} $0, $1, $2, $3;", "=r,r,r,r""#);
    f.pure(
        Ty::I32,
        format_args!("call i32 asm {code}({a}, {b}, {sum}) memory(none) nounwind willreturn"),
    )
}

/// A predicated load, which LLVM could express only as a branch.
pub fn load_if(f: &mut Function, mask: Val, from: Address, pad: Val, constant: bool) -> Val {
    let (pads, ty) = registers(f, pad);
    let (count, cache) = (pads.len(), if constant { ".nc" } else { "" });
    let text = format!(
        "@${count} ld.global{cache}.{ty} {}, [${}+{}];",
        operands(0, count),
        count + 1,
        from.offset
    );
    let words = assembly(f, &text, &pads, &[mask, from.base]);
    let mut bits = f.pack(&words);
    if pad.ty.bits() == 8 {
        bits = f.resize(bits, Ty::I8);
    }
    f.bitcast(bits, pad.ty)
}

pub fn store_if(f: &mut Function, mask: Val, to: Address, vector: Val) {
    let (words, ty) = registers(f, vector);
    let text = format!(
        "@$0 st.global.{ty} [$1+{}], {};",
        to.offset,
        operands(2, words.len())
    );
    assembly(f, &text, &[], &[&[mask, to.base], &words[..]].concat());
}

/// Adds a vector of floats to a tensor, each element indivisibly.
pub fn add_if(f: &mut Function, mask: Val, to: Address, ty: Type, vector: Val) {
    let (words, _) = registers(f, vector);
    let (kind, lanes) = match ty {
        Type::F32 => ("f32".to_owned(), ""),
        _ => (
            ty.name().to_owned(),
            if vector.ty.lanes > 1 { "x2" } else { "" },
        ),
    };
    let (exact, shape) = (if ty == Type::F32 { "" } else { ".noftz" }, words.len());
    let shape = if shape > 1 {
        format!(".v{shape}")
    } else {
        String::new()
    };
    let text = format!(
        "@$0 red.global.add{exact}{shape}.{kind}{lanes} [$1+{}], {};",
        to.offset,
        operands(2, words.len())
    );
    assembly(f, &text, &[], &[&[mask, to.base], &words[..]].concat());
}

/// Stores `new` if the integer at `pointer` is `expected`. Gives what was there.
pub fn compare_and_swap(f: &mut Function, pointer: Val, expected: Val, new: Val) -> Val {
    let space = if pointer.ty == super::SHARED {
        "shared"
    } else {
        "global"
    };
    let text = format!("atom.{space}.cas.b{} $0, [$1], $2, $3;", new.ty.bits());
    assembly(f, &text, &[Val::poison(new.ty)], &[pointer, expected, new])[0]
}

/// Starts a copy if `mask` holds. `inside` says whether the source is in bounds, or as an `i32` how
/// many of its bytes are. The rest arrive as zeros.
pub fn copy_async(
    f: &mut Function,
    mask: Val,
    inside: Val,
    from: Address,
    to: Address,
    bytes: u32,
) {
    let cache = if bytes == 16 { "cg" } else { "ca" };
    let mut inputs = vec![f.convert("ptrtoint", to.base, Ty::I32), from.base];
    let mut text = format!(
        "cp.async.{cache}.shared.global [$0+{}], [$1+{}], {bytes}",
        to.offset, from.offset
    );
    if inside != Val::bool(true) {
        inputs.push(if inside.ty == Ty::I1 {
            f.binary_const("xor", inside, 1u32)
        } else {
            inside
        });
        text += ", $2";
    }
    if mask != Val::bool(true) {
        text = format!("@${} {text}", inputs.len());
        inputs.push(mask);
    }
    assembly(f, &(text + ";"), &[], &inputs);
}

/// Orders this thread's accesses to shared memory before later `wgmma`s and box copies.
pub fn fence_proxies(f: &mut Function) {
    assembly(f, "fence.proxy.async.shared::cta;", &[], &[]);
}

pub fn commit(f: &mut Function) {
    f.call_void("llvm.nvvm.cp.async.commit.group", &[]);
}

pub fn wait(f: &mut Function, pending: u32) {
    f.call_void("llvm.nvvm.cp.async.wait.group", &[Val::i32(pending)]);
}

/// Calls an intrinsic that a warp's lanes must reach together, and that gives `count` values. LLVM
/// does not know that of every one, and would copy the call into both arms of a guard.
fn call_together(f: &mut Function, ty: Ty, count: usize, name: &str, args: &[Val]) -> Vec<Val> {
    let args = Vec::from_iter(args.iter().map(Val::to_string)).join(", ");
    if count == 1 {
        return vec![f.impure(ty, format_args!("call {ty} @{name}({args}) convergent"))];
    }
    let fields = vec![ty.to_string(); count].join(", ");
    let all = f.impure(
        ty,
        format_args!("call {{{fields}}} @{name}({args}) convergent"),
    );
    let field = |at| {
        f.impure(
            ty,
            format_args!("extractvalue {{{fields}}} {}, {at}", all.bare()),
        )
    };
    (0..count).map(field).collect()
}

/// One word of each of `count` 8 × 8 matrices, whose rows the lanes point to.
pub fn load_matrices(f: &mut Function, pointer: Val, count: usize, transposed: bool) -> Vec<Val> {
    let name = format!(
        "llvm.nvvm.ldmatrix.sync.aligned.m8n8.x{count}{}.b16.p3",
        if transposed { ".trans" } else { "" }
    );
    call_together(f, Ty::I32, count, &name, &[pointer])
}

/// One `mma.sync`, on operands in words.
pub fn multiply(
    f: &mut Function,
    instruction: &Instruction,
    a: &[Val],
    b: &[Val],
    c: &[Val],
) -> Vec<Val> {
    let operand = |&word: &Val| match instruction.input {
        Type::F16 => f.bitcast(word, Ty::HALF.times(2)),
        Type::F64 => f.bitcast(word, Ty::DOUBLE),
        Type::F32 => {
            let exact = f.bitcast(word, Ty::FLOAT);
            f.call_pure(Ty::I32, "llvm.nvvm.f2tf32.rna", &[exact])
        }
        _ => word,
    };
    let arguments: Vec<Val> = a
        .iter()
        .chain(b)
        .map(operand)
        .chain(c.iter().copied())
        .collect();
    call_together(
        f,
        c[0].ty,
        c.len(),
        &format!("llvm.nvvm.mma.{}", instruction.name),
        &arguments,
    )
}
