//! Fragments whose uses disagree, and elements that several threads hold.

use gpu_tests::{Array, Kernel};

use crate::{FAMILIES, assert_same, product, transpose};

fn one_block(threads: u32, input: &str, body: &str) -> String {
    format!(
        "#[kernel(config(threads = {threads}))]
        fn case(#[shape(p, q)] x: &Tensor<{input}>, #[shape(r, s)] y: &mut Tensor<f32>) {{ for [_] in grid([1]) {{ {body} }} }}"
    )
}

#[test]
fn a_large_fragment_converts_in_rounds() {
    let body = "let mut t = fragment::<f32>([160, 160]);
        copy(x.at([0, 0]), &mut t);
        for [i, j] in parallel([160, 160]) { y[[i, j]] = t[[i, j]] + 3.0 * t[[j, i]]; }";
    let x = Array::small(&[160, 160], 1);
    let turned = transpose(&x);
    let want = Array::from_fn(&x.shape, |at| x.values[at] + 3.0 * turned.values[at]);
    for arch in ["sm_80", "gfx942"] {
        let kernel = Kernel::compile(&one_block(256, "f32", body), arch);
        assert!(
            kernel.remarks_that("`t` changes layout") && kernel.variants[0].shared_bytes < 64 << 10
        );
        assert_same(&kernel.run([1, 1], &[&x, &x]).output, &want.values, arch);
    }
}

#[test]
fn an_accumulator_may_be_indexed_freely_between_products() {
    let body = "let mut a = shared::<f16>([32, 32]);
        let mut acc = fragment::<f32>([32, 32]);
        copy(x.at([0, 0]), &mut a);
        gemm(&a, &a, &mut acc);
        for i in 0..32 { acc[[i, i]] = acc[[i, 0]]; }
        gemm(&a, &a, &mut acc);
        copy(&acc, y.at_mut([0, 0]));";
    let x = Array::small(&[32, 32], 1);
    let square = product(&x, &x, false).values;
    let want = Array::from_fn(&x.shape, |at| {
        square[at] + square[if at % 33 == 0 { at / 32 * 32 } else { at }]
    });
    for arch in FAMILIES {
        let run = Kernel::compile(&one_block(128, "f16", body), arch).run([1, 1], &[&x, &x]);
        assert_same(&run.output, &want.values, arch);
    }
}

#[test]
fn copies_of_an_element_act_once_and_agree() {
    // Every thread holds a copy of one of the three sums.
    let body = "let mut t = fragment::<f32>([3, 700]);
        let mut sums = fragment::<f32>([3]);
        copy(x.at([0, 0]), &mut t);
        reduce_sum(&t, &mut sums, 1);
        for [i] in parallel([3]) { y[[i, 0]] += sums[[i]]; sums[[i]] = y[[i, 0]]; }
        for [i] in parallel([3]) { y.atomic_add([i, 1], sums[[i]]); }
        for [i, j] in parallel([3, 700]) { y[[i, j + 2]] = t[[i, j]] * sums[[i]]; }";
    let (x, y) = (
        Array::small(&[3, 700], 1),
        Array::from_fn(&[3, 702], |_| 1.0),
    );
    let sum = |row: usize| 1.0 + x.values[row * 700..][..700].iter().sum::<f64>();
    let want = Array::from_fn(&y.shape, |at| match (at / 702, at % 702) {
        (row, column @ ..2) => sum(row) + column as f64,
        (row, column) => x.values[row * 700 + column - 2] * sum(row),
    });
    for (arch, threads) in [
        ("sm_80", 96),
        ("sm_80", 256),
        ("gfx942", 320),
        ("gfx1100", 128),
    ] {
        let run = Kernel::compile(&one_block(threads, "f32", body), arch).run([1, 1], &[&x, &y]);
        assert_same(&run.output, &want.values, arch);
    }
}

#[test]
fn a_loop_under_a_false_condition_does_not_run() {
    let body = "for [i, j] in parallel([4, 64]) {
        if x[[i, j]] > 5.0 { for k in 0..p.wrapping_sub(5) { y[[i, j]] += k as f32; } }
    }";
    let x = Array::small(&[4, 64], 1);
    for arch in ["sm_80", "gfx942"] {
        assert_same(
            &Kernel::compile(&one_block(32, "f32", body), arch)
                .run([1, 1], &[&x, &x])
                .output,
            &x.values,
            arch,
        );
    }
}
