//! `break`, `continue` and `return`, as flags that the enclosing construct reads.

use super::value::{FALSE, Slot, TRUE, Val};
use super::{Flow, Lowerer, Phase, Stop};
use crate::front::source::{Fault, Spot};
use crate::front::tree::{Expr, Label, RETURN};

/// Something that a jump can leave.
pub struct Target {
    label: Label,
    pub flag: Slot,
    result: Slot,
}

impl Lowerer<'_, '_> {
    pub(super) fn open_target(&mut self, label: Label) -> (Slot, Slot) {
        let (flag, result) = (self.allocate(FALSE.into()), self.allocate(Val::Unset));
        self.function.targets.push(Target {
            label,
            flag,
            result,
        });
        (flag, result)
    }

    /// Lowers something that a jump to `label` leaves.
    pub(super) fn with_target(
        &mut self,
        label: Label,
        spot: Spot,
        lower: impl FnOnce(&mut Self) -> Flow<Val>,
    ) -> Flow<Val> {
        let (flag, result) = self.open_target(label);
        let finished = self.region(spot, lower)?;
        self.function.targets.pop();
        let (taken, result) = (self.flag(flag), self.slots[result].clone());
        let value = match finished {
            _ if taken == FALSE => finished,
            None => Some(result),
            Some(finished) => Some(self.select_value(taken, &result, &finished, spot)?),
        };
        self.release(flag);
        self.resume(value)
    }

    pub(super) fn jump(&mut self, label: Label, value: &Expr, spot: Spot) -> Flow<Val> {
        let value = self.eval(value)?;
        let mut targets = self.function.targets.iter().rev();
        let target =
            targets.find(|target| target.label == label && target.flag >= self.independent);
        let Some(&Target { flag, result, .. }) = target else {
            return Err(self.escape(label, spot).into());
        };
        super::branches::require_outlives(&value, result, spot)?;
        self.set(flag, TRUE.into());
        self.set(result, value);
        Err(Stop::Diverged)
    }

    fn escape(&self, label: Label, spot: Spot) -> Fault {
        let jump = if label == RETURN {
            "`return`"
        } else {
            "this jump"
        };
        let (others, one) = match self.phase {
            Phase::Parallel => ("iterations of `parallel`", "iteration"),
            _ => ("blocks of the grid", "block"),
        };
        spot.unsupported(format!(
            "{jump} would skip the remaining {others}, which run in no order"
        ))
        .remedy(format!("use `continue` to end just this {one}"))
    }
}
