//! A kernel's parameters, blocks and control flow.

use std::collections::{HashMap, HashSet};

use super::types::Type;
use super::values::{Value, skip_attributes};
use super::{Context, Function};
use crate::arch::Arch;
use crate::lexer::{Cursor, Parsed};
use crate::program::{Address, Builder, IntOp, Label, Op, Origin, Program, Relation, Space};

/// Words between an opcode and its first type, none of which is a type.
const FLAGS: &[&str] = &[
    "nuw", "nsw", "nusw", "exact", "disjoint", "nneg", "samesign", "inbounds", "volatile", "weak",
    "atomic", "fast", "nnan", "ninf", "nsz", "arcp", "contract", "afn", "reassoc",
];

struct Phi<'a> {
    name: &'a str,
    value: Value,
    /// The text of the value that comes from each predecessor.
    incoming: HashMap<&'a str, Cursor<'a>>,
}

struct Block<'a> {
    label: Label,
    phis: Vec<Phi<'a>>,
    statements: Vec<Cursor<'a>>,
}

/// The blocks of a function, visited so that each comes after those that dominate it.
struct Graph<'a> {
    blocks: HashMap<&'a str, Block<'a>>,
    seen: HashSet<&'a str>,
    waiting: Vec<&'a str>,
    current: &'a str,
}

pub fn lower<'a>(
    mut header: Cursor<'a>,
    body: &[Cursor<'a>],
    context: &Context<'a>,
    arch: Arch,
) -> Parsed<Program> {
    while !header.peek().starts_with('@') {
        header.take()?;
    }
    let out = Builder::new(header.take()?[1..].trim_matches('"'), arch);
    let mut function = Function {
        out,
        context,
        values: HashMap::new(),
        metadata: Cursor::new(&[]),
    };
    function.out.origin.text_line = header.line;
    header.expect("(")?;
    let names = header.list(")", |header| function.parameter(header))?;
    function.apply_attributes(header)?;
    // An entry block without a label takes the next number.
    let numbered = names
        .iter()
        .filter(|name| name[1..].parse::<u32>().is_ok())
        .count()
        .to_string();
    let mut function: Function<'_, '_> = function;
    let mut graph = function.split_blocks(body, &numbered)?;
    while let Some(name) = graph.waiting.pop() {
        graph.current = name;
        function.out.place(graph.blocks[name].label);
        let mut ended = false;
        for statement in graph.blocks[name].statements.clone() {
            ended = function.statement(statement, &mut graph)?;
        }
        if !ended {
            return function
                .out
                .error(format!("the block `{name}` has no terminator"));
        }
    }
    Ok(function.out.finish())
}

fn flags<'a>(cursor: &mut Cursor<'a>) -> Parsed<Vec<&'a str>> {
    let mut flags = Vec::new();
    while FLAGS.contains(&cursor.peek()) {
        flags.push(cursor.take()?);
    }
    Ok(flags)
}

fn block_name<'a>(cursor: &mut Cursor<'a>) -> Parsed<&'a str> {
    Ok(cursor.take()?.trim_start_matches('%'))
}

