//! The GPU back end, from the machine code it emits to the numbers that code gives.

mod atomics;
mod attention;
mod blackwell;
mod cdna4;
mod code_objects;
mod coverage;
mod dots;
mod examples;
mod exec_mask;
mod fallback;
mod hazards;
mod layouts;
mod machine_code;
mod order;
mod outside;
mod parts;
mod pipelines;
mod products;
mod rounds;
mod sabotage;
mod sparse;
mod tensor_memory;
mod traffic;
mod unpacking;
mod variants;

use gpu_tests::{Array, Kernel};

/// One architecture of each family.
const FAMILIES: [&str; 4] = ["sm_80", "sm_90", "gfx942", "gfx1100"];

/// A kernel for each AMD instruction set and each LLVM that knows it, with words that say which.
fn amd_kernels(source: &str) -> Vec<(String, Kernel)> {
    let mut kernels = Vec::new();
    for arch in ["gfx90a", "gfx942", "gfx950", "gfx1100", "gfx1201"] {
        let kernel = || Kernel::compile(source, arch);
        kernels.push((format!("{arch}, Rust's LLVM"), kernel()));
        for release in [19, 22].into_iter().skip(usize::from(arch == "gfx950")) {
            kernels.push((
                format!("{arch}, LLVM {release}"),
                kernel().with_llvm(release),
            ));
        }
    }
    kernels
}

/// `a · b`, where `b` is given as its transpose if `transposed`.
fn product(a: &Array, b: &Array, transposed: bool) -> Array {
    let (m, k, n) = (a.shape[0], a.shape[1], b.shape[usize::from(!transposed)]);
    let right = |p, j| b.values[if transposed { j * k + p } else { p * n + j }];
    Array::from_fn(&[m, n], |at| {
        (0..k)
            .map(|p| a.values[at / n * k + p] * right(p, at % n))
            .sum()
    })
}

fn transpose(a: &Array) -> Array {
    let (rows, columns) = (a.shape[0], a.shape[1]);
    Array::from_fn(&[columns, rows], |at| {
        a.values[at % rows * columns + at / rows]
    })
}

#[track_caller]
fn assert_same(got: &[f64], want: &[f64], case: &str) {
    assert_eq!(got.len(), want.len());
    if let Some(at) = (0..got.len()).find(|&at| got[at] != want[at]) {
        panic!("[{at}] is {}, not {}, in {case}", got[at], want[at]);
    }
}
