//! Kernels give the reference's results through each driver.

use drivers::{attention, matmul, number, racy, show, softmax};
use tile_runtime::lang::Number;
use tile_runtime::sim::FaultKind;
use tile_runtime::{Device, Error, Tensor, f16};

use crate::scenario::{Scenario, journal};
use crate::{BOTH, BOTH_NAMES, assert_mentions, filled, saxpy_works};

/// Multiples of 1/8 from -1 to 1.
fn values<T: Number>(device: &Device, shape: &[usize]) -> Result<Tensor<T>, Error> {
    let value = |at: usize| ((at * at / 7 % 17) as f32 / 8.0 - 1.0).cast();
    device.upload(
        &Vec::from_iter((0..shape.iter().product()).map(value)),
        shape,
    )
}

fn product<T: tile_runtime::lang::Float>(
    device: &Device,
    [m, n, k]: [usize; 3],
) -> Result<Vec<f32>, Error> {
    let mut c = device.zeros::<T>([m, n])?;
    matmul(&values(device, &[m, k])?, &values(device, &[k, n])?, &mut c)?;
    Ok(c.to_vec()?.into_iter().map(Number::cast).collect())
}

/// The result of each kernel, and how far it may be from the reference's.
fn results(device: &Device) -> Result<Vec<(Vec<f32>, f32)>, Error> {
    let mut results = vec![(product::<f32>(device, [33, 20, 9])?, 0.0)];
    for shape in [[128, 128, 64], [131, 7, 45], [5, 3, 0], [0, 8, 8]] {
        results.push((product::<f16>(device, shape)?, 0.0));
    }

    // Every other row of the output, from a transposed input.
    let mut y = values(device, &[10, 600])?;
    softmax(
        &values(device, &[600, 5])?.view().t(),
        &mut y.view_mut().step_by(0, -2)?,
    )?;
    results.push((y.to_vec()?, 1e-7));
    results.push((y.view().slice(1, 1..3)?.step_by(0, -3)?.to_vec()?, 1e-7));

    let (qkv, mut out) = (values(device, &[1, 70, 64])?, device.zeros([1, 70, 64])?);
    attention(&qkv, &qkv, &qkv, &mut out, true)?;
    results.push((out.to_vec()?.into_iter().map(f16::to_f32).collect(), 3e-3));
    Ok(results)
}

fn agrees_with_the_reference(gpu: &'static str) {
    Scenario::with_gpus(gpu).run(|| {
        let device = Device::best()?;
        assert_eq!(device.arch(), gpu);
        saxpy_works(&device)?;
        let expected = results(&Device::open("reference")?)?;
        for (case, ((got, tolerance), (want, _))) in
            results(&device)?.iter().zip(expected).enumerate()
        {
            assert_eq!(got.len(), want.len());
            assert!(
                got.iter()
                    .zip(want)
                    .all(|(got, want)| (got - want).abs() <= *tolerance),
                "case {case}"
            );
        }
        assert_eq!([journal("load text"), journal("reject")].concat(), [""; 0]);
        Ok(())
    });
}

#[test]
fn sm_80() {
    agrees_with_the_reference("sm_80");
}

#[test]
fn sm_90() {
    agrees_with_the_reference("sm_90");
}

#[test]
fn gfx942() {
    agrees_with_the_reference("gfx942");
}

#[test]
fn gfx1100() {
    agrees_with_the_reference("gfx1100");
}

#[test]
fn a_variant_with_tensor_maps_gives_way_where_they_cannot_be_made() {
    Scenario::with_gpus("sm_90").run(|| {
        let device = Device::best()?;
        let (b, mut c) = (
            device.upload(&[f16::ONE; 64], [8, 8])?,
            device.zeros([8, 8])?,
        );
        matmul(&b, &b, &mut c)?;
        // A tensor map's rows may not overlap.
        matmul(&b.view().select(0, 0)?.broadcast([8, 8])?, &b, &mut c)?;
        assert_eq!(c.to_vec()?, [f16::from_f32(8.0); 64]);
        let launches = journal("launch");
        assert!(launches[0].contains("_aligned") && launches[1].contains("_general"));
        Ok(())
    });
}

#[test]
fn a_grid_beyond_the_drivers_limits_takes_several_launches() {
    Scenario::with_gpus(BOTH).run(|| {
        for (name, shape) in [("cuda:0", [1, 65537, 1]), ("hip:0", [65537, 1, 1])] {
            let mut out = Device::open(name)?.zeros(shape)?;
            number(&mut out)?;
            assert_eq!(out.to_vec()?, Vec::from_iter(0..65537));
        }
        assert_eq!(journal("launch").len(), 4);
        Ok(())
    });
}

#[test]
fn printing_reaches_the_host_from_every_device() {
    let printed = Scenario::with_gpus(BOTH).run(|| {
        for name in ["reference", "sim:sm_80", "sim:gfx942", "cuda:0", "hip:0"] {
            show(&filled(&Device::open(name)?, 1.5, 3)?, -7)?;
        }
        Ok(())
    });
    assert!(printed.contains(&"-7: 1.50 of 3\n".repeat(5)), "{printed}");
}

#[test]
fn a_fault_on_a_gpu_is_reported_by_the_next_wait_and_everything_is_released() {
    Scenario::with_gpus(BOTH).run(|| {
        for name in BOTH_NAMES {
            let device = Device::open(name)?;
            let (at, mut out) = (device.zeros([2])?, device.zeros([2])?);
            racy(&at, &mut out)?;
            assert!(matches!(out.to_vec(), Err(Error::Driver { code: 719, .. })));
            assert_mentions(device.synchronize(), &[name, "Synchronize failed with"]);
        }
        Ok(())
    });
}

#[test]
fn the_simulator_names_the_source_line_of_a_fault_and_counts_by_line() -> Result<(), Error> {
    let source = include_str!("../../src/lib.rs");
    let line = 1 + source
        .lines()
        .position(|line| line.contains("out[[at[[block]]"))
        .unwrap();
    for name in ["sim:sm_80", "sim:gfx1100"] {
        let device = Device::open(name)?;
        let mut out = device.zeros([2])?;
        let result = racy(&device.zeros([2])?, &mut out);
        assert!(matches!(
            result,
            Err(Error::Fault {
                kind: FaultKind::GlobalRace,
                ..
            })
        ));
        assert_mentions(
            result,
            &[
                "`racy`",
                name,
                &format!("src/lib.rs:{line}:"),
                "block [1, 0, 0]",
            ],
        );
        assert_eq!(device.last_simulation(), None);

        racy(&device.upload(&[1, 0], [2])?, &mut out)?;
        let simulation = device.last_simulation().unwrap();
        assert_eq!(
            (simulation.kernel, simulation.arch),
            ("racy", device.arch())
        );
        assert!(simulation.by_line[&("src/lib.rs", line as u32)].global_accesses >= 4);
    }
    Ok(())
}
