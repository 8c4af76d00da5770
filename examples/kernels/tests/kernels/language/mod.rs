//! The language against Rust itself. A `#[device]` function is also an ordinary one, so each test
//! calls it on the host for the expected values.

mod control;
mod loops;
mod manual;
mod numbers;

use std::fmt::Debug;

use tile_runtime::Error;
use tile_runtime::lang::*;

use crate::support::on_each_device;

/// Requires `launch` to give, for each row of inputs, the row that `expected` gives.
#[track_caller]
fn assert_agrees<T: Element + Debug, const INPUTS: usize, const OUTPUTS: usize>(
    inputs: &[[T; INPUTS]],
    expected: impl Fn([T; INPUTS]) -> [i64; OUTPUTS],
    launch: impl Fn(&Tensor<T>, &mut Tensor<i64>) -> Result<(), Error>,
) {
    on_each_device(|device| {
        let x = device.upload(inputs.as_flattened(), [inputs.len(), INPUTS])?;
        let mut y = device.zeros([inputs.len(), OUTPUTS])?;
        launch(&x, &mut y)?;
        for (&input, got) in inputs.iter().zip(y.to_vec()?.chunks(OUTPUTS)) {
            assert_eq!(got, expected(input), "on {device}, for {input:?}");
        }
        Ok(())
    });
}

/// Every pair of `values`.
fn pairs<T: Copy>(values: &[T]) -> Vec<[T; 2]> {
    let with = |&a: &T| values.iter().map(move |&b| [a, b]);
    values.iter().flat_map(with).collect()
}

#[device]
fn store_row<const N: usize>(y: &mut Tensor<i64>, row: usize, results: [i64; N]) {
    for (column, result) in results.into_iter().enumerate() {
        y[[row, column]] = result;
    }
}
