//! Lets a loop that searches along a row pass many elements at once.
//!
//! Once it has run a few steps, it tries the next [`SPAN`] side by side. If each of them would only
//! go on to the next, all are skipped.

use std::collections::{BTreeMap, BTreeSet};

use crate::analyses::effects::Effects;
use crate::analyses::varying::dependents;
use crate::cpu::Notes;
use crate::cpu::analyses::definitions::{holds, is_loop};
use crate::cpu::analyses::demand::Facts;
use crate::ir::{
    Access, BinaryOp, Block, Builder, Carried, CompareOp, Expr, Kernel, Op, Schedule, Stmt, Type,
    Value,
};
use crate::passes::slice::duplicate;

const SPAN: u32 = 32;
/// Many searches end within this many steps.
const PATIENCE: u32 = 16;
const MAX_STATEMENTS: usize = 48;

pub fn skip_ahead(kernel: &mut Kernel, notes: &mut Notes) {
    // For each loop in a `Parallel`, by its flag, the indices of that and all that depends on them.
    let mut around = BTreeMap::<Value, (Vec<Value>, BTreeSet<Value>)>::new();
    kernel.body.walk(&mut |stmt| {
        if let Op::Parallel { indices, body, .. } = &stmt.op {
            body.walk(&mut |stmt| {
                if let Op::While { carried, .. } = &stmt.op {
                    let moving = indices.iter().flat_map(|&it| dependents(body, it));
                    around.insert(carried[0].current, (indices.clone(), moving.collect()));
                }
            });
        }
    });
    if !holds(&kernel.body, |op| matches!(op, Op::While { .. })) {
        return;
    }
    let facts = Facts::of(kernel);
    kernel.rewrite(&mut |b, mut op| {
        if let Op::While { carried, body } = &mut op
            && is_light(body)
        {
            let around = around.get(&carried[0].current);
            let counts = |at: &usize| {
                b.ty(carried[*at].current) == Type::U64
                    && scans(&facts, &carried[*at], body, around)
            };
            if let Some(at) = (1..carried.len()).find(counts)
                && write(b, &facts, carried, at, body).is_some()
            {
                notes.add(
                    b.site,
                    format!("this search passes up to {SPAN} elements at once"),
                );
            }
        }
        b.push(op);
    });
}

fn is_light(body: &Block) -> bool {
    let mut count = 0;
    body.walk(&mut |_| count += 1);
    count <= MAX_STATEMENTS && !holds(body, is_loop) && Effects::of_all(&body.stmts).is_read_only()
}

/// Whether all that `counter` loads are neighbours, and some lie in a row that the iterations of the
/// `Parallel` around it do not share. Where they share all, lanes across them do better.
fn scans(
    facts: &Facts,
    counter: &Carried,
    body: &Block,
    around: Option<&(Vec<Value>, BTreeSet<Value>)>,
) -> bool {
    let moving = dependents(body, counter.current);
    let (mut all_run, mut any_own) = (true, false);
    body.walk(&mut |stmt| {
        if let Op::Load {
            from: Access { index, .. },
            ..
        } = &stmt.op
            && index.iter().any(|it| moving.contains(it))
            && let Some((&last, row)) = index.split_last()
        {
            let form = facts.linear[last].plus(1, &facts.linear[counter.initial]);
            all_run &=
                form.factor(counter.current) == 1 && !row.iter().any(|it| moving.contains(it));
            any_own |= around.is_none_or(|(indices, varying)| {
                let is_apart = |&(atom, factor): &(Value, i64)| {
                    atom != counter.current
                        && varying.contains(&atom)
                        && (!indices.contains(&atom) || factor >= SPAN.into())
                };
                row.iter().any(|it| varying.contains(it)) || form.terms.iter().any(is_apart)
            });
        }
    });
    all_run && any_own
}

