//! Serial loops, and the variables that they carry.

use std::collections::BTreeMap;

use super::branches::Reach;
use super::value::{FALSE, Pair, Scalar, Slot, TRUE, Tag, Val};
use super::{FAILED, Flow, Lowerer, Phase, Stop};
use crate::front::source::Spot;
use crate::front::tree::{Expr, Loop, Pattern};
use crate::ir::{BinaryOp, Block, Carried, CompareOp, Op, Schedule, Value};

/// The indices of a loop that counts.
#[derive(Clone, Copy)]
pub struct Count {
    pub start: Scalar,
    pub end: Scalar,
    pub schedule: Schedule,
}

/// A loop's body and what it carries, as they are put together.
struct Turn {
    body: Block,
    carried: Vec<Carried>,
}

impl Lowerer<'_, '_> {
    pub(super) fn repeat_forever(&mut self, repeat: &Loop, spot: Spot) -> Flow<Val> {
        self.with_target(repeat.exit, spot, |this| {
            while this.phase == Phase::Constant {
                this.iteration(&Pattern::Any, Val::unit(), repeat, spot)?;
            }
            let assigned = this.assigned_by(repeat);
            this.repeat(None, &assigned, spot, |this, _| {
                this.iteration(&Pattern::Any, Val::unit(), repeat, spot)
            })?;
            Err(Stop::Diverged)
        })
    }

    pub(super) fn repeat_for(
        &mut self,
        pattern: &Pattern,
        items: &Expr,
        repeat: &Loop,
        spot: Spot,
    ) -> Flow<Val> {
        let (value, items) = (self.eval(items)?, items.spot);
        let mut value = self.iterator(value, items)?;
        let mut schedule = Schedule::Serial;
        while let Some(&Tag::Pipelined(stages)) = value.tag() {
            if self.phase == Phase::Block && schedule == Schedule::Serial {
                schedule = Schedule::Pipelined(stages);
            }
            value = value.parts()[0].clone();
        }
        if value.tag() == Some(&Tag::Parallel) {
            return self.parallel(pattern, &value.scalars(), repeat, items);
        }
        self.with_target(repeat.exit, spot, |this| {
            if let Some(members) = value.members() {
                for member in members {
                    this.iteration(pattern, member.clone(), repeat, spot)?;
                }
                return Ok(Val::unit());
            }
            let (start, end, spacing) = this.counter(&value, items)?;
            let count = Count {
                start,
                end,
                schedule,
            };
            let assigned = this.assigned_by(repeat);
            this.repeat(Some(count), &assigned, spot, |this, index| {
                let item = spacing.map_or(index, |(first, step)| this.nth(first, step, index));
                this.iteration(pattern, item.into(), repeat, spot)
            })
        })
    }

    /// One run of a loop's body, which `continue` leaves.
    pub(super) fn iteration(
        &mut self,
        pattern: &Pattern,
        item: Val,
        repeat: &Loop,
        spot: Spot,
    ) -> Flow<Val> {
        self.with_target(repeat.next, spot, |this| {
            this.bind(pattern, &item, spot)?;
            this.eval(&repeat.body)?;
            Ok(Val::unit())
        })
    }

    /// The slots that a loop may assign: directly, or through the references that it names.
    fn assigned_by(&self, repeat: &Loop) -> Vec<Slot> {
        let mut assigned = Vec::new();
        for &(local, assigns) in &repeat.uses {
            let slot = self.function.slots[local];
            let mut pending = vec![slot];
            while let Some(held) = pending.pop().and_then(|slot| self.slots.get(slot)) {
                held.walk(&mut |part| match part.tag() {
                    Some(&Tag::Variable(target)) if !assigned.contains(&target) => {
                        assigned.push(target);
                        pending.push(target);
                    }
                    _ => {}
                });
            }
            assigned.extend(assigns.then_some(slot));
        }
        assigned.retain(|slot| (self.independent..self.slots.len()).contains(slot));
        assigned
    }

