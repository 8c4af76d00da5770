//! The rules for the registers of a `wgmma`: its accumulators, and `a` if that is in registers.
//!
//! From its issue until the wait for its group, only another product of the same shape may use
//! them. And a `wgmma.fence` must come between any other use of them and its issue.

use super::in_flight::{Loan, Loans, Role, State};
use super::warp::Warp;
use super::{Machine, Outcome};
use crate::program::{GroupMma, GroupOperand, Op, Reg};
use crate::{Fault, FaultKind};

impl Machine<'_> {
    /// Checks the registers of the operation that the warp is about to run.
    pub(super) fn check_loans(&self, warp: &mut Warp, op: &Op) -> Outcome {
        let (pc, committed, loans) = (warp.pc, warp.products.committed, &mut warp.products.loans);
        (loans.states).resize(self.program.registers as usize, State::default());
        match op {
            Op::GroupFence => loans.fences += 1,
            &Op::GroupWait(allowed) => {
                loans.finished = loans.finished.max(committed.saturating_sub(allowed));
            }
            Op::GroupMma(mma) => return self.lend(warp, mma),
            _ => {
                let mut unfinished = None;
                op.each_register(|reg| {
                    unfinished = unfinished.or(loans.unfinished(reg));
                    let state = &mut loans.states[reg.0 as usize];
                    (state.fences, state.pc) = (loans.fences, pc);
                });
                if let Some(loan) = unfinished {
                    return Err(self.too_early(warp, loan));
                }
            }
        }
        Ok(())
    }

    fn lend(&self, warp: &mut Warp, mma: &GroupMma) -> Outcome {
        let operand = match &mma.a {
            GroupOperand::Registers(fragment) => &fragment.registers[..],
            GroupOperand::Shared(_) => &[],
        };
        let columns = mma.columns;
        let sums = (mma.d.registers.iter()).map(|&reg| (reg, Role::Accumulator { columns }));
        for (reg, role) in sums.chain(operand.iter().map(|&reg| (reg, Role::Operand))) {
            let (pc, group, loans) = (warp.pc, warp.products.committed, &mut warp.products.loans);
            if let Some(loan) = loans.unfinished(reg).filter(|loan| loan.role != role) {
                return Err(self.too_early(warp, loan));
            }
            let state = &mut loans.states[reg.0 as usize];
            if state.fences == loans.fences {
                let detail = "no `wgmma.fence` follows the last use of a `wgmma`'s register";
                let other = state.pc;
                return Err(self.between(FaultKind::MissingFence, warp, other, detail));
            }
            state.loan = Some(Loan { role, group, pc });
        }
        Ok(())
    }

    #[cold]
    fn too_early(&self, warp: &Warp, loan: Loan) -> Box<Fault> {
        let detail = match loan.role {
            Role::Operand => "a use of a register that a `wgmma` is still reading",
            Role::Accumulator { .. } => "a use of an accumulator that a `wgmma` is still writing",
        };
        self.between(FaultKind::AsyncHazard, warp, loan.pc, detail)
    }

    /// A fault between the warp's current instruction and an earlier one of its own.
    fn between(&self, kind: FaultKind, warp: &Warp, earlier: u32, detail: &str) -> Box<Fault> {
        let lane = warp.first_lane();
        let mut fault = self.fault(kind, warp, lane, detail);
        (fault.places).push(self.place(self.block, warp.thread(lane), earlier));
        fault
    }
}

impl Loans {
    fn unfinished(&self, reg: Reg) -> Option<Loan> {
        let loan = self.states[reg.0 as usize].loan;
        loan.filter(|loan| loan.group >= self.finished)
    }
}
