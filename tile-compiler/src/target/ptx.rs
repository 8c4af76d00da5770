//! The widest PTX target that has a module's instructions.
//!
//! Code for `sm_100` runs on any later GPU, for `sm_100f` on the later chips of its family, and for
//! `sm_100a` on that chip alone.

/// The first version of PTX with family targets and with `.block32`, times ten.
const FAMILIES: u32 = 88;

/// An instruction with both words of a pair needs the target of its chip.
const OF_CHIP: [[&str; 2]; 3] = [
    ["tcgen05.", "kind::i8"],
    ["tcgen05.", "scale_vec::"],
    ["mma.sp", "kind::mxf4"],
];

/// An instruction with one of these words needs the target of its family.
const OF_FAMILY: [&str; 5] = ["tcgen05.", "setmaxnreg.", "kind::", ".e2m1x2", ".ue8m0x2"];

/// The target and the version of PTX for a module of LLVM IR, on an architecture that needs `version`.
pub(super) fn target(arch: &str, version: u32, module: &str) -> (String, u32) {
    // The user's own text is in constants and metadata, which are not indented.
    let calls = || (module.lines()).filter(|line| line.starts_with(' ') && line.contains("call "));
    let is_of_chip = |call: &str| {
        (OF_CHIP.iter()).any(|[opcode, word]| call.contains(opcode) && call.contains(word))
    };
    let version = match calls().any(|call| call.contains(".block32")) {
        true => version.max(FAMILIES),
        false => version,
    };
    // Hopper has no family, and later GPUs are better served by any other image.
    if arch == "sm_90" || calls().any(is_of_chip) {
        (format!("{arch}a"), version)
    } else if calls().any(|call| OF_FAMILY.iter().any(|word| call.contains(word))) {
        (format!("{arch}f"), version.max(FAMILIES))
    } else {
        (arch.to_owned(), version)
    }
}
