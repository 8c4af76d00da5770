//! One launch to look for faults in, where only large sizes would show them.

use crate::ir::{Arena, Constant, Expr, Kernel, Op, Stmt, Value, eval};

/// Every dimension and every 64-bit integer argument of the launch.
pub const LARGE: u64 = 1 << 24;

/// The values that follow from the launch's sizes alone. If an `assert!` might refuse it, nothing
/// is known.
pub fn large(kernel: &Kernel) -> Arena<Value, Option<Constant>> {
    let mut known = kernel.values.map(|_| None);
    let mut compute = |stmt: &Stmt| {
        if let Op::Let(value, expr) = stmt.op {
            let ty = kernel.values[value];
            known[value] = match expr {
                Expr::Dim(..) | Expr::Param(_) if ty.is_int() && ty.bytes() == 8 => {
                    Some(Constant::new(ty, LARGE))
                }
                _ => eval::expr(ty, expr, &|operand| known[operand]),
            };
        }
    };
    kernel.host.walk(&mut compute);
    kernel.body.walk(&mut compute);
    let accepted = kernel
        .asserts
        .iter()
        .all(|assert| known[assert.holds] == Some(Constant::bool(true)));
    known.map(|constant| constant.filter(|_| accepted))
}
