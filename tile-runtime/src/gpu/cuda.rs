//! NVIDIA's driver, through `cudarc`.

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::ffi::{CStr, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};

use super::driver::{Driver, Handle, Launch, Properties, error_name, load_library, text_in};
use super::tensor_map::{EncodedMap, TiledTensor};
use crate::Error;

/// Every symbol that is called below. `cudarc` panics if one is missing, so they are probed first.
const SYMBOLS: &[&str] = &[
    "cuCtxGetCurrent",
    "cuCtxSetCurrent",
    "cuCtxSynchronize",
    "cuDeviceGet",
    "cuDeviceGetAttribute",
    "cuDeviceGetCount",
    "cuDeviceGetName",
    "cuDevicePrimaryCtxRelease_v2",
    "cuDevicePrimaryCtxRetain",
    "cuDriverGetVersion",
    "cuEventCreate",
    "cuEventDestroy_v2",
    "cuEventRecord",
    "cuEventSynchronize",
    "cuFuncSetAttribute",
    "cuGetErrorName",
    "cuInit",
    "cuLaunchKernel",
    "cuMemAlloc_v2",
    "cuMemFree_v2",
    "cuMemcpyDtoHAsync_v2",
    "cuMemcpyHtoDAsync_v2",
    "cuMemsetD8Async",
    "cuModuleGetFunction",
    "cuModuleLoadData",
    "cuModuleUnload",
    "cuStreamCreate",
    "cuStreamDestroy_v2",
    "cuStreamSynchronize",
    "cuStreamWaitEvent",
];

/// The shared memory that a kernel gets without asking.
const DEFAULT_SHARED_BYTES: u32 = 48 << 10;

type ElapsedTime = unsafe extern "C" fn(*mut f32, sys::CUevent, sys::CUevent) -> CUresult;

/// `cuTensorMapEncodeTiled`, with its enums as numbers.
type EncodeTiled = unsafe extern "C" fn(
    map: *mut EncodedMap,
    data_type: u32,
    rank: u32,
    address: *mut c_void,
    shape: *const u64,
    strides: *const u64,
    box_shape: *const u32,
    element_strides: *const u32,
    interleave: u32,
    swizzle: u32,
    l2_promotion: u32,
    fill: u32,
) -> CUresult;

struct Library {
    /// Drivers before CUDA 12 lack this, and so does `cudarc` when it is built for one.
    encode_tiled: Option<EncodeTiled>,
    /// Which name `cudarc` has for this depends on the CUDA version that it is built for, not on
    /// the driver at hand.
    elapsed_time: ElapsedTime,
    _library: libloading::Library,
}

fn library(device: &str) -> Result<&'static Library, Error> {
    static LIBRARY: OnceLock<Result<Library, String>> = OnceLock::new();
    let probe = || {
        // In `cudarc`'s order, so that it finds the same file.
        let names = [("cuda", ""), ("cuda", ".1"), ("nvcuda", "")];
        let names = names.map(|(stem, version)| format!("{DLL_PREFIX}{stem}{DLL_SUFFIX}{version}"));
        let library = load_library(&names)
            .map_err(|why| format!("NVIDIA's driver is not installed ({why})"))?;
        let find = |name: &str| {
            // SAFETY: the pointer is called only if it is to the function of this type.
            let found = unsafe { library.get::<ElapsedTime>(name) };
            found
                .map(|symbol| *symbol)
                .map_err(|_| format!("NVIDIA's driver lacks `{name}`; update it"))
        };
        SYMBOLS.iter().try_for_each(|name| find(name).map(drop))?;
        let elapsed_time = find("cuEventElapsedTime_v2").or_else(|_| find("cuEventElapsedTime"))?;
        // SAFETY: this is the function's type.
        let encode_tiled = unsafe { library.get("cuTensorMapEncodeTiled") }
            .ok()
            .map(|symbol| *symbol);
        Ok(Library {
            encode_tiled,
            elapsed_time,
            _library: library,
        })
    };
    let library = LIBRARY.get_or_init(probe).as_ref();
    library.map_err(|reason| Error::unavailable(device, reason))
}

