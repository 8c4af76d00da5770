//! Runs a job on a GPU.

use super::{Job, Outcome};
use crate::Error;
use crate::code::GpuCode;
use crate::device::{Lane, queue};
use crate::gpu::{Gpu, Launch, encode_maps, in_pieces};
use crate::tensor::Memory;

impl Gpu {
    /// Queues a job on the current stream.
    ///
    /// # Safety
    /// The job's slots must be valid arguments for its code.
    pub(super) unsafe fn run(&self, job: Job<'_, GpuCode>) -> Result<Outcome, Error> {
        let encode = |tensor: &_| self.driver().tensor_map(tensor);
        let tensor_maps = &match encode_maps(job.code.tensor_maps, job.slots, encode) {
            Ok(maps) => maps,
            Err(reason) => return Ok(Outcome::Unfit(reason)),
        };
        let function = match self.function(job.code, job.arch)? {
            Ok(function) => function,
            Err(reason) => return Ok(Outcome::Unfit(reason)),
        };
        let uses = job
            .tensors()
            .filter_map(|(tensor, writes)| match &tensor.memory {
                Memory::Gpu(memory) => Some((&**memory, writes)),
                _ => None,
            });
        let &GpuCode {
            threads,
            shared_bytes,
            ..
        } = job.code;
        let lane = Lane::current(job.device);
        queue(&lane, &Vec::from_iter(uses), |stream| {
            in_pieces(job.arch, threads, job.slots, |grid, slots| {
                let launch = Launch {
                    function,
                    grid,
                    threads,
                    shared_bytes,
                    stream,
                    slots,
                    tensor_maps,
                };
                // SAFETY: the caller's promise; each tensor's memory outlives the work of its users.
                unsafe { self.driver().launch(&launch) }
            })
        })?;
        Ok(Outcome::Ran)
    }
}
