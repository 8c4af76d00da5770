//! Checks a kernel against its plain loop, and times the two in turns.

use std::hint::black_box;
use std::slice::ChunksExact;
use std::time::{Duration, Instant};

use rayon::prelude::*;
use tile_runtime::lang::Number;
use tile_runtime::{DType, Device, Error, Tensor};

pub type Outcome = Result<(), Box<dyn std::error::Error>>;

const TURNS: usize = 9;
const TURN: Duration = Duration::from_millis(4);
/// Long enough for the other side's threads to stop polling for work.
const PAUSE: Duration = Duration::from_micros(500);
/// What results hold beforehand. It is not zero, so that a missing store of zero shows.
const STALE: u8 = 77;

/// One set of kernels, and the speeds of those that have run.
pub struct Bench<'a> {
    pub device: &'a Device,
    pub speeds: Vec<f64>,
    set: &'a str,
    filter: &'a str,
}

/// `case!(bench, kernel(input [shape], ..; scalar, ..) -> element, [shape]; |first, y| plain loop)`
///
/// Each thread runs the plain loop on `y`, its share of the result, which starts at index `first`
/// of the first axis.
macro_rules! case {
    (
        $bench:ident, $kernel:ident($($input:ident $shape:tt),* $(; $($scalar:expr),*)?)
        -> $element:ty, $out:tt; |$first:ident, $y:ident| $plain:expr
    ) => {
        if $bench.wants(stringify!($kernel)) {
            let ours = {
                $(let $input = $bench.device.upload(&$input, $shape)?;)*
                move |y: &mut _| kernels::$kernel($(&$input,)* y $($(, $scalar)*)?)
            };
            $(
                let mut $input = $crate::race::Aligned::new(&$input);
                let $input = &*$input.elements();
            )*
            let plain = move |$first: usize, $y: &mut [$element]| $plain;
            $bench.race::<$element, _>(stringify!($kernel), $out, &ours, &plain)?;
        }
    };
}
pub(crate) use case;

impl<'a> Bench<'a> {
    pub fn new(device: &'a Device, set: &'a str, filter: &'a str) -> Self {
        Self {
            device,
            speeds: Vec::new(),
            set,
            filter,
        }
    }

    fn title(&self, kernel: &str) -> String {
        format!("{}/{kernel}", self.set)
    }

    pub fn wants(&self, kernel: &str) -> bool {
        self.title(kernel).contains(self.filter)
    }

    pub fn race<T: Number, const RANK: usize>(
        &mut self,
        kernel: &str,
        shape: [usize; RANK],
        ours: &dyn Fn(&mut Tensor<T>) -> Result<(), Error>,
        plain: &(dyn Fn(usize, &mut [T]) + Sync),
    ) -> Outcome {
        let title = self.title(kernel);
        let stale = vec![STALE.cast::<T>(); shape.iter().product()];
        let (mut got, mut want) = (self.device.upload(&stale, shape)?, Aligned::new(&stale));
        let want = want.elements();

        let mut best = [f64::INFINITY; 2];
        for _ in 0..TURNS {
            best[0] = best[0].min(best_seconds(|| ours(&mut got))?);
            best[1] = best[1].min(best_seconds(|| {
                share_out(shape[0], want, plain);
                Ok(())
            })?);
        }

        // Some kernels add to their result, so both sides start afresh.
        got.copy_from_slice(&stale)?;
        want.copy_from_slice(&stale);
        ours(&mut got)?;
        share_out(shape[0], want, plain);
        compare(&got.to_vec()?, want).map_err(|fault| format!("{title}: {fault}"))?;

        let [ours, plain] = best.map(|seconds| seconds * 1e6);
        println!("{title:30} {ours:9.1} {plain:9.1} {:5.2}", plain / ours);
        self.speeds.push(plain / ours);
        Ok(())
    }
}

/// Gives each thread an equal run of the `rows` of `y`.
fn share_out<T: Send>(rows: usize, y: &mut [T], plain: &(dyn Fn(usize, &mut [T]) + Sync)) {
    let (share, width) = (rows.div_ceil(rayon::current_num_threads()), y.len() / rows);
    black_box(y)
        .par_chunks_mut(share * width)
        .enumerate()
        .for_each(|(thread, y)| black_box(plain)(thread * share, y));
}

fn best_seconds(mut run: impl FnMut() -> Result<(), Error>) -> Result<f64, Error> {
    std::thread::sleep(PAUSE);
    let (turn, mut best, mut runs) = (Instant::now(), Duration::MAX, 0);
    // The first run fills the caches and wakes the threads.
    while runs < 2 || turn.elapsed() < TURN {
        let start = Instant::now();
        run()?;
        best = best.min(start.elapsed());
        runs += 1;
    }
    Ok(best.as_secs_f64())
}

/// Integers must be equal. Floats may differ by what reordered sums and math functions cost.
fn compare<T: Number>(got: &[T], want: &[T]) -> Result<(), String> {
    if want.iter().all(|&value| value == want[0]) {
        return Err(format!("every result is {}, which tests nothing", want[0]));
    }
    let tolerance = match T::DTYPE {
        DType::F64 => 1e-12,
        DType::F32 => 1e-4,
        DType::F16 => 1e-3,
        DType::BF16 => 8e-3,
        _ => 0.0,
    };
    let size = |value: T| value.cast::<f64>().abs();
    let typical = want.iter().copied().map(size).sum::<f64>() / want.len() as f64;
    let agree = |got: T, want: T| {
        let error = (got.cast::<f64>() - want.cast::<f64>()).abs();
        got == want || error < tolerance * size(want).max(typical)
    };
    match (0..want.len()).find(|&at| !agree(got[at], want[at])) {
        Some(at) => Err(format!("element {at} is {}, not {}", got[at], want[at])),
        None => Ok(()),
    }
}

/// A copy that starts on a cache line as tensors do, so that the allocator favours neither side.
pub struct Aligned<T> {
    buffer: Vec<T>,
    start: usize,
}

impl<T: Copy + Default> Aligned<T> {
    pub fn new(elements: &[T]) -> Self {
        const LINE: usize = 64;
        let mut buffer = Vec::<T>::with_capacity(LINE + elements.len());
        let start = buffer.as_ptr().align_offset(LINE);
        buffer.resize(start, T::default());
        buffer.extend_from_slice(elements);
        Self { buffer, start }
    }

    pub fn elements(&mut self) -> &mut [T] {
        &mut self.buffer[self.start..]
    }
}

/// The rows of `x`, from row `first` on.
#[inline]
pub fn rows<T>(x: &[T], first: usize, width: usize) -> ChunksExact<'_, T> {
    x[first * width..].chunks_exact(width)
}

pub fn list<T>(len: usize, make: impl FnMut() -> T) -> Vec<T> {
    std::iter::repeat_with(make).take(len).collect()
}
