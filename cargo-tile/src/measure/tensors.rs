//! A case's tensors on a device.

use std::fs;
use std::path::Path;

use anyhow::Result;
use tile_runtime::__private::{self as tile, Arg};
use tile_runtime::{DType, Device, Element, Error, Tensor};

use super::compare::mismatch;
use super::protocol::Param;

/// A tensor of any type. Compiled code cares only for the size of the elements.
trait Buffer {
    fn arg(&mut self, mutable: bool) -> Arg<'_>;
    fn set(&mut self, bits: &[u64]) -> Result<(), Error>;
    fn bits(&self) -> Result<Vec<u64>, Error>;
}

impl<T: Element> Buffer for Tensor<T> {
    fn arg(&mut self, mutable: bool) -> Arg<'_> {
        if mutable {
            Arg::output(self)
        } else {
            Arg::input(self)
        }
    }

    fn set(&mut self, bits: &[u64]) -> Result<(), Error> {
        self.copy_from_slice(&Vec::from_iter(
            bits.iter().map(|&bits| tile::from_slot(bits)),
        ))
    }

    fn bits(&self) -> Result<Vec<u64>, Error> {
        Ok(self.to_vec()?.into_iter().map(tile::to_slot).collect())
    }
}

/// A tensor parameter on the device.
struct Held {
    buffer: Box<dyn Buffer>,
    dtype: DType,
    /// For an output, its bits before and after the reference's launch.
    expected: Option<[Vec<u64>; 2]>,
}

impl Held {
    fn load(
        device: &Device,
        data: Option<&Path>,
        position: usize,
        param: &Param,
    ) -> Result<Option<Self>> {
        let Param::Tensor {
            dtype,
            shape,
            mutable,
            ..
        } = param
        else {
            return Ok(None);
        };
        let dtype: DType = dtype.parse()?;
        let read = |data: &Path, ending| -> Result<Vec<u64>> {
            let bytes = fs::read(data.join(format!("{position}.{ending}")))?;
            let number = |bytes: &[u8]| {
                bytes
                    .iter()
                    .rfold(0, |bits, &byte| bits << 8 | u64::from(byte))
            };
            Ok(bytes.chunks(dtype.bytes()).map(number).collect())
        };
        let mut buffer: Box<dyn Buffer> = match dtype.bytes() {
            1 => Box::new(device.zeros::<u8>(shape)?),
            2 => Box::new(device.zeros::<u16>(shape)?),
            4 => Box::new(device.zeros::<u32>(shape)?),
            _ => Box::new(device.zeros::<u64>(shape)?),
        };
        let usual = |index| tile::usual_element(dtype, position, index);
        let before = match data {
            Some(data) => read(data, "before")?,
            None => (0..shape.iter().product()).map(usual).collect(),
        };
        buffer.set(&before)?;
        let expected = match data.filter(|_| *mutable) {
            Some(data) => Some([before, read(data, "after")?]),
            None => None,
        };
        Ok(Some(Self {
            buffer,
            dtype,
            expected,
        }))
    }
}

/// One for each parameter, with `None` for each scalar.
pub struct Tensors(Vec<Option<Held>>);

impl Tensors {
    /// From the oracle's folder. Without one, they hold what a case gives by default, and there is no
    /// answer to judge by.
    pub fn new(device: &Device, data: Option<&Path>, params: &[Param]) -> Result<Self> {
        let load = |(at, param)| Held::load(device, data, at, param);
        params
            .iter()
            .enumerate()
            .map(load)
            .collect::<Result<_>>()
            .map(Self)
    }

    /// Gives the outputs what they held before the reference's launch.
    pub fn restore(&mut self) -> Result<(), Error> {
        for held in self.0.iter_mut().flatten() {
            (held.expected.iter()).try_for_each(|[before, _]| held.buffer.set(before))?;
        }
        Ok(())
    }

    pub fn arguments<'a>(&'a mut self, params: &[Param]) -> Vec<Arg<'a>> {
        let arg = |(held, param): (&'a mut Option<Held>, &Param)| match (held, param) {
            (Some(held), &Param::Tensor { mutable, .. }) => held.buffer.arg(mutable),
            (_, &Param::Scalar(bits)) => Arg::scalar(bits),
            (None, Param::Tensor { .. }) => unreachable!("every tensor is held"),
        };
        self.0.iter_mut().zip(params).map(arg).collect()
    }

    /// The first output that is not the reference's.
    pub fn judge(&self, params: &[Param], tolerance: f64) -> Result<Option<String>, Error> {
        for (held, param) in self.0.iter().zip(params) {
            if let (Some(held), Param::Tensor { name, shape, .. }) = (held, param)
                && let Some([_, after]) = &held.expected
                && let Some(wrong) =
                    mismatch(held.dtype, shape, &held.buffer.bits()?, after, tolerance)
            {
                return Ok(Some(format!("{name}{wrong}")));
            }
        }
        Ok(None)
    }
}

pub fn launch(kernel: &'static tile::Kernel, args: &mut [Arg]) -> Result<(), Error> {
    // SAFETY: the code was compiled for these parameters, and the grid is within the one that its host
    // block gives for their shapes. Its descriptor has no reference function, which would need their types.
    unsafe { tile::launch(kernel, &[], args) }
}
