//! Runs each kernel against plain `f64` loops, on the reference, the CPU and each simulator.
//! `TILE_DEVICE` names one device to use in their place, such as `cuda:0`.

use quickstart::{attention, matmul, saxpy, softmax};
use tile_runtime::{Device, Error, f16};

/// Multiples of 1/8 in [-1, 1], which every float type holds exactly.
fn values(len: usize, seed: u64) -> Vec<f32> {
    let mut state = seed;
    let mut next = || {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        ((state >> 33) % 17) as f32 / 8.0 - 1.0
    };
    (0..len).map(|_| next()).collect()
}

fn halves(values: &[f32]) -> Vec<f16> {
    values.iter().copied().map(f16::from_f32).collect()
}

#[track_caller]
fn assert_close<T: Copy + Into<f64>>(got: &[T], want: &[f64], tolerance: f64) {
    assert_eq!(got.len(), want.len());
    for (at, (&got, want)) in got.iter().zip(want).enumerate() {
        let got: f64 = got.into();
        assert!(
            (got - want).abs() <= tolerance * (1.0 + want.abs()),
            "[{at}] {got} != {want}"
        );
    }
}

fn normalised(scores: &[f64]) -> Vec<f64> {
    let total: f64 = scores.iter().map(|s| s.exp()).sum();
    scores.iter().map(|s| s.exp() / total).collect()
}

/// Makes a test of each of these functions on each device.
macro_rules! on_every_device {
    ($($test:ident),*) => {$(
        mod $test {
            on_every_device!($test: reference "reference", cpu "cpu", sm_80 "sim:sm_80",
                gfx90a "sim:gfx90a", gfx942 "sim:gfx942", gfx1100 "sim:gfx1100");
        }
    )*};
    ($test:ident: $($name:ident $device:literal),*) => {$(
        #[test]
        fn $name() -> Result<(), super::Error> {
            let name = std::env::var("TILE_DEVICE").unwrap_or($device.into());
            super::$test(&super::Device::open(&name)?)
        }
    )*};
}

on_every_device!(
    matmul_handles_whole_ragged_and_empty_shapes,
    a_shape_mismatch_names_the_kernel_and_both_sizes,
    saxpy_updates_in_place,
    softmax_ignores_the_padding,
    attention_matches_the_definition
);

#[test]
fn the_program_checks_its_product_and_lists_its_images() {
    let mut program = std::process::Command::new(env!("CARGO_BIN_EXE_quickstart"));
    let output = program
        .arg("100")
        .env("TILE_DEVICE", "cpu")
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{output:?}");
    for word in [
        "device: cpu",
        "is correct",
        "GFLOP/s",
        "sm_80",
        "ptx",
        "gfx942",
        "hsaco",
    ] {
        assert!(text.contains(word), "{text}");
    }
}

fn matmul_handles_whole_ragged_and_empty_shapes(device: &Device) -> Result<(), Error> {
    for (m, n, k) in [
        (128, 256, 160),
        (1, 1, 1),
        (131, 77, 45),
        (5, 3, 0),
        (0, 8, 8),
    ] {
        let (a, b) = (values(m * k, 1), values(k * n, 2));
        let dot = |i, j| (0..k).map(|p| f64::from(a[i * k + p] * b[p * n + j])).sum();
        let want: Vec<f64> = (0..m * n).map(|at| dot(at / n, at % n)).collect();

        let mut c = device.upload(&vec![9.0f32; m * n], [m, n])?;
        matmul(
            &device.upload(&a, [m, k])?,
            &device.upload(&b, [k, n])?,
            &mut c,
        )?;
        assert_close(&c.to_vec()?, &want, 1e-6);

        let mut c = device.zeros::<f16>([m, n])?;
        matmul(
            &device.upload(&halves(&a), [m, k])?,
            &device.upload(&halves(&b), [k, n])?,
            &mut c,
        )?;
        assert_close(&c.to_vec()?, &want, 1e-3);
    }
    Ok(())
}

fn a_shape_mismatch_names_the_kernel_and_both_sizes(device: &Device) -> Result<(), Error> {
    let (a, b) = (device.zeros::<f32>([4, 17])?, device.zeros::<f32>([19, 4])?);
    let message = matmul(&a, &b, &mut device.zeros::<f32>([4, 4])?)
        .unwrap_err()
        .to_string();
    assert!(
        ["matmul", "17", "19"]
            .iter()
            .all(|word| message.contains(word)),
        "{message}"
    );
    Ok(())
}

fn saxpy_updates_in_place(device: &Device) -> Result<(), Error> {
    let (x, y) = (values(2500, 3), values(2500, 4));
    let mut out = device.upload(&y, [2500])?;
    saxpy(0.5, &device.upload(&x, [2500])?, &mut out)?;
    let want: Vec<f64> = x
        .iter()
        .zip(&y)
        .map(|(x, y)| f64::from(0.5 * x + y))
        .collect();
    assert_close(&out.to_vec()?, &want, 0.0);
    Ok(())
}

fn softmax_ignores_the_padding(device: &Device) -> Result<(), Error> {
    let (rows, cols) = (7, 1100);
    let x: Vec<f32> = values(rows * cols, 5)
        .iter()
        .map(|v| 4.0 * v - 20.0)
        .collect();
    let mut y = device.zeros::<f32>([rows, cols])?;
    softmax(&device.upload(&x, [rows, cols])?, &mut y)?;
    let wide: Vec<f64> = x.iter().map(|&v| v.into()).collect();
    let want: Vec<f64> = wide.chunks(cols).flat_map(normalised).collect();
    assert_close(&y.to_vec()?, &want, 1e-7);
    Ok(())
}

fn attention_matches_the_definition(device: &Device) -> Result<(), Error> {
    let shape @ [heads, seq, dim] = [2, 150, 64];
    let [q, k, v] = [6, 7, 8].map(|seed| values(heads * seq * dim, seed));
    let upload = |data: &[f32]| device.upload(&halves(data), shape);
    for causal in [false, true] {
        let mut want = Vec::new();
        for row in 0..heads * seq {
            let start = row - row % seq;
            let keys = start..if causal { row + 1 } else { start + seq };
            let score = |key| {
                (0..dim)
                    .map(|d| f64::from(q[row * dim + d] * k[key * dim + d]))
                    .sum::<f64>()
            };
            let weights = normalised(&keys.clone().map(|key| score(key) / 8.0).collect::<Vec<_>>());
            want.extend((0..dim).map(|d| {
                keys.clone()
                    .zip(&weights)
                    .map(|(key, w)| w * f64::from(v[key * dim + d]))
                    .sum::<f64>()
            }));
        }
        let mut out = device.zeros::<f16>(shape)?;
        attention(&upload(&q)?, &upload(&k)?, &upload(&v)?, &mut out, causal)?;
        assert_close(&out.to_vec()?, &want, 3e-3);
    }
    Ok(())
}

/// The simulator runs AMD's IR, so this is checked on the machine code.
#[test]
fn amd_matrix_and_cross_lane_instructions_run_on_all_lanes() {
    let checked = gpu_tests::exec_mask::check_build(env!("OUT_DIR"));
    let count = checked.unwrap_or_else(|failures| panic!("{failures}"));
    assert!(count > 0 || option_env!("TILE_ARCH").is_some());
}
