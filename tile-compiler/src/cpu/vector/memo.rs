//! Computes ahead all the tables that depend on nothing but one more byte, such as a group's scale.

use std::collections::{BTreeMap, BTreeSet};

use crate::cpu::analyses::definitions::{Definitions, defined_in, operands};
use crate::ir::{
    Access, BinaryOp, Block, Builder, Constant, CpuOp, Expr, Kernel, Memory, Op, Scope, Stmt,
    TileId, Type, Value, eval,
};
use crate::passes::slice::duplicate;

/// A table that takes fewer operations than this for each row is as quick to compute as to load.
const MIN_OPERATIONS: usize = 4;
const MAX_STATEMENTS: usize = 64;
const ROWS: u32 = 256;

/// How to compute a table's entries.
#[derive(Clone)]
pub struct Recipe {
    pub block: Block,
    /// What `block` computes from. An entry's number is its bits from `shift` on.
    pub byte: Value,
    pub shift: u32,
    pub entries: u32,
}

impl Recipe {
    /// Writes one entry, with the second of `replaced` for the first.
    pub fn write(&self, b: &mut Builder, entry: Value, replaced: Option<(Value, Value)>) -> Value {
        let placed = b.binary_const(BinaryOp::Shl, entry, self.shift);
        let placed = b.cast(placed, b.ty(self.byte));
        let copy = duplicate(
            b.kernel,
            self.block.clone(),
            replaced.into_iter().chain([(self.byte, placed)]),
        );
        b.inline(copy)[0]
    }

    /// This recipe with all that it needs, if that is only constants and one other byte, and that byte.
    fn closed(&self, b: &Builder, definitions: &Definitions) -> Option<(Self, Value)> {
        let (mut known, mut stmts, mut other) = (defined_in(&self.block), Vec::new(), None);
        known.insert(self.byte);
        let mut pending = Vec::from_iter(
            self.block
                .stmts
                .iter()
                .flat_map(|stmt| stmt.op.operands())
                .copied(),
        );
        while let Some(&value) = pending.last() {
            (stmts.len() + pending.len() < 4 * MAX_STATEMENTS).then_some(())?;
            match definitions.expr(value) {
                _ if known.contains(&value) => _ = pending.pop(),
                Some(Expr::Param(_) | Expr::Dim(..) | Expr::BlockIndex(_)) => return None,
                Some(expr)
                    if let Some(missing) =
                        operands(expr).into_iter().find(|it| !known.contains(it)) =>
                {
                    pending.push(missing)
                }
                Some(expr) => {
                    stmts.push(Stmt {
                        op: Op::Let(value, expr),
                        site: b.site,
                    });
                    known.insert(value);
                }
                None if b.ty(value).bytes() == 1
                    && b.ty(value) != Type::Bool
                    && other.replace(value).is_none() =>
                {
                    _ = known.insert(value)
                }
                None => return None,
            }
        }
        stmts.extend(self.block.stmts.iter().cloned());
        Some((
            Self {
                block: Block {
                    stmts,
                    ..self.block.clone()
                },
                ..self.clone()
            },
            other?,
        ))
    }

    /// Text that two closed recipes share only if they give the same tables, and how many of their
    /// operations depend on both bytes.
    fn describe(&self, kernel: &Kernel, other: Value) -> (String, usize) {
        let keys = (0..u64::from(self.entries))
            .map(|entry| Constant::new(kernel.values[self.byte], entry << self.shift));
        let mut numbers = BTreeMap::from([(self.byte, Vec::from_iter(keys))]);
        let (mut names, mut mixed) = (
            BTreeMap::from([(other, format!("{}", kernel.values[other]))]),
            BTreeSet::new(),
        );
        let mut text = String::new();
        for stmt in &self.block.stmts {
            let Op::Let(value, expr) = stmt.op else {
                continue;
            };
            let entry = |at: usize| {
                eval::expr(kernel.values[value], expr, &|it| {
                    Some(numbers.get(&it)?[at])
                })
            };
            if let Some(all) = (0..self.entries as usize).map(entry).collect() {
                numbers.insert(value, all);
                continue;
            }
            let varies = |it: &Value| {
                mixed.contains(it)
                    || numbers
                        .get(it)
                        .is_some_and(|all| all.iter().any(|one| *one != all[0]))
            };
            if operands(expr).iter().any(varies) {
                mixed.insert(value);
            }
            let inputs = operands(expr).into_iter().map(|it| {
                names
                    .get(&it)
                    .cloned()
                    .unwrap_or_else(|| format!("{:?}", numbers[&it]))
            });
            let mut shape = Op::Let(Value::default(), expr);
            shape
                .operands_mut()
                .into_iter()
                .for_each(|it| *it = Value::default());
            text += &format!(
                "{} {shape:?} {:?}\n",
                kernel.values[value],
                Vec::from_iter(inputs)
            );
            names.insert(value, names.len().to_string());
        }
        (text, mixed.len())
    }
}

/// The tiles that hold such tables, each with a row for every value of the other byte.
#[derive(Default)]
pub struct Memos(BTreeMap<String, (TileId, Recipe, Value)>);

impl Memos {
    /// The tile that holds the table of `recipe`, if it is worth one, and writes its row there.
    pub fn find(
        &mut self,
        b: &mut Builder,
        definitions: &Definitions,
        recipe: &Recipe,
    ) -> Option<(TileId, Value)> {
        let (recipe, other) = recipe.closed(b, definitions)?;
        let (text, operations) = recipe.describe(b.kernel, other);
        (operations >= MIN_OPERATIONS).then_some(())?;
        let (ty, entries) = (b.ty(recipe.block.yields[0]), recipe.entries);
        let memo = self.0.entry(text).or_insert_with(|| {
            (
                b.tile("table", ty, &[ROWS, entries], Scope::Shared),
                recipe,
                other,
            )
        });
        let bits = b.bitcast(other, Type::U8);
        Some((memo.0, b.cast(bits, Type::U64)))
    }

    /// What fills them, once for all the blocks that a thread runs in a row.
    pub fn filling(self, kernel: &mut Kernel) -> Vec<Stmt> {
        let mut b = Builder::new(kernel, Default::default());
        for (tile, recipe, other) in self.0.into_values() {
            let [is_first, entry] = [Type::Bool, Type::U64].map(|ty| b.kernel.values.push(ty));
            b.push(Op::Cpu(CpuOp::IsFirst(is_first)));
            let rows = b.index(ROWS);
            let fill = |b: &mut Builder, row: Value| {
                let bits = b.cast(row, Type::U8);
                let byte = b.bitcast(bits, b.ty(other));
                let body = b.block(|b| {
                    let value = recipe.write(b, entry, Some((other, byte)));
                    b.push(Op::Store {
                        to: Access::proved(Memory::Tile(tile), vec![row, entry]),
                        value,
                    });
                    Vec::new()
                });
                b.push(Op::Cpu(CpuOp::Lanes {
                    index: entry,
                    count: recipe.entries,
                    body,
                    totals: Vec::new(),
                }));
            };
            b.when(is_first, |b| b.count(rows, fill));
        }
        b.stmts
    }
}
