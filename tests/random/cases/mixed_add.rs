// The simulator did not know Blackwell's add of an f16 to an f32.
// targets: sm_120
// launch dense 20530: n5=3 n6=128 n9=64 n16=128 n17=64 n25=64 n32=32 n33=256 n35=128
#[kernel(config(threads = 128))]
fn random(
    #[shape(n5, n6, 64)] x7: &Tensor<f16>,
    #[shape(n35)] y36: &mut Tensor<f16>,
) {
    for [b0] in grid([n6.div_ceil(64)]) {
        let mut t8 = shared::<f16>([64, 64]);
        let mut t13 = fragment::<f16>([64, 64]);
        let mut t14 = fragment::<f16>([64]);
        copy(&t8, &mut t13); cumsum(&mut t13, 0);
        reduce_max(&t13, &mut t14, 1);
        copy(&t14, y36.at_mut([b0 * 64]));
    }
}
