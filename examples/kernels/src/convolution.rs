use tile_runtime::lang::*;

/// A 2-D convolution as a matrix product, whose rows are output pixels. The patches are gathered
/// tile by tile and never stored.
#[kernel(
    config(BM = 64, BN = 64, BK = 32),
    config(arch = "amd", threads = 256),
    config(arch = "cpu", BM = 384, BN = 128, BK = 64)
)]
pub fn conv2d<const BM: usize, const BN: usize, const BK: usize>(
    #[shape(images, height, width, channels)] x: &Tensor<f16>,
    #[shape(taps_y, taps_x, channels, filters)] w: &Tensor<f16>,
    #[shape(images, out_height, out_width, filters)] y: &mut Tensor<f16>,
    stride: usize,
    padding: usize,
) {
    assert!(stride > 0 && taps_y <= height + 2 * padding && taps_x <= width + 2 * padding);
    assert_eq!(out_height, (height + 2 * padding - taps_y) / stride + 1);
    assert_eq!(out_width, (width + 2 * padding - taps_x) / stride + 1);
    let pixels = [images, out_height, out_width];
    let steps = [taps_y, taps_x, channels.div_ceil(BK)];
    let rows = images * out_height * out_width;
    for [bx, by] in grid([filters.div_ceil(BN), rows.div_ceil(BM)]) {
        let mut patches = shared::<f16>([BM, BK]);
        let mut w_tile = shared::<f16>([BK, BN]);
        let mut acc = fragment::<f32>([BM, BN]);
        for step in pipelined(0..steps[0] * steps[1] * steps[2], 2) {
            let [dy, dx, chunk] = unravel(step, steps);
            for [i, j] in parallel([BM, BK]) {
                let [image, top, left] = unravel(by * BM + i, pixels);
                // An index that wraps below zero is outside the tensor, where reads give zero.
                let row = (top * stride + dy).wrapping_sub(padding);
                let column = (left * stride + dx).wrapping_sub(padding);
                patches[[i, j]] = x[[image, row, column, chunk * BK + j]];
            }
            copy(w.at([dy, dx, chunk * BK, bx * BN]), &mut w_tile);
            gemm(&patches, &w_tile, &mut acc);
        }
        for [i, j] in parallel([BM, BN]) {
            let [image, row, column] = unravel(by * BM + i, pixels);
            y[[image, row, column, bx * BN + j]] = acc[[i, j]].cast();
        }
    }
}
