//! What kernels print.

use crate::descriptor::Format;
use crate::{Device, Error, Tensor};

/// The words in a log. The first counts those that were claimed after it.
const WORDS: usize = 1 << 20;

/// The hidden last argument of a kernel that prints.
pub(super) struct Log {
    pub words: Tensor<u64>,
    formats: &'static [Format],
}

impl Log {
    /// The slots that it takes: an address, a length and a stride.
    pub const SLOTS: usize = 3;

    pub fn new(device: &Device, formats: &'static [Format]) -> Result<Self, Error> {
        let words = device.zeros([WORDS])?;
        Ok(Self { words, formats })
    }

    /// Waits for the kernel, and prints as the kernel's own `print!` would have.
    pub fn print(&self, kernel: &str) -> Result<(), Error> {
        let claimed = self.words.view().slice(0, ..1)?.to_vec()?[0] as usize;
        let records = self.words.view().slice(0, 1..=claimed.min(WORDS - 1))?;
        print!("{}", text(self.formats, &records.to_vec()?));
        if claimed >= WORDS {
            eprintln!(
                "kernel `{kernel}` printed {claimed} words, and its log holds {}; the rest was dropped",
                WORDS - 1
            );
        }
        Ok(())
    }
}

/// The text of the records that are whole.
fn text(formats: &[Format], mut records: &[u64]) -> String {
    let mut text = String::new();
    while let Some((&index, rest)) = records.split_first()
        && let Some(format) = formats.get(index as usize)
        && let Some((values, rest)) = rest.split_at_checked(format.values)
    {
        text += &(format.text)(values);
        records = rest;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_cut_off_by_the_end_is_dropped() {
        let formats = [
            Format {
                values: 0,
                text: |_| "tick\n".into(),
            },
            Format {
                values: 2,
                text: |v| format!("{} {}\n", v[0], v[1] as i8),
            },
        ];
        assert_eq!(text(&formats, &[1, 7, 255, 0, 1, 3]), "7 -1\ntick\n");
    }
}