fn check(device: &str, call: &'static str, result: CUresult) -> Result<(), Error> {
    let code = result as u32;
    if code == CUresult::CUDA_SUCCESS as u32 {
        return Ok(());
    }
    // The driver is asked, as it may be newer than `cudarc`'s list of codes.
    let mut name = std::ptr::null();
    // SAFETY: the symbol was probed, and the name is static text or null.
    let name = unsafe {
        sys::cuGetErrorName(result, &mut name);
        error_name(name)
    };
    Err(Error::Driver {
        device: device.into(),
        call,
        code,
        name,
    })
}

/// Calls the driver: `call!(name, f(..))` as the thread is, `call!(in self, f(..))` in our context.
macro_rules! call {
    (in $cuda:expr, $function:ident($($arg:expr),*)) => {
        $cuda.in_context(|| call!(&$cuda.name, $function($($arg),*)))
    };
    ($device:expr, $function:ident($($arg:expr),*)) => {{
        debug_assert!(SYMBOLS.contains(&stringify!($function)));
        // SAFETY: the symbol was probed. Pointers are to locals, or meet the contract of `Driver`.
        check($device, stringify!($function), unsafe { sys::$function($($arg),*) })
    }};
}

pub(super) fn count(name: &str) -> Result<u32, Error> {
    library(name)?;
    match call!(name, cuInit(0)) {
        Err(Error::Driver { code, .. }) if code == CUresult::CUDA_ERROR_NO_DEVICE as u32 => {
            return Ok(0);
        }
        Err(Error::Driver { name: why, .. }) => {
            return Err(Error::unavailable(
                name,
                format!("NVIDIA's driver does not start ({why})"),
            ));
        }
        result => result?,
    }
    let mut count = 0;
    call!(name, cuDeviceGetCount(&mut count))?;
    Ok(count as u32)
}

/// A device's primary context, which other libraries in the process share.
pub(super) struct Cuda {
    name: String,
    device: sys::CUdevice,
    properties: Properties,
}

impl Cuda {
    pub fn open(name: &str, ordinal: u32) -> Result<Self, Error> {
        let count = count(name)?;
        if ordinal >= count {
            return Err(super::no_such_gpu(name, count));
        }
        let (mut device, mut version, mut model) = (0, 0, [0; 256]);
        call!(name, cuDeviceGet(&mut device, ordinal as i32))?;
        call!(name, cuDriverGetVersion(&mut version))?;
        call!(
            name,
            cuDeviceGetName(model.as_mut_ptr(), model.len() as i32, device)
        )?;
        let attribute = |attribute| {
            let mut value = 0;
            call!(name, cuDeviceGetAttribute(&mut value, attribute, device)).map(|()| value as u32)
        };
        let major = attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
        let minor = attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
        let shared_bytes =
            attribute(Attribute::CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN)?;
        let arch = format!("sm_{major}{minor}");
        let (model, version) = (
            text_in(&model),
            format!("{}.{}", version / 1000, version % 1000 / 10),
        );
        let mut context = null_mut();
        call!(name, cuDevicePrimaryCtxRetain(&mut context, device))?;
        let properties = Properties {
            description: format!("{model}, {arch}, driver for CUDA {version}"),
            arch,
            shared_bytes,
            context: Handle::of(context),
        };
        Ok(Self {
            name: name.into(),
            device,
            properties,
        })
    }

    fn in_context(&self, work: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let (ours, mut theirs) = (self.properties.context.as_ptr(), null_mut());
        call!(&self.name, cuCtxGetCurrent(&mut theirs))?;
        if theirs == ours {
            return work();
        }
        call!(&self.name, cuCtxSetCurrent(ours))?;
        work().and(call!(&self.name, cuCtxSetCurrent(theirs)))
    }
}

