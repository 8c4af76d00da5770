//! The runtime on its own, with descriptors written out in place of generated ones.

mod casts;
mod devices;
mod lang;
mod launch;
mod views;

use tile_runtime::Device;

fn open(name: &str) -> Device {
    Device::open(name).unwrap()
}

/// The message of an error.
#[track_caller]
fn refusal<T>(result: Result<T, tile_runtime::Error>) -> String {
    result.err().expect("it should be refused").to_string()
}
