//! Drivers, devices, symbols and memory that are not there.

use tile_runtime::{Device, Error};

use crate::scenario::Scenario;
use crate::{BOTH, BOTH_NAMES, assert_mentions, filled, saxpy_works};

fn assert_only_the_cpu_is_left() -> Result<(), Error> {
    for name in BOTH_NAMES {
        assert!(matches!(Device::open(name), Err(Error::Unavailable { .. })));
    }
    assert_eq!(
        Device::available(),
        [Device::open("cpu")?, Device::open("reference")?]
    );
    assert_eq!(Device::best()?.to_string(), "cpu");
    Ok(())
}

#[test]
fn the_real_hip_library_without_a_device_gives_a_typed_error() {
    let hidden = Scenario::default()
        .set("HIP_VISIBLE_DEVICES", "-1")
        .set("CUDA_VISIBLE_DEVICES", "-1");
    hidden.run(|| {
        let message = Device::open("hip:0").unwrap_err().to_string();
        assert!(
            message.contains("finds no GPU") || message.contains("does not start"),
            "{message}"
        );
        assert_mentions(Device::open("cuda:0"), &["cannot open cuda:0", "driver"]);
        assert_only_the_cpu_is_left()
    });
}

#[test]
fn drivers_without_devices_leave_the_cpu() {
    Scenario::with_gpus("").run(|| {
        assert_mentions(Device::open("cuda"), &["cuda:0", "finds no GPU"]);
        assert_mentions(Device::open("hip"), &["hip:0", "finds no GPU"]);
        assert_only_the_cpu_is_left()
    });
}

#[test]
fn a_missing_symbol_is_named() {
    Scenario::with_gpus(BOTH)
        .without(&["cuStreamWaitEvent", "hipModuleUnload"])
        .run(|| {
            assert_mentions(Device::open("cuda:0"), &["`cuStreamWaitEvent`", "update"]);
            assert_mentions(Device::open("hip:0"), &["`hipModuleUnload`", "update"]);
            assert_only_the_cpu_is_left()
        });
}

#[test]
fn hip_before_version_6_serves() {
    let scenario = Scenario::with_gpus("gfx1100").without(&["hipGetDevicePropertiesR0600"]);
    scenario.run(|| {
        assert_eq!(Device::best()?.arch(), "gfx1100");
        saxpy_works(&Device::best()?)
    });
}

#[test]
fn a_device_that_was_asked_for_is_not_replaced() {
    Scenario::with_gpus("sm_80,sm_86")
        .set("TILE_DEVICE", "cuda:2")
        .set("TILE_THREADS", "many")
        .run(|| {
            assert_mentions(Device::best(), &["cuda:2", "only GPUs 0 to 1"]);
            assert_mentions(
                Device::open("cpu"),
                &["TILE_THREADS is \"many\"", "1 to 1024"],
            );
            Ok(())
        });
}

#[test]
fn running_out_of_memory_is_an_error_that_passes() {
    Scenario::with_gpus(BOTH)
        .set("STAND_IN_MEMORY", "10000")
        .run(|| {
            for name in BOTH_NAMES {
                let device = Device::open(name)?;
                let held = filled(&device, 1.0, 2000)?;
                assert!(matches!(
                    filled(&device, 1.0, 1000),
                    Err(Error::OutOfMemory { bytes: 4000, .. })
                ));
                assert_mentions(drivers::show(&held, 0), &[name, "out of memory"]);
                drop(held);
                assert_eq!(device.zeros::<f32>([2500])?.to_vec()?, [0.0; 2500]);
                saxpy_works(&device)?;
            }
            Ok(())
        });
}
