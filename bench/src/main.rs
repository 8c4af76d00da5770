//! Times kernels and their peers in turn, checks each kernel's result, and prints a line of JSON
//! for each comparison. The argument is a Python that has PyTorch.

mod kernels;
#[path = "../../examples/quickstart/src/matmul.rs"]
mod matmul;
mod peers;
#[allow(dead_code)]
#[path = "../../examples/quickstart/src/rows.rs"]
mod rows;

use std::time::{Duration, Instant};

use peers::{OpenBlas, Torch};
use tile_runtime::lang::Float;
use tile_runtime::{Device, f16};

type Outcome = Result<(), Box<dyn std::error::Error>>;
/// A name, and what runs once and gives the seconds that it took.
type Contender<'a> = (&'a str, &'a mut dyn FnMut() -> f64);

const TURNS: usize = 7;
const TURN_SECONDS: f64 = 0.1;
/// Long enough for the last contender's threads to stop polling for work.
const PAUSE: Duration = Duration::from_millis(150);

fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Lets the contenders take turns, and prints the best time of each in each turn.
fn race(work: &str, threads: usize, contenders: &mut [Contender]) {
    let mut best = vec![[f64::INFINITY; TURNS]; contenders.len()];
    for turn in 0..TURNS {
        for ((_, run), best) in contenders.iter_mut().zip(&mut best) {
            std::thread::sleep(PAUSE);
            let start = Instant::now();
            while start.elapsed().as_secs_f64() < TURN_SECONDS {
                best[turn] = best[turn].min(run());
            }
        }
    }
    let times: Vec<String> = contenders
        .iter()
        .zip(best)
        .map(|((name, _), best)| format!("{name:?}: {best:?}"))
        .collect();
    println!(
        r#"{{"work": {work:?}, "threads": {threads}, "seconds": {{{}}}}}"#,
        times.join(", ")
    );
}

/// Multiples of 1/8 from -1 to 1, whose products sum exactly.
fn values(len: usize, seed: usize) -> Vec<f32> {
    (0..len)
        .map(|at| ((at + seed).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) % 17)
        .map(|step| step as f32 / 8.0 - 1.0)
        .collect()
}

fn check(work: &str, got: impl IntoIterator<Item = f32>, want: &[f32], tolerance: f32) {
    for (got, want) in got.into_iter().zip(want) {
        assert!(
            (got - want).abs() <= tolerance,
            "{work} gives {got}, not {want}"
        );
    }
}

fn products(device: &Device, threads: usize, blas: &OpenBlas) -> Outcome {
    let shapes = [
        [256; 3],
        [1024; 3],
        [2048; 3],
        [1000, 777, 1333],
        [16, 4096, 4096],
    ];
    for (name, size @ [m, n, k]) in [("quickstart", [1024; 3])]
        .into_iter()
        .chain(shapes.map(|size| ("gemm", size)))
    {
        let (a, b) = (values(m * k, 1), values(k * n, 2));
        let (left, right, mut c) = (
            device.upload(&a, [m, k])?,
            device.upload(&b, [k, n])?,
            device.zeros::<f32>([m, n])?,
        );
        let (mut by_blas, mut by_crate) = (vec![0.0; m * n], vec![0.0; m * n]);
        let mut ours = || match (name, m) {
            ("quickstart", _) => matmul::matmul(&left, &right, &mut c),
            (_, ..=16) => kernels::flat_product(&left, &right, &mut c),
            (_, ..=256) => kernels::small_product(&left, &right, &mut c),
            _ => kernels::large_product(&left, &right, &mut c),
        };
        race(
            &format!("{name} {m}×{n}×{k}"),
            threads,
            &mut [
                ("tile", &mut || timed(|| ours().expect("it launches"))),
                ("OpenBLAS", &mut || {
                    timed(|| blas.multiply(threads, size, &a, &b, &mut by_blas))
                }),
                ("gemm", &mut || {
                    timed(|| peers::gemm_crate(threads, size, &a, &b, &mut by_crate))
                }),
            ],
        );
        check(name, c.to_vec()?, &by_blas, 0.0);
    }
    Ok(())
}

