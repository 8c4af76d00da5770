// LLVM widened a read of three elements to four, past what had been written.
// targets: sm_80
// launch dense 49760: n2=4 n9=54 n12=216 n13=2 n19=100 n21=400 s15=3
#[kernel(config(threads = 96))]
fn random(
    #[shape(n2, 100)] x4: &Tensor<f32>,
    s15: f32,
    #[shape(n2)] y23: &mut Tensor<i16>,
) {
    for [b0] in grid([n2]) {
        let mut t16 = fragment::<i16>([1]);
        let mut t1 = shared::<i16>([100]);
        let o3: usize = 0u8.cast::<usize>();
        if (s15.cast::<i32>() <= (x4[[b0 + o3 * 16, 28]] as i32)) {
            reduce_min(&t1, &mut t16, 0);
        } else {
        }
        copy(&t16, y23.at_mut([b0 + 1]));
    }
}
