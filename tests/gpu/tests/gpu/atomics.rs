//! Atomic adds are as wide as the architecture has them, and single where addresses do not allow.

use gpu_tests::{Array, Kernel};

use crate::assert_same;

#[test]
fn adds_widen_only_on_aligned_rows() {
    for (arch, ty, lanes) in [
        ("sm_80", "f16", 2),
        ("sm_80", "f32", 1),
        ("sm_90", "f32", 4),
        ("sm_90", "bf16", 8),
        ("gfx942", "f16", 2),
        ("gfx942", "bf16", 2),
        ("gfx1201", "f16", 2),
    ] {
        let source = format!(
            "#[kernel] fn add(#[shape(m, n)] y: &mut Tensor<{ty}>) {{
                for [_] in grid([3]) {{
                    let mut t = fragment::<f32>([16, 64]);
                    for [i, j] in parallel([16, 64]) {{ t[[i, j]] = (i + j) as f32; }}
                    atomic_add(&t, y.at_mut([0, 0]));
                }}
            }}"
        );
        let (kernel, warp) = (
            Kernel::compile(&source, arch),
            if arch == "gfx942" { 64 } else { 32 },
        );
        for columns in [64, 61] {
            let y = Array::small(&[16, columns], 1);
            let want = Array::from_fn(&y.shape, |at| {
                y.values[at] + (3 * (at / columns + at % columns)) as f64
            });
            let run = kernel.run([3, 1], &[&y]);
            assert_same(&run.output, &want.values, &format!("{ty} on {arch}"));
            match columns {
                64 => assert_eq!(
                    run.events.global_accesses,
                    3 * 16 * 64 / warp / lanes,
                    "{ty} on {arch}"
                ),
                _ => assert_eq!(run.variant == "general", lanes > 1, "{ty} on {arch}"),
            }
        }
    }
}
