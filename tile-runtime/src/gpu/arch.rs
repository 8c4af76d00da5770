//! Which code runs on which GPU, and in how many launches.

use crate::descriptor::GpuCode;
use crate::launch::GRID_SLOTS;

/// 86 for `sm_86`.
pub(super) fn capability(arch: &str) -> Option<u32> {
    arch.strip_prefix("sm_")?.trim_end_matches('a').parse().ok()
}

/// Whether code built for `built` may run on `device`; the higher, the better it suits.
///
/// NVIDIA's drivers compile PTX for any later GPU. AMD code runs only where it was built for.
pub fn suitability(built: &str, device: &str) -> Option<u32> {
    match (capability(built), capability(device)) {
        (Some(built), Some(device)) => (built <= device).then_some(built),
        _ => (built == device).then_some(0),
    }
}

/// Whether a binary that may suit a device can be loaded there. Cubins keep to one major version.
pub(super) fn binary_fits(built: &str, device: &str) -> bool {
    capability(built).map(|n| n / 10) == capability(device).map(|n| n / 10)
}

/// Refuses code that uses instructions of its own architecture alone, on any other.
pub(crate) fn check_portable(code: &GpuCode, built: &str, device: &str) -> Result<(), String> {
    let mut lines = code
        .text
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii);
    let specific = |target: &[u8]| {
        let name = target.split(|&byte| byte == b',').next();
        name.is_some_and(|name| name.trim_ascii().ends_with(b"a"))
    };
    if capability(built) != capability(device)
        && lines
            .find_map(|line| line.strip_prefix(b".target"))
            .is_some_and(specific)
    {
        return Err("it uses instructions that later GPUs lack".into());
    }
    Ok(())
}

/// The most blocks along each axis of one launch.
pub(super) fn grid_limits(arch: &str, threads: u32) -> [u32; 3] {
    let x = match capability(arch) {
        Some(_) => i32::MAX as u32,
        // HIP counts threads, not blocks, in 32 bits.
        None => (u32::MAX / threads.max(1)).min(i32::MAX as u32),
    };
    [x, 65535, 65535]
}

/// Covers a grid with launches within the limits of `arch`. `launch` gets each one's extents, and
/// the slots with its block offsets in place.
pub(crate) fn in_pieces<E>(
    arch: &str,
    threads: u32,
    slots: &mut [u64],
    mut launch: impl FnMut([u32; 3], &[u64]) -> Result<(), E>,
) -> Result<(), E> {
    let (limits, start) = (grid_limits(arch, threads), slots.len() - GRID_SLOTS);
    let grid = [0, 1, 2].map(|axis| slots[start + axis]);
    let pieces = |axis: usize| {
        let limit = limits[axis];
        let piece = move |offset: u64| (offset, (grid[axis] - offset).min(limit.into()) as u32);
        (0..grid[axis]).step_by(limit as usize).map(piece)
    };
    for z in pieces(2) {
        for y in pieces(1) {
            for x in pieces(0) {
                slots[start + 3..].copy_from_slice(&[x.0, y.0, z.0]);
                launch([x.1, y.1, z.1], slots)?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(arch: &str, [x, y, z]: [u64; 3]) -> Vec<([u64; 3], [u32; 3])> {
        let mut found = Vec::new();
        let record = |extents, slots: &[u64]| {
            assert_eq!(slots[..4], [77, x, y, z]);
            found.push(([slots[4], slots[5], slots[6]], extents));
            Ok::<(), ()>(())
        };
        in_pieces(arch, 256, &mut [77, x, y, z, 0, 0, 0], record).unwrap();
        found
    }

    #[test]
    fn a_grid_is_cut_at_each_vendors_limits() {
        assert_eq!(pieces("sm_80", [5, 65535, 1]), [([0; 3], [5, 65535, 1])]);
        assert_eq!(
            pieces("sm_80", [1 << 31, 1, 65537]),
            [
                ([0, 0, 0], [0x7FFF_FFFF, 1, 65535]),
                ([0x7FFF_FFFF, 0, 0], [1, 1, 65535]),
                ([0, 0, 65535], [0x7FFF_FFFF, 1, 2]),
                ([0x7FFF_FFFF, 0, 65535], [1, 1, 2]),
            ]
        );
        assert_eq!(
            pieces("gfx942", [1 << 24, 1, 1]),
            [([0; 3], [0xFF_FFFF, 1, 1]), ([0xFF_FFFF, 0, 0], [1, 1, 1])]
        );
    }

    #[test]
    fn code_suits_its_own_and_later_nvidia_gpus_only() {
        assert!(suitability("sm_86", "sm_89") > suitability("sm_80", "sm_89"));
        assert!(suitability("sm_100", "sm_120") > suitability("sm_90", "sm_120"));
        assert!(binary_fits("sm_80", "sm_89") && !binary_fits("sm_89", "sm_90"));
        assert!(suitability("gfx90a", "gfx90a").is_some());
        for (built, device) in [("sm_86", "sm_80"), ("gfx90a", "gfx942"), ("avx2", "sm_80")] {
            assert_eq!(suitability(built, device), None);
        }
    }

    #[test]
    fn architecture_specific_ptx_stays_on_its_architecture() {
        let code = |text| GpuCode {
            symbol: "k",
            threads: 128,
            shared_bytes: 0,
            binary: &[],
            tensor_maps: &[],
            text,
        };
        let specific = code(b"// a\n.version 8.4\n.target sm_90a, debug\n");
        assert!(check_portable(&specific, "sm_90", "sm_90").is_ok());
        assert!(check_portable(&specific, "sm_90", "sm_100").is_err());
        assert!(check_portable(&code(b".target sm_90\n"), "sm_90", "sm_100").is_ok());
    }
}
