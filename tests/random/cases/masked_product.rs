// LLVM lost sight of a condition being the same in every lane, and masked the product under it.
// targets: gfx942
// launch dense 55442: n2=32 n8=48 n19=48 n24=48 n27=2 n29=32 s6=6
#[kernel(config(threads = 256))]
fn random(
    #[shape(20, n2)] x3: &Tensor<i32>,
    s6: u32,
    #[shape(n8, 16)] y9: &mut Tensor<f32>,
    #[shape(n2, 20)] x12: &Tensor<f8e5m2>,
    #[shape(20, 64)] x14: &Tensor<f8e4m3>,
    #[shape(40)] x17: &Tensor<u32>,
    #[shape(n8, n19)] w20: &Tensor<i64>,
    #[shape(20, n8)] w23: &mut Tensor<i64>,
    #[shape(n24, 20)] w25: &mut Tensor<i64>,
    #[shape(16, n8)] y26: &mut Tensor<i64>,
    #[shape(n27, 16, 64)] y28: &mut Tensor<f32>,
    #[shape(n29, n2)] y30: &mut Tensor<f32>,
) {
    for [b0] in grid([n2.div_ceil(16)]) {
        let mut t1 = fragment::<f32>([20, 16]);
        let mut t10 = fragment::<f32>([16, 64]);
        let mut t11 = shared::<f8e5m2>([16, 20]);
        let mut t13 = shared::<f8e4m3>([20, 64]);
        let mut t21 = shared::<i64>([23, 20]);
        for [i4, i5] in parallel([20, 16]) {
            t1[[i4, i5]] = x3[[i4, b0 * 16 + i5]].cast();
        }
        let v7: f32 = ((((-x3[[0, b0 * 16 + 15]].cast::<bf16>().floor().abs()).max((if ((x3[[1, b0 * 16 + 2]] as f32) < t1[[9, 4]]) { ((x3[[18, b0 * 16 + 10]].cast::<bf16>().cast::<f32>() * 1073741824.0).sin() * 8.0).round().cast::<bf16>() } else { (if ((t1[[12, 13]] as u32) < (x3[[6, b0 * 16 + 6]] as u32)) { x3[[11, b0 * 16 + 10]].cast::<bf16>() } else { s6.cast::<bf16>() }) })) + 0u8.cast::<bf16>()).cast::<f32>() as i32) % 9).cast::<f32>();
        fill(&mut t1, v7);
        copy(&t1, y9.at_mut([b0 * 20, 0]));
        if ((match (v7 as i32) { 0 | 5 => (s6 as i64), -3..=2 => y9[[b0 * 20 + 4, 11]].cast::<i64>(), _ => (v7 as i64) }) <= t1[[18, 2]].cast::<i64>()) {
            continue;
        }
        copy(x12.at([b0 * 16, 0]), &mut t11);
        copy(x14.at([0, 0]), &mut t13);
        gemm_tf32(&t11, &t13, &mut t10);
        for k15 in pipelined(0..(x17[[b0]] as usize % 5), 4) {
            let mut t18 = shared::<i64>([20, 20]);
            copy(w20.at([b0 * 20, k15 * 20]), &mut t18);
            let o22 = [0, (k15 + 2) % 20];
            copy(t18.at(o22), &mut t21);
            copy(&t18, w23.at_mut([0, b0 * 20]));
        }
        copy(&t21, w25.at_mut([b0 * 23, 0]));
        copy(&t11, y26.at_mut([0, b0 * 20]));
        copy(&t10, y28.at_mut([b0, 0 + 16, 0]));
        copy(&t1, y30.at_mut([0, b0 * 16]));
    }
}
