//! Loads a config's code, and times it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use libloading::Library;
use tile_build::tooling::bundle::sha256;
use tile_build::tooling::toolchain::Toolchain;
use tile_compiler::target::{Cpu, Isa};
use tile_compiler::{Options, Target, ir};

use crate::Result;

type Entry = unsafe extern "C" fn(slots: *const u64, scratch: *mut u8, first: u64, end: u64);

#[derive(Clone)]
#[repr(align(64))]
struct Line([f32; 16]);

/// Memory aligned as a device's is.
pub struct Buffer(Vec<Line>);

impl Buffer {
    pub fn new(len: usize, element: impl Fn(usize) -> f32) -> Self {
        let line = |line: usize| Line(std::array::from_fn(|at| element(16 * line + at)));
        Self((0..len.div_ceil(16)).map(line).collect())
    }

    pub fn get(&self, at: usize) -> f32 {
        self.0[at / 16].0[at % 16]
    }

    pub fn address(&mut self) -> u64 {
        self.0.as_mut_ptr() as u64
    }
}

/// The best instruction set of this machine.
pub fn host() -> Result<Target> {
    #[cfg(target_arch = "x86_64")]
    let isa = match (
        is_x86_feature_detected!("avx512vl"),
        is_x86_feature_detected!("avx2"),
    ) {
        (true, _) => Isa::Avx512,
        (_, true) => Isa::Avx2,
        _ => Isa::Sse2,
    };
    #[cfg(not(target_arch = "x86_64"))]
    let isa = Isa::Neon;
    let levels = Cpu::levels(&format!("{}-unknown-linux-gnu", std::env::consts::ARCH));
    let level = levels
        .into_iter()
        .find(|level| level.isa == isa && cfg!(target_os = "linux"));
    Ok(Target::Cpu(
        level.ok_or("this needs Linux on x86-64 or AArch64")?,
    ))
}

pub struct Code {
    entry: Entry,
    pub scratch_bytes: u64,
    _library: Library,
}

impl Code {
    pub fn compile(tools: &Toolchain, kernel: &ir::Kernel, target: &Target) -> Result<Self> {
        let variants = tile_compiler::compile(kernel, target, &Options::new("timed"))?;
        let variant = variants.first().ok_or("there is no variant")?;
        let hash = sha256(format!("{} {}", target.name(), variant.llvm).as_bytes());
        let path = format!("{}/planner-{hash}.so", env!("CARGO_TARGET_TMPDIR"));
        if !std::fs::exists(&path)? {
            let object = tools.compile(&variant.llvm, target, &kernel.name)?.binary;
            let linked = tools.link_shared(&object.ok_or("there is no object")?, &kernel.name)?;
            std::fs::write(format!("{path}.new"), linked)?;
            std::fs::rename(format!("{path}.new"), &path)?;
        }
        // SAFETY: the library holds only the compiler's code, whose entry point has this type.
        let (entry, library) = unsafe {
            let library = Library::new(&path)?;
            (*library.get::<Entry>(variant.symbol.as_bytes())?, library)
        };
        Ok(Self {
            entry,
            scratch_bytes: variant.scratch_bytes,
            _library: library,
        })
    }

    /// The seconds for each of some launches, on one thread for each of `scratch`. The threads share
    /// the blocks as the runtime's do.
    ///
    /// # Safety
    /// `slots` must be valid arguments for `blocks` blocks, and each scratch must be large enough.
    pub unsafe fn time(
        &self,
        slots: &[u64],
        blocks: u64,
        scratch: &mut [Buffer],
        launches: usize,
    ) -> f64 {
        let threads = scratch.len() as u64;
        let wait = |counter: &AtomicU64, count| {
            while counter.load(SeqCst) < count {
                std::thread::yield_now();
            }
        };
        let ready = AtomicU64::new(0);
        let queues = Vec::from_iter((0..launches).map(|_| [0, 0].map(AtomicU64::new)));
        let after = |first: u64| first + (blocks - first).div_ceil(4 * threads);
        let work = |scratch: &mut Buffer| {
            ready.fetch_add(1, SeqCst);
            wait(&ready, threads);
            let start = Instant::now();
            for [next, done] in &queues {
                let claim = |first| (first < blocks).then(|| after(first));
                while let Ok(first) = next.fetch_update(SeqCst, SeqCst, claim) {
                    let (memory, end) = (scratch.address() as *mut u8, after(first));
                    // SAFETY: the caller's promise; each block is run once.
                    unsafe { (self.entry)(slots.as_ptr(), memory, first, end) };
                    done.fetch_add(end - first, SeqCst);
                }
                wait(done, blocks);
            }
            start.elapsed().as_secs_f64() / launches as f64
        };
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(scratch.iter_mut().map(|it| scope.spawn(|| work(it))));
            let times = threads
                .into_iter()
                .map(|it| it.join().expect("it cannot panic"));
            times.fold(0.0, f64::max)
        })
    }
}