impl<'a> Function<'_, 'a> {
    fn parameter(&mut self, header: &mut Cursor<'a>) -> Parsed<&'a str> {
        let ty = Type::parse(header)?;
        skip_attributes(header)?;
        let name = header.take()?;
        if !name.starts_with('%') {
            return header.error(format!("unsupported parameter attribute `{name}`"));
        }
        let base = self.out.param(ty.bytes(), ty.align() as u32)?;
        let value = self.load(
            ty,
            Address {
                space: Space::Global,
                base,
                offset: 0,
            },
            1,
            false,
            None,
        )?;
        self.values.insert(name, value);
        Ok(name)
    }

    fn apply_attributes(&mut self, header: Cursor<'a>) -> Parsed<()> {
        for group in header
            .rest
            .iter()
            .filter(|token| token.text.starts_with('#'))
        {
            let attribute = |key| {
                Some(
                    self.context
                        .annotation(group.text, key)?
                        .peek_at(1)
                        .trim_matches('"'),
                )
            };
            let sizes = attribute("\"amdgpu-flat-work-group-size\"")
                .and_then(|sizes| sizes.split_once(','));
            if let Some((Ok(least @ 1..), Ok(most @ ..=1024))) =
                sizes.map(|(least, most)| (least.parse(), most.parse()))
            {
                self.out.program.threads = least..=most;
            }
            let arch = self.out.program.arch.name;
            if let Some(cpu) = attribute("\"target-cpu\"").filter(|&cpu| cpu != arch) {
                return header.error(format!("code for {cpu} does not run on {arch}"));
            }
        }
        Ok(())
    }

    fn split_blocks(&mut self, body: &[Cursor<'a>], unnamed_entry: &'a str) -> Parsed<Graph<'a>> {
        let is_label = |statement: &Cursor<'_>| statement.peek_at(1) == ":";
        let entry = body
            .first()
            .filter(|first| is_label(first))
            .map_or(unnamed_entry, Cursor::peek);
        let mut blocks = HashMap::new();
        for statements in body.chunk_by(|_, next| !is_label(next)) {
            let name = if is_label(&statements[0]) {
                statements[0].peek()
            } else {
                entry
            };
            let mut block = Block {
                label: self.out.label(),
                phis: Vec::new(),
                statements: Vec::new(),
            };
            for &statement in statements.iter().filter(|statement| !is_label(statement)) {
                if statement.peek_at(2) == "phi" {
                    block.phis.push(self.phi(statement)?);
                } else if !statement.peek().starts_with("#dbg_") {
                    block.statements.push(statement);
                }
            }
            blocks.insert(name, block);
        }
        if blocks.is_empty() {
            return self.out.error("the function has no body");
        }
        Ok(Graph {
            blocks,
            seen: HashSet::from([entry]),
            waiting: vec![entry],
            current: entry,
        })
    }

    fn phi(&mut self, mut cursor: Cursor<'a>) -> Parsed<Phi<'a>> {
        let name = cursor.take()?;
        cursor.expect("=")?;
        cursor.expect("phi")?;
        flags(&mut cursor)?;
        let value = self.fresh(Type::parse(&mut cursor)?);
        let mut incoming = HashMap::new();
        while cursor.eat("[") {
            let text = cursor;
            while !cursor.eat(",") {
                cursor.skip_group()?;
            }
            incoming.insert(block_name(&mut cursor)?, text);
            cursor.expect("]")?;
            cursor.eat(",");
        }
        self.values.insert(name, value.clone());
        Ok(Phi {
            name,
            value,
            incoming,
        })
    }

    /// The node attached to the current instruction under `kind`, such as `!dbg`.
    pub fn attached(&self, kind: &str) -> Option<&'a str> {
        self.metadata
            .rest
            .windows(2)
            .find(|pair| pair[0].text == kind)
            .map(|pair| pair[1].text)
    }

    /// Returns whether the statement ends its block.
    fn statement(&mut self, mut cursor: Cursor<'a>, graph: &mut Graph<'a>) -> Parsed<bool> {
        let attachment = cursor
            .rest
            .windows(2)
            .position(|pair| pair[0].text == "," && pair[1].text.starts_with('!'));
        let (instruction, metadata) = cursor
            .rest
            .split_at(attachment.unwrap_or(cursor.rest.len()));
        (cursor.rest, self.metadata) = (instruction, Cursor::new(metadata));
        let location = self
            .attached("!dbg")
            .and_then(|node| self.context.annotation(node, "line"));
        let line = location
            .and_then(|location| location.peek_at(1).parse().ok())
            .unwrap_or(0);
        self.out.origin = Origin {
            text_line: cursor.line,
            line,
        };

        let name = (cursor.peek_at(1) == "=").then(|| cursor.peek());
        cursor.rest = &cursor.rest[if name.is_some() { 2 } else { 0 }..];
        _ = cursor.eat("tail") || cursor.eat("notail");
        let opcode = cursor.take()?;
        let ends = matches!(opcode, "br" | "switch" | "ret" | "unreachable");
        if ends {
            self.terminator(opcode, &mut cursor, graph)?;
        } else {
            let flags = flags(&mut cursor)?;
            let value = self.instruction(opcode, &flags, &mut cursor)?;
            self.values.extend(name.zip(value));
        }
        if !cursor.is_empty() {
            return cursor.error(format!("unexpected `{}` in `{opcode}`", cursor.peek()));
        }
        Ok(ends)
    }

    fn instruction(
        &mut self,
        opcode: &str,
        flags: &[&str],
        cursor: &mut Cursor<'a>,
    ) -> Parsed<Option<Value>> {
        Ok(Some(match opcode {
            "call" => return self.call(cursor),
            "store" => return self.store_instruction(flags, cursor).map(|()| None),
            "fence" => return self.fence(cursor).map(|()| None),
            "load" => self.load_instruction(flags, cursor)?,
            "alloca" => self.alloca(cursor)?,
            "atomicrmw" => self.atomic_update(cursor)?,
            "cmpxchg" => self.compare_exchange(cursor)?,
            "getelementptr" => self.element_pointer(cursor)?,
            _ => self.computation(opcode, flags, cursor)?,
        }))
    }

    fn terminator(
        &mut self,
        opcode: &str,
        cursor: &mut Cursor<'a>,
        graph: &mut Graph<'a>,
    ) -> Parsed<()> {
        let target = |cursor: &mut Cursor<'a>| {
            cursor.eat(",");
            cursor.expect("label")?;
            block_name(cursor)
        };
        match opcode {
            "ret" => {
                cursor.expect("void")?;
                self.out.emit(Op::Exit);
            }
            "unreachable" => self.out.emit(Op::Trap("the kernel reached `unreachable`")),
            "br" if cursor.peek() == "label" => self.edge(target(cursor)?, graph)?,
            "br" => {
                let condition = self.typed(cursor)?.parts[0];
                self.edge_if(condition, target(cursor)?, graph)?;
                self.edge(target(cursor)?, graph)?;
            }
            _ => {
                let (value, default) = (self.typed(cursor)?, target(cursor)?);
                cursor.expect("[")?;
                while !cursor.eat("]") {
                    let case = self.typed(cursor)?;
                    let equal = self.compare_integers(Relation::EQUAL, false, &value, &case)?;
                    self.edge_if(equal.parts[0], target(cursor)?, graph)?;
                }
                self.edge(default, graph)?;
            }
        }
        Ok(())
    }

    fn edge_if(
        &mut self,
        condition: crate::program::Reg,
        to: &'a str,
        graph: &mut Graph<'a>,
    ) -> Parsed<()> {
        let (taken, next) = (self.out.label(), self.out.label());
        self.out.branch(condition, taken, next);
        self.out.place(taken);
        self.edge(to, graph)?;
        self.out.place(next);
        Ok(())
    }

    /// Sets the target's phis, all at once, and jumps.
    fn edge(&mut self, to: &'a str, graph: &mut Graph<'a>) -> Parsed<()> {
        let Some(block) = graph.blocks.get(to) else {
            return self.out.error(format!("there is no block `{to}`"));
        };
        let mut copies = Vec::new();
        for Phi {
            name,
            value,
            incoming,
        } in &block.phis
        {
            let Some(&(mut text)) = incoming.get(graph.current) else {
                return self.out.error(format!(
                    "`{name}` has no value for the block `{}`",
                    graph.current
                ));
            };
            let source = self.value(value.ty.clone(), &mut text)?;
            copies.extend(
                value
                    .parts
                    .iter()
                    .copied()
                    .zip(source.parts)
                    .filter(|(to, from)| to != from),
            );
        }
        let overwritten: HashSet<_> = copies.iter().map(|copy| copy.0).collect();
        for (_, from) in copies
            .iter_mut()
            .filter(|copy| overwritten.contains(&copy.1))
        {
            *from = self.out.int(IntOp::Move, 64, &[*from]);
        }
        copies
            .into_iter()
            .for_each(|(to, from)| self.out.copy(to, from));
        self.out.jump(block.label);
        if graph.seen.insert(to) {
            graph.waiting.push(to);
        }
        Ok(())
    }
}
