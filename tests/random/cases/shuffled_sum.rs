// LLVM never finished lowering a shuffle of bytes that had just been added.
// targets: avx512 avx512vnni
// launch dense 1: n=130
#[kernel(config(threads = 128))]
fn random(
    #[shape(n)] x1: &Tensor<u8>,
    #[shape(n)] y2: &mut Tensor<u8>,
) {
    for [b0] in grid([n.div_ceil(50)]) {
        for [i] in parallel([50]) {
            y2[[b0 * 50 + i]] = x1[[b0 * 50 + i]] + x1[[b0 * 50 + i]];
        }
    }
}
