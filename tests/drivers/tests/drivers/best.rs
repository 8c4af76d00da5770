//! Which device `Device::best` takes, and what it says of the others.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use tile_runtime::{Device, Error};

use crate::scenario::{Scenario, intercept, journal};
use crate::{assert_mentions, saxpy_works};

/// `reasons` has some words about each GPU that is passed over.
#[track_caller]
fn assert_best(name: &str, reasons: &[&[&str]]) -> Result<(), Error> {
    let (best, passed_over) = (Device::best()?, Device::passed_over());
    assert_eq!(best.to_string(), name);
    assert_eq!(passed_over.len(), reasons.len(), "{passed_over:?}");
    for (why, words) in passed_over.into_iter().zip(reasons) {
        assert_mentions::<()>(Err(why), words);
    }
    saxpy_works(&best)
}

#[test]
fn a_gpu_that_no_image_fits_gives_way_to_the_cpu_unopened() {
    extern "C" fn never() -> u32 {
        panic!("a context was made")
    }
    Scenario::with_gpus("sm_75,gfx90a").run(|| {
        intercept(c"cuDevicePrimaryCtxRetain", never);
        assert_best("cpu", &[&["cuda:0", "\"sm_75\""], &["hip:0", "\"gfx90a\""]])
    });
}

#[test]
fn a_later_gpu_is_taken_before_the_cpu() {
    Scenario::with_gpus("sm_75,gfx90a,gfx1100,gfx942")
        .run(|| assert_best("hip:1", &[&["cuda:0"], &["hip:0"]]));
}

#[test]
fn one_kernel_that_does_not_fit_is_enough() {
    Scenario::with_gpus("sm_86,sm_80")
        .run(|| assert_best("cuda:1", &[&["`reverse`", "cuda:0", "needs 122880 bytes"]]));
}

#[test]
fn a_driver_too_old_for_the_images_is_passed_over() {
    Scenario::with_gpus("sm_80")
        .set("STAND_IN_CUDA", "11000")
        .run(|| {
            assert_best("cpu", &[&["CUDA 11.0", "too old"]])?;
            assert_eq!(journal("reject"), [""; 0]);
            Ok(())
        });
}

#[test]
fn a_gpu_that_does_not_open_is_passed_over_with_the_drivers_error() {
    static IS_FIRST: AtomicBool = AtomicBool::new(true);
    extern "C" fn every_other_is_out_of_memory() -> u32 {
        2 * u32::from(IS_FIRST.fetch_not(Ordering::Relaxed))
    }
    Scenario::with_gpus("sm_80,sm_80").run(|| {
        intercept(c"cuDevicePrimaryCtxRetain", every_other_is_out_of_memory);
        let why = Device::passed_over().pop().unwrap();
        assert_mentions::<()>(Err(why), &["cuda:0", "CUDA_ERROR_OUT_OF_MEMORY"]);
        assert_eq!(Device::best()?.to_string(), "cuda:1");
        Ok(())
    });
}

#[test]
fn drivers_that_do_not_start_are_passed_over_with_their_errors() {
    extern "C" fn invalid_value() -> u32 {
        1
    }
    Scenario::with_gpus("sm_80,gfx942").run(|| {
        intercept(c"cuInit", invalid_value);
        intercept(c"hipGetDeviceCount", invalid_value);
        let cuda = ["does not start", "CUDA_ERROR_INVALID_VALUE"];
        assert_best("cpu", &[&cuda, &["does not start", "hipErrorInvalidValue"]])
    });
}

/// The last line of the program's output, and what it wrote to standard error.
fn small_program(scenario: Scenario) -> (String, String) {
    let [out, err] = scenario.output(&mut Command::new(env!("CARGO_BIN_EXE_best")));
    (out.lines().last().unwrap().into(), err)
}

#[test]
fn a_kernel_that_the_program_never_uses_does_not_count() {
    let chosen = small_program(Scenario::with_gpus("sm_86"));
    assert_eq!(chosen, ("cuda:0 after 0".into(), String::new()));
}

#[test]
fn a_gpu_left_idle_for_the_cpu_is_reported_once() {
    let broken = Scenario::with_gpus("sm_80").without(&["cuMemFree_v2"]);
    for (scenario, words) in [
        (
            Scenario::with_gpus("sm_75"),
            "saxpy` has no code that runs on cuda:0",
        ),
        (broken, "lacks `cuMemFree_v2`"),
    ] {
        let (chosen, said) = small_program(scenario);
        assert_eq!(chosen, "cpu after 1");
        assert_eq!(said.matches(words).count(), 1, "{said}");
    }
}

#[test]
fn nothing_is_said_where_there_is_no_gpu_or_a_device_was_named() {
    let real = Scenario::default()
        .set("HIP_VISIBLE_DEVICES", "-1")
        .set("CUDA_VISIBLE_DEVICES", "-1");
    let named = Scenario::with_gpus("sm_75").set("TILE_DEVICE", "cpu");
    for scenario in [real, Scenario::with_gpus(""), named] {
        assert_eq!(
            small_program(scenario),
            ("cpu after 0".into(), String::new())
        );
    }
}
