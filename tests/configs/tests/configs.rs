//! The generated config type, and the choice of a config by shape.

use configs::{TellConfigKernelConfig as Config, tell_config, tell_config_info};
use tile_runtime::{DType, Device, Error};

const DEFAULT: Config = Config {
    BLOCK: 4,
    SHIFT: -1,
    WIDE: false,
    threads: 32,
};

#[test]
fn the_wrapper_chooses_by_shape_architecture_and_type() -> Result<(), Error> {
    let block = |device, n| {
        let device = Device::open(device)?;
        let mut out = device.zeros::<i32>([3])?;
        tell_config(&device.zeros([n])?, &mut out)?;
        Ok::<_, Error>(out.to_vec()?[0])
    };
    let blocks = |device| [0, 9, 10, 19, 20, 29, 30].map(|n| block(device, n).unwrap());
    assert_eq!(blocks("cpu"), [4, 4, 20, 20, 4, 4, 20]);
    assert_eq!(blocks("sim:sm_80"), [24, 24, 24, 24, 8, 8, 8]);
    assert_eq!(blocks("reference"), [4; 7]);

    let device = Device::open("cpu")?;
    let mut out = device.zeros::<i64>([3])?;
    tell_config(&device.zeros([10])?, &mut out)?;
    assert_eq!(out.to_vec()?, [4, -1, 0]);
    Ok(())
}

#[test]
fn a_caller_launches_any_embedded_config_on_any_shape() -> Result<(), Error> {
    let wide = DEFAULT.with_block(16).with_wide(true);
    let tuned = DEFAULT.with_block(20).with_shift(0);
    let tuned_on_gpu = tuned.with_block(24).with_wide(true).with_threads(64);
    for (name, expected) in [
        ("reference", vec![DEFAULT, wide]),
        ("cpu", vec![DEFAULT, DEFAULT.with_shift(3), wide, tuned]),
        ("sim:sm_86", vec![DEFAULT.with_block(8), wide, tuned_on_gpu]),
    ] {
        let device = Device::open(name)?;
        assert_eq!(Config::embedded::<i32>(&device), expected, "{name}");
        for config in expected {
            let mut out = device.zeros::<i32>([3])?;
            config.launch(&device.zeros([25])?, &mut out)?;
            assert_eq!(
                out.to_vec()?,
                [config.BLOCK as i32, config.SHIFT.into(), config.WIDE.into()]
            );
        }
    }
    Ok(())
}

#[test]
fn the_default_and_its_embedded_changes_launch_on_every_device() -> Result<(), Error> {
    let told = |device, d| {
        let mut out = Device::open(device)?.zeros([2])?;
        let config = configs::TellSizesKernelConfig::default().with_d(d);
        config.launch(&mut out)?;
        out.to_vec()
    };
    for (device, block) in [("reference", 4), ("cpu", 1), ("sim:sm_86", 8)] {
        assert_eq!(told(device, 64)?, [64, block], "{device}");
        assert_eq!(told(device, 128)?, [128, block], "{device}");
        assert!(matches!(told(device, 32), Err(Error::Config { .. })));
    }
    assert_eq!(told("cpu", 96)?, [96, 1]);
    assert!(matches!(told("sim:sm_86", 96), Err(Error::Config { .. })));
    // Values that the device has exactly are never replaced.
    assert_eq!(told("cpu", 256)?, [256, 4]);
    Ok(())
}

#[test]
fn a_config_that_is_not_embedded_is_refused_with_those_that_are() -> Result<(), Error> {
    let device = Device::open("reference")?;
    let launch =
        |config: Config| config.launch::<i64>(&device.zeros([1])?, &mut device.zeros([3])?);
    assert_eq!(
        launch(DEFAULT.with_shift(3)).unwrap_err().to_string(),
        "kernel `tell_config`: the config BLOCK=4 SHIFT=3 WIDE=0 threads=32 is not embedded for reference, which has:\n  \
         BLOCK=4 SHIFT=-1 WIDE=0 threads=32\n  \
         BLOCK=16 SHIFT=-1 WIDE=1 threads=32\n\
         help: add it to `#[kernel(embed(..))]`"
    );
    assert_eq!(
        launch(DEFAULT.with_block(5)),
        DEFAULT.with_block(5).validate()
    );
    Ok(())
}

#[test]
fn validation_names_the_requirement_that_fails() {
    assert_eq!(Config::default(), DEFAULT);
    for valid in [
        DEFAULT.with_block(0),
        DEFAULT.with_block(32).with_wide(true),
        DEFAULT.with_shift(-4),
    ] {
        assert_eq!(valid.validate(), Ok(()));
    }
    for (invalid, requirement) in [
        (DEFAULT.with_block(usize::MAX), "BLOCK.is_multiple_of(4)"),
        (
            DEFAULT.with_block(36).with_wide(true),
            "!WIDE || 256 / BLOCK >= 1 << 3",
        ),
        (DEFAULT.with_block(0).with_wide(true), "256 / BLOCK"),
        (DEFAULT.with_threads(65), "threads <= BLOCK.max(2) * 16"),
        (DEFAULT.with_shift(i8::MIN), "-SHIFT < 5"),
        (DEFAULT.with_threads(0), "number of threads"),
    ] {
        let message = invalid.validate().unwrap_err().to_string();
        assert!(message.contains(requirement), "{message}");
    }
}

#[test]
fn each_config_and_image_is_listed_once() {
    let mut configs = tell_config_info().configs();
    configs.retain(|config| config.types == [("T", DType::I32)]);
    let blocks = Vec::from_iter(configs.iter().map(|config| config.values[0]));
    assert_eq!(blocks, [4, 4, 8, 16, 20, 24].map(|value| ("BLOCK", value)));
    assert_eq!(configs[5].archs, ["sm_80"]);
    assert!(configs[3].archs.contains(&"reference") && configs[3].archs.contains(&"sm_80"));

    let images = tell_config_info().images();
    assert!(
        images
            .iter()
            .all(|image| images.iter().filter(|other| *other == image).count() == 1)
    );
}
