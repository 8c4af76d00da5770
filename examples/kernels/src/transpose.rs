use tile_runtime::lang::*;

/// `y = xᵀ`. Going through a tile lets both the reads and the writes run along rows.
#[kernel(config(SIDE = 32), config(arch = "cpu", SIDE = 64))]
pub fn transpose<const SIDE: usize>(
    #[shape(rows, cols)] x: &Tensor<f32>,
    #[shape(cols, rows)] y: &mut Tensor<f32>,
) {
    for [bx, by] in grid([cols.div_ceil(SIDE), rows.div_ceil(SIDE)]) {
        let mut tile = shared::<f32>([SIDE, SIDE]);
        copy(x.at([by * SIDE, bx * SIDE]), &mut tile);
        copy(tile.t(), y.at_mut([bx * SIDE, by * SIDE]));
    }
}
