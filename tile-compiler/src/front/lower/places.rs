//! Places: what can be assigned or borrowed. A place is the same value as a `&mut` to it.

use super::branches::run_time_choice;
use super::value::{FALSE, Scalar, Slot, Tag, Val};
use super::{Flow, Lowerer, Phase, scalar_of, scalars_of};
use crate::front::source::{Fault, Spot};
use crate::front::tree::{Expr, Node};
use crate::ir::{BinaryOp, CompareOp, Memory};

impl Lowerer<'_, '_> {
    pub(super) fn place(&mut self, expr: &Expr) -> Flow<Val> {
        match &expr.node {
            Node::Local(local) => Ok(Val::just(Tag::Variable(self.function.slots[*local]))),
            Node::Deref(reference) => self.dereferenced(reference),
            Node::Field(base, position) => {
                let base = self.dereferenced(base)?;
                Ok(member_of(&base, Scalar::index(*position as u64)))
            }
            Node::Index(parts) => {
                let [base, index] = &**parts;
                let place = self.dereferenced(base)?;
                let (position, held) = (self.operand(index)?, self.read(&place, base.spot)?);
                if let Some(&Tag::Memory(memory)) = held.tag() {
                    let indices = scalars_of(&position, index.spot)?;
                    self.check_rank(memory, indices.len(), index.spot)?;
                    return Ok(Val::new(Tag::Element(memory), indices));
                }
                let (position, length) = (scalar_of(&position, index.spot)?, held.parts().len());
                match position.bits() {
                    Some(at) if at >= length as u64 && !self.is_conditional() => {
                        let message = format!("index {at} is outside an array of {length}");
                        Err(index.spot.mistake(message).into())
                    }
                    _ => Ok(member_of(&place, position)),
                }
            }
            _ => {
                let value = self.eval(expr)?;
                Ok(Val::just(Tag::Variable(self.allocate(value))))
            }
        }
    }

    /// The place that `expr` refers to if it is a `&mut`, and else its own.
    pub(super) fn dereferenced(&mut self, expr: &Expr) -> Flow<Val> {
        self.session.descend(expr.spot)?;
        let place = self.place(expr);
        self.session.ascend();
        let place = place?;
        match self.holds_reference(&place) {
            true => self.read(&place, expr.spot),
            false => Ok(place),
        }
    }

    /// Something of the same shape as what `place` holds, found without emitting anything.
    fn sample(&self, place: &Val) -> Option<&Val> {
        let Some(&Tag::Variable(slot)) = place.tag() else {
            return None;
        };
        let mut positions = place.scalars().into_iter();
        positions.try_fold(self.slots.get(slot)?, |held, position| {
            let members = held.members()?;
            members
                .get(position.bits().unwrap_or(0) as usize)
                .or(members.first())
        })
    }

    fn holds_reference(&self, place: &Val) -> bool {
        self.sample(place).is_some_and(Val::is_reference)
    }

    /// A `&mut` to `place`. References never point to references, so one step reaches any value.
    pub(super) fn borrow(&self, place: Val, spot: Spot) -> Flow<Val> {
        if self.holds_reference(&place) {
            let fault = spot.unsupported("kernels cannot take a `&mut` of a `&mut`");
            return Err(fault
                .remedy("pass the reference itself, without `&mut`")
                .into());
        }
        Ok(place)
    }

    /// A `&mut` to each member of the tuple or array in `place`, if it holds one.
    pub(super) fn member_references(&self, place: &Val, spot: Spot) -> Flow<Option<Vec<Val>>> {
        let count = self.sample(place).and_then(Val::members).map(<[_]>::len);
        let member = |at| self.borrow(member_of(place, Scalar::index(at as u64)), spot);
        count
            .map(|count| (0..count).map(member).collect())
            .transpose()
    }

    /// What `value` refers to, or itself.
    pub(super) fn referent(&mut self, value: Val, spot: Spot) -> Flow<Val> {
        match value.is_reference() {
            true => self.read(&value, spot),
            false => Ok(value),
        }
    }

    pub(super) fn read(&mut self, place: &Val, spot: Spot) -> Flow<Val> {
        if let Some(&Tag::Element(memory)) = place.tag() {
            return Ok(self.load(memory, &place.scalars(), spot)?.into());
        }
        let mut held = self.slots[self.slot_of(place, spot)?].clone();
        for position in place.scalars() {
            held = self.pick(members_of(&held, spot)?, position, spot)?;
        }
        Ok(held)
    }

    fn slot_of(&self, place: &Val, spot: Spot) -> Flow<Slot> {
        match place.tag() {
            Some(&Tag::Variable(slot)) if slot < self.slots.len() => Ok(slot),
            _ => Err(spot
                .mistake("this does not refer to a variable that is still in scope")
                .into()),
        }
    }

    /// One of `members`, by a tree of selects on the bits of `position`. Out of range, it is any.
    fn pick(&mut self, members: &[Val], position: Scalar, spot: Spot) -> Flow<Val> {
        if let Some(at) = position.bits() {
            return Ok(members.get(at as usize).unwrap_or(&members[0]).clone());
        }
        let (mut level, mut bit) = (members.to_vec(), 1);
        while level.len() > 1 {
            let masked = self.with(BinaryOp::And, position, bit);
            let odd = self.test(CompareOp::Ne, masked, 0);
            let pairs = level.chunks(2);
            let chosen =
                pairs.map(|pair| self.select_value(odd, &pair[pair.len() - 1], &pair[0], spot));
            level = chosen.collect::<Flow<_>>()?;
            bit <<= 1;
        }
        Ok(level.remove(0))
    }

