// LLVM 19 made vectors of small fragments on the stack, and then broke a `phi` of bytes.
// targets: gfx942
// launch dense 30913: n5=52 n6=20 n11=48 n12=36 n15=68 n16=8 n26=4 n29=192 n33=2 n35=340 n37=2 n43=28 n54=2 n55=100 n58=8 n60=28 n64=28 n80=16 n90=8 n91=20 s88=4
// launch dense 57759: n5=96 n6=16 n11=27 n12=64 n15=48 n16=4 n26=4 n29=384 n33=4 n35=224 n37=4 n43=32 n54=4 n55=80 n58=4 n60=16 n64=20 n80=24 n90=5 n91=16 s88=5
// launch dense 12101: n5=32 n6=10 n11=24 n12=32 n15=48 n16=6 n26=2 n29=96 n33=1 n35=176 n37=1 n43=32 n54=1 n55=64 n58=5 n60=32 n64=14 n80=7 n90=7 n91=32 s88=1
#[kernel(config(threads = 64))]
fn random(
    #[shape(n5, n6)] w8: &Tensor<u8>,
    #[shape(n11, n12)] x14: &Tensor<f32>,
    #[shape(n15, n16)] w17: &Tensor<i4x2>,
    #[shape(40)] x28: &Tensor<u32>,
    #[shape(n26, 17, n29)] w31: &Tensor<u8>,
    #[shape(n15, 96)] w32: &Tensor<i16>,
    #[shape(n33, n6)] w34: &Tensor<i32>,
    #[shape(n37, n35)] w36: &mut Tensor<i32>,
    #[shape(n5, n6)] x42: &Tensor<u64>,
    #[shape(n33, n43, n6)] y44: &mut Tensor<u64>,
    #[shape(40)] x52: &Tensor<u32>,
    #[shape(n54, n55)] x56: &Tensor<u64>,
    #[shape(n5, n58)] x59: &Tensor<u8>,
    #[shape(n54, n60, n6)] y61: &mut Tensor<u8>,
    #[shape(40)] x62: &Tensor<u32>,
    #[shape(n37, n64, 17)] y65: &mut Tensor<f32>,
    #[shape(40)] x70: &Tensor<u32>,
    #[shape(n54, n15)] x76: &Tensor<u16>,
    #[shape(n54, n15)] y78: &mut Tensor<f32>,
    #[shape(n80, 17)] y81: &mut Tensor<f32>,
    #[shape(40)] x84: &Tensor<u32>,
    s88: i32,
    #[shape(n37, n90, n91)] y92: &mut Tensor<f32>,
    #[shape(n37, 12, 17)] y93: &mut Tensor<i64>,
    #[shape(n5, n58)] w94: &mut Tensor<i32>,
) {
    for [b0] in grid([n5.div_ceil(25)]) {
        let mut t4 = fragment::<u8>([25, 5]);
        let mut t9 = fragment::<f32>([12, 12]);
        let mut t10 = fragment::<f32>([12, 17]);
        let mut t20 = shared::<f32>([17, 12]);
        let mut t21 = fragment::<u8>([25, 5]);
        let mut t40 = fragment::<u64>([25, 5]);
        let mut t53 = shared::<u64>([25]);
        let mut t57 = fragment::<u8>([25, 5]);
        let mut t67 = shared::<f32>([7, 17]);
        let mut t74 = shared::<u16>([17]);
        let mut t77 = shared::<f32>([17]);
        let mut c2 = 0usize;
        for k1 in pipelined(0..2usize, 4) {
            let o7: usize = c2;
            copy(w8.at([b0 * 25, k1 * 5 + o7]), &mut t4);
            let o13: usize = c2;
            copy(x14.at([k1 * 12, b0 * 17 + o13]), &mut t10);
            for [i18, i19] in parallel([17, 12]) {
                t20[[i18, i19]] = (w17[[k1 * 17 + i18, i19 / 2]].lane(i19)).cast();
            }
            gemm_tf32(&t10, &t20, &mut t9);
            if ((k1 != n6) || (w8[[b0 * 25 + k1.wrapping_sub(4), k1 * 5 + o7 + 2]].cast::<f32>() <= t9[[(k1 + 1) % 12, 2]])) {
                copy(&t4, &mut t21);
            } else {
                let o27: usize = (x28[[b0]] as usize % 5);
                let o30: usize = ((t21[[4, (k1 + 1) % 5]] as u32) as usize % 5) * 4;
                let o38: usize = k1 * 85;
                for [i22, i23] in parallel([5, 17]) {
                    let mut m25: i32 = 5i32;
                    for k24 in 0..96usize {
                        m25 += w31[[k1 + o27 * 4, i23, b0 * 96 + o30 + k24]].cast::<i32>() * w32[[k1 * 17 + i23, k24]].cast::<i32>();
                    }
                    let v39: i32 = m25.wrapping_div(w34[[b0 + 1, k1 * 5 + 3 + i22]] | 1);
                    w36[[b0, o38 + i22 * 17 + i23]] = v39;
                }
            }
            let o41: usize = c2;
            copy(x42.at([b0 * 25 + o41, k1 * 5]), &mut t40);
            let o45: usize = (8u32 as usize % 5) * 16;
            copy(&t40, y44.at_mut([b0, 0, o45]));
            c2 += 17;
        }
        let mut c47 = 1usize;
        let mut c48 = 0usize;
        while c48 < 3usize {
            let k46 = { c48 += 1; c48 - 1 };
            let mut c50 = 0usize;
            for k49 in pipelined(0..((t10[[x52[[k46]] as usize, (k46 + 7) % 17]] as u32) as usize % 5), 4) {
                copy(x56.at([b0, k46 * 25 + 8]), &mut t53);
                if (k46 + b0 < 18) {
                    copy(x59.at([b0 * 25, 0]), &mut t57);
                    let o63: usize = (k49 * 5).wrapping_sub((x62[[k46]] as usize % 5) * 1);
                    copy(&t57, y61.at_mut([b0, 0, o63]));
                }
                c50 += ((t10[[k46 / 8, (k46 * 3 + k49) % 17]] as u32) as usize % 5) * 2;
            }
            let o66: usize = (k46 * 7).wrapping_sub((c2 % 5) * 3);
            copy(y65.at([b0, o66, 0]), &mut t67);
            for [i68, i69] in parallel([7, 17]) {
                let v71: f32 = ((((((t10[[(i69 * 3 + k46) % 12, i69]].cast::<f16>() * (t9[[11, (i69 + 11).min(11)]].cast::<f16>().cast::<i32>() % 9).cast::<f16>()) + ((y65[[b0, o66 + i68, i69]].cast::<i16>() - (t9[[i68, k46 / 2]] as i16)).cast::<f64>().cast::<i32>().cast::<f16>().cast::<i32>() % 9).cast::<f16>()).cast::<f32>().cast::<i32>() % 9).cast::<f32>().abs() + 0.75).ln() * 8.0).round().cast::<i32>() % 9).cast::<f32>();
                t67[[i68, i69]] = v71;
                let v72: f32 = ((((t21[[(24 - k46), (k46 + 3) % 5]] as f32).cast::<i32>() % 9).cast::<f32>() * (((((t4[[(i69 + 24) % 25, (k46 + 1) % 5]] as f32).cast::<i32>() % 9).cast::<f32>() * 0.375).sigmoid() * 8.0).round().cast::<i32>() % 9).cast::<f32>()).cast::<i32>() % 9).cast::<f32>();
                y65[[b0, o66 + i68, i69]] = v72;
            }
            let o73: usize = (k46 + 1) * 7;
            copy(&t67, y65.at_mut([b0, o73, 0]));
            let o75: usize = c2;
            copy(x76.at([b0, k46 * 17 + o75]), &mut t74);
            if ((c2 % 3) == 1) {
                copy(x76.at([b0, k46 * 17 + o75]), &mut t77);
                let o79: usize = k46 * 17 + c47;
                copy(&t77, y78.at_mut([b0, o79]));
            }
            c47 = (c47 + (t74[[(k46 + 7) % 17]] as usize % 5) * 2) % 23;
        }
        for [i82, i83] in parallel([7, 17]) {
            if ((t67[[i82, i83]].cast::<bf16>() < t10[[i82, i83]].cast::<bf16>()) ^ (t10[[(i82 + 11) % 12, i83]].cast::<f8e4m3>() < t10[[x84[[i82]] as usize, i83]].cast::<f8e4m3>())) {
                if (i82 + b0 != 3) {
                    let mut m85: f16 = ((if (t21[[(t9[[(i83 + 5).min(11), (i83 * 4 + i83) % 12]].cast::<u32>() as usize % 25), (i82 + 3) % 5]].cast::<i32>() == (t4[[i83, (i83 + 2) % 5]] as i32)) { t67[[i82, i83]].cast::<f16>() } else { t21[[((i82 as u32) as usize % 25), (i83 * 4 + i83) % 5]].cast::<f16>() }).cast::<i32>() % 9).cast::<f16>();
                }
                let v86: f32 = t21[[((y81[[b0 * 7 + i82, i83]] as u32) as usize % 25), (i83 + 4) % 5]].cast::<f32>();
            }
            let v87: f32 = (((t67[[i82, i83]] + t9[[9, (i82 + 11) % 12]]) as i32) % 9).cast::<f32>();
            y81[[b0 * 7 + i82, i83]] = v87;
            let v89: f32 = (if (i83 == 8) { s88.cast::<f32>() } else { s88.cast::<f32>() });
            t67[[i82, i83]] = v89;
        }
        copy(&t67, y92.at_mut([b0 + 2, 0 + 4, 0]));
        copy(&t10, y93.at_mut([b0, 0, usize::wrapping_sub(0, 8)]));
        copy(&t4, w94.at_mut([b0 * 25, 0]));
    }
}
