//! Sequences that AMD's hardware gets wrong and that LLVM would emit. The simulator cannot see them.

use gpu_tests::{ATTENTION, Array, Kernel, disassemble};

use crate::{assert_same, product};

/// Each instruction of each variant, without its address.
fn instructions(kernel: &Kernel) -> Vec<String> {
    let listings = String::from_iter(kernel.binaries().map(|it| disassemble(&it)));
    let each = listings.lines().filter_map(|line| line.split_once("//"));
    each.map(|it| it.0.trim().to_owned()).collect()
}

#[test]
fn gfx950_has_no_packed_f32_arithmetic() {
    for (arch, expected) in [("gfx942", true), ("gfx950", false)] {
        let code = instructions(&Kernel::compile(ATTENTION, arch));
        let is_packed = |it: &String| {
            ["add", "mul", "fma"]
                .iter()
                .any(|op| it.starts_with(&format!("v_pk_{op}_f32")))
        };
        assert_eq!(code.iter().any(is_packed), expected, "{arch}");
    }
}

#[test]
fn no_buffer_store_has_a_scalar_offset() {
    let source = "#[kernel]
    fn case(#[shape(2048, 64)] x: &Tensor<f32>, #[shape(2048, 64)] y: &mut Tensor<f32>) {
        for [block] in grid([32]) {
            for [i, j] in parallel([64, 64]) { y[[block * 64 + i, j]] = x[[block * 64 + i, j]] * 3.0; }
        }
    }";
    for arch in ["gfx942", "gfx950"] {
        let mut stores = instructions(&Kernel::compile(source, arch));
        stores.retain(|it| it.starts_with("buffer_store_dwordx4"));
        assert!(
            !stores.is_empty() && stores.iter().all(|it| it.contains("], 0 offen")),
            "{stores:#?}"
        );
    }
}

#[test]
fn an_mfma_never_reads_the_result_of_another_kind_directly() {
    let source = "#[kernel(config(threads = 64))]
    fn case(#[shape(16, 48)] a: &Tensor<T>, #[shape(48, 16)] b: &Tensor<T>, #[shape(16, 16)] c: &mut Tensor<f32>) {
        for [_] in grid([1]) {
            let (mut x, mut y) = (shared::<T>([16, 32]), shared::<T>([32, 16]));
            let (mut p, mut q) = (shared::<U>([16, 16]), shared::<U>([16, 16]));
            let mut acc = fragment::<f32>([16, 16]);
            copy(a.at([0, 0]), &mut x);
            copy(b.at([0, 0]), &mut y);
            copy(a.at([0, 32]), &mut p);
            copy(b.at([32, 0]), &mut q);
            gemm(&x, &y, &mut acc);
            gemm(&p, &q, &mut acc);
            copy(&acc, c.at_mut([0, 0]));
        }
    }";
    let [a, b, c] = [[16, 48], [48, 16], [16, 16]].map(|shape| Array::small(&shape, 1));
    for (arch, second) in [("gfx950", "f16"), ("gfx942", "f32"), ("gfx90a", "bf16")] {
        let kernel = Kernel::compile(&format!("type T = f16; type U = {second}; {source}"), arch);
        assert_same(
            &kernel.run([1, 1], &[&a, &b, &c]).output,
            &product(&a, &b, false).values,
            arch,
        );
        let (mut last, mut is_read, mut changes) = (None, false, 0);
        for line in disassemble(&kernel.assemble().0).lines() {
            let name = line.split_whitespace().next().unwrap_or("");
            if name.starts_with("v_mfma") {
                let differs = last.replace(name).is_some_and(|it| it != name);
                assert!(is_read || !differs, "{line} on {arch}");
                (is_read, changes) = (false, changes + usize::from(differs));
            }
            is_read |= name == "v_mov_b32_dpp";
        }
        assert_eq!(changes, 1, "{arch}");
    }
}
