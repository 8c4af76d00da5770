// LLVM never finished lowering a shuffle of a table's keys, on AVX-512 without VBMI.
// targets: avx512
// launch dense 27290: n8=1 n9=24 n13=1 n15=3 n18=3 n20=8 n22=128
// launch dense 3604: n8=2 n9=64 n13=3 n15=7 n18=8 n20=15 n22=311
// launch dense 46682: n8=1 n9=24 n13=1 n15=3 n18=3 n20=8 n22=128
// launch padded 8483: n8=1 n9=24 n13=1 n15=3 n18=2 n20=16 n22=128
// launch strided 58930: n8=1 n9=16 n13=1 n15=1 n18=3 n20=5 n22=64
#[kernel(config(threads = 192))]
fn random(
    #[shape(8, 6)] w2: &Tensor<i2x4>,
    #[shape(n8, n9, 64)] x10: &Tensor<f8e4m3>,
    #[shape(n13, 3, n15)] x16: &Tensor<i8>,
    #[shape(n18, 128, n8)] x19: &Tensor<f16>,
    #[shape(n20, 64, n13)] y21: &mut Tensor<f32>,
    #[shape(n15, n22)] y23: &mut Tensor<f16>,
    #[shape(n15, n22)] y24: &mut Tensor<f32>,
) {
    for [b0, b1] in grid([n8, n9.div_ceil(24)]) {
        let mut t5 = shared::<i2x4>([8, 6]);
        let mut t6 = fragment::<f8e5m2>([8, 24]);
        let mut t7 = shared::<f8e4m3>([24, 64]);
        let mut t11 = fragment::<f32>([3, 128]);
        let mut t12 = shared::<i8>([3, 3]);
        let mut t17 = shared::<f16>([3, 128]);
        let mut t1 = fragment::<f32>([8, 64]);
        copy(w2.at([0, 0]), &mut t5);
        for [i3, i4] in parallel([8, 24]) {
            t6[[i3, i4]] = (t5[[i3, i4 / 4]].lane(i4)).cast();
        }
        copy(x10.at([b0, b1 * 24, 0]), &mut t7);
        gemm_tf32(&t6, &t7, &mut t1);
        let o14: usize = (x10[[b0, b1 * 24 + 3, 59]].cast::<u32>() as usize % 5);
        copy(x16.at([b1 + o14 * 3, 0, b0 * 3]), &mut t12);
        copy(x19.at([b1 * 3, 0, b0]).axes([0, 1]), &mut t17);
        gemm(&t12, &t17, &mut t11);
        copy(&t1, y21.at_mut([b0 * 8, 0, b1]).axes([0, 1]));
        copy(&t17, y23.at_mut([b0 * 3, b1 * 128]));
        copy(&t11, y24.at_mut([b0 * 3 + 3, b1 * 128]));
    }
}
