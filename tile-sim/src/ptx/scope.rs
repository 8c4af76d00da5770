//! Resolves the names of registers, variables and labels through nested `{ }` scopes.

use std::collections::HashMap;

use super::syntax::{Registers, Statement, Variable};
use crate::lexer::{Parsed, error};
use crate::program::{Builder, Initial, Label, Reg, Space};

#[derive(Clone, Copy)]
pub enum Binding {
    Register {
        reg: Reg,
        bits: u32,
    },
    /// A hardware register, which may only be read.
    Special(Reg),
    /// The address of a variable in its own space.
    Variable {
        address: Reg,
        space: Space,
    },
}

#[derive(Default)]
struct Scope<'a> {
    names: HashMap<&'a str, Binding>,
    /// By name, and by prefix: `a` and `a<2>` are different. A register is allocated when it is first named.
    single: HashMap<&'a str, Registers<'a>>,
    numbered: HashMap<&'a str, Registers<'a>>,
    labels: HashMap<&'a str, Label>,
}

pub struct Scopes<'a> {
    /// In the order in which they open; the function's own is first.
    all: Vec<Scope<'a>>,
    open: Vec<usize>,
    opened: usize,
    /// A kernel pays only for the module's variables that it names.
    module: HashMap<&'a str, Variable<'a>>,
}

impl<'a> Scopes<'a> {
    pub fn new(module: &[Variable<'a>]) -> Self {
        let module = module
            .iter()
            .map(|variable| (variable.name, variable.clone()))
            .collect();
        Self {
            all: vec![Scope::default()],
            open: vec![0],
            opened: 0,
            module,
        }
    }

    /// Must see the whole body first, since a label can be used before it is placed.
    pub fn collect_labels(
        &mut self,
        body: &[(u32, Statement<'a>)],
        out: &mut Builder,
    ) -> Parsed<()> {
        for (line, statement) in body {
            match statement {
                Statement::Open => {
                    self.all.push(Scope::default());
                    self.open();
                }
                Statement::Close => self.close(),
                Statement::Label(name)
                    if self.innermost().labels.insert(name, out.label()).is_some() =>
                {
                    return error(*line, format!("the label `{name}` is defined twice"));
                }
                _ => {}
            }
        }
        self.opened = 0;
        Ok(())
    }

    pub fn open(&mut self) {
        self.opened += 1;
        self.open.push(self.opened);
    }

    pub fn close(&mut self) {
        self.open.pop();
    }

    fn innermost(&mut self) -> &mut Scope<'a> {
        &mut self.all[self.open.last().copied().unwrap_or(0)]
    }

    pub fn declare_registers(&mut self, registers: &Registers<'a>) {
        let scope = self.innermost();
        let declared = match registers.count {
            Some(_) => &mut scope.numbered,
            None => &mut scope.single,
        };
        declared.insert(registers.name, *registers);
    }

    pub fn declare(&mut self, variable: &Variable<'a>, out: &mut Builder) -> Parsed<()> {
        let binding = allocate(variable, out)?;
        self.innermost().names.insert(variable.name, binding);
        Ok(())
    }

    pub fn label(&self, name: &str, out: &Builder) -> Parsed<Label> {
        let found = self
            .open
            .iter()
            .rev()
            .find_map(|&scope| self.all[scope].labels.get(name));
        found.map_or_else(
            || out.error(format!("there is no label `{name}`")),
            |&label| Ok(label),
        )
    }

    pub fn resolve(&mut self, name: &'a str, out: &mut Builder) -> Parsed<Binding> {
        let (prefix, digits) =
            name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len());
        for &scope in self.open.iter().rev() {
            let scope = &mut self.all[scope];
            if let Some(&binding) = scope.names.get(name) {
                return Ok(binding);
            }
            let single = scope.single.get(name);
            let in_range = |declared: &&Registers| {
                digits
                    .parse()
                    .is_ok_and(|index: u32| Some(index) < declared.count)
            };
            if let Some(&Registers { bits, .. }) =
                single.or(scope.numbered.get(prefix).filter(in_range))
            {
                let binding = Binding::Register {
                    reg: out.variable(bits),
                    bits,
                };
                scope.names.insert(name, binding);
                return Ok(binding);
            }
        }
        let binding = match (self.module.get(name), special(name)) {
            (Some(variable), _) => allocate(variable, out)?,
            (None, Some(initial)) => Binding::Special(out.initial(initial)),
            (None, None) => return out.error(format!("`{name}` is not declared")),
        };
        self.all[0].names.insert(name, binding);
        Ok(binding)
    }
}

fn allocate(variable: &Variable<'_>, out: &mut Builder) -> Parsed<Binding> {
    let &Variable { bytes, align, .. } = variable;
    let (address, space) = match variable.space {
        ".param" => (out.param(bytes, align)?, Space::Global),
        ".shared" => (out.shared(bytes, align)?, Space::Shared),
        ".local" => (out.local(bytes, align)?, Space::Local),
        _ => (out.table(&variable.data, bytes, align)?, Space::Global),
    };
    Ok(Binding::Variable { address, space })
}

fn special(name: &str) -> Option<Initial> {
    let (name, axis) = name.split_once('.').unwrap_or((name, ""));
    Some(
        match (
            name,
            ["x", "y", "z"].iter().position(|&known| known == axis),
        ) {
            ("%tid", Some(0)) => Initial::Thread,
            ("%tid", Some(_)) => Initial::Constant(0),
            ("%ntid", Some(0)) => Initial::Threads,
            ("%ntid", Some(_)) => Initial::Constant(1),
            ("%ctaid", Some(axis)) => Initial::Block(axis),
            ("%nctaid", Some(axis)) => Initial::Grid(axis),
            ("%laneid", None) => Initial::Lane,
            ("WARP_SZ", None) => Initial::Constant(32),
            _ => return None,
        },
    )
}
