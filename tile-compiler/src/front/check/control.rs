//! Blocks, branches, loops and jumps.

use std::collections::BTreeMap;

use proc_macro2::{Delimiter, TokenTree};
use quote::ToTokens;

use super::{Checker, Enclosing};
use crate::front::items::{Collector, Folders};
use crate::front::names::Namespace;
use crate::front::source::{Result, Spot, inside, is_punct};
use crate::front::tree::{Arm, Expr, Label, Loop, Node, RETURN};
use crate::front::types::{Maker, Ty};
use crate::ir::Type;

impl Checker<'_, '_> {
    pub(super) fn block(&mut self, block: &syn::Block) -> Result<Expr> {
        self.in_body = true;
        self.scoped(|this| {
            this.declare_items(block);
            let mut statements = Vec::new();
            let mut tail = None;
            for syntax in &block.stmts {
                let (statement, ends) = match syntax {
                    syn::Stmt::Item(_) => continue,
                    _ if !this.is_enabled(syntax) => continue,
                    syn::Stmt::Local(local) => (this.binding(local)?, true),
                    syn::Stmt::Expr(expr, semicolon) => (this.expr(expr)?, semicolon.is_some()),
                    syn::Stmt::Macro(call) => {
                        (this.macro_call(&call.mac)?, call.semi_token.is_some())
                    }
                };
                tail = (!ends).then_some((statement.ty, statement.spot));
                statements.push(statement);
            }
            // A block with no value may also be one that jumps away, which fits any type.
            let (ty, spot) = tail.unwrap_or_else(|| {
                let spot = this.spot(block.brace_token.span.close());
                statements.push(this.unit(spot));
                (this.session.types.unknown(), spot)
            });
            let node = Node::Block(statements);
            Ok(Expr { node, ty, spot })
        })
    }

    /// Opens a scope for the items of `block`, if it has any.
    fn declare_items(&mut self, block: &syn::Block) {
        let items = block
            .stmts
            .iter()
            .filter(|s| matches!(s, syn::Stmt::Item(_)));
        let tokens: proc_macro2::TokenStream = items.map(ToTokens::to_token_stream).collect();
        if tokens.is_empty() {
            return;
        }
        let cfg = self.session.cfg(self.scope);
        self.scope = self.session.names.add_scope(Some(self.scope), None);
        let mut collector = Collector {
            names: &mut self.session.names,
            cfg: &cfg,
            origin: self.origin,
            lookalikes: &mut self.session.local_lookalikes,
            pending: Vec::new(),
        };
        collector.collect(tokens, self.scope, &Folders::default());
        let names = &mut self.session.names;
        names.resolve_globs(self.scope);
        let declared = names.scope(self.scope).names.keys();
        let hiding = declared.filter(|name| names.declares(self.scope, name, Namespace::Value));
        for name in hiding.cloned().collect::<Vec<_>>() {
            self.shadow(name, None);
        }
    }

    /// Whether no `#[cfg]` removes a statement.
    fn is_enabled(&self, statement: &syn::Stmt) -> bool {
        let cfg = self.session.cfg(self.scope);
        let attributes = match statement {
            syn::Stmt::Local(local) => &local.attrs,
            syn::Stmt::Macro(call) => &call.attrs,
            syn::Stmt::Expr(syn::Expr::ForLoop(repeat), _) => &repeat.attrs,
            syn::Stmt::Expr(syn::Expr::If(branch), _) => &branch.attrs,
            // syn keeps them on a different node for each kind of expression.
            _ => {
                let mut tokens = statement.to_token_stream().into_iter();
                while let Some((hash, group)) = tokens.next().zip(tokens.next())
                    && is_punct(&hash, '#')
                    && let Some(attribute) = inside(&group, Delimiter::Bracket)
                {
                    let attribute: Vec<TokenTree> = attribute.into_iter().collect();
                    if !cfg.expand(attribute, &mut Vec::new()) {
                        return false;
                    }
                }
                return true;
            }
        };
        cfg.apply(attributes).is_some()
    }

