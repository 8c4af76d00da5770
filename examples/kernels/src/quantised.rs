//! `y = x · wᵀ` for weights of few bits. Each tile of weights is unpacked on its way to the product.
//!
//! The spare lanes of a row's last byte meet zeros, so they may hold any code that its scale leaves finite.

use tile_runtime::lang::*;

/// The weights along a row that share a scale in the MX formats.
const MX_BLOCK: usize = 32;

/// MXFP4 weights: pairs of 4-bit floats, with a power of two for each 32.
#[kernel(
    config(BM = 64, BN = 64, BK = 64),
    config(arch = "amd", threads = 256),
    config(arch = "cpu", BM = 256, BN = 128, BK = 256)
)]
pub fn mxfp4_gemm<const BM: usize, const BN: usize, const BK: usize>(
    #[shape(m, k)] x: &Tensor<bf16>,
    #[shape(n, k.div_ceil(2))] w: &Tensor<f4x2>,
    #[shape(n, k.div_ceil(MX_BLOCK))] scales: &Tensor<e8m0>,
    #[shape(m, n)] y: &mut Tensor<bf16>,
) {
    assert!(BK.is_multiple_of(MX_BLOCK));
    for [bx, by] in grid([n.div_ceil(BN), m.div_ceil(BM)]) {
        let mut x_tile = shared::<bf16>([BM, BK]);
        let mut packed = shared::<f4x2>([BN, BK / 2]);
        let mut w_tile = fragment::<bf16>([BN, BK]);
        let mut acc = fragment::<f32>([BM, BN]);
        for step in pipelined(0..k.div_ceil(BK), 2) {
            copy(x.at([by * BM, step * BK]), &mut x_tile);
            copy(w.at([bx * BN, step * (BK / 2)]), &mut packed);
            for [i, j] in parallel([BN, BK]) {
                let scale = scales[[bx * BN + i, step * (BK / MX_BLOCK) + j / MX_BLOCK]];
                w_tile[[i, j]] = (packed[[i, j / 2]].lane(j) * scale.to_f32()).cast();
            }
            gemm(&x_tile, w_tile.t(), &mut acc);
        }
        copy(&acc, y.at_mut([by * BM, bx * BN]));
    }
}

/// Signed 4-bit weights, with a scale for each `group` along a row.
#[kernel(
    config(BM = 64, BN = 64, BK = 64),
    config(arch = "amd", threads = 256),
    config(arch = "cpu", BM = 256, BN = 128)
)]
pub fn int4_gemm<const BM: usize, const BN: usize, const BK: usize>(
    #[shape(m, k)] x: &Tensor<f16>,
    #[shape(n, k.div_ceil(2))] w: &Tensor<i4x2>,
    #[shape(n, k.div_ceil(group))] scales: &Tensor<f16>,
    #[shape(m, n)] y: &mut Tensor<f16>,
    group: usize,
) {
    assert!(
        group > 0 && group.is_multiple_of(BK),
        "groups must be multiples of {BK}, not {group}"
    );
    for [bx, by] in grid([n.div_ceil(BN), m.div_ceil(BM)]) {
        let mut x_tile = shared::<f16>([BM, BK]);
        let mut packed = shared::<i4x2>([BN, BK / 2]);
        let mut w_tile = fragment::<f16>([BN, BK]);
        let mut acc = fragment::<f32>([BM, BN]);
        for step in pipelined(0..k.div_ceil(BK), 2) {
            copy(x.at([by * BM, step * BK]), &mut x_tile);
            copy(w.at([bx * BN, step * (BK / 2)]), &mut packed);
            for [i, j] in parallel([BN, BK]) {
                let scale = scales[[bx * BN + i, step * BK / group]];
                w_tile[[i, j]] = packed[[i, j / 2]].lane(j).cast::<f16>() * scale;
            }
            gemm(&x_tile, w_tile.t(), &mut acc);
        }
        copy(&acc, y.at_mut([by * BM, bx * BN]));
    }
}

/// BitNet: 8-bit activations and 2-bit weights, summed exactly.
#[kernel(
    config(BM = 64, BN = 64, BK = 64),
    config(arch = "amd", threads = 256),
    config(arch = "cpu", BM = 256, BN = 128, BK = 512)
)]
pub fn bitnet_gemm<const BM: usize, const BN: usize, const BK: usize>(
    #[shape(m, k)] x: &Tensor<i8>,
    #[shape(n, k.div_ceil(4))] w: &Tensor<i2x4>,
    #[shape(m, n)] y: &mut Tensor<i32>,
) {
    for [bx, by] in grid([n.div_ceil(BN), m.div_ceil(BM)]) {
        let mut x_tile = shared::<i8>([BM, BK]);
        let mut packed = shared::<i2x4>([BN, BK / 4]);
        let mut w_tile = fragment::<i8>([BN, BK]);
        let mut acc = fragment::<i32>([BM, BN]);
        for step in pipelined(0..k.div_ceil(BK), 2) {
            copy(x.at([by * BM, step * BK]), &mut x_tile);
            copy(w.at([bx * BN, step * (BK / 4)]), &mut packed);
            for [i, j] in parallel([BN, BK]) {
                w_tile[[i, j]] = packed[[i, j / 4]].lane(j);
            }
            gemm(&x_tile, w_tile.t(), &mut acc);
        }
        copy(&acc, y.at_mut([by * BM, bx * BN]));
    }
}

/// 8-bit floats on both sides, with a scale for each row of each.
#[kernel(config(BM = 64, BN = 64, BK = 64), config(arch = "amd", threads = 256))]
pub fn fp8_gemm<const BM: usize, const BN: usize, const BK: usize>(
    #[shape(m, k)] x: &Tensor<f8e4m3>,
    #[shape(m)] x_scales: &Tensor<f32>,
    #[shape(n, k)] w: &Tensor<f8e4m3>,
    #[shape(n)] w_scales: &Tensor<f32>,
    #[shape(m, n)] y: &mut Tensor<bf16>,
) {
    for [bx, by] in grid([n.div_ceil(BN), m.div_ceil(BM)]) {
        let mut x_tile = shared::<f8e4m3>([BM, BK]);
        let mut w_tile = shared::<f8e4m3>([BN, BK]);
        let mut acc = fragment::<f32>([BM, BN]);
        for step in pipelined(0..k.div_ceil(BK), 3) {
            copy(x.at([by * BM, step * BK]), &mut x_tile);
            copy(w.at([bx * BN, step * BK]), &mut w_tile);
            gemm(&x_tile, w_tile.t(), &mut acc);
        }
        for [i, j] in parallel([BM, BN]) {
            let (row, column) = (by * BM + i, bx * BN + j);
            y[[row, column]] = (acc[[i, j]] * x_scales[[row]] * w_scales[[column]]).cast();
        }
    }
}
