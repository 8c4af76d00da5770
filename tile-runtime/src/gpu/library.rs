//! Finds a vendor's library, and its functions.

use std::sync::OnceLock;

use libloading::Library;

use super::NoDriver;

/// Takes the `Option` off the type that `bindgen` gives a function pointer.
pub(super) trait Nullable {
    type Pointer;
}

impl<F> Nullable for Option<F> {
    type Pointer = F;
}

/// A vendor's library, whose functions are an `Api`.
pub(super) struct Vendor<Api> {
    /// What people call it.
    title: &'static str,
    /// Its file's name, up to any version.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    stem: &'static str,
    /// What to ask the system's loader for, in order.
    names: fn() -> Vec<String>,
    loaded: OnceLock<Result<Api, NoDriver>>,
    not_found: OnceLock<NoDriver>,
}

impl<Api> Vendor<Api> {
    pub const fn new(title: &'static str, stem: &'static str, names: fn() -> Vec<String>) -> Self {
        Self {
            title,
            stem,
            names,
            loaded: OnceLock::new(),
            not_found: OnceLock::new(),
        }
    }

    /// The functions of the copy that the process has already, or else of the first that the loader
    /// finds. A second copy would know nothing of the first one's memory and streams. `bind` gives
    /// them, or the name of one that is missing.
    pub fn api(&self, bind: fn(Library) -> Result<Api, &'static str>) -> Result<&Api, NoDriver> {
        let loaded = match self.loaded.get() {
            Some(loaded) => loaded,
            None => {
                // The program may have loaded it since a search failed, from a place of its own.
                let library = match (self.already_loaded(), self.not_found.get()) {
                    (Some(library), _) => library,
                    (None, Some(why)) => return Err(why.clone()),
                    (None, None) => {
                        (self.search()).map_err(|why| self.not_found.get_or_init(|| why).clone())?
                    }
                };
                let lacks = |name| format!("{} lacks `{name}`; update it", self.title);
                (self.loaded)
                    .get_or_init(|| bind(library).map_err(|it| NoDriver::Broken(lacks(it))))
            }
        };
        loaded.as_ref().map_err(NoDriver::clone)
    }

    fn search(&self) -> Result<Library, NoDriver> {
        let names = (self.names)();
        let mut failures = Vec::<String>::new();
        for name in &names {
            // SAFETY: a vendor's driver library is made to be loaded into any process.
            match unsafe { Library::new(name) } {
                Ok(library) => return Ok(library),
                Err(error) => failures.push(match std::error::Error::source(&error) {
                    Some(cause) => cause.to_string(),
                    None => format!("{name}: {error}"),
                }),
            }
        }
        // glibc starts with the name that it was given, unless it found a file and failed on it.
        let is_absent = |text: &&String| names.iter().any(|name| text.starts_with(name));
        let title = self.title;
        Err(match failures.iter().find(|text| !is_absent(text)) {
            Some(why) if cfg!(all(target_os = "linux", target_env = "gnu")) => {
                NoDriver::Broken(format!("{title} does not load ({why})"))
            }
            _ => {
                let why = failures.first().map_or("", String::as_str);
                NoDriver::Absent(format!("{title} is not installed ({why})"))
            }
        })
    }

    /// Python's wheels carry copies under other paths and names, as `libamdhip64-1f2e3d4c.so.6`.
    #[cfg(target_os = "linux")]
    fn already_loaded(&self) -> Option<Library> {
        use libloading::os::unix::{self, RTLD_LAZY};

        let is_wanted = |path: &std::path::PathBuf| {
            let file = path.file_name().unwrap_or_default().to_string_lossy();
            let rest = file.strip_prefix(self.stem);
            rest.is_some_and(|rest| rest.starts_with(['.', '-']))
        };
        // SAFETY: with this flag, the loader runs none of the library's code.
        let open =
            |path| unsafe { unix::Library::open(Some(&path), RTLD_LAZY | libc::RTLD_NOLOAD) };
        let mut copies = loaded_files().into_iter().filter(is_wanted);
        copies.find_map(|path| open(path).ok()).map(Library::from)
    }

    #[cfg(windows)]
    fn already_loaded(&self) -> Option<Library> {
        let open = |name| libloading::os::windows::Library::open_already_loaded(name).ok();
        (self.names)().iter().find_map(open).map(Library::from)
    }

    #[cfg(not(any(target_os = "linux", windows)))]
    fn already_loaded(&self) -> Option<Library> {
        None
    }
}

/// The process's libraries, in the order in which they were loaded.
#[cfg(target_os = "linux")]
fn loaded_files() -> Vec<std::path::PathBuf> {
    use std::ffi::{CStr, OsStr, c_int, c_void};
    use std::os::unix::ffi::OsStrExt;
    use std::path::PathBuf;

    unsafe extern "C" fn note(
        object: *mut libc::dl_phdr_info,
        _: usize,
        files: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes on the pointer from below.
        unsafe {
            let name = (*object).dlpi_name;
            if !name.is_null() {
                let path = OsStr::from_bytes(CStr::from_ptr(name).to_bytes());
                (*files.cast::<Vec<PathBuf>>()).push(path.into());
            }
        }
        0
    }
    let mut files = Vec::<PathBuf>::new();
    // SAFETY: `note` takes a pointer to this type, and keeps it only during the call.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut files).cast()) };
    files
}

/// The function called `name`, or else that name.
///
/// # Safety
/// `F` must be its type, and must not be called once the library is dropped.
pub(super) unsafe fn symbol<F: Copy>(
    library: &Library,
    name: &'static str,
) -> Result<F, &'static str> {
    // SAFETY: the caller's promise.
    let found = unsafe { library.get::<F>(name) };
    found.map(|symbol| *symbol).map_err(|_| name)
}
