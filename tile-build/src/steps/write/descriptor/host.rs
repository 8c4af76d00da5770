//! Prints a kernel's host block as a Rust function.

use std::collections::BTreeSet;

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use tile_compiler::abi::Slots;
use tile_compiler::ir::{Block, Carried, Expr, Format, Id, Kernel, Op, Stmt, Value};

use super::scalar::{expression, rust_type, variable};
use super::{number, written_params};

/// A test that can turn a launch down.
struct Check {
    needs: Vec<Value>,
    code: TokenStream,
}

/// The function that checks a launch's shapes and asserts, and gives its grid. It never panics.
///
/// It expects `tile` and `lang` to name the runtime's `__private` and `lang`.
pub(super) fn host_function(kernel: &Kernel, name: &Ident) -> TokenStream {
    let printer = Printer {
        kernel,
        slots: Slots::of(kernel),
    };
    let mut checks = printer.checks();
    let needed = checks
        .iter()
        .flat_map(|check| &check.needs)
        .chain(&kernel.grid);
    let stmts = live(&kernel.host, needed.copied().collect());

    let (mut body, mut defined) = (TokenStream::new(), BTreeSet::new());
    for stmt in stmts {
        // A loop may end only because of a check before it.
        if !stmt.op.blocks().is_empty() {
            let ready = |check: &mut Check| check.needs.iter().all(|value| defined.contains(value));
            body.extend(checks.extract_if(.., ready).map(|check| check.code));
        }
        body.extend(printer.statement(stmt));
        defined.extend(stmt.op.results().into_iter().copied());
    }
    body.extend(checks.into_iter().map(|check| check.code));
    let grid = (0..3).map(|axis| kernel.grid.get(axis).map_or(quote!(1), |&v| variable(v)));
    quote! {
        fn #name(slots: &[u64]) -> ::core::result::Result<[u64; 3], tile::Refusal> {
            #body
            Ok([#(#grid),*])
        }
    }
}

/// The statements on which `needed` depend. The others may read the log's slots, which the host
/// function is not given.
fn live(block: &Block, mut needed: BTreeSet<Value>) -> Vec<&Stmt> {
    let mut kept = Vec::new();
    for stmt in block.stmts.iter().rev() {
        if stmt.op.results().iter().any(|value| needed.contains(value)) {
            stmt.each_use(&mut |value| needed.extend([value]));
            kept.push(stmt);
        }
    }
    kept.reverse();
    kept
}

/// A `String` of `format`, given the bits of each value as a `u64`.
pub(super) fn formatted(format: &Format, slots: impl Iterator<Item = TokenStream>) -> TokenStream {
    let text = &format.text;
    let types = format.types.iter().copied().map(rust_type);
    let slots: Vec<_> = slots.collect();
    quote!(::std::format!(#text #(, tile::from_slot::<#types>(#slots))*))
}

struct Printer<'a> {
    kernel: &'a Kernel,
    slots: Slots,
}

impl Printer<'_> {
    /// Shapes first, then asserts in the order written.
    fn checks(&self) -> Vec<Check> {
        let kernel = self.kernel;
        let dimensions: BTreeSet<_> = (kernel.host.stmts.iter())
            .filter_map(|stmt| match stmt.op {
                Op::Let(value, Expr::Dim(tensor, axis)) => Some((value, tensor, axis)),
                _ => None,
            })
            .collect();
        let mut checks = Vec::new();
        for (position, param) in written_params(kernel).enumerate() {
            let Some(tensor) = param.tensor else { continue };
            for (axis, extent) in kernel.tensors[tensor].shape.iter().enumerate() {
                if dimensions.contains(&(extent.value, tensor, axis)) {
                    continue;
                }
                let [slot, param, axis] =
                    [self.slots.dim(tensor, axis), position, axis].map(number);
                let expected = variable(extent.value);
                let code = quote! {
                    if slots[#slot] != #expected {
                        return Err(tile::Refusal::Shape { param: #param, axis: #axis, expected: #expected });
                    }
                };
                checks.push(Check {
                    needs: vec![extent.value],
                    code,
                });
            }
        }
        for assert in &kernel.asserts {
            let (holds, site) = (variable(assert.holds), number(assert.site.index()));
            let values = assert.values.iter().map(|&value| variable(value));
            let message = formatted(&assert.message, values.map(|v| quote!(tile::to_slot(#v))));
            let code = quote! {
                if !#holds {
                    return Err(tile::Refusal::Assert { site: #site, message: #message });
                }
            };
            let needs = [&[assert.holds][..], &assert.values].concat();
            checks.push(Check { needs, code });
        }
        checks
    }

    fn statement(&self, stmt: &Stmt) -> TokenStream {
        match &stmt.op {
            Op::Let(value, expr) => {
                let ty = self.kernel.values[*value];
                let (name, rust) = (
                    variable(*value),
                    rust_type(tile_compiler::ir::DType::Plain(ty)),
                );
                let expr = expression(expr, ty, self.kernel, &self.slots);
                quote!(let #name: #rust = #expr;)
            }
            Op::If {
                condition,
                then,
                otherwise,
                results,
            } => {
                let (condition, results) = (variable(*condition), tuple(results.iter().copied()));
                let (then, otherwise) = (self.block(then), self.block(otherwise));
                quote!(let #results = if #condition { #then } else { #otherwise };)
            }
            Op::For {
                index,
                start,
                end,
                carried,
                body,
                ..
            } => {
                let [index, start, end] = [*index, *start, *end].map(variable);
                self.repeat(quote!(for #index in #start..#end), carried, body)
            }
            Op::While { carried, body } => self.repeat(quote!(while carried.0), carried, body),
            _ => quote!(::core::compile_error!("a bug in tile: the host block touches memory");),
        }
    }

    /// A loop that starts with `head`.
    fn repeat(&self, head: TokenStream, carried: &[Carried], body: &Block) -> TokenStream {
        let initial = tuple(carried.iter().map(|carried| carried.initial));
        let current = tuple(carried.iter().map(|carried| carried.current));
        let result = tuple(carried.iter().map(|carried| carried.result));
        let body = self.block(body);
        quote! {
            let mut carried = #initial;
            #head {
                let #current = carried;
                carried = { #body };
            }
            let #result = carried;
        }
    }

    /// Statements, then what they yield as a tuple.
    fn block(&self, block: &Block) -> TokenStream {
        let stmts = block.stmts.iter().map(|stmt| self.statement(stmt));
        let yields = tuple(block.yields.iter().copied());
        quote!(#(#stmts)* #yields)
    }
}

fn tuple(values: impl Iterator<Item = Value>) -> TokenStream {
    let values = values.map(variable);
    quote!((#(#values,)*))
}