    pub(super) fn write(&mut self, place: &Val, value: Val, spot: Spot) -> Flow<()> {
        if let Some(&Tag::Element(memory)) = place.tag() {
            return self.store(
                memory,
                &place.scalars(),
                scalar_of(&value, spot)?,
                None,
                spot,
            );
        }
        let slot = self.slot_of(place, spot)?;
        if slot < self.independent {
            return Err(self.shared_variable(slot, spot).into());
        }
        let whole = self.replaced(&self.slots[slot].clone(), &place.scalars(), &value, spot)?;
        if value.any(|part| part.tag().is_some_and(|tag| *tag != Tag::List))
            && self.slots[slot].zip(&whole, &mut |_| FALSE).is_none()
        {
            self.renamed.insert(slot, spot);
        }
        self.set(slot, whole);
        Ok(())
    }

    /// The refusal of a variable that would name one thing or another, as `construct` decides.
    pub(super) fn undecided(&self, slot: Slot, values: [&Val; 2], construct: Spot) -> Fault {
        let is_tile = |value: &Val| matches!(value.tag(), Some(Tag::Memory(Memory::Tile(_))));
        match self.renamed.get(&slot) {
            Some(spot) if values.iter().all(|value| value.any(is_tile)) => {
                let name = self.name_of(slot);
                let target = name.strip_prefix('`').and_then(|it| it.strip_suffix('`'));
                let target = target.filter(|_| values.into_iter().all(is_tile));
                spot.unsupported(format!(
                    "this makes {name} stand for another tile while the kernel runs, but each name of a tile is fixed when compiling"
                ))
                .remedy(format!(
                    "copy the elements instead, as in `copy(&other, &mut {})`",
                    target.unwrap_or("tile")
                ))
            }
            spot => run_time_choice(spot.copied().unwrap_or(construct)),
        }
    }

    fn name_of(&self, slot: Slot) -> String {
        let local = self.function.slots.iter().rposition(|&own| own == slot);
        local.map_or("a variable".into(), |local| {
            format!("`{}`", self.function.names[local])
        })
    }

    /// `whole` with `value` at the end of `path`.
    fn replaced(&mut self, whole: &Val, path: &[Scalar], value: &Val, spot: Spot) -> Flow<Val> {
        let Some((&position, path)) = path.split_first() else {
            return Ok(value.clone());
        };
        let mut members = members_of(whole, spot)?.to_vec();
        self.session.spend(members.len() / 32, spot)?;
        for (at, member) in (0..).zip(&mut members) {
            if position.bits().is_none_or(|known| known == at) {
                let changed = self.replaced(member, path, value, spot)?;
                *member = match self.test(CompareOp::Eq, position, at) {
                    Scalar::Known(_) => changed,
                    here => self.select_value(here, &changed, member, spot)?,
                };
            }
        }
        Ok(Val::new(Tag::List, members))
    }

    fn shared_variable(&self, slot: Slot, spot: Spot) -> Fault {
        let name = self.name_of(slot);
        let (who, remedy) = match self.phase {
            Phase::Parallel => (
                "iteration of `parallel`",
                "store each term in a tile and use `reduce_sum`, or use a plain `for`",
            ),
            _ => (
                "block",
                "declare it inside the `grid` loop, or use `atomic_add` on a tensor",
            ),
        };
        let message = format!("every {who} would assign to {name}, but they must be independent");
        spot.mistake(message).remedy(remedy)
    }

    pub(super) fn assign(
        &mut self,
        op: Option<BinaryOp>,
        [target, source]: &[Expr; 2],
        spot: Spot,
    ) -> Flow<Val> {
        let Some(op) = op else {
            let value = self.eval(source)?;
            self.assign_to(target, value)?;
            return Ok(Val::unit());
        };
        // Built-in operators take the right side first. Those of a trait are calls, which do not.
        let types = &self.session.types;
        let (place, right) = if types.is_primitive(target.ty) && types.is_primitive(source.ty) {
            let right = self.scalar(source)?;
            (self.place(target)?, right)
        } else {
            (self.place(target)?, self.scalar(source)?)
        };
        let left = scalar_of(&self.read(&place, target.spot)?, target.spot)?;
        let result = self.operate(op, [left, right], [target, source], spot)?;
        self.write(&place, result.into(), target.spot)?;
        Ok(Val::unit())
    }

    fn assign_to(&mut self, target: &Expr, value: Val) -> Flow<()> {
        match &target.node {
            Node::Ignored => Ok(()),
            Node::List(targets) => {
                let value = self.referent(value, target.spot)?;
                let mut pairs = targets.iter().zip(value.parts());
                pairs.try_for_each(|(target, part)| self.assign_to(target, part.clone()))
            }
            _ => {
                let place = self.place(target)?;
                self.write(&place, value, target.spot)
            }
        }
    }
}

fn member_of(place: &Val, position: Scalar) -> Val {
    let path = place.parts().iter().cloned().chain([position.into()]);
    Val::new(place.tag().cloned().unwrap_or(Tag::List), path)
}

fn members_of(value: &Val, spot: Spot) -> Flow<&[Val]> {
    let members = value.members().filter(|members| !members.is_empty());
    Ok(members.ok_or_else(|| spot.mistake("this has no members to index"))?)
}
