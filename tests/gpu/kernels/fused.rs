// A product that shares no tile size, type, transposition or epilogue with the compared one.
#[kernel(config(threads = 256))]
fn fused(
    #[shape(m, k)] a: &Tensor<bf16>,
    #[shape(n, k)] b: &Tensor<bf16>,
    #[shape(n)] bias: &Tensor<f32>,
    #[shape(m, n)] c: &mut Tensor<bf16>,
) {
    for [bx, by] in grid([n.div_ceil(96), m.div_ceil(128)]) {
        let mut a_tile = shared::<bf16>([128, 64]);
        let mut b_tile = shared::<bf16>([96, 64]);
        let mut acc = fragment::<f32>([128, 96]);
        for step in pipelined(0..k.div_ceil(64), 2) {
            copy(a.at([by * 128, step * 64]), &mut a_tile);
            copy(b.at([bx * 96, step * 64]), &mut b_tile);
            gemm(&a_tile, b_tile.t(), &mut acc);
        }
        for [i, j] in parallel([128, 96]) {
            let column = bx * 96 + j;
            c[[by * 128 + i, column]] = (acc[[i, j]] + bias[[column]]).max(0.0).cast();
        }
    }
}
