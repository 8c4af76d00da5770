//! NVIDIA's driver, loaded when the first `cuda:N` is opened.

#[allow(unused, non_camel_case_types, non_snake_case, clippy::all)]
#[rustfmt::skip]
mod sys;

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use super::NoDriver;
use super::driver::{Driver, Handle, Launch, Properties, error_name, text_in};
use super::library::{Nullable, Vendor, symbol};
use super::tensor_map::{EncodedMap, TiledTensor};
use crate::Error;

/// The shared memory that a kernel gets without asking.
const DEFAULT_SHARED_BYTES: u32 = 48 << 10;

macro_rules! api {
    ($($function:ident)*) => {
        #[allow(non_snake_case)]
        struct Api {
            $($function: <sys::$function as Nullable>::Pointer,)*
            cuEventElapsedTime: <sys::cuEventElapsedTime as Nullable>::Pointer,
            /// Drivers before CUDA 12 lack this.
            cuTensorMapEncodeTiled: sys::cuTensorMapEncodeTiled,
            _library: libloading::Library,
        }

        impl Api {
            fn of(library: libloading::Library) -> Result<Self, &'static str> {
                // SAFETY: each symbol gets the type that the header declares for it.
                unsafe {
                    Ok(Self {
                        $($function: symbol(&library, stringify!($function))?,)*
                        cuEventElapsedTime: symbol(&library, "cuEventElapsedTime_v2")
                            .or_else(|_| symbol(&library, "cuEventElapsedTime"))?,
                        cuTensorMapEncodeTiled: symbol(&library, "cuTensorMapEncodeTiled").ok(),
                        _library: library,
                    })
                }
            }
        }
    };
}

api! {
    cuCtxGetCurrent cuCtxSetCurrent cuCtxSynchronize cuDeviceGet cuDeviceGetAttribute cuDeviceGetCount
    cuDeviceGetName cuDevicePrimaryCtxRelease_v2 cuDevicePrimaryCtxRetain cuDriverGetVersion
    cuEventCreate cuEventDestroy_v2 cuEventRecord cuEventSynchronize cuFuncSetAttribute cuGetErrorName
    cuInit cuLaunchKernel cuMemAlloc_v2 cuMemFree_v2 cuMemcpyDtoHAsync_v2 cuMemcpyHtoDAsync_v2
    cuMemsetD8Async cuModuleGetFunction cuModuleLoadData cuModuleUnload cuStreamCreate
    cuStreamDestroy_v2 cuStreamIsCapturing cuStreamSynchronize cuStreamWaitEvent
}

/// In `cudarc`'s order, so that it finds the same file.
fn library_names() -> Vec<String> {
    let names = [("cuda", ""), ("cuda", ".1"), ("nvcuda", "")];
    names
        .map(|(stem, version)| format!("{DLL_PREFIX}{stem}{DLL_SUFFIX}{version}"))
        .into()
}

fn api() -> Result<&'static Api, NoDriver> {
    static LIBRARY: Vendor<Api> = Vendor::new("NVIDIA's driver", "libcuda", library_names);
    LIBRARY.api(Api::of)
}

impl Api {
    fn name_of(&self, code: sys::CUresult) -> String {
        let mut name = std::ptr::null();
        // SAFETY: the name is static text or null.
        unsafe {
            (self.cuGetErrorName)(code, &mut name);
            error_name(name)
        }
    }

    fn check(&self, device: &str, call: &'static str, code: sys::CUresult) -> Result<(), Error> {
        if code == sys::CUDA_SUCCESS {
            return Ok(());
        }
        Err(Error::Driver {
            device: device.into(),
            call,
            code,
            name: self.name_of(code),
        })
    }
}

/// Calls the driver: `call!(api, name, f(..))` as the thread is, `call!(in self, f(..))` in our context.
macro_rules! call {
    (in $cuda:expr, $function:ident($($arg:expr),*)) => {
        $cuda.in_context(|| call!($cuda.api, &$cuda.name, $function($($arg),*)))
    };
    ($api:expr, $device:expr, $function:ident($($arg:expr),*)) => {{
        // SAFETY: pointers are to locals, or meet the contract of `Driver`.
        $api.check($device, stringify!($function), unsafe { ($api.$function)($($arg),*) })
    }};
}

pub(super) fn count() -> Result<u32, NoDriver> {
    let (api, mut count) = (api()?, 0);
    // SAFETY: the pointer is to a local.
    let code = unsafe {
        match (api.cuInit)(0) {
            sys::CUDA_SUCCESS => (api.cuDeviceGetCount)(&mut count),
            code => code,
        }
    };
    match code {
        sys::CUDA_SUCCESS => Ok(count as u32),
        sys::CUDA_ERROR_NO_DEVICE => Ok(0),
        code => Err(NoDriver::Broken(format!(
            "NVIDIA's driver does not start ({})",
            api.name_of(code)
        ))),
    }
}

fn device(name: &str, ordinal: u32) -> Result<(&'static Api, sys::CUdevice), Error> {
    let (api, mut device) = (api().map_err(|why| why.error(name))?, 0);
    call!(api, name, cuDeviceGet(&mut device, ordinal as i32))?;
    Ok((api, device))
}

