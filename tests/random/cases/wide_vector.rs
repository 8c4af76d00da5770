// The simulator did not know vectors of 128-bit integers, which LLVM makes of two sines.
// targets: gfx950
// launch dense 23818: n3=152 n25=4 n26=40 n28=40 n29=12 s12=-8
#[kernel(config(threads = 96))]
fn random(
    #[shape(10, n3)] x4: &Tensor<f16>,
    s12: f32,
    #[shape(n25, n26, 10)] y27: &mut Tensor<f16>,
) {
    for [b0] in grid([n3.div_ceil(38)]) {
        let mut t1 = fragment::<f32>([10, 10]);
        let mut t2 = shared::<f16>([38, 10]);
        let mut t5 = shared::<bf16>([38, 10]);
        gemm_tf32(t2.t(), &t5, &mut t1);
        for [i6, i7] in parallel([38, 10]) {
            let mut m8: f32 = ((x4[[usize::wrapping_sub(0, 8) + i7, b0 * 38 + i6]].cast::<f32>().max(t1[[i7, (i6 * 2 + i6) % 10]]) as i32) % 9).cast::<f32>();
            let v14: bf16 = ((((x4[[usize::wrapping_sub(0, 8) + i7, b0 * 38 + i6]].cast::<i32>() - s12.cast::<i32>()).cast::<bf16>().min(t1[[i7, i7]].cast::<bf16>().max(t5[[i6, i7]])).cast::<i32>() % 9).cast::<bf16>() * ((((((x4[[usize::wrapping_sub(0, 8) + (i7 + 5) % 10, b0 * 38 + i6]].cast::<bf16>().cast::<f64>() * 0.375).exp2() * 8.0).round().cast::<bf16>().cast::<i32>() % 9).cast::<bf16>().cast::<f32>() * 1073741824.0).sin() * 8.0).round().cast::<bf16>().cast::<i32>() % 9).cast::<bf16>()).cast::<i32>() % 9).cast::<bf16>();
            t5[[i6, i7]] = v14;
            let mut m17: f32 = (((s12 / (m8.abs() + 1u8.cast::<f32>())) as i32) % 9).cast::<f32>();
            let v23: f16 = (m17.cast::<f16>().cast::<i32>() % 9).cast::<f16>();
            t2[[i6, i7]] = v23;
        }
        copy(&t2, y27.at_mut([b0, 0, 0]));
    }
}
