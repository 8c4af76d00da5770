//! Which image each GPU gets.

use drivers::reverse;
use tile_runtime::{Device, Error};

use crate::scenario::{Scenario, journal};
use crate::{assert_mentions, filled, saxpy_works};

#[test]
fn unlike_gpus_each_get_their_own_image_once() {
    Scenario::with_gpus("sm_86,sm_90,sm_120,gfx1100,gfx942").run(|| {
        let devices = Device::available();
        let names = Vec::from_iter(devices.iter().map(Device::to_string));
        assert_eq!(
            names,
            [
                "cuda:0",
                "cuda:1",
                "cuda:2",
                "hip:0",
                "hip:1",
                "cpu",
                "reference"
            ]
        );
        for name in names[..5].iter().chain(&names[..5]) {
            saxpy_works(&Device::open(name)?)?;
        }
        let loaded = [
            "binary on sm_86",
            "binary on sm_90",
            "text on sm_120",
            "binary on gfx1100",
            "binary on gfx942",
        ];
        assert_eq!(journal("load"), loaded.map(|what| format!("load {what}")));
        assert_eq!(journal("reject"), [""; 0]);

        let mixed = drivers::saxpy(
            1.0,
            &filled(&devices[0], 1.0, 4)?,
            &mut filled(&devices[1], 1.0, 4)?,
        );
        assert_mentions(mixed, &["`y` is on cuda:1, but `x` is on cuda:0"]);
        Ok(())
    });
}

#[test]
fn an_old_driver_that_rejects_the_cubin_gets_the_ptx() {
    Scenario::with_gpus("sm_80")
        .set("STAND_IN_CUDA", "11080")
        .run(|| {
            let device = Device::best()?;
            saxpy_works(&device)?;
            saxpy_works(&device)?;
            assert_eq!(
                [journal("reject"), journal("load")],
                [["reject binary on sm_80"], ["load text on sm_80"]]
            );
            Ok(())
        });
}

#[test]
fn a_driver_too_old_for_the_best_ptx_gets_an_earlier_architectures() {
    let scenario = Scenario::with_gpus("sm_90").set("STAND_IN_CUDA", "11080");
    scenario.run(|| {
        saxpy_works(&Device::best()?)?;
        assert_eq!(
            journal("reject"),
            ["reject binary on sm_90", "reject text on sm_90"]
        );
        assert_eq!(journal("load"), ["load text on sm_90"]);
        Ok(())
    });
}

#[test]
fn a_driver_too_old_for_everything_is_blamed() {
    Scenario::with_gpus("sm_80")
        .set("STAND_IN_CUDA", "11000")
        .run(|| {
            let words = [
                "saxpy",
                "CUDA 11.0",
                "too old",
                "CUDA_ERROR_UNSUPPORTED_PTX_VERSION",
            ];
            assert_mentions(saxpy_works(&Device::best()?), &words);
            Ok(())
        });
}

#[test]
fn without_an_image_the_error_names_the_kernel_the_device_the_images_and_the_setting() {
    Scenario::with_gpus("sm_75,gfx90a").run(|| {
        for (name, arch) in [("cuda:0", "\"sm_75\""), ("hip:0", "\"gfx90a\"")] {
            let result = saxpy_works(&Device::open(name)?);
            assert!(matches!(result, Err(Error::NoImage { .. })));
            assert_mentions(
                result,
                &[
                    "`saxpy`",
                    name,
                    "gfx1100, gfx942, sm_80, sm_90",
                    arch,
                    "[package.metadata.tile]",
                ],
            );
        }
        assert_eq!(journal("reject"), [""; 0]);
        Ok(())
    });
}

#[test]
fn shared_memory_above_48_kib_is_asked_for_where_the_device_has_it() {
    Scenario::with_gpus("sm_80,sm_86,gfx942").run(|| {
        let reversed = |name| {
            let device = Device::open(name)?;
            let mut y = device.zeros([3])?;
            reverse(&device.upload(&[1.0, 2.0, 3.0], [3])?, &mut y)?;
            y.to_vec()
        };
        assert_eq!(reversed("cuda:0")?, [3.0, 2.0, 1.0]);
        assert!(journal("launch")[0].ends_with("122880 bytes"));
        for name in ["cuda:1", "sim:sm_86"] {
            assert_mentions(
                reversed(name),
                &["needs 122880 bytes of shared memory", "has 101376"],
            );
        }
        assert_eq!(reversed("hip:0")?, [3.0, 2.0, 1.0]);
        Ok(())
    });
}