impl Drop for Cuda {
    fn drop(&mut self) {
        drop(call!(&self.name, cuDevicePrimaryCtxRelease_v2(self.device)));
    }
}

impl Driver for Cuda {
    fn properties(&self) -> &Properties {
        &self.properties
    }

    fn synchronize(&self) -> Result<(), Error> {
        call!(in self, cuCtxSynchronize())
    }

    fn allocate(&self, bytes: usize) -> Result<u64, Error> {
        let mut address = 0;
        match call!(in self, cuMemAlloc_v2(&mut address, bytes)) {
            Err(Error::Driver { device, code, .. })
                if code == CUresult::CUDA_ERROR_OUT_OF_MEMORY as u32 =>
            {
                Err(Error::OutOfMemory { device, bytes })
            }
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
            CUresult::CUDA_ERROR_INVALID_IMAGE,
            CUresult::CUDA_ERROR_INVALID_SOURCE,
            CUresult::CUDA_ERROR_NO_BINARY_FOR_GPU,
            CUresult::CUDA_ERROR_INVALID_PTX,
            CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION,
            CUresult::CUDA_ERROR_JIT_COMPILER_NOT_FOUND,
            CUresult::CUDA_ERROR_JIT_COMPILATION_DISABLED,
            CUresult::CUDA_ERROR_NOT_SUPPORTED,
            CUresult::CUDA_ERROR_NOT_FOUND,
        ];
        about_images.iter().any(|&result| result as u32 == code)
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
            let limit = sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
            call!(in self, cuFuncSetAttribute(function, limit, shared_bytes as i32))?;
        }
        Ok(Handle::of(function))
    }

    fn tensor_map(&self, tensor: &TiledTensor) -> Option<EncodedMap> {
        const L2_PROMOTION_128B: u32 = 2;
        let encode = library(&self.name).ok()?.encode_tiled?;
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
                    &mut map,
                    data_type as u32,
                    tensor.shape.len() as u32,
                    tensor.address as *mut c_void,
                    tensor.shape.as_ptr(),
                    tensor.strides.as_ptr(),
                    tensor.box_shape.as_ptr(),
                    [1; crate::MAX_RANK].as_ptr(),
                    0,
                    swizzle as u32,
                    L2_PROMOTION_128B,
                    0,
                )
            };
            check(&self.name, "cuTensorMapEncodeTiled", result)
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
        let (mut stream, flags) = (null_mut(), sys::CUstream_flags::CU_STREAM_NON_BLOCKING);
        call!(in self, cuStreamCreate(&mut stream, flags as u32))?;
        Ok(Handle::of(stream))
    }

    unsafe fn destroy_stream(&self, stream: Handle) {
        drop(call!(in self, cuStreamDestroy_v2(stream.as_ptr())));
    }

    unsafe fn synchronize_stream(&self, stream: Handle) -> Result<(), Error> {
        call!(in self, cuStreamSynchronize(stream.as_ptr()))
    }

    fn create_event(&self, timed: bool) -> Result<Handle, Error> {
        use sys::CUevent_flags::{CU_EVENT_DEFAULT, CU_EVENT_DISABLE_TIMING};
        let flags = if timed {
            CU_EVENT_DEFAULT
        } else {
            CU_EVENT_DISABLE_TIMING
        };
        let mut event = null_mut();
        call!(in self, cuEventCreate(&mut event, flags as u32))?;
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
        let (elapsed_time, mut milliseconds) = (library(&self.name)?.elapsed_time, 0.0);
        self.in_context(|| {
            // SAFETY: the contract of `Driver`.
            let result = unsafe { elapsed_time(&mut milliseconds, start.as_ptr(), end.as_ptr()) };
            check(&self.name, "cuEventElapsedTime", result)
        })?;
        Ok(milliseconds)
    }
}