    /// Writes a `For`, or a `While` if there is no count or the body may jump out.
    pub(super) fn repeat(
        &mut self,
        mut count: Option<Count>,
        assigned: &[Slot],
        spot: Spot,
        body: impl FnOnce(&mut Self, Scalar) -> Flow<Val>,
    ) -> Flow<Val> {
        // The host runs its loops before it looks at the assertions, which may be what ends them.
        let failed = if self.phase == Phase::Launch {
            self.flag(FAILED)
        } else {
            FALSE
        };
        if let Some(count) = &mut count {
            count.end = self.select(failed, count.start, count.end);
            if matches!((count.start, count.end), (Scalar::Known(a), Scalar::Known(b)) if a.to_i128() >= b.to_i128())
            {
                return Ok(Val::unit());
            }
        }
        let index = count.map(|count| self.fresh(self.ty(count.start)));
        self.enter(Reach::Below(Vec::from_iter(
            count.map(|c| (c.start, c.end)),
        )));
        let mut tops = BTreeMap::new();
        for &slot in assigned {
            tops.entry(slot)
                .or_insert_with(|| self.start_carrying(slot));
        }
        let finished = self.region(spot, |this| {
            body(this, index.map_or(FALSE, Scalar::Dynamic))
        })?;
        let jumped = if finished.is_some() {
            self.jumped()
        } else {
            TRUE
        };
        let mut again = self.not(jumped);
        let counted = count.zip(index);
        let stepped = counted.filter(|_| again != TRUE).map(|(count, index)| {
            let next = self.with(BinaryOp::Add, Scalar::Dynamic(index), 1);
            let more = self.compare(CompareOp::Lt, next, count.end);
            again = self.binary(BinaryOp::And, again, more);
            (count, index, next)
        });
        let arm = self.leave(None);
        let mut turn = Turn {
            body: Block::new(arm.stmts),
            carried: Vec::new(),
        };
        match stepped {
            Some((count, index, next)) => {
                let any = self.compare(CompareOp::Lt, count.start, count.end);
                self.carry(&mut turn, any, None, again);
                self.carry(&mut turn, count.start, Some(index), next);
            }
            None if count.is_some() => {}
            None if again == TRUE => {
                let fault = spot.mistake("this loop never ends");
                return Err(fault.remedy("give it a `break`").into());
            }
            None => {
                let starts = self.not(failed);
                self.carry(&mut turn, starts, None, again);
            }
        }
        for (slot, last) in arm.writes {
            let tops = tops.remove(&slot).unwrap_or_default();
            self.finish_carrying(&mut turn, slot, tops, &last, spot)?;
        }
        let Turn { body, carried } = turn;
        let op = match counted.filter(|_| stepped.is_none()) {
            Some((count, index)) => Op::For {
                index,
                start: self.value(count.start),
                end: self.value(count.end),
                schedule: count.schedule,
                carried,
                body,
            },
            None => Op::While { carried, body },
        };
        self.push(op, spot);
        Ok(Val::unit())
    }

    /// Gives a slot the values that it has at the top of a loop's body.
    fn start_carrying(&mut self, slot: Slot) -> Vec<Value> {
        let mut tops = Vec::new();
        let top = self.slots[slot].clone().map_numbers(&mut |initial| {
            let top = self.fresh(self.ty(initial));
            tops.push(top);
            Scalar::Dynamic(top)
        });
        self.set(slot, top);
        tops
    }

    /// Gives a slot the values that it has after a loop. It has no `tops` if no iteration reads what
    /// an earlier one wrote: a jump's flag or result, or a variable that starts unset.
    fn finish_carrying(
        &mut self,
        turn: &mut Turn,
        slot: Slot,
        tops: Vec<Value>,
        last: &Val,
        spot: Spot,
    ) -> Flow<()> {
        let mut tops = tops.into_iter();
        let after = self.slots[slot].clone().zip(last, &mut |pair| {
            let (initial, last) = match pair {
                Pair::Both(initial, last) => (initial, last),
                Pair::First(initial) => (initial, initial),
                Pair::Second(last) => (self.like(last, 0), last),
            };
            let top = tops.next();
            if top.is_none() && initial == last {
                return initial;
            }
            let result = self.carry(turn, initial, top, last);
            if top.map(Scalar::Dynamic) == Some(last) {
                initial
            } else {
                result
            }
        });
        let after = after.ok_or_else(|| self.undecided(slot, [&self.slots[slot], last], spot))?;
        self.set(slot, after);
        Ok(())
    }

    fn carry(
        &mut self,
        turn: &mut Turn,
        initial: Scalar,
        top: Option<Value>,
        last: Scalar,
    ) -> Scalar {
        let ty = self.ty(initial);
        let carried = Carried {
            initial: self.value(initial),
            current: top.unwrap_or_else(|| self.fresh(ty)),
            result: self.fresh(ty),
        };
        let last = self.value_in(&mut turn.body.stmts, last);
        turn.body.yields.push(last);
        turn.carried.push(carried);
        Scalar::Dynamic(carried.result)
    }
}
