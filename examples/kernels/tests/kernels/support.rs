//! Devices, test data and comparisons.

use tile_runtime::lang::Number;
use tile_runtime::{Device, Error, Tensor};

pub const DEVICES: [&str; 6] = [
    "reference",
    "cpu",
    "sim:sm_80",
    "sim:sm_90",
    "sim:gfx942",
    "sim:gfx1100",
];

/// Runs `test` on each device.
pub fn on_each_device(mut test: impl FnMut(&Device) -> Result<(), Error>) {
    let chosen = std::env::var("TILE_DEVICE").ok();
    for name in chosen
        .as_deref()
        .map_or(DEVICES.to_vec(), |name| vec![name])
    {
        let outcome = Device::open(name).and_then(|device| test(&device));
        outcome.unwrap_or_else(|error| panic!("on {name}: {error}"));
    }
}

/// A value that shows where a kernel did not write.
pub const BLANK: f64 = 99.0;

/// Seeded bits.
pub fn bits(seed: u64) -> impl FnMut() -> u64 {
    let mut state = seed;
    move || {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        state >> 33
    }
}

/// An array of `f64` on the host, in row-major order.
#[derive(Clone)]
pub struct Array<const N: usize> {
    pub shape: [usize; N],
    pub data: Vec<f64>,
}

impl<const N: usize> Array<N> {
    pub fn from_fn(shape: [usize; N], mut element: impl FnMut([usize; N]) -> f64) -> Self {
        let index = |mut flat: usize| {
            let mut index = [0; N];
            for axis in (0..N).rev() {
                (index[axis], flat) = (flat % shape[axis], flat / shape[axis]);
            }
            index
        };
        let data = (0..shape.iter().product())
            .map(|flat| element(index(flat)))
            .collect();
        Self { shape, data }
    }

    /// Multiples of 1/8 in [-1, 1], which every float type but the 4-bit one holds exactly.
    pub fn random(shape: [usize; N], seed: u64) -> Self {
        let mut next = bits(seed);
        Self::from_fn(shape, |_| (next() % 17) as f64 / 8.0 - 1.0)
    }

    pub fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        let data = self.data.iter().map(|&value| change(value)).collect();
        Self { data, ..*self }
    }

    /// With NaN and infinities wherever an element is `unused`, so that any use of one shows.
    pub fn poisoned(&self, unused: impl Fn([usize; N]) -> bool) -> Self {
        let poison = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY];
        Self::from_fn(self.shape, |at| match unused(at) {
            true => poison[at.iter().sum::<usize>() % poison.len()],
            false => self.at(at),
        })
    }

    /// The elements along the last axis, from `index` on.
    pub fn row(&self, index: [usize; N]) -> &[f64] {
        let digits = index.iter().zip(&self.shape);
        let flat = digits.fold(0, |flat, (at, length)| flat * length + at);
        &self.data[flat..flat + self.shape[N - 1] - index[N - 1]]
    }

    pub fn at(&self, index: [usize; N]) -> f64 {
        self.row(index)[0]
    }

    pub fn on<T: Number>(&self, device: &Device) -> Result<Tensor<T>, Error> {
        let data: Vec<T> = self.data.iter().map(|value| value.cast()).collect();
        device.upload(&data, self.shape)
    }

    /// A tensor of this shape, full of [`BLANK`].
    pub fn blank<T: Number>(&self, device: &Device) -> Result<Tensor<T>, Error> {
        self.map(|_| BLANK).on(device)
    }

    /// Requires each element of `got` to be within `tolerance * (1 + |expected|)` of this one's.
    #[track_caller]
    pub fn check<T: Number>(&self, got: &Tensor<T>, tolerance: f64) -> Result<(), Error> {
        assert_eq!(got.shape(), self.shape);
        for (at, (value, &expected)) in got.to_vec()?.into_iter().zip(&self.data).enumerate() {
            let value: f64 = value.cast();
            assert!(
                value == expected || (value - expected).abs() / (1.0 + expected.abs()) <= tolerance,
                "on {}, element {at} of {:?} is {value}, not {expected}",
                got.device(),
                self.shape
            );
        }
        Ok(())
    }
}

/// The error of one rounding to each type, with a little room for the sums before it.
pub const F32: f64 = 2e-6;
pub const F16: f64 = 6e-4;
pub const BF16: f64 = 4e-3;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let (mut sum, mut at) = (0.0, 0);
    while at < a.len() {
        sum += a[at] * b[at];
        at += 1;
    }
    sum
}

pub fn softmax(scores: &[f64]) -> Vec<f64> {
    let peak = scores.iter().copied().fold(f64::MIN, f64::max);
    let total: f64 = scores.iter().map(|score| (score - peak).exp()).sum();
    scores
        .iter()
        .map(|score| (score - peak).exp() / total)
        .collect()
}
