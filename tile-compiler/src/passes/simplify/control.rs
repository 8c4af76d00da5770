//! Simplifies `If`s and loops.

use std::mem::take;

use super::fold::{Folder, Kind, Own};
use crate::analyses::effects::{self, Touch};
use crate::ir::{Access, BinaryOp, Block, Carried, Constant, Expr, Id, Memory, Op, UnaryOp, Value};

/// An `If` becomes selects when its arms together cost at most this many simple operations.
const SPECULATION_BUDGET: u32 = 16;

impl Folder<'_> {
    pub(super) fn branch(&mut self, condition: Value, arms: [Block; 2], mut results: Vec<Value>) {
        let [then, otherwise] = arms;
        if let Some(constant) = self.known(condition) {
            let yields = self.inline(if constant.bits == 1 { then } else { otherwise });
            return self.replace_all(&results, &yields);
        }
        let writes = self.own.writes;
        let mut then = self.arm(condition, true, then);
        let mut otherwise = self.arm(condition, false, otherwise);
        if self.own.writes != writes {
            self.own.held.clear();
        }

        let store = shared_store(&then, &otherwise);
        let spared = usize::from(store.is_some());
        if self.cost(&then, spared) + self.cost(&otherwise, spared) <= SPECULATION_BUDGET {
            if let Some((_, values)) = store {
                for (arm, value) in [&mut then, &mut otherwise].into_iter().zip(values) {
                    arm.stmts.pop();
                    arm.yields.push(value);
                }
            }
            let pairs = self.inline(then).into_iter().zip(self.inline(otherwise));
            let chosen: Vec<Value> = pairs.map(|(a, b)| self.select(condition, a, b)).collect();
            self.replace_all(&results, &chosen);
            if let (Some((to, _)), Some(&value)) = (store, chosen.last()) {
                self.memory(Op::Store { to, value });
            }
            return;
        }

        // A result that neither arm computes is a select, which other analyses see through.
        let mut kept = Vec::new();
        for (at, &result) in results.iter().enumerate() {
            let (a, b) = (then.yields[at], otherwise.yields[at]);
            kept.push(!self.is_visible(a) || !self.is_visible(b));
            if !kept[at] {
                let chosen = self.select(condition, a, b);
                self.replace(result, chosen);
            }
        }
        for list in [&mut results, &mut then.yields, &mut otherwise.yields] {
            retain_marked(list, &kept);
        }
        self.push(Op::If {
            condition,
            then,
            otherwise,
            results,
        });
    }

    fn arm(&mut self, condition: Value, truth: bool, block: Block) -> Block {
        let held = self.own.held.clone();
        let outer = self.facts[condition.index()].assumed.replace(truth);
        let block = self.block(Kind::Once, &[], block);
        self.facts[condition.index()].assumed = outer;
        self.own.held = held;
        block
    }

    fn select(&mut self, condition: Value, a: Value, b: Value) -> Value {
        self.compute(self.kernel.values[a], Expr::Select(condition, a, b), None)
    }

    fn replace_all(&mut self, values: &[Value], by: &[Value]) {
        for (&value, &same) in values.iter().zip(by) {
            self.replace(value, same);
        }
    }

    /// What it costs to run an arm needlessly, leaving aside its last `spared` statements.
    fn cost(&self, arm: &Block, spared: usize) -> u32 {
        use {BinaryOp::*, UnaryOp::*};
        const NEVER: u32 = SPECULATION_BUDGET + 1;
        let stmts = arm.stmts[..arm.stmts.len() - spared].iter();
        let costs = stmts.take(NEVER as usize).map(|stmt| match stmt.op {
            Op::Let(value, expr) => match expr {
                Expr::Unary(Sin | Cos | Erf | Ln | Log2, _) | Expr::Binary(Pow, ..) => NEVER,
                Expr::Unary(Sqrt | Rsqrt | Exp | Exp2 | Tanh | Sigmoid, _) => 8,
                Expr::Binary(Div, ..) if self.kernel.values[value].is_float() => 8,
                Expr::Binary(Rem, ..) if self.kernel.values[value].is_float() => NEVER,
                Expr::Binary(Div | Rem, _, divisor) if self.known(divisor).is_none() => NEVER,
                _ => 1,
            },
            Op::Load { ref from, .. } if self.own.tile_of(from).is_some() => 1,
            _ => NEVER,
        });
        costs.sum()
    }

    pub(super) fn parallel(&mut self, indices: Vec<Value>, extents: Vec<u32>, body: Block) {
        let (mut tiles, mut others) = (Vec::new(), Vec::new());
        body.walk(&mut |stmt| {
            let exact = match &stmt.op {
                Op::Load { from: access, .. } | Op::Store { to: access, .. } => {
                    access.index == indices
                }
                _ => false,
            };
            effects::own(&stmt.op, &mut |memory, touch| match memory {
                Memory::Tile(tile) if exact && !tiles.contains(&tile) => tiles.push(tile),
                Memory::Tile(tile) if !exact && touch != Touch::Read => others.push(tile),
                _ => {}
            });
        });
        tiles.retain(|&tile| {
            let mut sides = extents.iter().zip(&self.kernel.tiles[tile].shape);
            !others.contains(&tile) && sides.all(|(extent, length)| extent <= length)
        });
        self.own = Own {
            indices,
            tiles,
            ..Own::default()
        };
        let body = self.block(Kind::Parallel, &self.own.indices.clone(), body);
        let indices = take(&mut self.own).indices;
        self.push(Op::Parallel {
            indices,
            extents,
            body,
        });
    }

    /// A `For` or a `While`.
    pub(super) fn repeat(&mut self, mut op: Op) {
        let trips = self.trips(&op);
        let (index, carried, body) = match &mut op {
            Op::For {
                index,
                start,
                carried,
                body,
                ..
            } => (Some((*index, *start)), carried, body),
            Op::While { carried, body } => (None, carried, body),
            _ => unreachable!("only loops repeat"),
        };
        let results: Vec<Value> = carried.iter().map(|carried| carried.result).collect();
        if let Some(trips @ (..=1)) = trips {
            let mut last: Vec<Value> = carried.iter().map(|carried| carried.initial).collect();
            if trips == 1 {
                let firsts = carried
                    .iter()
                    .map(|carried| (carried.current, carried.initial));
                firsts
                    .chain(index)
                    .for_each(|(value, first)| self.replace(value, first));
                last = self.inline(take(body));
            }
            return self.replace_all(&results, &last);
        }

        // A `While` needs its condition, even one that never changes.
        let fixed = usize::from(index.is_none());
        let kept = self.changing(carried, body, fixed);
        for (carried, _) in carried.iter().zip(&kept).filter(|(_, kept)| !**kept) {
            self.replace_all(&[carried.current, carried.result], &[carried.initial; 2]);
        }
        retain_marked(carried, &kept);
        retain_marked(&mut body.yields, &kept);

        let currents = carried.iter().map(|carried| carried.current);
        let arguments: Vec<Value> = currents.chain(index.map(|index| index.0)).collect();
        if index.is_none() {
            self.facts[carried[0].current.index()].assumed = Some(true);
        }
        self.own.held.clear();
        *body = self.block(Kind::Loop, &arguments, take(body));
        self.own.held.clear();
        self.unsettled |= self.changing(carried, body, fixed).contains(&false);
        self.unsettled |= self.trips(&op) == Some(1);
        self.push(op);
    }

    /// Whether each carried value may change. The first `fixed` count as changing.
    fn changing(&self, carried: &[Carried], body: &Block, fixed: usize) -> Vec<bool> {
        let changes = |(at, carried): (usize, &Carried)| {
            let next = self.facts[body.yields[at].index()].same_as;
            at < fixed || (next != carried.current && next != carried.initial)
        };
        carried.iter().enumerate().map(changes).collect()
    }

    /// How many times a loop runs, if that is known. It may be negative.
    fn trips(&self, op: &Op) -> Option<i128> {
        match *op {
            Op::For { start, end, .. } if start == end => Some(0),
            Op::For { start, end, .. } => match self.known(end)? {
                end if end.bits == 0 && !end.ty.is_signed() => Some(0),
                end => Some(end.to_i128() - self.known(start)?.to_i128()),
            },
            Op::While {
                ref carried,
                ref body,
            } => {
                let next = self.facts[body.yields[0].index()].same_as;
                match self.known(carried[0].initial)?.bits {
                    0 => Some(0),
                    _ => (self.known(next)? == Constant::bool(false)).then_some(1),
                }
            }
            _ => None,
        }
    }
}

/// The element that both arms end by storing to, and the value that each stores.
fn shared_store(then: &Block, otherwise: &Block) -> Option<(Access, [Value; 2])> {
    match (&then.stmts.last()?.op, &otherwise.stmts.last()?.op) {
        (
            Op::Store { to, value: a },
            Op::Store {
                to: other,
                value: b,
            },
        ) if to == other => Some((to.clone(), [*a, *b])),
        _ => None,
    }
}

/// Keeps the items whose mark is set.
pub(super) fn retain_marked<T>(items: &mut Vec<T>, marks: &[bool]) {
    let mut marks = marks.iter();
    items.retain(|_| marks.next() == Some(&true));
}