    fn binding(&mut self, local: &syn::Local) -> Result<Expr> {
        let ty = match &local.pat {
            syn::Pat::Type(typed) => self.ty(&typed.ty)?,
            _ => self.session.types.unknown(),
        };
        let mut value = None;
        if let Some(init) = &local.init {
            if let Some((keyword, _)) = &init.diverge {
                let fault = self
                    .spot(keyword.span)
                    .unsupported("kernels cannot use `let … else`");
                return Err(fault.remedy("use `match`"));
            }
            value = Some(Box::new(self.expect(&init.expr, ty)?));
        }
        let node = Node::Let(self.pattern(&local.pat, ty)?, value);
        Ok(self.statement(node, self.spot(local.let_token.span)))
    }

    pub(super) fn const_block(&mut self, block: &syn::Block) -> Result<Expr> {
        let value = self.block(block)?;
        let (ty, spot) = (value.ty, value.spot);
        let node = Node::ConstBlock(Box::new(value));
        Ok(Expr { node, ty, spot })
    }

    pub(super) fn labelled_block(&mut self, syntax: &syn::ExprBlock) -> Result<Expr> {
        if syntax.label.is_none() {
            return self.block(&syntax.block);
        }
        let ty = self.session.types.unknown();
        let (body, label) =
            self.enclose(&syntax.label, ty, false, |this| this.block(&syntax.block))?;
        self.unify(ty, body.ty, body.spot)?;
        let spot = body.spot;
        let node = Node::Labelled(label.exit, Box::new(body));
        Ok(Expr { node, ty, spot })
    }

    pub(super) fn condition(&mut self, syntax: &syn::Expr) -> Result<Expr> {
        let ty = self.session.types.plain(Type::Bool);
        self.expect(syntax, ty)
    }

    pub(super) fn branch(&mut self, syntax: &syn::ExprIf, spot: Spot) -> Result<Expr> {
        let condition = self.condition(&syntax.cond)?;
        let then = self.block(&syntax.then_branch)?;
        let otherwise = match &syntax.else_branch {
            Some((_, otherwise)) => self.expr(otherwise)?,
            None => self.unit(spot),
        };
        let ty = then.ty;
        self.unify(ty, otherwise.ty, otherwise.spot)?;
        let node = Node::If(Box::new([condition, then, otherwise]));
        Ok(Expr { node, ty, spot })
    }

    pub(super) fn choice(&mut self, syntax: &syn::ExprMatch, spot: Spot) -> Result<Expr> {
        let subject = self.expr(&syntax.expr)?;
        let ty = self.session.types.unknown();
        let cfg = self.session.cfg(self.scope);
        let arms = syntax
            .arms
            .iter()
            .filter(|arm| cfg.apply(&arm.attrs).is_some());
        let arms = arms.map(|arm| {
            let (pattern, guard) = match &arm.pat {
                syn::Pat::Guard(guarded) => (&*guarded.pat, Some(&*guarded.guard)),
                pattern => (pattern, None),
            };
            self.arm(pattern, guard, subject.ty, |this| {
                this.expect(&arm.body, ty)
            })
        });
        let arms = arms.collect::<Result<_>>()?;
        let node = Node::Match(Box::new(subject), arms);
        Ok(Expr { node, ty, spot })
    }

