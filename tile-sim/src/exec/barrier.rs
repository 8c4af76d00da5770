//! Block-wide barriers, and the checks that threads meet where they must.

use super::warp::{BARRIERS, Warp};
use super::{Flow, Machine, Outcome};
use crate::bits::{lanes, ones};
use crate::program::{Barrier, Op, Reg};
use crate::sanitizer::Clock;
use crate::{Fault, FaultKind};

#[derive(Default)]
struct State {
    arrived_warps: usize,
    /// The thread and instruction of the first arrival.
    first: (usize, u32),
    whole_block: bool,
    gathered: Clock,
    completions: u64,
    /// What was gathered by the last completion.
    published: Clock,
}

#[derive(Default)]
pub struct Barriers([State; BARRIERS]);

impl Machine<'_> {
    fn barrier_number(&self, warp: &Warp, number: Reg) -> Outcome<usize> {
        match warp.get(number, warp.first_lane()) as usize {
            number @ 0..BARRIERS => Ok(number),
            number => {
                let detail = format!("there is no barrier {number}");
                Err(self.fault(FaultKind::Trap, warp, warp.first_lane(), detail))
            }
        }
    }

    /// The fault for lanes that are `absent` from an instruction that `mask` reached.
    #[cold]
    fn divergence(&self, kind: FaultKind, warp: &Warp, mask: u64, absent: u64) -> Box<Fault> {
        let detail = format!(
            "lanes {absent:#x} of warp {} did not come with the others",
            warp.index
        );
        let mut fault = self.fault(kind, warp, mask.trailing_zeros() as usize, detail);
        let other = absent.trailing_zeros() as usize;
        fault
            .places
            .push(self.place(self.block, warp.thread(other), warp.pc_of(other)));
        fault
    }

    pub(super) fn check_whole_warp(&self, warp: &Warp, mask: u64) -> Outcome {
        match ones(warp.size as u32) & !mask {
            0 => Ok(()),
            absent => Err(self.divergence(FaultKind::DivergentWarp, warp, mask, absent)),
        }
    }

    pub(super) fn check_members(&self, warp: &Warp, members: Reg, mask: u64) -> Outcome {
        let elsewhere = warp.live() & !mask;
        for lane in lanes(mask) {
            let members = warp.get(members, lane);
            if members & elsewhere != 0 {
                return Err(self.divergence(
                    FaultKind::DivergentWarp,
                    warp,
                    mask,
                    members & elsewhere,
                ));
            }
            if members >> lane & 1 == 0 {
                let detail = format!("lane {lane} is not in the member mask {members:#x}");
                return Err(self.fault(FaultKind::DivergentWarp, warp, lane, detail));
            }
        }
        Ok(())
    }

    pub(super) fn arrive(&mut self, warp: &mut Warp, barrier: &Barrier, mask: u64) -> Outcome {
        if mask != warp.present {
            return Err(self.divergence(
                FaultKind::DivergentBarrier,
                warp,
                mask,
                warp.present & !mask,
            ));
        }
        let number = self.barrier_number(warp, barrier.number)?;
        let threads = barrier
            .threads
            .map_or(self.launch.threads.into(), |reg| warp.get(reg, 0));
        let state = &mut self.barriers.0[number];
        if state.arrived_warps == 0 {
            state.first = (warp.thread(0), warp.pc);
            state.whole_block = barrier.threads.is_none();
        } else if barrier.aligned && state.whole_block && state.first.1 != warp.pc {
            let (thread, pc) = state.first;
            let detail = "two warps wait at different barriers";
            let mut fault = self.fault(FaultKind::DivergentBarrier, warp, 0, detail);
            fault.places.push(self.place(self.block, thread, pc));
            return Err(fault);
        }
        warp.awaited[number] = Some(state.completions + 1);
        state.gathered.join(&warp.clocks.released);
        state.arrived_warps += 1;
        if (state.arrived_warps * warp.size) as u64 >= threads {
            state.arrived_warps = 0;
            state.completions += 1;
            state.published = std::mem::take(&mut state.gathered);
        }
        self.events[warp.pc as usize].barriers += 1;
        Ok(())
    }

    pub(super) fn wait(&mut self, warp: &mut Warp, number: Reg) -> Outcome<Flow> {
        let number = self.barrier_number(warp, number)?;
        let state = &self.barriers.0[number];
        if warp.awaited[number]
            .take_if(|awaited| *awaited <= state.completions)
            .is_none()
        {
            return Ok(Flow::Blocked);
        }
        warp.clocks.received.join(&state.published);
        Ok(Flow::Next)
    }

    /// Explains why no warp can go on.
    #[cold]
    pub(super) fn stuck(&self, warps: &[Warp]) -> Box<Fault> {
        let (exited, waiting): (Vec<_>, Vec<_>) = warps.iter().partition(|warp| warp.has_exited());
        let at_block_barrier =
            waiting
                .iter()
                .find(|warp| match self.program.code[warp.pc as usize].op {
                    Op::Wait(number) => {
                        self.barriers.0[warp.get(number, warp.first_lane()) as usize].whole_block
                    }
                    _ => false,
                });
        let (kind, detail, warp, other) = match (at_block_barrier, exited.first()) {
            (Some(warp), Some(other)) => (
                FaultKind::DivergentBarrier,
                "one warp waits for another that has exited",
                warp,
                Some(other),
            ),
            _ => {
                let other = waiting.iter().find(|other| other.pc != waiting[0].pc);
                (
                    FaultKind::Deadlock,
                    "every warp that has not exited is waiting",
                    &waiting[0],
                    other,
                )
            }
        };
        let mut fault = self.fault(kind, warp, warp.first_lane(), detail);
        let place =
            |other: &&Warp| self.place(self.block, other.thread(other.first_lane()), other.pc);
        fault.places.extend(other.map(place));
        fault
    }
}
