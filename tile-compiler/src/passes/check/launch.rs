//! The launches that faults are looked for in. Each gives all its sizes one value.

use std::collections::BTreeSet;

use crate::ir::{Arena, Constant, Expr, Kernel, Op, Stmt, Type, Value, eval};

/// Every dimension and every 64-bit integer argument of a large launch.
pub const LARGE: u64 = 1 << 24;
/// The most sizes that are taken from a kernel's constants.
const MOST_SIZES: usize = 16;

/// The values that follow from a launch's arguments alone.
pub struct Launch(Arena<Value, Option<Constant>>);

impl Launch {
    /// Any launch at all.
    pub fn unknown(kernel: &Kernel) -> Self {
        Self(kernel.values.map(|_| None))
    }

    /// The launch for faults that only large sizes would show. If it might run no block, because of
    /// an `assert!` or a `return`, nothing is known.
    pub fn large(kernel: &Kernel) -> Self {
        let launch = Self::new(kernel, LARGE, None);
        let runs = launch.gates(kernel).all(|open| open == Some(true));
        if runs { launch } else { Self::unknown(kernel) }
    }

    /// Some launches that may run a block: a large one, and those at the edges of the kernel's
    /// comparisons.
    pub fn likely(kernel: &Kernel) -> impl Iterator<Item = Self> {
        let constants = Self::new(kernel, LARGE, None);
        let mut edges = BTreeSet::from([1]);
        for block in [&kernel.host, &kernel.body] {
            block.walk(&mut |stmt| {
                if let Op::Let(_, Expr::Compare(_, a, b)) = stmt.op {
                    let sides = [a, b].into_iter().filter_map(|side| constants.get(side));
                    let sizes = sides.map(|side| side.bits).filter(|&size| size < LARGE);
                    edges.extend(sizes.flat_map(|size| [size, size + 1]));
                }
            });
        }
        let sizes = [LARGE].into_iter().chain(edges).take(MOST_SIZES);
        sizes
            .flat_map(|size| [false, true].map(|flags| Self::new(kernel, size, Some(flags))))
            .filter(|launch| launch.gates(kernel).all(|open| open != Some(false)))
    }

    fn new(kernel: &Kernel, size: u64, flags: Option<bool>) -> Self {
        let Self(mut known) = Self::unknown(kernel);
        let mut compute = |stmt: &Stmt| {
            if let Op::Let(value, expr) = stmt.op {
                let ty = kernel.values[value];
                known[value] = match expr {
                    Expr::Dim(..) | Expr::Param(_) if ty.is_int() && ty.bytes() == 8 => {
                        Some(Constant::new(ty, size))
                    }
                    Expr::Param(_) if ty == Type::Bool => flags.map(Constant::bool),
                    _ => eval::expr(ty, expr, &|operand| known[operand]),
                };
            }
        };
        kernel.host.walk(&mut compute);
        kernel.body.walk(&mut compute);
        Self(known)
    }

    /// Whether each assert holds and each axis of the grid has a block. A `return` empties the grid.
    fn gates(&self, kernel: &Kernel) -> impl Iterator<Item = Option<bool>> {
        let asserts = kernel.asserts.iter().map(|assert| &assert.holds);
        let values = asserts.chain(&kernel.grid);
        values.map(|&value| Some(self.get(value)?.bits != 0))
    }

    pub fn get(&self, value: Value) -> Option<Constant> {
        self.0[value]
    }

    /// Whether `condition` may have this truth.
    pub fn allows(&self, condition: Value, truth: bool) -> bool {
        self.get(condition) != Some(Constant::bool(!truth))
    }

    /// Whether the statement may run the block at this position among its own.
    pub fn enters(&self, op: &Op, position: usize) -> bool {
        match *op {
            Op::If { condition, .. } => self.allows(condition, position == 0),
            Op::For { start, end, .. } => (self.get(start).zip(self.get(end)))
                .is_none_or(|(start, end)| start.to_i128() < end.to_i128()),
            Op::While { ref carried, .. } => self.allows(carried[0].initial, true),
            _ => true,
        }
    }
}
