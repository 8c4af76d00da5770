//! Making tensors, and moving their elements to and from the host.

use std::sync::Arc;

use super::{Layout, Memory, Tensor};
use crate::device::GpuMemory;
use crate::host_buffer::HostBuffer;
use crate::{Device, Element, Error};

impl Device {
    /// A row-major tensor of zeros.
    pub fn zeros<T: Element>(&self, shape: impl AsRef<[usize]>) -> Result<Tensor<T>, Error> {
        let tensor = self.allocate(Layout::contiguous(shape.as_ref(), T::DTYPE)?)?;
        if let Memory::Gpu(memory) = &tensor.raw.memory {
            memory.zero()?;
        }
        Ok(tensor)
    }

    /// A row-major tensor with a copy of `data`, which must have as many elements as `shape`.
    pub fn upload<T: Element>(
        &self,
        data: &[T],
        shape: impl AsRef<[usize]>,
    ) -> Result<Tensor<T>, Error> {
        let layout = Layout::contiguous(shape.as_ref(), T::DTYPE)?;
        expect_len(&layout, data.len())?;
        let mut tensor = self.allocate(layout)?;
        tensor.copy_from_slice(data)?;
        Ok(tensor)
    }

    /// Host memory comes zeroed. A GPU's must be written before the tensor is handed out.
    fn allocate<T: Element>(&self, layout: Layout) -> Result<Tensor<T>, Error> {
        let bytes = layout.len() * size_of::<T>();
        let (first, memory) = if self.gpu().is_some() {
            let (address, memory) = GpuMemory::allocate(self, bytes)?;
            let first = std::ptr::without_provenance_mut(address as usize);
            (first, Memory::Gpu(Arc::new(memory)))
        } else {
            let buffer = HostBuffer::zeroed(bytes, self.name())?;
            (buffer.as_ptr().cast(), Memory::Host { _buffer: buffer })
        };
        // SAFETY: the memory is fresh, aligned and large enough, and the tensor owns it.
        Ok(unsafe { Tensor::new(self, first, layout, memory) })
    }
}

pub(super) fn expect_len(layout: &Layout, given: usize) -> Result<(), Error> {
    let (shape, len) = (layout.shape(), layout.len());
    if len == given {
        return Ok(());
    }
    let reason = format!("the shape {shape:?} has {len} elements, but the data has {given}");
    Err(Error::layout(reason))
}

fn with_capacity<T>(len: usize) -> Result<Vec<T>, Error> {
    let mut elements = Vec::new();
    match elements.try_reserve_exact(len) {
        Ok(()) => Ok(elements),
        Err(_) => Err(Error::OutOfMemory {
            device: "the host".into(),
            bytes: len * size_of::<T>(),
        }),
    }
}

impl<T: Element> Tensor<T> {
    /// The elements in row-major order, once the kernels that write them have finished.
    pub fn to_vec(&self) -> Result<Vec<T>, Error> {
        let layout = &self.raw.layout;
        if self.is_empty() {
            return Ok(Vec::new());
        }
        let mut downloaded: Vec<T>;
        let mut first = self.as_ptr();
        if let Memory::Gpu(memory) = &self.raw.memory {
            let (lowest, bytes) = self.raw.span();
            downloaded = with_capacity(layout.span().len())?;
            // SAFETY: the span lies in the tensor's memory, and the vector has room for it.
            unsafe {
                memory.download(lowest.addr() as u64, downloaded.as_mut_ptr().cast(), bytes)?
            };
            if layout.is_contiguous() {
                // SAFETY: the download wrote this many elements.
                unsafe { downloaded.set_len(layout.len()) };
                return Ok(downloaded);
            }
            first = downloaded.as_ptr().wrapping_offset(-layout.span().start);
        }
        let mut elements = with_capacity(layout.len())?;
        if layout.is_contiguous() {
            // SAFETY: the elements are in host memory, one after another.
            elements.extend_from_slice(unsafe { std::slice::from_raw_parts(first, layout.len()) });
        } else {
            // SAFETY: each offset is that of an element, in the tensor or in the copy of its span.
            elements.extend(
                layout
                    .offsets()
                    .map(|offset| unsafe { *first.offset(offset) }),
            );
        }
        Ok(elements)
    }

    /// Sets every element to zero. On a GPU this is queued like a launch.
    pub fn clear(&mut self) -> Result<(), Error> {
        match &self.raw.memory {
            Memory::Gpu(memory) => memory.zero(),
            _ => {
                let (start, bytes) = self.raw.span();
                // SAFETY: only a view has strides, and none gives `&mut Tensor`, so the span is all ours.
                unsafe { start.write_bytes(0, bytes) };
                Ok(())
            }
        }
    }

    /// Overwrites the elements, in row-major order. On a GPU they must be contiguous.
    pub fn copy_from_slice(&mut self, data: &[T]) -> Result<(), Error> {
        expect_len(&self.raw.layout, data.len())?;
        let first = self.as_mut_ptr();
        match (&self.raw.memory, self.is_contiguous()) {
            _ if data.is_empty() => {}
            // SAFETY: the tensor has exactly these bytes, and is borrowed mutably.
            (Memory::Gpu(memory), true) => unsafe {
                memory.upload(self.raw.address(), data.as_ptr().cast(), size_of_val(data))?;
            },
            (Memory::Gpu(_), false) => {
                return Err(self.device().cannot("upload to a strided view"));
            }
            // SAFETY: as above, in host memory.
            (_, true) => unsafe { first.copy_from_nonoverlapping(data.as_ptr(), data.len()) },
            (_, false) => {
                for (offset, &value) in self.raw.layout.offsets().zip(data) {
                    // SAFETY: the offset is that of an element, and the tensor is borrowed mutably.
                    unsafe { first.offset(offset).write(value) };
                }
            }
        }
        Ok(())
    }
}
