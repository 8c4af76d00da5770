//! Runs work in a copy of this process, so that a crash ends only the copy.
//!
//! A copy starts with LLVM already loaded, which a new program would take far longer to do.

use super::Response;

/// What the work gives, or why it gave up.
pub(super) type Answer = Result<Response, String>;

#[cfg(unix)]
pub(super) use unix::{answer, run};

/// Rust has a shared LLVM only on Unix.
#[cfg(not(unix))]
pub(super) fn run(_: impl FnOnce() -> Answer) -> std::io::Result<Answer> {
    Err(std::io::ErrorKind::Unsupported.into())
}

#[cfg(not(unix))]
pub(super) fn answer(_: Answer) -> ! {
    std::process::abort()
}

#[cfg(unix)]
mod unix {
    use std::fs::File;
    use std::io::{self, Read, Write};
    use std::os::fd::{AsRawFd, FromRawFd, RawFd};
    use std::os::unix::process::ExitStatusExt;
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::process::ExitStatus;

    use super::{Answer, Response};

    /// Where the copy writes its answer.
    const ANSWER: RawFd = 3;
    /// The copy closes the other descriptors below this, or other threads would wait for it to end
    /// before they saw the ends of their own pipes.
    const DESCRIPTORS: RawFd = 1024;

    /// The processor time after which work is taken to be stuck. Large kernels take seconds.
    const MOST_SECONDS: libc::rlim_t = 240;

    /// Gives the answer of `work`, or says how it crashed. The outer error is for what is no fault
    /// of the work, such as being killed for want of memory.
    ///
    /// The copy has only this thread, so `work` must take no lock that another could be holding.
    /// It may allocate.
    pub fn run(work: impl FnOnce() -> Answer) -> io::Result<Answer> {
        let (mut reader, writer) = io::pipe()?;
        // SAFETY: the copy never returns from here. It makes system calls, and runs `work`, which
        // takes only the allocator's locks; the C library frees those in the copy.
        let copy = unsafe { libc::fork() };
        if copy < 0 {
            return Err(io::Error::last_os_error());
        }
        if copy == 0 {
            detach(writer.as_raw_fd());
            let outcome = catch_unwind(AssertUnwindSafe(work));
            answer(outcome.unwrap_or_else(|_| Err("it panicked".to_owned())));
        }
        drop(writer);
        let mut bytes = Vec::new();
        let read = reader.read_to_end(&mut bytes);
        drop(reader);
        let status = wait(copy)?;
        read?;
        match (status.signal(), decode(&bytes)) {
            (Some(libc::SIGKILL | libc::SIGTERM | libc::SIGINT), _) => {
                Err(io::Error::other(format!("it was stopped ({status})")))
            }
            (Some(libc::SIGXCPU), _) => {
                Ok(Err(format!("it had not finished after {MOST_SECONDS} s")))
            }
            (_, Some(answer)) if status.success() => Ok(answer),
            _ => Ok(Err(format!("it crashed ({status})"))),
        }
    }

    /// Ends the copy with this answer. Only work that [`run`] started may call it.
    pub fn answer(answer: Answer) -> ! {
        // SAFETY: `detach` opened the descriptor, and nothing else in the copy uses it.
        let mut pipe = unsafe { File::from_raw_fd(ANSWER) };
        let (text, code) = match &answer {
            Ok(response) => (&response.optimized, &response.code[..]),
            Err(reason) => (reason, &[][..]),
        };
        let (tag, length) = ([u8::from(answer.is_ok())], text.len().to_ne_bytes());
        let parts = [&tag[..], &length, text.as_bytes(), code];
        let written = parts.iter().try_for_each(|part| pipe.write_all(part));
        // SAFETY: it has no preconditions. Unlike `exit`, it runs none of the original's clean-up.
        unsafe { libc::_exit(written.is_err().into()) }
    }

    fn decode(bytes: &[u8]) -> Option<Answer> {
        let (&succeeded, rest) = bytes.split_first()?;
        let (&length, rest) = rest.split_first_chunk()?;
        let (text, code) = rest.split_at_checked(usize::from_ne_bytes(length))?;
        let text = String::from_utf8_lossy(text).into_owned();
        Some(match succeeded {
            0 => Err(text),
            _ => Ok(Response {
                optimized: text,
                code: code.to_vec(),
            }),
        })
    }

    /// Leaves the copy with the standard streams and `pipe`, with a limit on its time, and with no
    /// way to dump a core among the user's sources.
    fn detach(pipe: RawFd) {
        let none = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        let time = libc::rlimit {
            rlim_cur: MOST_SECONDS,
            rlim_max: MOST_SECONDS + 10,
        };
        // SAFETY: the copy never returns to the code that owns these descriptors.
        unsafe {
            libc::dup2(pipe, ANSWER);
            (ANSWER + 1..DESCRIPTORS).for_each(|descriptor| _ = libc::close(descriptor));
            libc::setrlimit(libc::RLIMIT_CORE, &none);
            libc::setrlimit(libc::RLIMIT_CPU, &time);
        }
    }

    fn wait(copy: libc::pid_t) -> io::Result<ExitStatus> {
        let mut status = 0;
        // SAFETY: `status` outlives the call.
        while unsafe { libc::waitpid(copy, &mut status, 0) } < 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(ExitStatus::from_raw(status))
    }
}
