//! Blocks, branches and loops.

use std::fmt::{self, Write};

use super::Function;
use crate::llvm::Val;

/// The name of a basic block. It displays as `%b7`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(u32);

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "%b{}", self.0)
    }
}

/// A `phi` that can still gain incoming edges.
#[derive(Clone, Copy, Debug)]
pub struct Phi {
    /// Its result.
    pub value: Val,
    line: usize,
}

impl Function {
    /// A block that is not yet written.
    pub fn label(&mut self) -> Label {
        self.labels += 1;
        Label(self.labels)
    }

    /// The block being written.
    pub fn here(&self) -> Label {
        Label(self.current)
    }

    /// Starts writing a block. The one before must have ended.
    pub fn place(&mut self, label: Label) {
        self.current = label.0;
        self.lines.push(format!("b{}:", label.0));
    }

    /// Ends the block with a jump, followed by `metadata`. Gives the block that ended.
    pub fn jump(&mut self, to: Label, metadata: &str) -> Label {
        self.lines.push(format!("  br label {to}{metadata}"));
        self.here()
    }

    /// Ends the block with a branch. Gives the block that ended.
    pub fn branch(&mut self, condition: Val, then: Label, otherwise: Label) -> Label {
        let weights = match self.expected.remove(&condition) {
            true => ", !prof !{!\"branch_weights\", i32 1000, i32 1}",
            false => "",
        };
        self.lines.push(format!(
            "  br {condition}, label {then}, label {otherwise}{weights}"
        ));
        self.here()
    }

    /// Gives `condition`, and has the next branch on it be laid out for its holding.
    pub fn likely(&mut self, condition: Val) -> Val {
        self.expected.insert(condition);
        condition
    }

    /// A `phi` with its first incoming edge.
    pub fn phi(&mut self, value: Val, from: Label) -> Phi {
        let result = self.register(value.ty);
        self.lines.push(format!(
            "  {} = phi {} [{}, {from}]",
            result.bare(),
            value.ty,
            value.bare()
        ));
        Phi {
            value: result,
            line: self.lines.len() - 1,
        }
    }

    /// Adds an incoming edge to a `phi`.
    pub fn incoming(&mut self, phi: Phi, value: Val, from: Label) {
        let _ = write!(self.lines[phi.line], ", [{}, {from}]", value.bare());
    }

    /// Writes `if condition { arm(true) } else { arm(false) }` for a back end that owns the
    /// function, and gives the values of the arm that ran.
    pub fn choose<E: AsMut<Function>>(
        owner: &mut E,
        condition: Val,
        mut arm: impl FnMut(&mut E, bool) -> Vec<Val>,
    ) -> Vec<Val> {
        if let Some(bits) = condition.as_constant() {
            return arm(owner, bits != 0);
        }
        let f = owner.as_mut();
        let [then, otherwise, join] = [(); 3].map(|()| f.label());
        f.branch(condition, then, otherwise);
        let [(a, after_a), (b, after_b)] =
            [(then, true), (otherwise, false)].map(|(label, taken)| {
                owner.as_mut().place(label);
                let entered = owner.as_mut().enter();
                let values = arm(owner, taken);
                owner.as_mut().leave(entered);
                (values, owner.as_mut().jump(join, ""))
            });
        let f = owner.as_mut();
        f.place(join);
        let merge = |(a, b)| {
            let phi = f.phi(a, after_a);
            f.incoming(phi, b, after_b);
            phi.value
        };
        a.into_iter().zip(b).map(merge).collect()
    }

    /// Writes `if condition { then() }`.
    pub fn when<E: AsMut<Function>>(owner: &mut E, condition: Val, mut then: impl FnMut(&mut E)) {
        Self::choose(owner, condition, |owner, taken| {
            if taken {
                then(owner);
            }
            Vec::new()
        });
    }

    /// Writes `while test(state) { state = step(state) }`, and gives the last state. `metadata`
    /// follows the jump back.
    pub fn repeat<E: AsMut<Function>>(
        owner: &mut E,
        initial: &[Val],
        metadata: &str,
        test: impl FnOnce(&mut E, &[Val]) -> Val,
        step: impl FnOnce(&mut E, &[Val]) -> Vec<Val>,
    ) -> Vec<Val> {
        let f = owner.as_mut();
        let [head, body, exit] = [(); 3].map(|()| f.label());
        let before = f.jump(head, "");
        f.place(head);
        let phis: Vec<Phi> = initial.iter().map(|&value| f.phi(value, before)).collect();
        let state: Vec<Val> = phis.iter().map(|phi| phi.value).collect();
        let again = test(owner, &state);
        owner.as_mut().branch(again, body, exit);
        owner.as_mut().place(body);
        let entered = owner.as_mut().enter();
        let next = step(owner, &state);
        let f = owner.as_mut();
        f.leave(entered);
        let latch = f.jump(head, metadata);
        phis.into_iter()
            .zip(next)
            .for_each(|(phi, value)| f.incoming(phi, value, latch));
        f.place(exit);
        state
    }
}
