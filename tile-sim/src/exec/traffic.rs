//! Counts bank conflicts and global transactions from the addresses of one instruction.

use super::memory::Location;
use crate::Events;
use crate::arch::{Arch, Family};

#[derive(Default)]
pub struct Traffic {
    /// Lane, offset and length.
    shared: Vec<(usize, usize, usize)>,
    /// Address and length.
    global: Vec<(u64, u64)>,
    scratch: Vec<u64>,
}

/// How shared memory serves an instruction: in phases of lanes, each bank giving one word a phase.
struct Banking {
    banks: usize,
    phase_of: fn(lane: usize, lanes_per_phase: usize) -> usize,
}

fn banking(family: Family, width: usize, reads: bool) -> Banking {
    let banks = if family == Family::Cdna4 && reads && width >= 8 {
        64
    } else {
        32
    };
    let phase_of: fn(usize, usize) -> usize = match family {
        _ if !reads || width < 16 => |lane, lanes| lane / lanes,
        // `ds_read_b128` serves lanes 0-3 with 20-23, lanes 4-7 with 16-19, and so on.
        Family::Cdna2 | Family::Cdna3 | Family::Rdna3 => {
            |lane, _| lane & 0b10_1000 | (lane >> 2 ^ lane >> 4) & 1
        }
        // With twice the banks, lanes 0-3, 12-15 and 20-27 go together.
        Family::Cdna4 => |lane, _| lane & 0b10_0000 | (lane >> 2 ^ lane >> 3 ^ lane >> 4) & 1,
        Family::Nvidia(_) | Family::Rdna4 => |lane, lanes| lane / lanes,
    };
    Banking { banks, phase_of }
}

impl Traffic {
    #[inline]
    pub fn note(&mut self, lane: usize, location: Location, bytes: usize) {
        match location {
            Location::Shared(offset) => self.shared.push((lane, offset, bytes)),
            Location::Global { address, .. } => self.global.push((address, bytes as u64)),
            _ => {}
        }
    }

    /// `align` is the alignment that the instruction claims, which bounds how wide it can be.
    pub fn count(&mut self, arch: &Arch, align: u64, reads: bool, events: &mut Events) {
        if let Some(&(_, _, bytes)) = self.shared.first() {
            let width = bytes.next_power_of_two().min(align as usize).clamp(4, 16);
            for start in (0..bytes).step_by(width) {
                events.shared_accesses += 1;
                events.bank_conflicts +=
                    self.conflicts(banking(arch.family, width, reads), start, width);
            }
            self.shared.clear();
        }
        if !self.global.is_empty() {
            let shift = arch.transaction_bytes().ilog2();
            self.scratch.clear();
            for (address, bytes) in self.global.drain(..) {
                events.global_bytes += bytes;
                self.scratch
                    .extend(address >> shift..((address + bytes - 1) >> shift) + 1);
            }
            self.scratch.sort_unstable();
            self.scratch.dedup();
            events.global_accesses += 1;
            events.global_transactions += self.scratch.len() as u64;
        }
    }

    /// The extra passes needed for the `width` bytes from `start` of each lane's access.
    fn conflicts(
        &mut self,
        Banking { banks, phase_of }: Banking,
        start: usize,
        width: usize,
    ) -> u64 {
        // An aligned access covers a whole group of banks, so groups can stand for their banks.
        let groups = banks * 4 / width;
        let mut busy = [0u64; 64];
        let mut shared_group = false;
        self.scratch.clear();
        for &(lane, offset, _) in &self.shared {
            let (phase, unit) = (phase_of(lane, groups), (offset + start) >> width.ilog2());
            let group = unit & (groups - 1);
            shared_group |= busy[phase] >> group & 1 == 1;
            busy[phase] |= 1 << group;
            self.scratch
                .push((phase as u64) << 48 | (group as u64) << 32 | unit as u64);
        }
        if !shared_group {
            return 0;
        }
        self.scratch.sort_unstable();
        self.scratch.dedup();
        let passes = |phase: &[u64]| {
            phase
                .chunk_by(|a, b| a >> 32 == b >> 32)
                .map(<[u64]>::len)
                .max()
        };
        let phases = self.scratch.chunk_by(|a, b| a >> 48 == b >> 48);
        phases
            .filter_map(passes)
            .map(|passes| passes as u64 - 1)
            .sum()
    }
}