/// It makes no context, which would take time and some of the GPU's memory.
pub(super) fn properties(name: &str, ordinal: u32) -> Result<Properties, Error> {
    let (api, device) = device(name, ordinal)?;
    let (mut version, mut model) = (0, [0; 256]);
    call!(api, name, cuDriverGetVersion(&mut version))?;
    call!(
        api,
        name,
        cuDeviceGetName(model.as_mut_ptr(), model.len() as i32, device)
    )?;
    let attribute = |attribute| {
        let mut value = 0;
        call!(
            api,
            name,
            cuDeviceGetAttribute(&mut value, attribute, device)
        )
        .map(|()| value as u32)
    };
    let major = attribute(sys::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
    let minor = attribute(sys::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
    let (arch, model) = (format!("sm_{major}{minor}"), text_in(&model));
    let cuda @ (major, minor) = (version as u32 / 1000, version as u32 % 1000 / 10);
    Ok(Properties {
        description: format!("{model}, {arch}, driver for CUDA {major}.{minor}"),
        arch,
        shared_bytes: attribute(sys::CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN)?,
        cuda: Some(cuda),
    })
}

/// A device's primary context, which other libraries in the process share.
pub(super) struct Cuda {
    api: &'static Api,
    name: String,
    device: sys::CUdevice,
    context: Handle,
}

impl Cuda {
    pub fn open(name: &str, ordinal: u32) -> Result<Self, Error> {
        let ((api, device), mut context) = (device(name, ordinal)?, null_mut());
        call!(api, name, cuDevicePrimaryCtxRetain(&mut context, device))?;
        Ok(Self {
            api,
            name: name.into(),
            device,
            context: Handle::of(context),
        })
    }

    fn in_context(&self, work: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let (ours, mut theirs) = (self.context.as_ptr(), null_mut());
        call!(self.api, &self.name, cuCtxGetCurrent(&mut theirs))?;
        if theirs == ours {
            return work();
        }
        call!(self.api, &self.name, cuCtxSetCurrent(ours))?;
        work().and(call!(self.api, &self.name, cuCtxSetCurrent(theirs)))
    }
}

impl Drop for Cuda {
    fn drop(&mut self) {
        drop(call!(
            self.api,
            &self.name,
            cuDevicePrimaryCtxRelease_v2(self.device)
        ));
    }
}

impl Driver for Cuda {
    fn context(&self) -> Handle {
        self.context
    }

    fn synchronize(&self) -> Result<(), Error> {
        call!(in self, cuCtxSynchronize())
    }

    fn allocate(&self, bytes: usize) -> Result<u64, Error> {
        let mut address = 0;
        match call!(in self, cuMemAlloc_v2(&mut address, bytes)) {
            Err(Error::Driver {
                device,
                code: sys::CUDA_ERROR_OUT_OF_MEMORY,
                ..
            }) => Err(Error::OutOfMemory { device, bytes }),
            result => result.map(|()| address),
        }
    }

    unsafe fn free(&self, address: u64) {
        drop(call!(in self, cuMemFree_v2(address)));
    }

    unsafe fn zero(&self, address: u64, bytes: usize, stream: Handle) -> Result<(), Error> {
        call!(in self, cuMemsetD8Async(address, 0, bytes, stream.as_ptr()))
    }

    unsafe fn upload(
        &self,
        to: u64,
        from: *const u8,
        bytes: usize,
        stream: Handle,
    ) -> Result<(), Error> {
        call!(in self, cuMemcpyHtoDAsync_v2(to, from.cast(), bytes, stream.as_ptr()))
    }

    unsafe fn download(
        &self,
        to: *mut u8,
        from: u64,
        bytes: usize,
        stream: Handle,
    ) -> Result<(), Error> {
        call!(in self, cuMemcpyDtoHAsync_v2(to.cast(), from, bytes, stream.as_ptr()))
    }

    unsafe fn load(&self, image: *const c_void) -> Result<Handle, Error> {
        let mut module = null_mut();
        call!(in self, cuModuleLoadData(&mut module, image))?;
        Ok(Handle::of(module))
    }

    unsafe fn unload(&self, module: Handle) {
        drop(call!(in self, cuModuleUnload(module.as_ptr())));
    }

    fn blames_image(&self, code: u32) -> bool {
        let about_images = [
            sys::CUDA_ERROR_INVALID_IMAGE,
            sys::CUDA_ERROR_INVALID_SOURCE,
            sys::CUDA_ERROR_NO_BINARY_FOR_GPU,
            sys::CUDA_ERROR_INVALID_PTX,
            sys::CUDA_ERROR_UNSUPPORTED_PTX_VERSION,
            sys::CUDA_ERROR_JIT_COMPILER_NOT_FOUND,
            sys::CUDA_ERROR_JIT_COMPILATION_DISABLED,
            sys::CUDA_ERROR_NOT_SUPPORTED,
            sys::CUDA_ERROR_NOT_FOUND,
        ];
        about_images.contains(&code)
    }

    unsafe fn function(
        &self,
        module: Handle,
        symbol: &CStr,
        shared_bytes: u32,
    ) -> Result<Handle, Error> {
        let mut function = null_mut();
        call!(in self, cuModuleGetFunction(&mut function, module.as_ptr(), symbol.as_ptr()))?;
        if shared_bytes > DEFAULT_SHARED_BYTES {
            let limit = sys::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
            call!(in self, cuFuncSetAttribute(function, limit, shared_bytes as i32))?;
        }
        Ok(Handle::of(function))
    }

    fn tensor_map(&self, tensor: &TiledTensor) -> Option<EncodedMap> {
        let encode = self.api.cuTensorMapEncodeTiled?;
        // The positions are the values of `CUtensorMapDataType`, for unsigned integers, and of
        // `CUtensorMapSwizzle`.
        let data_type = [1, 2, 4, 0, 8]
            .iter()
            .position(|&n| n == tensor.element_bytes)?;
        let swizzle = [0, 32, 64, 128]
            .iter()
            .position(|&n| n == tensor.swizzle_bytes)?;
        let mut map = EncodedMap([0; 16]);
        let encoded = self.in_context(|| {
            // SAFETY: each array has the length that the rank implies, and the map is aligned.
            let result = unsafe {
                encode(
                    (&raw mut map).cast(),
                    data_type as u32,
                    tensor.shape.len() as u32,
                    tensor.address as *mut c_void,
                    tensor.shape.as_ptr(),
                    tensor.strides.as_ptr(),
                    tensor.box_shape.as_ptr(),
                    vec![1; tensor.shape.len()].as_ptr(),
                    sys::CU_TENSOR_MAP_INTERLEAVE_NONE,
                    swizzle as u32,
                    sys::CU_TENSOR_MAP_L2_PROMOTION_L2_128B,
                    sys::CU_TENSOR_MAP_FLOAT_OOB_FILL_NONE,
                )
            };
            self.api.check(&self.name, "cuTensorMapEncodeTiled", result)
        });
        encoded.ok().map(|()| map)
    }

    unsafe fn launch(&self, launch: &Launch<'_>) -> Result<(), Error> {
        let &Launch {
            grid: [x, y, z],
            threads,
            shared_bytes,
            ..
        } = launch;
        let (function, stream) = (launch.function.as_ptr(), launch.stream.as_ptr());
        let mut params = launch.params();
        let params = params.as_mut_ptr();
        call!(in self, cuLaunchKernel(function, x, y, z, threads, 1, 1, shared_bytes, stream, params, null_mut()))
    }

    fn create_stream(&self) -> Result<Handle, Error> {
        let mut stream = null_mut();
        call!(in self, cuStreamCreate(&mut stream, sys::CU_STREAM_NON_BLOCKING))?;
        Ok(Handle::of(stream))
    }

    unsafe fn destroy_stream(&self, stream: Handle) {
        drop(call!(in self, cuStreamDestroy_v2(stream.as_ptr())));
    }

    unsafe fn synchronize_stream(&self, stream: Handle) -> Result<(), Error> {
        call!(in self, cuStreamSynchronize(stream.as_ptr()))
    }

    unsafe fn is_capturing(&self, stream: Handle) -> bool {
        let mut status = sys::CU_STREAM_CAPTURE_STATUS_NONE;
        // For the null stream, this fails while any stream that it takes turns with is capturing.
        let asked = call!(in self, cuStreamIsCapturing(stream.as_ptr(), &mut status));
        asked.is_err() || status != sys::CU_STREAM_CAPTURE_STATUS_NONE
    }

    fn create_event(&self, timed: bool) -> Result<Handle, Error> {
        let flags = if timed {
            sys::CU_EVENT_DEFAULT
        } else {
            sys::CU_EVENT_DISABLE_TIMING
        };
        let mut event = null_mut();
        call!(in self, cuEventCreate(&mut event, flags))?;
        Ok(Handle::of(event))
    }

    unsafe fn destroy_event(&self, event: Handle) {
        drop(call!(in self, cuEventDestroy_v2(event.as_ptr())));
    }

    unsafe fn record_event(&self, event: Handle, stream: Handle) -> Result<(), Error> {
        call!(in self, cuEventRecord(event.as_ptr(), stream.as_ptr()))
    }

    unsafe fn wait_for_event(&self, stream: Handle, event: Handle) -> Result<(), Error> {
        call!(in self, cuStreamWaitEvent(stream.as_ptr(), event.as_ptr(), 0))
    }

    unsafe fn synchronize_event(&self, event: Handle) -> Result<(), Error> {
        call!(in self, cuEventSynchronize(event.as_ptr()))
    }

    unsafe fn milliseconds_between(&self, start: Handle, end: Handle) -> Result<f32, Error> {
        let mut milliseconds = 0.0;
        call!(in self, cuEventElapsedTime(&mut milliseconds, start.as_ptr(), end.as_ptr()))?;
        Ok(milliseconds)
    }
}
