//! Prints the best device for a program that uses only `saxpy`, and why no earlier GPU was.

use tile_runtime::{Device, Error};

fn main() -> Result<(), Error> {
    assert_eq!(drivers::saxpy_info().name(), "saxpy");
    for _ in 0..2 {
        println!("{} after {}", Device::best()?, Device::passed_over().len());
    }
    Ok(())
}
