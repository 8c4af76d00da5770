// LLVM moved a load out of its guard, into a race with the thread that writes.
// targets: gfx90a
// launch dense 40518: n2=1 n28=128 n36=1 s19=-8 s21=8
const n2: usize = 1;
const n28: usize = 128;
const n36: usize = 1;
#[kernel(config(threads = 256))]
fn random(
    #[shape(n2, 1, 1)] x3: &Tensor<u64>,
    #[shape(n28)] y29: &mut Tensor<i32>,
) {
    for [b0] in grid([n2]) {
        let mut t1 = fragment::<u64>([1, 1]);
        for [i8, i9] in parallel([1, 1]) {
            let v10: u64 = ((x3[[usize::wrapping_sub(b0, 2), i8, i9]].min(t1[[i8, i9]]) as i32) + (x3[[usize::wrapping_sub(b0, 2), i8, i9]] as i32).wrapping_div((t1[[i8, i9]] as i32) | 1)).cast::<u64>().cast::<i64>().rem_euclid(9).cast::<u64>();
            t1[[i8, i9]] = v10;
        }
        for k11 in pipelined(0..n28.div_ceil(64), 3) {
            let v27: u64 = (t1[[(k11 + 0) % 1, (k11 * 3 + k11) % 1]].rem_euclid(8).count_zeros() as u64).cast::<i64>().rem_euclid(9).cast::<u64>();
            let v30: i32 = (match v27.cast::<i32>() { 0 | 5 => (x3[[usize::wrapping_sub(b0, 2), (k11 + 0) % 1, k11.wrapping_sub(2)]] as i32), -3..=2 => (x3[[usize::wrapping_sub(b0, 2), (k11 + 0) % 1, 0]] as i32), _ => v27.cast::<i32>() });
            y29.atomic_add([k11 * 64 + k11 / 2], v30);
        }
    }
}
