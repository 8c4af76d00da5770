//! Names of devices, and what needs no kernel.

use tile_runtime::{Device, Error};

use crate::{open, refusal};

#[test]
fn a_device_prints_the_name_that_opens_it() {
    for device in Device::available() {
        assert_eq!(open(&device.to_string()), device);
    }
    assert_eq!(open(" CPU\n").to_string(), "cpu");
    assert_ne!(open("cpu"), open("reference"));
    let arch = open("cpu").arch().to_owned();
    assert_eq!(open(&format!("cpu:{arch}")).arch(), arch);
}

#[test]
fn other_names_are_errors() {
    for name in [
        "",
        "abacus",
        "sim",
        "reference:0",
        "cuda:",
        "cuda:-1",
        "hip:x",
        "cuda:99999999999",
    ] {
        assert!(
            matches!(Device::open(name), Err(Error::UnknownDevice { .. })),
            "{name}"
        );
    }
    for name in ["cpu:mmx", "cuda:4000", "hip:4000", "sim:z80", "sim:sm_1"] {
        assert!(refusal(Device::open(name)).starts_with(&format!("cannot open {name}: ")));
    }
}

#[test]
fn events_on_the_cpu_are_in_order() -> Result<(), Error> {
    let stream = open("cpu").new_stream()?;
    let start = stream.record()?;
    std::thread::sleep(std::time::Duration::from_millis(1));
    let end = stream.record()?;
    assert!(end.since(&start)?.as_millis() >= 1 && start.since(&end)?.is_zero());
    let elsewhere = open("reference").default_stream().record()?;
    assert!(refusal(elsewhere.since(&start)).contains("another device"));
    Ok(())
}

#[cfg(feature = "sim")]
#[test]
#[should_panic(expected = "the host cannot index a tensor on sim:sm_80")]
fn a_simulated_gpu_hides_its_memory_as_a_real_one_does() {
    let _ = open("sim:sm_80").zeros::<f32>([1]).unwrap()[[0]];
}
