//! Says how each loop was planned, and why an access is slow.

use super::choose::{Axis, Choice, MAX_TILE_SIDE};
use super::cost::{Counts, Model};
use crate::cpu::Notes;
use crate::cpu::analyses::strides::Allowed;
use crate::ir::{Access, Block, Memory, Op, Site, Stmt, Value};

pub fn serial(notes: &mut Notes, stmt: &Stmt, choice: &Choice) {
    stmt.walk(&mut |stmt| {
        if let Op::For { index, carried, .. } = &stmt.op
            && let Some((_, lanes)) = choice.lanes.iter().find(|it| it.0 == *index)
        {
            let how = if carried.is_empty() {
                "as they are independent"
            } else {
                "each with a partial result"
            };
            notes.add(
                stmt.site,
                format!("this loop runs {lanes} iterations at once, {how}"),
            );
        }
    });
}

pub fn parallel(
    notes: &mut Notes,
    model: &Model,
    site: Site,
    axes: &[Axis],
    body: &Block,
    choice: &Choice,
    scalar: f32,
) {
    body.stmts
        .iter()
        .for_each(|stmt| serial(notes, stmt, choice));
    let extent = |axis: &Axis| match axis.extent {
        ..=MAX_TILE_SIDE => axis.extent.to_string(),
        _ => "_".to_owned(),
    };
    let extents = Vec::from_iter(axes.iter().map(extent)).join(", ");
    let along = |&(index, lanes): &(Value, u32)| {
        Some(format!(
            "{lanes} along axis {}",
            axes.iter().position(|it| it.index == index)?
        ))
    };
    let (lanes, gain) = (
        Vec::from_iter(choice.lanes.iter().filter_map(along)),
        scalar / choice.cost,
    );
    match &lanes[..] {
        [] if choice.lanes.is_empty() => notes.add(
            site,
            format!("the loop over [{extents}] stays scalar, as no lanes would be faster"),
        ),
        [] => {}
        lanes => {
            let lanes = lanes.join(" by ");
            notes.add(site, format!("the loop over [{extents}] has lanes, {lanes}: an estimated {gain:.1} times the speed of none"));
        }
    }
    // With no lanes, say what stands in the way of the innermost loop.
    let mut last = axes
        .iter()
        .rfind(|axis| axis.extent > 1)
        .map(|axis| (axis.index, 2));
    body.walk(&mut |stmt| {
        if let Op::For { index, .. } = stmt.op {
            last = Some((index, 2));
        }
    });
    let mut counts = Counts::from(None);
    for (index, lanes) in choice
        .lanes
        .iter()
        .copied()
        .chain(last.filter(|_| choice.lanes.is_empty()))
    {
        model
            .axis(index)
            .into_iter()
            .for_each(|axis| counts.lanes[axis] = lanes);
    }
    body.walk(&mut |stmt| {
        for access in stmt.op.accesses() {
            if let Some(text) = slowness(model, &counts, &stmt.op, access) {
                notes.add_slow(stmt.site, text);
            }
        }
    });
}

fn slowness(model: &Model, counts: &Counts, op: &Op, access: &Access) -> Option<String> {
    let name = model.kernel.name_of(access.memory);
    let with_lanes = (0..).zip(&counts.lanes).fold(0, |axes, (axis, &count)| {
        axes | u32::from(count > 1) << axis
    });
    (model.moves(access) & with_lanes != 0).then_some(())?;
    if let (Op::Atomic { .. }, Memory::Tensor(_)) = (op, access.memory) {
        return Some(format!(
            "each atomic on `{name}` is one instruction, which locks when several threads run: if many meet in few elements, add them up in a tile first"
        ));
    }
    let register = (model.isa.vector_bytes() / model.kernel.element(access.memory).bytes()).into();
    let row = model.strides.row(
        access,
        model.slopes,
        &counts.lanes,
        1,
        Allowed {
            gaps: true,
            repeats: true,
            register,
        },
    );
    let is_table = matches!(op, Op::Load { .. }) && model.table_parts(counts, access).is_some();
    (row.near.is_empty() && !is_table).then_some(())?;
    let slopes = || access.index.iter().map(|&index| &model.slopes[index]);
    let (why, remedy) = match slopes().position(|slope| slope.irregular & with_lanes != 0) {
        Some(axis) => (
            format!("its index along axis {axis} does not step by a constant"),
            "if it can, write it as a constant multiple of the loop's index, or of that divided by a constant",
        ),
        None => (
            format!(
                "the loop steps along its axis {}, where elements lie far apart",
                slopes().position(|it| it.moves & with_lanes != 0)?
            ),
            "let the loop run along its last axis, or give the short axes after that one constant lengths",
        ),
    };
    Some(format!(
        "`{name}` is reached one element at a time, as {why}: {remedy}"
    ))
}
