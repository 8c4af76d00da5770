//! What an hsaco's metadata asks of the driver.

use std::io::Write;
use std::process::Command;

use gpu_tests::Kernel;
use tile_compiler::target::{GPUS, Vendor};

/// It has shared memory, an atomic and two variants.
const SOURCE: &str = "#[kernel]
fn case(#[shape(n)] x: &Tensor<f32>, #[shape(n)] y: &mut Tensor<f32>) {
    for [block] in grid([n.div_ceil(512)]) {
        let mut tile = shared::<f32>([512]);
        copy(x.at([block * 512]), &mut tile);
        for [i] in parallel([512]) {
            y.atomic_add([block * 512 + i], tile[[511 - i]]);
        }
    }
}";

/// The kind of each argument that the hsaco declares.
fn argument_kinds(hsaco: &[u8]) -> Vec<String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(hsaco).unwrap();
    let mut readelf = Command::new("llvm-readelf-22");
    let notes = readelf.arg("--notes").arg(file.path()).output().unwrap();
    (String::from_utf8_lossy(&notes.stdout).lines())
        .filter_map(|line| Some(line.split_once(".value_kind:")?.1.trim().to_owned()))
        .collect()
}

/// HIP refuses a kernel with `hidden_hostcall_buffer` where there are no PCIe atomics.
#[test]
fn an_hsaco_declares_its_slots_and_nothing_hidden() {
    let tensor = ["global_buffer", "by_value", "by_value"];
    let slots = [&tensor[..], &tensor, &["by_value"; 6]].concat();
    for gpu in GPUS.iter().filter(|gpu| gpu.vendor == Vendor::Amd) {
        let kernel = || Kernel::compile(SOURCE, gpu.name);
        let mut kernels = vec![kernel(), kernel().with_llvm(22)];
        kernels.extend((gpu.name != "gfx950").then(|| kernel().with_llvm(19)));
        for hsaco in kernels.iter().flat_map(Kernel::binaries) {
            assert_eq!(argument_kinds(&hsaco), slots, "on {}", gpu.name);
        }
    }
}
