//! Finds what the host must compute to check a launch and size its grid.

use std::collections::{HashMap, HashSet};

use crate::ir::{Arena, Expr, Kernel, Op, Site, Stmt, Value};

/// Splits the statements before the grid loop between the host and the body.
pub struct Host {
    prelude: Vec<Stmt>,
    /// The statement of the prelude that defines each value that the host could compute.
    owners: HashMap<Value, usize>,
    needed: Vec<bool>,
    definitions: Arena<Value, Option<Expr>>,
    /// What is computed again, because it stands in the body or beside a load.
    copies: Vec<Stmt>,
    copied: HashMap<Value, Value>,
}

impl Host {
    pub fn new(prelude: Vec<Stmt>, definitions: Arena<Value, Option<Expr>>) -> Self {
        let mut owners = HashMap::new();
        let mut on_device = definitions.map(|_| false);
        for (at, stmt) in prelude.iter().enumerate() {
            let mut reads_memory = false;
            stmt.walk(&mut |inner| reads_memory |= matches!(inner.op, Op::Load { .. }));
            stmt.each_use(&mut |value| reads_memory |= on_device[value]);
            for &result in stmt.op.results() {
                on_device[result] = reads_memory;
                owners.extend((!reads_memory).then_some((result, at)));
            }
        }
        Self {
            needed: vec![false; prelude.len()],
            prelude,
            owners,
            definitions,
            copies: Vec::new(),
            copied: HashMap::new(),
        }
    }

    /// Whether a value of the prelude is computed from an element of a tensor.
    pub fn follows_a_load(&self, value: Value) -> bool {
        let mut loaded = HashSet::<Value>::new();
        let mut pending = Vec::from_iter(self.prelude.iter().rev());
        while let Some(stmt) = pending.pop() {
            let mut follows = false;
            stmt.walk(&mut |inner| follows |= matches!(inner.op, Op::Load { .. }));
            stmt.each_use(&mut |used| follows |= loaded.contains(&used));
            loaded.extend(stmt.op.results().iter().filter(|_| follows).copied());
            let blocks = stmt.op.blocks().into_iter().rev();
            pending.extend(blocks.flat_map(|block| block.stmts.iter().rev()));
        }
        loaded.contains(&value)
    }

    /// The same value in the host block, if it follows from the arguments alone.
    pub fn value(&mut self, kernel: &mut Kernel, wanted: Value, site: Site) -> Option<Value> {
        let mut pending = vec![wanted];
        while let Some(&value) = pending.last() {
            if let Some(&owner) = self.owners.get(&value) {
                self.needed[owner] = true;
                self.copied.insert(value, value);
            }
            if self.copied.contains_key(&value) {
                pending.pop();
                continue;
            }
            let expr =
                self.definitions[value].filter(|expr| !matches!(expr, Expr::BlockIndex(_)))?;
            let mut op = Op::Let(value, expr);
            let waiting = pending.len();
            for operand in op.operands_mut() {
                match self.copied.get(operand) {
                    Some(&copy) => *operand = copy,
                    None => pending.push(*operand),
                }
            }
            if let (Op::Let(result, _), true) = (&mut op, pending.len() == waiting) {
                *result = kernel.values.push(kernel.values[value]);
                self.copied.insert(value, *result);
                self.copies.push(Stmt { op, site });
            }
        }
        self.copied.get(&wanted).copied()
    }

    /// Gives the host what it needs, and puts the rest at the start of the body.
    pub fn finish(mut self, kernel: &mut Kernel) {
        for (at, stmt) in self.prelude.iter().enumerate().rev() {
            if self.needed[at] {
                stmt.each_use(&mut |value| {
                    if let Some(&owner) = self.owners.get(&value) {
                        self.needed[owner] = true;
                    }
                });
            }
        }
        let mut body = Vec::new();
        for (stmt, needed) in self.prelude.into_iter().zip(self.needed) {
            if needed {
                &mut kernel.host.stmts
            } else {
                &mut body
            }
            .push(stmt);
        }
        kernel.host.stmts.append(&mut self.copies);
        kernel.body.stmts.splice(..0, body);
    }
}
