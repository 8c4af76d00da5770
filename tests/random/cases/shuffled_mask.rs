// LLVM shuffled a vector of bits wrongly on AVX-512.
// targets: avx512
// launch dense 34574: n3=24 n4=6 n6=1 n7=1 n17=144 n21=1 n23=24 n41=1 n42=1 n45=200 n49=1 n54=1 n61=1 n62=24 n65=1 n66=24 s32=5 s36=0 s57=-6
#[kernel(config(threads = 128))]
fn random(
    #[shape(n6, n7, n3, n4, 24)] y5: &mut Tensor<f16>,
    #[shape(n21, n23)] y64: &mut Tensor<f16>,
) {
    for [b0, b1] in grid([n6, n7]).swizzle(0) {
        let mut t13 = fragment::<f32>([4, 24]);
        copy(&t13, y64.at_mut([b0 * 4, b1 * 24]));
    }
}
