//! Whether a kernel's images serve an architecture, by the rules that a launch follows.

use tile_build::arch;
use tile_build::bundle::{Unit, Variant};
use tile_compiler::target::Gpu;

use super::header;

/// How a kernel runs on an architecture. A later one is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    Missing,
    /// The driver compiles it from PTX on first use.
    Ptx,
    Native,
}

impl Coverage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Ptx => "ptx",
            Self::Native => "native",
        }
    }

    /// The best that any of `units` offers to `device`, whatever the arguments.
    pub fn of(units: &[&Unit], device: &str) -> Self {
        let of_unit = |unit: &&Unit| {
            let variants = unit.variants.iter();
            variants
                .map(|variant| of_variant(variant, &unit.arch, device))
                .min()
        };
        units
            .iter()
            .filter_map(of_unit)
            .max()
            .unwrap_or(Self::Missing)
    }
}

/// `cpu` for an instruction set, and a GPU architecture's own name.
pub fn column(unit: &Unit) -> &str {
    if arch::family(&unit.arch) == arch::CPU {
        arch::CPU
    } else {
        &unit.arch
    }
}

fn of_variant(variant: &Variant, built: &str, device: &str) -> Coverage {
    let image = |format: &str| variant.images.iter().find(|image| image.format == format);
    let native_if = |fits: bool| {
        if fits {
            Coverage::Native
        } else {
            Coverage::Missing
        }
    };
    let Some(gpu) = Gpu::named(device) else {
        // Only a baseline serves every processor.
        return native_if(matches!(built, "sse2" | "neon"));
    };
    let capability = |name: &str| name.strip_prefix("sm_")?.parse::<u32>().ok();
    let (Some(built), Some(device)) = (capability(built), capability(device)) else {
        return native_if(built == device && image("hsaco").is_some());
    };
    let target = image("ptx").and_then(|ptx| header::architecture("ptx", ptx.bytes.as_ref()?));
    let is_specific = target.as_ref().is_some_and(|target| target.ends_with('a'));
    if built > device || built != device && is_specific || variant.shared_bytes > gpu.shared_bytes {
        Coverage::Missing
    } else if built / 10 == device / 10 && image("cubin").is_some() {
        Coverage::Native
    } else {
        target.map_or(Coverage::Missing, |_| Coverage::Ptx)
    }
}
