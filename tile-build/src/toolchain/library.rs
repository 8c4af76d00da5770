//! LLVM as the shared library that rustc itself uses, through its C interface.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::path::{Path, PathBuf};
use std::ptr::null_mut;
use std::sync::{Mutex, PoisonError};

use libloading::Library;

use super::fork::{self, Answer};
use super::{Format, Request, Response};
use crate::Error;

/// Any of LLVM's opaque references.
type Ref = *mut c_void;
/// A string that LLVM only reads.
type Text = *const c_char;
/// A string that LLVM allocates and we dispose of.
type Message = *mut c_char;

macro_rules! api {
    ($(fn $name:ident($($parameter:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case)]
        struct Api {
            $($name: unsafe extern "C" fn($($parameter),*) $(-> $result)?,)*
        }

        impl Api {
            fn bind(library: &'static Library) -> Result<Self, libloading::Error> {
                // SAFETY: each signature is the one in LLVM's `llvm-c` headers, and the library is
                // never unloaded.
                unsafe { Ok(Self { $($name: *library.get(stringify!($name))?,)* }) }
            }
        }
    };
}

api! {
    fn LLVMInstallFatalErrorHandler(extern "C" fn(Text));
    fn LLVMParseCommandLineOptions(c_int, *const Text, Text);
    fn LLVMDisposeMessage(Message);
    fn LLVMContextCreate() -> Ref;
    fn LLVMContextSetDiagnosticHandler(Ref, extern "C" fn(Ref, Ref), Ref);
    fn LLVMGetDiagInfoSeverity(Ref) -> c_int;
    fn LLVMGetDiagInfoDescription(Ref) -> Message;
    fn LLVMGetTargetFromTriple(Text, *mut Ref, *mut Message) -> c_int;
    fn LLVMCreateTargetMachine(Ref, Text, Text, Text, c_int, c_int, c_int) -> Ref;
    fn LLVMCreateTargetDataLayout(Ref) -> Ref;
    fn LLVMCopyStringRepOfTargetData(Ref) -> Message;
    fn LLVMDisposeTargetData(Ref);
    fn LLVMCreateMemoryBufferWithMemoryRangeCopy(Text, usize, Text) -> Ref;
    fn LLVMGetBufferStart(Ref) -> *const u8;
    fn LLVMGetBufferSize(Ref) -> usize;
    fn LLVMDisposeMemoryBuffer(Ref);
    fn LLVMParseIRInContext(Ref, Ref, *mut Ref, *mut Message) -> c_int;
    fn LLVMVerifyModule(Ref, c_int, *mut Message) -> c_int;
    fn LLVMPrintModuleToString(Ref) -> Message;
    fn LLVMStripModuleDebugInfo(Ref) -> c_int;
    fn LLVMCreatePassBuilderOptions() -> Ref;
    fn LLVMDisposePassBuilderOptions(Ref);
    fn LLVMRunPasses(Ref, Text, Ref, Ref) -> Ref;
    fn LLVMGetErrorMessage(Ref) -> Message;
    fn LLVMDisposeErrorMessage(Message);
    fn LLVMTargetMachineEmitToMemoryBuffer(Ref, Ref, c_int, *mut Message, *mut Ref) -> c_int;
}

const SEVERITY_ERROR: c_int = 0;
const LEVEL_AGGRESSIVE: c_int = 3;
const RELOCATION_PIC: c_int = 2;
const CODE_MODEL_DEFAULT: c_int = 0;
const RETURN_STATUS: c_int = 2;

/// LLVM recurses over expressions, and expects the stack of a main thread or more.
const STACK_BYTES: usize = 64 << 20;

/// Runs LLVM in a copy of this process. A crash then costs one kernel, and each run has its own
/// options, which LLVM keeps in globals.
pub(super) fn run(library: &Path, request: &Request) -> Result<Response, Error> {
    let subject = &request.subject;
    let api = load(library).map_err(|error| {
        let cause = std::error::Error::source(&error).map(ToString::to_string);
        Error::tool(
            library.display(),
            subject,
            cause.unwrap_or(error.to_string()),
        )
    })?;
    // The copy runs on the stack of the thread that makes it.
    let answer = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
        let compile = || fork::run(|| Session::new(api).compile(request));
        let joined = thread.spawn_scoped(scope, compile)?.join();
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    (answer.map_err(Error::io(library))?).map_err(|output| Error::tool("LLVM", subject, output))
}

extern "C" fn on_fatal_error(reason: Text) {
    // SAFETY: LLVM passes a string that outlives this call.
    let reason = unsafe { CStr::from_ptr(reason) }.to_string_lossy();
    fork::answer(Err(reason.into_owned()))
}

fn load(path: &Path) -> Result<&'static Api, libloading::Error> {
    static LOADED: Mutex<BTreeMap<PathBuf, &'static Api>> = Mutex::new(BTreeMap::new());
    let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(api) = loaded.get(path) {
        return Ok(api);
    }
    // SAFETY: LLVM's initialisers only register its options.
    let library = Box::leak(Box::new(unsafe { Library::new(path) }?));
    let api = Box::leak(Box::new(Api::bind(library)?));
    for target in ["NVPTX", "AMDGPU", "X86", "AArch64"] {
        for part in [
            "TargetInfo",
            "Target",
            "TargetMC",
            "AsmPrinter",
            "AsmParser",
        ] {
            let name = format!("LLVMInitialize{target}{part}");
            // SAFETY: these take and return nothing, and the lock keeps other threads out. A
            // target that this LLVM lacks is reported when it is asked for.
            unsafe {
                if let Ok(initialize) = library.get::<unsafe extern "C" fn()>(name.as_str()) {
                    initialize();
                }
            }
        }
    }
    loaded.insert(path.to_owned(), api);
    Ok(api)
}

