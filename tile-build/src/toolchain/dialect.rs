//! Respells the compiler's IR for an LLVM older than Rust's.
//!
//! LLVM takes an intrinsic that it does not know for an outside function, and passes over an attribute
//! that it does not know, so neither would be an error.

use std::collections::BTreeSet;
use std::fmt::Write;

/// The first release with a name, the name, and what it was before.
const RENAMED: [(u32, &str, &str); 6] = [
    // These differ only on signalling NaNs.
    (22, "@llvm.minimumnum.", "@llvm.minnum."),
    (22, "@llvm.maximumnum.", "@llvm.maxnum."),
    (
        21,
        "@llvm.nvvm.barrier.cta.sync.aligned.all(",
        "@llvm.nvvm.bar.sync(",
    ),
    (
        21,
        "@llvm.nvvm.barrier.cta.sync.aligned.count(",
        "@llvm.nvvm.barrier(",
    ),
    (
        22,
        "@llvm.nvvm.ex2.approx.ftz.f32(",
        "@llvm.nvvm.ex2.approx.ftz.f(",
    ),
    (22, "\"amdgpu-synchronize-as\"", "\"amdgpu-as\""),
];
/// The release whose spelling the compiler uses.
const CURRENT: u32 = 22;
/// Above the number of any of the compiler's own metadata.
const FIRST_NODE: usize = 1_000_000_001;

pub(super) fn respell(ir: &str, release: u32) -> String {
    let mut ir = ir.to_owned();
    if release >= CURRENT {
        return ir;
    }
    for (since, name, old) in RENAMED {
        if release < since {
            ir = ir.replace(name, old);
        }
    }
    let mut annotations = Vec::new();
    // Two names may have become one.
    let mut declared = BTreeSet::new();
    let lines = ir
        .lines()
        .filter(|line| !line.starts_with("declare") || declared.insert(*line));
    let mut text = String::from_iter(lines.map(|line| {
        annotations.extend(kernel_annotation(line));
        match line.split_once("@llvm.amdgcn.make.buffer.rsrc") {
            // A buffer's size had 32 bits.
            Some((start, call)) => format!(
                "{start}@llvm.amdgcn.make.buffer.rsrc{}\n",
                call.replace(", i64", ", i32")
            ),
            None => format!("{line}\n"),
        }
    }));
    for (node, annotation) in (FIRST_NODE..).zip(annotations) {
        let _ = writeln!(
            text,
            "!nvvm.annotations = !{{!{node}}}\n!{node} = {annotation}"
        );
    }
    text
}

/// The metadata that stood for the attributes on an NVIDIA kernel's first line.
fn kernel_annotation(line: &str) -> Option<String> {
    let (symbol, rest) = line
        .strip_prefix("define ptx_kernel void ")?
        .split_once('(')?;
    let mut fields = format!("ptr {symbol}");
    for (attribute, key) in [("maxntid", "maxntidx"), ("minctasm", "minctasm")] {
        if let Some((_, value)) = rest.split_once(&format!("\"nvvm.{attribute}\"=\"")) {
            let _ = write!(fields, ", !\"{key}\", i32 {}", value.split('"').next()?);
        }
    }
    let constant = (1..)
        .zip(rest.split(", "))
        .filter(|(_, parameter)| parameter.contains("nvvm.grid_constant"));
    let positions = Vec::from_iter(constant.map(|(position, _)| format!("i32 {position}")));
    if !positions.is_empty() {
        let _ = write!(
            fields,
            ", !\"grid_constant\", !{{{}}}",
            positions.join(", ")
        );
    }
    Some(format!("!{{{fields}}}"))
}
