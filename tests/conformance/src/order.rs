//! The order of blocks, of a pipeline's steps, and of statements.

use tile_runtime::lang::*;

/// Each block counts itself in `swizzled`. The first three also share out all of `persistent`.
#[kernel(config(threads = 64))]
pub fn visits(
    #[shape(depth, height, width)] swizzled: &mut Tensor<u32>,
    #[shape(jobs)] persistent: &mut Tensor<u32>,
    group: usize,
) {
    for [x, y, z] in grid([width, height, depth]).swizzle(group) {
        swizzled.atomic_add([z, y, x], 1);
        let workers = (depth * height * width).min(3);
        let worker = ravel([z, y, x], [depth, height, width]);
        if worker < workers {
            for job in (worker..jobs).step_by(workers) {
                persistent.atomic_add([job], 1);
            }
        }
    }
}

/// With `row(s) = x[order[s]]`: `sum = 2 sum + row(s) - row(s - 1)`, plus `x[s]` if `s` is odd.
#[device]
fn chase(x: &Tensor<i32>, order: &Tensor<u32>, steps: usize) -> Tile<i32> {
    let mut row = shared::<i32>([128]);
    let mut extra = shared::<i32>([128]);
    let mut previous = shared::<i32>([128]);
    let mut sum = fragment::<i32>([128]);
    for step in pipelined(0..steps, 3) {
        let from = order[[step]] as usize;
        copy(x.at([from, 0]), &mut row);
        for [i] in parallel([128]) {
            sum[[i]] = 2 * sum[[i]] + row[[i]] - previous[[i]];
        }
        if step % 2 == 1 {
            copy(x.at([step, 0]), &mut extra);
            for [i] in parallel([128]) {
                sum[[i]] += extra[[i]];
            }
        }
        copy(&row, &mut previous);
    }
    sum
}

/// Row 0 is `chase` for `steps`. The others are for 0, 1, 2 and 4 steps, known when compiling.
#[kernel]
pub fn pipelines(
    #[shape(n, 128)] x: &Tensor<i32>,
    #[shape(steps)] order: &Tensor<u32>,
    #[shape(5, 128)] y: &mut Tensor<i32>,
) {
    for [_] in grid([1]) {
        copy(chase(x, order, steps), y.at_mut([0, 0]));
        copy(chase(x, order, 0), y.at_mut([1, 0]));
        copy(chase(x, order, 1), y.at_mut([2, 0]));
        copy(chase(x, order, 2), y.at_mut([3, 0]));
        copy(chase(x, order, 4), y.at_mut([4, 0]));
    }
}

/// `c = a · b`, in three stages.
#[kernel]
pub fn product(
    #[shape(m, k)] a: &Tensor<f16>,
    #[shape(k, n)] b: &Tensor<f16>,
    #[shape(m, n)] c: &mut Tensor<f32>,
) {
    for [bx, by] in grid([n.div_ceil(32), m.div_ceil(64)]) {
        let mut left = shared::<f16>([64, 32]);
        let mut right = shared::<f16>([32, 32]);
        let mut sum = fragment::<f32>([64, 32]);
        for step in pipelined(0..k.div_ceil(32), 3) {
            copy(a.at([by * 64, step * 32]), &mut left);
            copy(b.at([step * 32, bx * 32]), &mut right);
            gemm(&left, &right, &mut sum);
        }
        copy(&sum, c.at_mut([by * 64, bx * 32]));
    }
}

/// Nearly every statement reads what another thread wrote in the one before.
#[kernel]
pub fn barriers(#[shape(256)] x: &Tensor<i32>, #[shape(2, 256)] y: &mut Tensor<i32>, turns: usize) {
    for [_] in grid([1]) {
        let mut ring = shared::<i32>([256]);
        let mut bins = shared::<i32>([4]);
        copy(x.at([0]), &mut ring);
        for turn in 0..turns {
            let mut before = shared::<i32>([256]);
            fill(&mut bins, 1);
            for [i] in parallel([256]) {
                before[[i]] = ring[[255 - i]];
                bins.atomic_add([i % 4], ring[[255 - i]] & 3);
            }
            if (turn as i32 + bins[[3]]) % 3 != 0 {
                for [i] in parallel([256]) {
                    ring[[i]] = before[[(i + 65) % 256]] + bins[[i / 64]];
                }
            }
        }
        // This tile can take the storage of `before`, and the next that of `ring`.
        let mut late = shared::<i32>([256]);
        for [i] in parallel([256]) {
            late[[255 - i]] = ring[[(i + 1) % 256]];
        }
        copy(&late, y.at_mut([0, 0]));
        let zeros = shared::<i32>([256]);
        for [i] in parallel([256]) {
            y[[1, i]] = y[[0, 255 - i]] + zeros[[255 - i]];
        }
    }
}

/// Each `let` keeps the value it had, whatever is stored or shadowed later.
#[kernel]
#[allow(non_snake_case)]
pub fn bindings(#[shape(4, 64)] y: &mut Tensor<i32>) {
    for [_] in grid([1]) {
        let first = y[[0, 0]];
        let mut t = shared::<i32>([64]);
        copy(y.at([0, 0]), &mut t);
        let last = t[[63]];
        for [i] in parallel([64]) {
            let old = y[[0, i]];
            y[[0, i]] = -1;
            let held = t[[i]];
            t[[i]] = 1000;
            y[[1, i]] = old + 100 * held;
        }
        let (v_1, v1, V1) = (1, 20, 300);
        let outer = &t;
        let t = fragment::<i32>([64]);
        for [i] in parallel([64]) {
            y[[2, i]] = first + 100 * last + outer[[i]] + t[[i]];
            let v1 = {
                let v1 = v1 + v_1;
                v1 * 2
            } + v1;
            y[[3, i]] = v1 + V1 + {
                let i = 63 - i;
                i as i32
            };
        }
    }
}
