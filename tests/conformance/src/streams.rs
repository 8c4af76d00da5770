//! Loops that stream through tensors, and what a GPU takes out of their steps.

use tile_runtime::lang::*;

/// Sums `x[outer, middle, order[i], inner * 8 + j]` over the steps from `first` on, weighted by the step.
#[kernel(config(threads = 32))]
pub fn gathered_taps(
    #[shape(outers, middles, rows, cols)] x: &Tensor<i32>,
    #[shape(16)] order: &Tensor<u32>,
    #[shape(16, 8)] y: &mut Tensor<i32>,
    first: u32,
) {
    let steps = [outers, middles, cols.div_ceil(8)];
    for [_] in grid([1]) {
        let (mut taps, mut sums) = (shared::<i32>([16, 8]), fragment::<i32>([16, 8]));
        for step in pipelined(first as usize..outers * middles * steps[2], 3) {
            let [outer, middle, inner] = unravel(step, steps);
            for [i, j] in parallel([16, 8]) {
                taps[[i, j]] = x[[outer, middle, order[[i]] as usize, inner * 8 + j]];
            }
            for [i, j] in parallel([16, 8]) {
                sums[[i, j]] += taps[[15 - i, j]] * (step % middles + 1) as i32;
            }
        }
        copy(&sums, y.at_mut([0, 0]));
    }
}

/// Each row's sum of `x`, in which what came before is halved as often as a step's level rises.
#[kernel]
pub fn decaying_sums(
    #[shape(4, cols)] x: &Tensor<f32>,
    #[shape(4, cols.div_ceil(128))] levels: &Tensor<f32>,
    #[shape(4)] y: &mut Tensor<f32>,
) {
    for [_] in grid([1]) {
        let mut terms = fragment::<f32>([4, 128]);
        let (mut peak, mut decay) = (fragment::<f32>([4]), fragment::<f32>([4]));
        let (mut part, mut total) = (fragment::<f32>([4]), fragment::<f32>([4]));
        copy(y.at([0]), &mut total);
        for step in 0..cols.div_ceil(128) {
            copy(x.at([0, step * 128]), &mut terms);
            for [i] in parallel([4]) {
                let next = peak[[i]].max(levels[[i, step]]);
                decay[[i]] = (peak[[i]] - next).exp2();
                peak[[i]] = next;
            }
            reduce_sum(&terms, &mut part, 1);
            for [i] in parallel([4]) {
                total[[i]] = total[[i]] * decay[[i]] + part[[i]];
            }
        }
        copy(&total, y.at_mut([0]));
    }
}

/// Multiplies complex numbers, whose parts alternate along rows. The last store to an element counts.
#[kernel]
pub fn complex_products(
    #[shape(rows, 2 * half)] x: &Tensor<i32>,
    #[shape(half)] re: &Tensor<i32>,
    #[shape(half)] im: &Tensor<i32>,
    #[shape(rows, 2 * half)] y: &mut Tensor<i32>,
) {
    for [_] in grid([1]) {
        for [i, j] in parallel([rows, half]) {
            let (a, b) = (x[[i, 2 * j]], x[[i, 2 * j + 1]]);
            y[[i, 2 * j]] = a * re[[j]];
            y[[i, 2 * j + 1]] = a * im[[j]] + b * re[[j]];
            y[[i, 2 * j]] -= b * im[[j]];
        }
    }
}

/// Sums the first `length` rows of pages of `size` rows, 16 at a time. Each step adds how many it took.
#[kernel(config(threads = 32))]
pub fn paged_sums(
    #[shape(pages, size, 8)] x: &Tensor<i32>,
    #[shape(16, 8)] y: &mut Tensor<i32>,
    length: usize,
    first: u32,
) {
    let each = size.div_ceil(16);
    for [_] in grid([1]) {
        let (mut rows, mut sums) = (shared::<i32>([16, 8]), fragment::<i32>([16, 8]));
        for step in pipelined(first as usize..pages * each, 2) {
            let (page, from) = (step / each, step % each * 16);
            let used = length.saturating_sub(page * size).min(size);
            let count = used.saturating_sub(from).min(16);
            copy(x.at([page, from, 0]).limit([count, 8]), &mut rows);
            for [i, j] in parallel([16, 8]) {
                sums[[i, j]] += rows[[i, 7 - j]] + count as i32;
            }
        }
        copy(&sums, y.at_mut([0, 0]));
    }
}