/// A context, which owns the module, with the machine that it is compiled for. Both last until the
/// copy of the process ends.
struct Session {
    api: &'static Api,
    context: Ref,
    machine: Ref,
    errors: RefCell<Vec<String>>,
}

extern "C" fn on_diagnostic(diagnostic: Ref, session: Ref) {
    // SAFETY: `session` is the one that `compile` registered, and is still borrowed there.
    unsafe {
        let session = &*session.cast::<Session>();
        if (session.api.LLVMGetDiagInfoSeverity)(diagnostic) == SEVERITY_ERROR {
            let text = session.take((session.api.LLVMGetDiagInfoDescription)(diagnostic));
            session.errors.borrow_mut().push(text);
        }
    }
}

fn c_string(text: &str) -> Result<CString, String> {
    CString::new(text).map_err(|error| error.to_string())
}

impl Session {
    fn new(api: &'static Api) -> Self {
        Self {
            api,
            // SAFETY: it has no preconditions.
            context: unsafe { (api.LLVMContextCreate)() },
            machine: null_mut(),
            errors: RefCell::default(),
        }
    }

    fn compile(mut self, request: &Request) -> Answer {
        // SAFETY: the handler lives as long as the process.
        unsafe { (self.api.LLVMInstallFatalErrorHandler)(on_fatal_error) };
        self.machine = self.create_machine(request)?;
        self.set_options(request)?;
        let this = std::ptr::from_ref(&self).cast_mut().cast();
        // SAFETY: `self` stays where it is until the last call that can raise a diagnostic.
        unsafe { (self.api.LLVMContextSetDiagnosticHandler)(self.context, on_diagnostic, this) };
        let module = self.parse(request)?;
        let optimized = self.optimize(module, request)?;
        let code = self.emit(module, request)?;
        match self.errors.take() {
            errors if errors.is_empty() => Ok(Response { optimized, code }),
            errors => Err(errors.join("\n")),
        }
    }

    /// Copies and frees a string from LLVM.
    ///
    /// # Safety
    /// `message` is null, or was allocated by LLVM and is not used again.
    unsafe fn take(&self, message: Message) -> String {
        if message.is_null() {
            return String::new();
        }
        // SAFETY: the caller's promise.
        unsafe {
            let text = CStr::from_ptr(message).to_string_lossy().into_owned();
            (self.api.LLVMDisposeMessage)(message);
            text
        }
    }

    /// Makes a call that returns zero, or else explains itself through its argument.
    ///
    /// # Safety
    /// `call` stores nothing but a message from LLVM there.
    unsafe fn check(&self, call: impl FnOnce(*mut Message) -> c_int) -> Result<(), String> {
        let mut message = null_mut();
        let status = call(&raw mut message);
        // SAFETY: the caller's promise.
        let message = unsafe { self.take(message) };
        if status == 0 { Ok(()) } else { Err(message) }
    }

