//! AMD's HIP runtime, loaded when the first `hip:N` is opened. Versions 5 to 7 serve.

#[allow(dead_code, non_camel_case_types, non_snake_case, non_upper_case_globals, clippy::all)]
#[rustfmt::skip]
mod sys;

use std::ffi::{CStr, c_void};
use std::ptr::{null_mut, without_provenance_mut};

use super::NoDriver;
use super::driver::{Driver, Handle, Launch, Properties, error_name, text_in};
use super::library::{Nullable, Vendor, symbol};
use crate::{Error, settings};

macro_rules! api {
    ($($function:ident)*) => {
        #[allow(non_snake_case)]
        struct Api {
            $($function: <sys::$function as Nullable>::Pointer,)*
            properties: PropertiesFunction,
            _library: libloading::Library,
        }

        impl Api {
            fn of(library: libloading::Library) -> Result<Self, &'static str> {
                // SAFETY: each symbol gets the type that the header declares for it.
                unsafe {
                    let current = symbol(&library, "hipGetDevicePropertiesR0600");
                    let legacy = |_| symbol(&library, "hipGetDeviceProperties").map(PropertiesFunction::Legacy);
                    Ok(Self {
                        $($function: symbol(&library, stringify!($function))?,)*
                        properties: current.map(PropertiesFunction::Current).or_else(legacy)?,
                        _library: library,
                    })
                }
            }
        }
    };
}

api! {
    hipDeviceSynchronize hipEventCreateWithFlags hipEventDestroy hipEventElapsedTime hipEventRecord
    hipEventSynchronize hipFree hipGetDevice hipGetDeviceCount hipGetErrorName hipGetLastError hipMalloc
    hipMemcpyAsync hipMemsetD8Async hipModuleGetFunction hipModuleLaunchKernel hipModuleLoadData
    hipModuleUnload hipSetDevice hipStreamCreateWithFlags hipStreamDestroy hipStreamSynchronize
    hipStreamWaitEvent
}

/// HIP 6 changed the layout of a device's properties, and gave the function a new name.
enum PropertiesFunction {
    Current(<sys::hipGetDevicePropertiesR0600 as Nullable>::Pointer),
    Legacy(<sys::hipGetDevicePropertiesR0000 as Nullable>::Pointer),
}

fn library_names() -> Vec<String> {
    if cfg!(windows) {
        return ["amdhip64_7.dll", "amdhip64_6.dll", "amdhip64.dll"]
            .map(String::from)
            .into();
    }
    let root = settings::text("ROCM_PATH").unwrap_or_else(|| "/opt/rocm".into());
    let folders = [String::new(), format!("{root}/lib/")];
    let in_folder =
        |folder: String| ["", ".7", ".6", ".5"].map(|v| format!("{folder}libamdhip64.so{v}"));
    folders.into_iter().flat_map(in_folder).collect()
}

fn api() -> Result<&'static Api, NoDriver> {
    static LIBRARY: Vendor<Api> = Vendor::new("AMD's HIP runtime", "libamdhip64", library_names);
    LIBRARY.api(Api::of)
}

impl Api {
    fn check(&self, device: &str, call: &'static str, code: sys::hipError_t) -> Result<(), Error> {
        if code == sys::hipSuccess {
            return Ok(());
        }
        // SAFETY: neither call takes a pointer, and the name is static text or null.
        let name = unsafe {
            // HIP remembers the error, and would report it to the next library that asks.
            (self.hipGetLastError)();
            error_name((self.hipGetErrorName)(code))
        };
        let device = device.into();
        Err(Error::Driver {
            device,
            call,
            code,
            name,
        })
    }
}

/// Calls HIP: `call!(api, name, f(..))` as the thread is, `call!(on self, f(..))` on our device.
macro_rules! call {
    (on $hip:expr, $function:ident($($arg:expr),*)) => {
        $hip.on_device(|| call!($hip.api, &$hip.name, $function($($arg),*)))
    };
    ($api:expr, $device:expr, $function:ident($($arg:expr),*)) => {{
        // SAFETY: pointers are to locals, or meet the contract of `Driver`.
        $api.check($device, stringify!($function), unsafe { ($api.$function)($($arg),*) })
    }};
}

