// LLVM copied an `mma.sync` into both arms of a guard, which split the warp.
// targets: sm_100
// launch dense 5494: n5=48 n6=6 n15=4 n18=96 n19=32 n20=2 n26=32 n27=64 n29=1 n30=2 n32=32 n34=2 s11=-2
#[kernel(config(threads = 100))]
fn random(
    #[shape(n5, n6)] x7: &Tensor<f8e5m2>,
    s11: f8e4m3,
    #[shape(n15, 32)] x16: &Tensor<f16>,
    #[shape(n18, n19, n20)] x21: &Tensor<i64>,
    #[shape(n26, n27)] y28: &mut Tensor<f32>,
    #[shape(n29, n30, n27)] y31: &mut Tensor<f16>,
    #[shape(n15, n32)] y33: &mut Tensor<u64>,
) {
    for [b0, b1] in grid([n5.div_ceil(48), n15.div_ceil(2)]) {
        let mut t3 = fragment::<f32>([2, 2]);
        let mut t4 = shared::<f8e5m2>([48, 2]);
        let mut t8 = shared::<f8e4m3>([48, 2]);
        let mut t12 = fragment::<f32>([2]);
        let mut t13 = shared::<f64>([2, 32]);
        let mut t14 = shared::<f16>([2, 32]);
        let mut t17 = shared::<f32>([32, 32]);
        for k1 in 0..n6.div_ceil(2) {
            copy(x7.at([b0 * 48, k1 * 2]), &mut t4);
            copy(x7.at([b0 * 48, k1 * 2]), &mut t8);
            gemm(t4.t(), &t8, &mut t3);
            for [i9, i10] in parallel([48, 2]) {
                t4[[i9, i10]] = if k1 * 48 + i9 >= n6 || (s11.cast::<bool>() && k1 * 48 + i9 > k1 * 2 + i10) { f8e5m2::from_f32(-4.0) } else { t4[[i9, i10]] };
            }
            reduce_min(&t3, &mut t12, 0);
            copy(x16.at([b1 * 2, 0]), &mut t14);
            copy(x21.at([k1 * 32, b0 * 32, b1]).axes([0, 1]), &mut t17);
            gemm(&t14, &t17, &mut t13);
        }
        copy(&t17, y28.at_mut([b0 * 32, b1 * 32]));
        copy(&t14, y31.at_mut([b0 + 3, 0, b1 * 32]));
        copy(&t13, y33.at_mut([b1 * 2, b0 * 32]));
    }
}
