//! Finds the accesses that take turns along one stretch of memory, such as a pixel's channels.

use crate::analyses::effects::Effects;
use crate::cpu::analyses::demand::Facts;
use crate::cpu::analyses::strides::Strides;
use crate::ir::{Access, Op, Stmt};

/// Loads, or stores, of elements that lie within one step of their lanes.
pub struct Group {
    /// Each one's position in the block, and how many elements past the first it lies.
    pub members: Vec<(usize, i64)>,
    is_store: bool,
    step: u64,
    /// The distances that have been stored to since a group of loads began.
    stored: Vec<i64>,
}

/// `step` gives the elements between neighbouring lanes of an access that may be in a group.
pub fn groups(
    facts: &Facts,
    strides: &Strides,
    stmts: &[Stmt],
    step: impl Fn(&Op, &Access) -> Option<u64>,
) -> Vec<Group> {
    let (mut open, mut closed) = (Vec::<Group>::new(), Vec::new());
    for (at, stmt) in stmts
        .iter()
        .enumerate()
        .filter(|(_, stmt)| !matches!(stmt.op, Op::Let(..)))
    {
        let (effects, is_store) = (Effects::of(stmt), matches!(stmt.op, Op::Store { .. }));
        let own = match &stmt.op {
            Op::Load { from: access, .. } | Op::Store { to: access, .. } => Some(access),
            _ => None,
        };
        let mut step = own.and_then(|own| step(&stmt.op, own));
        closed.extend(open.extract_if(.., |group| {
            let first = stmts[group.members[0].0].op.accesses()[0];
            let distance = own
                .and_then(|own| distance(facts, strides, first, own))
                .filter(|&it| group.spans(it));
            let is_member = |distance| group.members.iter().any(|it| it.1 == distance);
            match distance {
                Some(distance)
                    if is_store == group.is_store
                        && !is_member(distance)
                        && !group.stored.contains(&distance)
                        && step.take().is_some() =>
                {
                    group.members.push((at, distance));
                    false
                }
                Some(distance) if is_store && !group.is_store => {
                    group.stored.push(distance);
                    false
                }
                // A group of loads stands at its first member, and one of stores at its last.
                Some(distance) if group.is_store && !is_store => is_member(distance),
                _ => effects.writes(first.memory) || group.is_store && effects.reads(first.memory),
            }
        }));
        open.extend(step.map(|step| Group {
            members: vec![(at, 0)],
            is_store,
            step,
            stored: Vec::new(),
        }));
    }
    closed.extend(open);
    closed.retain(|group| {
        group.members.len() > 1 && (!group.is_store || group.members.len() as u64 == group.step)
    });
    closed
}

impl Group {
    /// Whether an element at `distance` lies within one step of all the members.
    fn spans(&self, distance: i64) -> bool {
        self.members
            .iter()
            .all(|it| it.1.abs_diff(distance) < self.step)
    }
}

/// How many elements past `first` the element of `other` always lies.
fn distance(facts: &Facts, strides: &Strides, first: &Access, other: &Access) -> Option<i64> {
    (first.memory == other.memory).then_some(())?;
    let offsets = first
        .index
        .iter()
        .zip(&other.index)
        .map(|(&a, &b)| facts.linear[b].plus(-1, &facts.linear[a]).as_constant());
    strides.distance(first.memory, offsets)
}
