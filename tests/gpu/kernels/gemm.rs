// The GEMM that Triton and TileLang are compared on. Its sizes are constant if `M`, `N` and `K` are.
#[kernel(config(threads = 128))]
fn product(
    #[shape(M, K)] a: &Tensor<f16>,
    #[shape(K, N)] b: &Tensor<f16>,
    #[shape(M, N)] c: &mut Tensor<f16>,
) {
    for [bx, by] in grid([N.div_ceil(128), M.div_ceil(128)]) {
        let mut a_tile = shared::<f16>([128, 32]);
        let mut b_tile = shared::<f16>([32, 128]);
        let mut acc = fragment::<f32>([128, 128]);
        for step in pipelined(0..K.div_ceil(32), 3) {
            copy(a.at([by * 128, step * 32]), &mut a_tile);
            copy(b.at([step * 32, bx * 128]), &mut b_tile);
            gemm(&a_tile, &b_tile, &mut acc);
        }
        copy(&acc, c.at_mut([by * 128, bx * 128]));
    }
}