pub(super) fn count() -> Result<u32, NoDriver> {
    let mut count = 0;
    let api = api()?;
    match call!(api, "hip", hipGetDeviceCount(&mut count)) {
        Ok(()) => Ok(count as u32),
        Err(Error::Driver {
            code: sys::hipErrorNoDevice | sys::hipErrorInvalidDevice,
            ..
        }) => check_access("/dev/kfd").map(|()| 0),
        Err(error) => Err(NoDriver::Broken(format!(
            "the HIP runtime does not start ({error})"
        ))),
    }
}

/// HIP finds no GPU, too, when the user may not open the kernel's driver.
fn check_access(node: &str) -> Result<(), NoDriver> {
    match std::fs::File::options().read(true).write(true).open(node) {
        Err(error) if std::path::Path::new(node).exists() => Err(NoDriver::Broken(format!(
            "the HIP runtime finds no GPU, as {node} does not open ({error}); join the group that owns it"
        ))),
        _ => Ok(()),
    }
}

pub(super) fn properties(name: &str, ordinal: u32) -> Result<Properties, Error> {
    let api = api().map_err(|why| why.error(name))?;
    macro_rules! read {
        ($function:ident, $layout:ident) => {{
            // SAFETY: zeros are a value of this plain struct, which is the one the call fills.
            let (code, all) = unsafe {
                let mut all: sys::$layout = std::mem::zeroed();
                ($function(&mut all, ordinal as i32), all)
            };
            api.check(name, "hipGetDeviceProperties", code)?;
            (
                text_in(&all.name),
                text_in(&all.gcnArchName),
                all.sharedMemPerBlock,
            )
        }};
    }
    let (model, target, shared_bytes) = match api.properties {
        PropertiesFunction::Current(function) => read!(function, hipDeviceProp_tR0600),
        PropertiesFunction::Legacy(function) => read!(function, hipDeviceProp_tR0000),
    };
    Ok(Properties {
        // As in `gfx90a:sramecc+:xnack-`. Our code runs with either setting of each feature.
        arch: target.split(':').next().unwrap_or_default().into(),
        description: format!("{model}, {target}"),
        shared_bytes: shared_bytes.try_into().unwrap_or(u32::MAX),
        cuda: None,
    })
}

pub(super) struct Hip {
    api: &'static Api,
    name: String,
    ordinal: i32,
}

impl Hip {
    pub fn open(name: &str, ordinal: u32) -> Result<Self, Error> {
        Ok(Self {
            api: api().map_err(|why| why.error(name))?,
            name: name.into(),
            ordinal: ordinal as i32,
        })
    }

    fn on_device(&self, work: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let mut theirs = 0;
        call!(self.api, &self.name, hipGetDevice(&mut theirs))?;
        if theirs == self.ordinal {
            return work();
        }
        call!(self.api, &self.name, hipSetDevice(self.ordinal))?;
        work().and(call!(self.api, &self.name, hipSetDevice(theirs)))
    }
}

fn pointer(address: u64) -> *mut c_void {
    without_provenance_mut(address as usize)
}

impl Driver for Hip {
    fn synchronize(&self) -> Result<(), Error> {
        call!(on self, hipDeviceSynchronize())
    }

    fn allocate(&self, bytes: usize) -> Result<u64, Error> {
        let mut address = null_mut();
        match call!(on self, hipMalloc(&mut address, bytes)) {
            Err(Error::Driver {
                device,
                code: sys::hipErrorOutOfMemory,
                ..
            }) => Err(Error::OutOfMemory { device, bytes }),
            result => result.map(|()| address.addr() as u64),
        }
    }

    unsafe fn free(&self, address: u64) {
        drop(call!(on self, hipFree(pointer(address))));
    }

    unsafe fn zero(&self, address: u64, bytes: usize, stream: Handle) -> Result<(), Error> {
        call!(on self, hipMemsetD8Async(pointer(address), 0, bytes, stream.as_ptr()))
    }

    unsafe fn upload(
        &self,
        to: u64,
        from: *const u8,
        bytes: usize,
        stream: Handle,
    ) -> Result<(), Error> {
        let kind = sys::hipMemcpyHostToDevice;
        call!(on self, hipMemcpyAsync(pointer(to), from.cast(), bytes, kind, stream.as_ptr()))
    }

