//! `break`, `continue` and `return`, as flags that the enclosing construct reads.

use super::branches::Reach;
use super::value::{FALSE, Scalar, Slot, TRUE, Val};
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
        if self.phase == Phase::Launch && Some(flag) == self.returned {
            self.note_return(spot);
        }
        self.set(flag, TRUE.into());
        self.set(result, value);
        Err(Stop::Diverged)
    }

    fn note_return(&mut self, spot: Spot) {
        let tests = self.frames.iter().flat_map(|frame| match &frame.reach {
            Reach::If(condition) | Reach::Unless(condition) => vec![*condition],
            Reach::Below(pairs) => pairs.iter().flat_map(|&(a, b)| [a, b]).collect(),
        });
        let values = tests.filter_map(|scalar| match scalar {
            Scalar::Dynamic(value) => Some(value),
            Scalar::Known(_) => None,
        });
        self.returns.push((values.collect(), spot));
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
        let inside = |target: &&Target| target.flag >= self.independent;
        // A bare `continue` would go on with the inner loop.
        let label = match self.function.targets.iter().filter(inside).count() {
            ..=1 => "",
            _ => ", with a label to name its loop",
        };
        spot.unsupported(format!(
            "{jump} would skip the remaining {others}, which run in no order"
        ))
        .remedy(format!("use `continue` to end just this {one}{label}"))
    }
}
