// LLVM made one read of four elements out of three that an unrolled loop brought together.
// targets: sm_80
// launch dense 18636: n2=3 n3=9 n7=9 n8=3 n10=3 n12=3
#[kernel(config(threads = 96))]
fn random(
    #[shape(1, 1, n2, n3)] x4: &Tensor<i32>,
    #[shape(n7, n8)] w9: &mut Tensor<i32>,
) {
    for [b0, b1] in grid([n3.div_ceil(3), n2]) {
        let mut t5 = fragment::<i32>([3, 1]);
        let mut t6 = fragment::<i32>([3, 1]);
        copy(&t5, &mut t6); cumsum(&mut t6, 0);
        copy(&t6, w9.at_mut([b1 * 3, b0]));
    }
}
