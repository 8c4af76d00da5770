//! Binding and testing patterns.

use super::value::{FALSE, Scalar, TRUE, Tag, Val};
use super::{Flow, Lowerer, Stop, scalar_of};
use crate::front::source::Spot;
use crate::front::tree::{Arm, Expr, Pattern};
use crate::ir::{BinaryOp, Memory};

impl Lowerer<'_, '_> {
    pub(super) fn define_variables(
        &mut self,
        pattern: &Pattern,
        value: Option<&Expr>,
        spot: Spot,
    ) -> Flow<Val> {
        let value = value.map_or(Ok(Val::Unset), |value| self.eval(value))?;
        self.bind(pattern, &value, spot)?;
        Ok(Val::unit())
    }

    /// Gives the pattern's variables their values, and says whether it matches.
    pub(super) fn bind(&mut self, pattern: &Pattern, value: &Val, spot: Spot) -> Flow<Scalar> {
        self.bind_part(pattern, value, false, spot)
    }

    /// `projected` says that `value` is a reference only because the pattern went through one.
    fn bind_part(
        &mut self,
        pattern: &Pattern,
        value: &Val,
        projected: bool,
        spot: Spot,
    ) -> Flow<Scalar> {
        let mut matches = TRUE;
        match pattern {
            Pattern::Any => {}
            Pattern::Bind {
                local,
                copied,
                inner,
            } => {
                let held = match projected && *copied {
                    true => self.referent(value.clone(), spot)?,
                    false => value.clone(),
                };
                if let Some(&Tag::Memory(Memory::Tile(tile))) = held.tag()
                    && self.kernel.tiles[tile].name.is_empty()
                {
                    self.kernel.tiles[tile].name = self.function.names[*local].clone();
                }
                self.function.slots[*local] = self.allocate(held);
                return self.bind_part(inner, value, projected, spot);
            }
            Pattern::Deref(inner) => {
                let value = self.referent(value.clone(), spot)?;
                return self.bind(inner, &value, spot);
            }
            Pattern::List(patterns) => {
                let references = self.member_references(value, spot)?;
                let members = references.as_deref().unwrap_or(value.parts());
                for (at, pattern) in patterns.iter().enumerate() {
                    let member = members.get(at).unwrap_or(&Val::Unset);
                    let holds = self.bind_part(pattern, member, references.is_some(), spot)?;
                    matches = self.binary(BinaryOp::And, matches, holds);
                }
            }
            Pattern::Compare(tests) => {
                for (op, constant) in tests {
                    let constant = self.eval(constant)?;
                    let holds = self.compare_values(*op, value, &constant, spot)?;
                    matches = self.binary(BinaryOp::And, matches, holds);
                }
            }
            Pattern::Or(cases) => {
                matches = FALSE;
                for case in cases {
                    let holds = self.bind_part(case, value, projected, spot)?;
                    matches = self.binary(BinaryOp::Or, matches, holds);
                }
            }
        }
        Ok(matches)
    }

    /// The value of the first of `arms` that matches.
    pub(super) fn first_match(&mut self, subject: &Val, arms: &[Arm], spot: Spot) -> Flow<Val> {
        let Some((arm, others)) = arms.split_first() else {
            return Err(Stop::Diverged);
        };
        let mut matches = self.bind(&arm.pattern, subject, spot)?;
        if let Some(guard) = &arm.guard {
            let holds = self.branch(
                matches,
                spot,
                |this| this.operand(guard),
                |_| Ok(FALSE.into()),
            )?;
            matches = scalar_of(&holds, guard.spot)?;
        } else if others.is_empty() {
            // rustc has proved that the arms cover everything.
            matches = TRUE;
        }
        self.session.descend(spot)?;
        let rest = |this: &mut Self| this.first_match(subject, others, spot);
        let value = self.branch(matches, spot, |this| this.eval(&arm.body), rest);
        self.session.ascend();
        value
    }
}