    unsafe fn download(
        &self,
        to: *mut u8,
        from: u64,
        bytes: usize,
        stream: Handle,
    ) -> Result<(), Error> {
        let kind = sys::hipMemcpyDeviceToHost;
        call!(on self, hipMemcpyAsync(to.cast(), pointer(from), bytes, kind, stream.as_ptr()))
    }

    unsafe fn load(&self, image: *const c_void) -> Result<Handle, Error> {
        let mut module = null_mut();
        call!(on self, hipModuleLoadData(&mut module, image))?;
        Ok(Handle::of(module))
    }

    unsafe fn unload(&self, module: Handle) {
        drop(call!(on self, hipModuleUnload(module.as_ptr())));
    }

    fn blames_image(&self, code: u32) -> bool {
        matches!(
            code,
            sys::hipErrorInvalidImage
                | sys::hipErrorNoBinaryForGpu
                | sys::hipErrorInvalidKernelFile
                | sys::hipErrorSharedObjectInitFailed
                | sys::hipErrorNotFound
        )
    }

    unsafe fn function(&self, module: Handle, symbol: &CStr, _: u32) -> Result<Handle, Error> {
        let mut function = null_mut();
        call!(on self, hipModuleGetFunction(&mut function, module.as_ptr(), symbol.as_ptr()))?;
        Ok(Handle::of(function))
    }

    /// Shared memory is static here, so none is asked for.
    unsafe fn launch(&self, launch: &Launch<'_>) -> Result<(), Error> {
        let &Launch {
            grid: [x, y, z],
            threads,
            ..
        } = launch;
        let (function, stream) = (launch.function.as_ptr(), launch.stream.as_ptr());
        let mut params = launch.params();
        let params = params.as_mut_ptr();
        call!(on self, hipModuleLaunchKernel(function, x, y, z, threads, 1, 1, 0, stream, params, null_mut()))
    }

    fn create_stream(&self) -> Result<Handle, Error> {
        let mut stream = null_mut();
        call!(on self, hipStreamCreateWithFlags(&mut stream, sys::hipStreamNonBlocking))?;
        Ok(Handle::of(stream))
    }

    unsafe fn destroy_stream(&self, stream: Handle) {
        drop(call!(on self, hipStreamDestroy(stream.as_ptr())));
    }

    unsafe fn synchronize_stream(&self, stream: Handle) -> Result<(), Error> {
        call!(on self, hipStreamSynchronize(stream.as_ptr()))
    }

    fn create_event(&self, timed: bool) -> Result<Handle, Error> {
        let flags = if timed {
            sys::hipEventDefault
        } else {
            sys::hipEventDisableTiming
        };
        let mut event = null_mut();
        call!(on self, hipEventCreateWithFlags(&mut event, flags))?;
        Ok(Handle::of(event))
    }

    unsafe fn destroy_event(&self, event: Handle) {
        drop(call!(on self, hipEventDestroy(event.as_ptr())));
    }

    unsafe fn record_event(&self, event: Handle, stream: Handle) -> Result<(), Error> {
        call!(on self, hipEventRecord(event.as_ptr(), stream.as_ptr()))
    }

    unsafe fn wait_for_event(&self, stream: Handle, event: Handle) -> Result<(), Error> {
        call!(on self, hipStreamWaitEvent(stream.as_ptr(), event.as_ptr(), 0))
    }

    unsafe fn synchronize_event(&self, event: Handle) -> Result<(), Error> {
        call!(on self, hipEventSynchronize(event.as_ptr()))
    }

    unsafe fn milliseconds_between(&self, start: Handle, end: Handle) -> Result<f32, Error> {
        let mut milliseconds = 0.0;
        call!(on self, hipEventElapsedTime(&mut milliseconds, start.as_ptr(), end.as_ptr()))?;
        Ok(milliseconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_node_that_does_not_open_is_a_fault_and_a_missing_one_is_not() {
        let folder = env!("CARGO_MANIFEST_DIR");
        assert!(matches!(check_access(folder), Err(NoDriver::Broken(why)) if why.contains(folder)));
        assert!(check_access(&format!("{folder}/kfd")).is_ok());
    }
}
