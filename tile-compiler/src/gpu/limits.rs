//! Refuses what an architecture cannot hold, and says what to change.

use super::machine::Machine;
use crate::abi::Remark;
use crate::gpu::layout::{Layouts, Node};
use crate::ir::{Kernel, Site};
use crate::target::Gpu;
use crate::{Error, ErrorKind};

/// The most elements of one fragment in one thread. Far fewer fit in registers, and the rest
/// are on the thread's stack, which the driver must find for every thread that can be resident.
const MAX_ELEMENTS: u64 = 1024;

/// The block size: what the config asks for, rounded up to whole warps.
pub fn threads(kernel: &Kernel, gpu: &Gpu) -> Result<u32, Error> {
    let Gpu {
        name, max_threads, ..
    } = *gpu;
    if kernel.threads <= max_threads {
        return Ok(kernel.threads.max(1).next_multiple_of(gpu.warp));
    }
    let (asked, over) = (kernel.threads, kernel.threads - max_threads);
    let message = format!(
        "`{}` asks for {asked} threads, {over} more than the {max_threads} that {name} has in a block",
        kernel.name
    );
    Err(Error::new(
        ErrorKind::Resources,
        &kernel.sites[Site::default()],
        message,
    )
    .remedy(format!(
        "set `threads` to at most {max_threads}, for example in `config(arch = \"{name}\", ..)`"
    )))
}

/// Checks each fragment against a thread's registers.
pub fn registers(
    kernel: &Kernel,
    machine: Machine,
    layouts: &Layouts,
    remarks: &mut Vec<Remark>,
) -> Result<(), Error> {
    for (node, layout) in layouts {
        let Node::Fragment(tile) = *node else {
            continue;
        };
        let (tile, elements, gpu) = (&kernel.tiles[tile], layout.registers(), machine.gpu.name);
        let needed = layout.words(tile.ty);
        let text = format!(
            "`{}` needs {needed} registers in each of {} threads, and {gpu} has {}",
            tile.name,
            machine.threads,
            machine.registers()
        );
        if elements > MAX_ELEMENTS {
            let remedy = format!(
                "use a smaller tile or more `threads`, for example in `config(arch = \"{gpu}\", ..)`"
            );
            return Err(
                Error::new(ErrorKind::Resources, &kernel.sites[tile.site], text).remedy(remedy),
            );
        }
        if needed > machine.registers().into() {
            remarks.push(Remark {
                site: tile.site,
                text: format!("{text}: use a smaller tile or more `threads`"),
                slow: true,
            });
        }
    }
    Ok(())
}
