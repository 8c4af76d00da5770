// The simulator did not know Blackwell's multiply-add of f16s into an f32.
// targets: sm_100
// launch dense 65266: n5=240 n8=16 n9=144 n10=5 n36=3 s19=0 s22=0 s34=6
#[kernel(config(threads = 192))]
fn random(
    s34: u32,
    #[shape(n36, 16, n9)] w37: &mut Tensor<f16>,
) {
    for [b0, b1] in grid([n36, n9.div_ceil(48)]) {
        let mut t3 = fragment::<f64>([16, 16]);
        let mut t12 = fragment::<f16>([16, 48]);
        let o31: usize = 0;
        let o32: usize = 0;
        let v35: f16 = (((t12[[5, 26]].cast::<i32>() % 9).cast::<f16>().cast::<f32>().abs() + 0.75).powf(1.25) * 8.0).round().cast::<f16>().round_ties_even().mul_add((t3[[14, 0]].cast::<f16>().cast::<i32>() % 9).cast::<f16>(), s34.cast::<f16>());
        t12[[o31, o32]] = v35;
        copy(&t12, w37.at_mut([b0, 0, b1 * 48]));
    }
}
