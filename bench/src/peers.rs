//! What the kernels are compared with.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use libloading::Library;

type Sgemm = unsafe extern "C" fn(
    i32,
    i32,
    i32,
    i32,
    i32,
    i32,
    f32,
    *const f32,
    i32,
    *const f32,
    i32,
    f32,
    *mut f32,
    i32,
);

pub struct OpenBlas(Library);

impl OpenBlas {
    pub fn load() -> Result<Self, Box<dyn Error>> {
        // SAFETY: loading OpenBLAS only starts its threads.
        Ok(Self(unsafe { Library::new("libopenblas.so.0") }?))
    }

    pub fn multiply(
        &self,
        threads: usize,
        [m, n, k]: [usize; 3],
        a: &[f32],
        b: &[f32],
        c: &mut [f32],
    ) {
        const ROW_MAJOR: i32 = 101;
        const PLAIN: i32 = 111;
        assert_eq!([a.len(), b.len(), c.len()], [m * k, k * n, m * n]);
        let [m, n, k] = [m, n, k].map(|length| length as i32);
        // SAFETY: these are the signatures in `cblas.h`, and the slices have the sizes given.
        unsafe {
            self.0
                .get::<unsafe extern "C" fn(i32)>("openblas_set_num_threads")
                .expect("it is OpenBLAS")(threads as i32);
            let sgemm = self.0.get::<Sgemm>("cblas_sgemm").expect("it has CBLAS");
            sgemm(
                ROW_MAJOR,
                PLAIN,
                PLAIN,
                m,
                n,
                k,
                1.0,
                a.as_ptr(),
                k,
                b.as_ptr(),
                n,
                0.0,
                c.as_mut_ptr(),
                n,
            );
        }
    }
}

pub fn gemm_crate(threads: usize, [m, n, k]: [usize; 3], a: &[f32], b: &[f32], c: &mut [f32]) {
    assert_eq!([a.len(), b.len(), c.len()], [m * k, k * n, m * n]);
    let parallelism = if threads == 1 {
        gemm::Parallelism::None
    } else {
        gemm::Parallelism::Rayon(threads)
    };
    let (wide, deep) = (n as isize, k as isize);
    // SAFETY: the slices have the sizes given, row by row.
    unsafe {
        gemm::gemm(
            m,
            n,
            k,
            c.as_mut_ptr(),
            1,
            wide,
            false,
            a.as_ptr(),
            1,
            deep,
            b.as_ptr(),
            1,
            wide,
            0.0,
            1.0,
            false,
            false,
            false,
            parallelism,
        );
    }
}

/// A plain copy, shared out evenly.
pub fn copy(threads: usize, from: &[f32], to: &mut [f32]) {
    let share = from.len().div_ceil(threads);
    std::thread::scope(|scope| {
        for (from, to) in from.chunks(share).zip(to.chunks_mut(share)) {
            scope.spawn(|| to.copy_from_slice(from));
        }
    });
}

/// `torch_peer.py`, which times what it is asked to.
pub struct Torch(Child);

impl Torch {
    pub fn start(python: &str) -> Result<Self, Box<dyn Error>> {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/torch_peer.py");
        let mut command = Command::new(python);
        // PyTorch allocates its results. Keeping freed memory spares it the page faults.
        command
            .env("MALLOC_MMAP_MAX_", "0")
            .env("MALLOC_TRIM_THRESHOLD_", "4000000000");
        Ok(Self(
            command
                .arg(script)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?,
        ))
    }

    /// The seconds that one run of `work` takes.
    pub fn time(&mut self, work: &str, threads: usize) -> f64 {
        let mut answer = String::new();
        writeln!(self.0.stdin.as_mut().expect("piped"), "{work} {threads}")
            .expect("PyTorch listens");
        BufReader::new(self.0.stdout.as_mut().expect("piped"))
            .read_line(&mut answer)
            .expect("PyTorch answers");
        answer.trim().parse().expect("PyTorch gives a time")
    }
}