/// Starts `body` with the skip. The loop's counter is the carried value at `position`.
fn write(
    b: &mut Builder,
    facts: &Facts,
    carried: &mut [Carried],
    position: usize,
    body: &mut Block,
) -> Option<()> {
    let counter = carried[position].current;
    let mut trial = Block::new(body.stmts.clone());
    let mut passes = vec![body.yields[0]];
    for (it, &next) in carried.iter().zip(&body.yields).skip(1) {
        let is_expected = |value: Value| match it.current == counter {
            true => facts
                .definitions
                .binary(BinaryOp::Add, value)
                .is_some_and(|(from, step)| {
                    from == counter && facts.definitions.bits(step) == Some(1)
                }),
            false => value == it.current,
        };
        let mut tracer = Tracer {
            is_expected: &is_expected,
            flags: BTreeMap::new(),
        };
        trial.yields = vec![next];
        trial = b.block(|b| Vec::from_iter(tracer.block(b, std::mem::take(&mut trial))[0]));
        passes.push(trial.yields.pop()?);
    }
    // These steps may lie past the loop's end.
    trial.walk_mut(&mut |stmt| {
        stmt.op
            .accesses_mut()
            .into_iter()
            .for_each(|it| it.in_bounds = 0)
    });
    trial.yields = passes;

    let arrived = b.kernel.values.push(Type::U64);
    carried[position].current = arrived;
    let due = b.binary_const(BinaryOp::Add, carried[position].initial, PATIENCE);
    *body = b.block(|b| {
        let is_due = b.compare(CompareOp::Eq, arrived, due);
        let reached = b.choose(
            is_due,
            |b| vec![skip(b, trial, counter, arrived)],
            |_| vec![arrived],
        );
        b.alias(counter, reached[0]);
        b.inline(std::mem::take(body))
    });
    Some(())
}

/// Moves on from `first` while `trial` yields only `true` for each `counter` in the next span.
fn skip(b: &mut Builder, trial: Block, counter: Value, first: Value) -> Value {
    let yes = b.constant(Type::Bool, 1);
    let carried = vec![b.carry(yes), b.carry(first)];
    let (at, result) = (carried[1].current, carried[1].result);
    let body = b.block(|b| {
        let steps = b.index(0u32)..b.index(SPAN);
        let all = b.repeat(steps, Schedule::Serial, &[yes], |b, step, all| {
            let own = b.binary(BinaryOp::Add, at, step);
            let copy = duplicate(b.kernel, trial, [(counter, own)]);
            let passes = b
                .inline(copy)
                .into_iter()
                .fold(yes, |all, it| b.binary(BinaryOp::And, all, it));
            vec![b.binary(BinaryOp::And, all[0], passes)]
        })[0];
        let past = b.binary_const(BinaryOp::Add, at, SPAN);
        vec![all, b.select(all, past, at)]
    });
    b.push(Op::While { carried, body });
    result
}

/// Follows an expected value through choices.
struct Tracer<'a> {
    is_expected: &'a dyn Fn(Value) -> bool,
    /// For each value that is sometimes that one, what says when.
    flags: BTreeMap<Value, Value>,
}

impl Tracer<'_> {
    fn flag(&self, b: &mut Builder, value: Value) -> Option<Value> {
        match (self.is_expected)(value) {
            true => Some(b.constant(Type::Bool, 1)),
            false => self.flags.get(&value).copied(),
        }
    }

    /// Writes the statements of `block`, and gives the flag of each value that it yields.
    fn block(&mut self, b: &mut Builder, block: Block) -> Vec<Option<Value>> {
        for Stmt { mut op, site } in block.stmts {
            b.site = site;
            let never = b.constant(Type::Bool, 0);
            match &mut op {
                &mut Op::Let(value, Expr::Select(condition, x, y)) => {
                    let flags = [x, y].map(|it| self.flag(b, it));
                    if flags.iter().any(Option::is_some) {
                        let [x, y] = flags.map(|it| it.unwrap_or(never));
                        self.flags.insert(value, b.select(condition, x, y));
                    }
                }
                Op::If {
                    then,
                    otherwise,
                    results,
                    ..
                } => {
                    let [x, y] = [&mut *then, &mut *otherwise].map(|arm| {
                        let (yields, mut flags) = (arm.yields.clone(), Vec::new());
                        *arm = b.block(|b| {
                            flags = self.block(b, std::mem::take(arm));
                            yields
                        });
                        flags
                    });
                    for (at, (x, y)) in x.into_iter().zip(y).enumerate() {
                        if x.or(y).is_some() {
                            then.yields.push(x.unwrap_or(never));
                            otherwise.yields.push(y.unwrap_or(never));
                            results.push(b.kernel.values.push(Type::Bool));
                            self.flags.insert(results[at], results[results.len() - 1]);
                        }
                    }
                }
                _ => {}
            }
            b.site = site;
            b.push(op);
        }
        block.yields.iter().map(|&it| self.flag(b, it)).collect()
    }
}
