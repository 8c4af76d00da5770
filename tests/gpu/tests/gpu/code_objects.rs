//! What an hsaco asks of the driver, and what LLVM must not put in it.

use std::io::Write;
use std::process::Command;

use gpu_tests::disassemble;

use crate::amd_kernels;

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
    for (case, kernel) in amd_kernels(SOURCE) {
        for hsaco in kernel.binaries() {
            assert_eq!(argument_kinds(&hsaco), slots, "on {case}");
        }
    }
}

/// LLVM's step that makes `v_dot4` takes this `^` for a `+`.
#[test]
fn sums_of_byte_products_stay_as_they_are_written() {
    let source = "#[kernel]
    fn case(#[shape(128)] a: &Tensor<u32>, #[shape(128)] y: &mut Tensor<u32>) {
        for [_] in grid([1]) {
            for [i] in parallel([128]) {
                let (s, t) = (a[[i]], y[[i]]);
                let first = (s & 255) * (t & 255) + (s >> 8 & 255) * (t >> 8 & 255);
                y[[i]] = (first ^ (s >> 16 & 255) * (t >> 16 & 255)) + (s >> 24) * (t >> 24);
            }
        }
    }";
    for (case, kernel) in amd_kernels(source) {
        let code = disassemble(&kernel.assemble().0);
        assert!(!code.contains("v_dot"), "{case}");
    }
}