fn normalised(scores: impl Iterator<Item = f32>) -> Vec<f32> {
    let weights: Vec<f32> = scores.map(f32::exp).collect();
    let total: f32 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

fn attention<T: Float>(device: &Device, threads: usize, torch: &mut Torch, work: &str) -> Outcome {
    let shape @ [heads, seq, dim] = [8, 1024, 64];
    let [q, k, v] = [1, 2, 3].map(|seed| values(heads * seq * dim, seed << 24));
    let upload = |data: &[f32]| {
        device.upload(
            &data
                .iter()
                .map(|&x| tile_runtime::lang::Number::cast(x))
                .collect::<Vec<T>>(),
            shape,
        )
    };
    let (inputs, mut out) = (
        [upload(&q)?, upload(&k)?, upload(&v)?],
        device.zeros::<T>(shape)?,
    );
    race(
        work,
        threads,
        &mut [
            ("tile", &mut || {
                timed(|| {
                    kernels::attention(&inputs[0], &inputs[1], &inputs[2], &mut out)
                        .expect("it launches")
                })
            }),
            ("PyTorch", &mut || torch.time(work, threads)),
        ],
    );
    let weights = normalised(
        (0..seq).map(|key| (0..dim).map(|d| q[d] * k[key * dim + d]).sum::<f32>() / 8.0),
    );
    let first_row: Vec<f32> = (0..dim)
        .map(|d| (0..seq).map(|key| weights[key] * v[key * dim + d]).sum())
        .collect();
    check(
        work,
        out.to_vec()?.into_iter().map(T::cast),
        &first_row,
        1e-3,
    );
    Ok(())
}

fn rows(device: &Device, threads: usize, torch: &mut Torch) -> Outcome {
    const SIDE: usize = 4096;
    let data = values(SIDE * SIDE, 1);
    let (x, mut y) = (
        device.upload(&data, [SIDE; 2])?,
        device.zeros::<f32>([SIDE; 2])?,
    );
    let (first, weight) = (&data[..SIDE], device.upload(&data[..SIDE], [SIDE])?);
    race(
        "softmax",
        threads,
        &mut [
            ("tile", &mut || {
                timed(|| kernels::softmax(&x, &mut y).expect("it launches"))
            }),
            ("PyTorch", &mut || torch.time("softmax", threads)),
        ],
    );
    check(
        "softmax",
        y.to_vec()?,
        &normalised(first.iter().copied()),
        1e-7,
    );

    race(
        "layer-norm",
        threads,
        &mut [
            ("tile", &mut || {
                timed(|| kernels::layer_norm(&x, &weight, &weight, &mut y).expect("it launches"))
            }),
            ("PyTorch", &mut || torch.time("layer-norm", threads)),
        ],
    );
    let mean = first.iter().sum::<f32>() / SIDE as f32;
    let spread =
        (first.iter().map(|x| (x - mean).powi(2)).sum::<f32>() / SIDE as f32 + 1e-5).sqrt();
    check(
        "layer norm",
        y.to_vec()?,
        &first
            .iter()
            .map(|x| (x - mean) / spread * x + x)
            .collect::<Vec<_>>(),
        1e-3,
    );

    let (x, mut y, mut copied) = (
        device.upload(&data, [data.len()])?,
        device.zeros::<f32>([data.len()])?,
        vec![0.0; data.len()],
    );
    rows::saxpy(2.0, &x, &mut y)?;
    check(
        "saxpy",
        y.to_vec()?.into_iter().map(|y| y / 2.0),
        &data,
        0.0,
    );
    race(
        "saxpy",
        threads,
        &mut [
            ("tile", &mut || {
                timed(|| rows::saxpy(2.0, &x, &mut y).expect("it launches"))
            }),
            ("copy", &mut || {
                timed(|| peers::copy(threads, &data, &mut copied))
            }),
        ],
    );
    Ok(())
}

fn main() -> Outcome {
    const LAUNCHES: u32 = 1000;
    let python = std::env::args()
        .nth(1)
        .ok_or("give a Python that has PyTorch")?;
    let (device, blas, mut torch) = (
        Device::open("cpu")?,
        OpenBlas::load()?,
        Torch::start(&python)?,
    );
    torch.time("softmax", 1);
    for threads in [1, 2] {
        tile_runtime::set_cpu_threads(threads);
        products(&device, threads, &blas)?;
        attention::<f32>(&device, threads, &mut torch, "attention-f32")?;
        attention::<f16>(&device, threads, &mut torch, "attention-f16")?;
        rows(&device, threads, &mut torch)?;
    }
    let mut y = device.zeros::<f32>([16])?;
    let mut launches =
        || (0..LAUNCHES).for_each(|_| kernels::increment(&mut y).expect("it launches"));
    race(
        "launch",
        1,
        &mut [("tile", &mut || timed(&mut launches) / f64::from(LAUNCHES))],
    );
    Ok(())
}