    pub(super) fn arm(
        &mut self,
        pattern: &syn::Pat,
        guard: Option<&syn::Expr>,
        subject: Ty,
        body: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result<Arm> {
        self.scoped(|this| {
            let first = this.locals.len();
            let checked = this.pattern(pattern, subject)?;
            // To rustc, a constant that a macro or another crate defines is a test, not a binding.
            let mut bound = this.locals[first..].iter().map(|(name, _)| name);
            if let Some(name) = bound.find(|name| name.starts_with(char::is_uppercase)) {
                let name = std::slice::from_ref(name);
                return Err(this.not_found(name, Namespace::Value, this.whole(pattern)));
            }
            Ok(Arm {
                pattern: checked,
                guard: guard.map(|guard| this.condition(guard)).transpose()?,
                body: body(this)?,
            })
        })
    }

    fn label(&mut self) -> Label {
        self.labels += 1;
        self.labels
    }

    /// Checks the inside of a loop or a labelled block, whose value is of type `result`.
    fn enclose<T>(
        &mut self,
        name: &Option<syn::Label>,
        result: Ty,
        is_loop: bool,
        inside: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Enclosing)> {
        let enclosing = Enclosing {
            name: name.as_ref().map(|label| label.name.to_string()),
            exit: self.label(),
            next: is_loop.then(|| self.label()),
            result,
            first_local: self.locals.len(),
            uses: BTreeMap::new(),
        };
        let outer = self.enclosing.len();
        self.enclosing.push(enclosing);
        let checked = self.scoped(inside)?;
        let enclosing = self.enclosing.remove(outer);
        for (&local, &assigns) in &enclosing.uses {
            self.note_use(local, assigns);
        }
        Ok((checked, enclosing))
    }

    /// A `loop`, or a `while`, which is a `loop` around an `if` that may break.
    pub(super) fn repeat_while(
        &mut self,
        condition: Option<&syn::Expr>,
        label: &Option<syn::Label>,
        body: &syn::Block,
        spot: Spot,
    ) -> Result<Expr> {
        let ty = self.session.types.unknown();
        let (body, enclosing) = self.enclose(label, ty, true, |this| {
            let Some(condition) = condition else {
                return this.block(body);
            };
            let (condition, body) = (this.condition(condition)?, this.block(body)?);
            let arms = [condition, body, this.leave(None, None, false, spot)?];
            Ok(this.statement(Node::If(Box::new(arms)), spot))
        })?;
        let node = Node::Loop(enclosing.around(body));
        Ok(Expr { node, ty, spot })
    }

    pub(super) fn repeat_for(&mut self, syntax: &syn::ExprForLoop, spot: Spot) -> Result<Expr> {
        let items = self.expr(&syntax.expr)?;
        let item = self.item_type(&items)?;
        let unit = self.session.types.unit();
        let ((pattern, body), enclosing) = self.enclose(&syntax.label, unit, true, |this| {
            Ok((this.pattern(&syntax.pat, item)?, this.block(&syntax.body)?))
        })?;
        let node = Node::For(pattern, Box::new(items), enclosing.around(body));
        Ok(self.statement(node, spot))
    }

    /// The type of what a `for` over `items` gives.
    pub(super) fn item_type(&self, items: &Expr) -> Result<Ty> {
        let types = &self.session.types;
        let parts = types.parts(items.ty, &[Maker::Iterator, Maker::Array]);
        parts.map(|parts| parts[0]).ok_or_else(|| {
            let message = format!("a kernel cannot loop over `{}`", types.show(items.ty));
            let remedy = "loop over a range, a small array or `parallel([..])`";
            items.spot.unsupported(message).remedy(remedy)
        })
    }

    /// A `break`, or a `continue` if `continues`.
    pub(super) fn leave(
        &mut self,
        label: Option<&syn::Lifetime>,
        value: Option<&syn::Expr>,
        continues: bool,
        spot: Spot,
    ) -> Result<Expr> {
        let name = label.map(ToString::to_string);
        let target = self.enclosing.iter().rev().find(|enclosing| match name {
            Some(_) => enclosing.name == name,
            None => enclosing.next.is_some(),
        });
        match target.map(|target| (target.exit, target.next, target.result)) {
            Some((exit, _, result)) if !continues => self.jump(exit, value, Some(result), spot),
            Some((_, Some(next), _)) => self.jump(next, None, None, spot),
            _ => Err(spot.mistake("there is no such loop around this")),
        }
    }

    pub(super) fn leave_function(&mut self, value: Option<&syn::Expr>, spot: Spot) -> Result<Expr> {
        match self.returns {
            Some(result) => self.jump(RETURN, value, Some(result), spot),
            None => Err(spot.mistake("there is no function around this `return`")),
        }
    }

    fn jump(
        &mut self,
        label: Label,
        value: Option<&syn::Expr>,
        result: Option<Ty>,
        spot: Spot,
    ) -> Result<Expr> {
        let value = match value {
            Some(value) => self.expr(value)?,
            None => self.unit(spot),
        };
        if let Some(result) = result {
            self.unify(result, value.ty, value.spot)?;
        }
        let (node, ty) = (
            Node::Jump(label, Box::new(value)),
            self.session.types.unknown(),
        );
        Ok(Expr { node, ty, spot })
    }
}

impl Enclosing {
    fn around(self, body: Expr) -> Box<Loop> {
        Box::new(Loop {
            exit: self.exit,
            next: self.next.unwrap_or(self.exit),
            body,
            uses: self.uses.into_iter().collect(),
        })
    }
}