    /// An LLVM that lacks a target lacks its options too, and exits, so the machine comes first.
    fn set_options(&self, request: &Request) -> Result<(), String> {
        let words = ["tile"].iter().chain(request.options);
        let words: Vec<CString> = words.map(|word| c_string(word)).collect::<Result<_, _>>()?;
        let pointers = Vec::from_iter(words.iter().map(|word| word.as_ptr()));
        let parse = self.api.LLVMParseCommandLineOptions;
        // SAFETY: the strings outlive the call, and this process has no other thread.
        unsafe { parse(pointers.len() as c_int, pointers.as_ptr(), c"".as_ptr()) };
        Ok(())
    }

    fn create_machine(&self, request: &Request) -> Result<Ref, String> {
        let triple = c_string(&request.target.triple)?;
        let cpu = c_string(&request.target.cpu)?;
        let features = c_string(&request.target.features)?;
        let mut target = null_mut();
        // SAFETY: the strings outlive the calls, and `target` is set before it is used.
        let machine = unsafe {
            self.check(|why| {
                (self.api.LLVMGetTargetFromTriple)(triple.as_ptr(), &mut target, why)
            })?;
            (self.api.LLVMCreateTargetMachine)(
                target,
                triple.as_ptr(),
                cpu.as_ptr(),
                features.as_ptr(),
                LEVEL_AGGRESSIVE,
                RELOCATION_PIC,
                CODE_MODEL_DEFAULT,
            )
        };
        if machine.is_null() {
            return Err(format!("no code generator for {}", request.target.triple));
        }
        Ok(machine)
    }

    fn parse(&self, request: &Request) -> Result<Ref, String> {
        let api = self.api;
        let mut module = null_mut();
        // SAFETY: the machine and the context are alive, and the parser takes over the buffer.
        unsafe {
            let data = (api.LLVMCreateTargetDataLayout)(self.machine);
            let layout = self.take((api.LLVMCopyStringRepOfTargetData)(data));
            (api.LLVMDisposeTargetData)(data);
            // The parser needs the layout for default alignments. Sharing the module's first line
            // keeps the line numbers in its errors true.
            let Request { ir, target, .. } = request;
            let triple = &target.triple;
            let text =
                format!("target datalayout = \"{layout}\" target triple = \"{triple}\" {ir}");
            let buffer = (api.LLVMCreateMemoryBufferWithMemoryRangeCopy)(
                text.as_ptr().cast(),
                text.len(),
                c"kernel".as_ptr(),
            );
            self.check(|why| (api.LLVMParseIRInContext)(self.context, buffer, &mut module, why))?;
            self.check(|why| (api.LLVMVerifyModule)(module, RETURN_STATUS, why))?;
        }
        Ok(module)
    }

    fn optimize(&self, module: Ref, request: &Request) -> Result<String, String> {
        let api = self.api;
        let passes = c_string(request.target.passes)?;
        // SAFETY: the module is this context's and has been verified.
        unsafe {
            let options = (api.LLVMCreatePassBuilderOptions)();
            let error = (api.LLVMRunPasses)(module, passes.as_ptr(), self.machine, options);
            (api.LLVMDisposePassBuilderOptions)(options);
            if !error.is_null() {
                let message = (api.LLVMGetErrorMessage)(error);
                let text = CStr::from_ptr(message).to_string_lossy().into_owned();
                (api.LLVMDisposeErrorMessage)(message);
                return Err(text);
            }
            Ok(self.take((api.LLVMPrintModuleToString)(module)))
        }
    }

    fn emit(&self, module: Ref, request: &Request) -> Result<Vec<u8>, String> {
        let api = self.api;
        let format = c_int::from(request.format == Format::Object);
        let mut buffer = null_mut();
        // SAFETY: the module is this context's, and the buffer is copied before it is freed.
        unsafe {
            if !request.lines {
                (api.LLVMStripModuleDebugInfo)(module);
            }
            let emit = api.LLVMTargetMachineEmitToMemoryBuffer;
            self.check(|why| emit(self.machine, module, format, why, &mut buffer))?;
            let (start, size) = (
                (api.LLVMGetBufferStart)(buffer),
                (api.LLVMGetBufferSize)(buffer),
            );
            let code = std::slice::from_raw_parts(start, size).to_vec();
            (api.LLVMDisposeMemoryBuffer)(buffer);
            Ok(code)
        }
    }
}
