//! A fused SwiGLU kernel as a candle custom op. It reads candle's storage in place, whatever its
//! strides.
//!
//! Run it with `cargo run --manifest-path examples/candle/Cargo.toml`.

use candle_core::{CpuStorage, CustomOp2, Layout, Shape};
use tile_runtime::lang::*;
use tile_runtime::{Device, Error, View};

/// `out = silu(gate) * up`.
#[kernel(config(BLOCK = 1024))]
fn swiglu<const BLOCK: usize>(
    #[shape(rows, columns)] gate: &Tensor<f32>,
    #[shape(rows, columns)] up: &Tensor<f32>,
    #[shape(rows, columns)] out: &mut Tensor<f32>,
) {
    for [block, row] in grid([columns.div_ceil(BLOCK), rows]) {
        for [i] in parallel([BLOCK]) {
            let at = [row, block * BLOCK + i];
            out[at] = gate[at] * gate[at].sigmoid() * up[at];
        }
    }
}

struct SwiGlu(Device);

impl SwiGlu {
    fn view<'a>(&self, data: &'a [f32], layout: &Layout) -> Result<View<'a, f32>, Error> {
        let strides: Vec<_> = layout.stride().iter().map(|&n| n as isize).collect();
        let all = self.0.view(data, [data.len()])?;
        all.strided(layout.start_offset(), layout.dims(), strides)
    }
}

impl CustomOp2 for SwiGlu {
    fn name(&self) -> &'static str {
        "swiglu"
    }

    fn cpu_fwd(
        &self,
        gate: &CpuStorage,
        gate_layout: &Layout,
        up: &CpuStorage,
        up_layout: &Layout,
    ) -> candle_core::Result<(CpuStorage, Shape)> {
        let (gate, up, shape) = (gate.as_slice()?, up.as_slice()?, gate_layout.shape());
        let mut out = vec![0.0; shape.elem_count()];
        let mut launch = || {
            swiglu(
                &self.view(gate, gate_layout)?,
                &self.view(up, up_layout)?,
                &mut self.0.view_mut(&mut out, shape.dims())?,
            )
        };
        launch().map_err(candle_core::Error::wrap)?;
        Ok((CpuStorage::F32(out), shape.clone()))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let op = SwiGlu(Device::open("cpu")?);

    // The two halves of one projection, as in a transformer. Neither is contiguous.
    let both = candle_core::Tensor::randn(0f32, 1.0, (37, 3000), &candle_core::Device::Cpu)?;
    let (gate, up) = (both.narrow(1, 0, 1500)?, both.narrow(1, 1500, 1500)?);

    let ours = gate.apply_op2_no_bwd(&up, &op)?;
    let candles = (gate.silu()? * up)?;
    let error: f32 = (ours - candles)?.abs()?.max_all()?.to_scalar()?;
    println!("the greatest difference from candle's own operations is {error:e}");
    assert!(error < 1e-5);
    Ok(())
}
