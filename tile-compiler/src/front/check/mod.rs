//! Resolves names and infers types, as rustc does, for one choice of generic arguments.
//!
//! rustc checks the same code, so this need not catch every mistake. It must give rustc's types to
//! any function that rustc accepts, or refuse it.

mod calls;
mod control;
mod exprs;
mod format;
mod kernel;
mod macros;
mod methods;
mod paths;
mod patterns;
mod written;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use proc_macro2::Span;
use syn::spanned::Spanned;

pub use kernel::kernel;

use super::names::{ItemId, ScopeId, listed};
use super::session::Session;
use super::source::{Origin, Result, Spot, name_of};
use super::tree::{Body, Expr, Label, Local, Node, RETURN};
use super::types::{Kind, Ty};
use crate::ir::DType;

/// A generic parameter and what it stands for.
#[derive(Clone)]
struct Generic {
    name: String,
    argument: Ty,
    /// The type of a const generic.
    of_type: Option<DType>,
}

/// A loop or a labelled block around the expression being checked.
struct Enclosing {
    name: Option<String>,
    exit: Label,
    /// What `continue` leaves, if this is a loop.
    next: Option<Label>,
    result: Ty,
    first_local: Local,
    uses: BTreeMap<Local, bool>,
}

struct Checker<'s, 'c> {
    session: &'s mut Session<'c>,
    scope: ScopeId,
    origin: Origin,
    generics: Vec<Generic>,
    locals: Vec<(String, Ty)>,
    /// The variables of each name, innermost last. `None` is an item that hides those before it.
    visible: HashMap<String, Vec<Option<Local>>>,
    /// The names added to `visible`, in order.
    shadows: Vec<String>,
    enclosing: Vec<Enclosing>,
    labels: Label,
    /// The function's result, if this is a function.
    returns: Option<Ty>,
    /// Whether the signature is behind, so that types may be left to inference.
    in_body: bool,
    /// The entry of a `#[shape(..)]` that is being checked.
    shape_entry: Option<String>,
}

impl<'s, 'c> Checker<'s, 'c> {
    fn new(session: &'s mut Session<'c>, scope: ScopeId, origin: Origin) -> Self {
        Self {
            session,
            scope,
            origin,
            generics: Vec::new(),
            locals: Vec::new(),
            visible: HashMap::new(),
            shadows: Vec::new(),
            enclosing: Vec::new(),
            labels: RETURN,
            returns: None,
            in_body: false,
            shape_entry: None,
        }
    }

    fn of_item(session: &'s mut Session<'c>, item: ItemId) -> Self {
        let item = session.names.item(item);
        let (scope, origin) = (item.scope, item.source.origin);
        Self::new(session, scope, origin)
    }

    fn spot(&self, span: Span) -> Spot {
        self.origin.spot(span)
    }

    /// Where `syntax` stands. This takes time in proportion to its size.
    fn whole(&self, syntax: &impl Spanned) -> Spot {
        self.spot(syntax.span())
    }

    fn unify(&mut self, expected: Ty, found: Ty, spot: Spot) -> Result<()> {
        let types = &mut self.session.types;
        if types.unify(expected, found) {
            return Ok(());
        }
        if types.is_too_large(expected) || types.is_too_large(found) {
            return Err(spot.limit("this type has too many parts"));
        }
        let numbers = types.dtype(expected).and(types.dtype(found)).is_some();
        let (expected, found) = (types.show(expected), types.show(found));
        let fault = spot.mistake(format!("expected `{expected}`, found `{found}`"));
        Err(match numbers && !expected.starts_with('{') {
            true => fault.remedy(format!("convert it with `.cast::<{expected}>()`")),
            false => fault,
        })
    }

    fn expect(&mut self, syntax: &syn::Expr, ty: Ty) -> Result<Expr> {
        let expr = self.expr(syntax)?;
        self.unify(ty, expr.ty, expr.spot)?;
        Ok(expr)
    }

    /// An expression whose type is `()`.
    fn statement(&mut self, node: Node, spot: Spot) -> Expr {
        let ty = self.session.types.unit();
        Expr { node, ty, spot }
    }

    fn unit(&mut self, spot: Spot) -> Expr {
        self.statement(Node::List(Vec::new()), spot)
    }

    fn declare(&mut self, name: String, ty: Ty) -> Local {
        self.shadow(name.clone(), Some(self.locals.len()));
        self.locals.push((name, ty));
        self.locals.len() - 1
    }

    fn shadow(&mut self, name: String, with: Option<Local>) {
        self.visible.entry(name.clone()).or_default().push(with);
        self.shadows.push(name);
    }

    fn local(&self, name: &str) -> Option<Local> {
        *self.visible.get(name)?.last()?
    }

    /// Runs `check`, and then forgets the names that it declared.
    fn scoped<T>(&mut self, check: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (scope, shadows) = (self.scope, self.shadows.len());
        let result = check(self)?;
        self.scope = scope;
        for name in self.shadows.drain(shadows..) {
            self.visible.entry(name).or_default().pop();
        }
        Ok(result)
    }

    /// Tells the innermost loop that it names `local`.
    fn note_use(&mut self, local: Local, assigns: bool) {
        if let Some(inner) = self.enclosing.last_mut()
            && local < inner.first_local
        {
            *inner.uses.entry(local).or_default() |= assigns;
        }
    }

    fn note_assigned(&mut self, place: &Expr) {
        match &place.node {
            Node::Local(local) => self.note_use(*local, true),
            Node::Field(base, _) | Node::Deref(base) => self.note_assigned(base),
            Node::Index(pair) => self.note_assigned(&pair[0]),
            Node::List(places) => places.iter().for_each(|place| self.note_assigned(place)),
            _ => {}
        }
    }

    /// Binds a function's generic parameters to `arguments`, or to unknowns where those run out.
    fn bind_generics(&mut self, generics: &syn::Generics, arguments: &[Ty]) -> Result<()> {
        for parameter in &generics.params {
            let (ident, of_type) = match parameter {
                syn::GenericParam::Lifetime(_) => continue,
                syn::GenericParam::Type(parameter) => (&parameter.ident, None),
                syn::GenericParam::Const(c) => (&c.ident, Some(self.element_type(&c.ty)?)),
            };
            let argument = arguments.get(self.generics.len()).copied();
            self.generics.push(Generic {
                name: name_of(ident),
                argument: argument.unwrap_or_else(|| self.session.types.unknown()),
                of_type,
            });
        }
        Ok(())
    }

    /// Each parameter, with its type.
    fn parameters<'f>(&mut self, of: &'f syn::Signature) -> Result<Vec<(&'f syn::PatType, Ty)>> {
        let cfg = self.session.cfg(self.scope);
        let mut parameters = Vec::new();
        for input in &of.inputs {
            let syn::FnArg::Typed(input) = input else {
                return Err(self.whole(input).mistake("only a method takes `self`"));
            };
            if cfg.apply(&input.attrs).is_some() {
                parameters.push((input, self.ty(&input.ty)?));
            }
        }
        Ok(parameters)
    }

    fn result(&mut self, signature: &syn::Signature) -> Result<Ty> {
        match &signature.output {
            _ if signature.asyncness.is_some() => {
                let spot = self.whole(&signature.asyncness);
                Err(spot.unsupported("kernels and their helpers cannot be `async`"))
            }
            syn::ReturnType::Default => Ok(self.session.types.unit()),
            syn::ReturnType::Type(_, ty) => self.ty(ty),
        }
    }

    fn finish(self, params: Vec<super::tree::Pattern>, value: Expr) -> Body {
        let locals = self.locals.into_iter().map(|(name, _)| name).collect();
        Body {
            params,
            value,
            locals,
        }
    }
}

impl Session<'_> {
    /// The element type that `syntax` names in `scope`.
    pub fn element_type(
        &mut self,
        scope: ScopeId,
        origin: Origin,
        syntax: &syn::Type,
    ) -> Result<DType> {
        Checker::new(self, scope, origin).element_type(syntax)
    }

    /// The body of a helper, for generic arguments that the call at `spot` has inferred.
    pub fn helper(&mut self, item: ItemId, generics: &[Ty], spot: Spot) -> Result<Rc<Body>> {
        let syntax = self.syntax(item)?;
        let function = function_of(&syntax, spot)?;
        let mut arguments = Vec::new();
        for &argument in generics {
            arguments.push(
                match (self.types.dtype(argument), self.types.kind(argument)) {
                    // Another bound may have one implementation that fits, which rustc would choose.
                    (Some(_), Kind::Unknown(_)) if !has_plain_bounds(&function.sig.generics) => {
                        let fault = spot.unsupported("a literal in this call needs a type");
                        return Err(fault.remedy("give it a suffix, as in `1.0f32`"));
                    }
                    (Some(dtype), _) => self.types.add(Kind::Scalar {
                        dtype,
                        generic: true,
                    }),
                    (_, Kind::Unknown(_)) => {
                        let name = &self.names.item(item).name;
                        let message = format!("cannot infer the generic arguments of `{name}`");
                        return Err(spot
                            .mistake(message)
                            .remedy(format!("write `{name}::<..>`")));
                    }
                    _ => argument,
                },
            );
        }
        let key = (
            item,
            arguments.iter().map(|&ty| self.types.show(ty)).collect(),
        );
        if let Some(body) = self.helpers.get(&key) {
            return Ok(body.clone());
        }
        self.names.require_as_written(item)?;
        let mut checker = Checker::of_item(self, item);
        checker.bind_generics(&function.sig.generics, &arguments)?;
        let mut params = Vec::new();
        for (parameter, ty) in checker.parameters(&function.sig)? {
            params.push(checker.pattern(&parameter.pat, ty)?);
        }
        let result = checker.result(&function.sig)?;
        checker.returns = Some(result);
        let value = checker.block(&function.block)?;
        checker.unify(result, value.ty, value.spot)?;
        let body = Rc::new(checker.finish(params, value));
        self.helpers.insert(key, body.clone());
        Ok(body)
    }

    /// The expression that gives a `const` or a `static` its value.
    pub fn initialiser(&mut self, item: ItemId) -> Result<Body> {
        let syntax = self.syntax(item)?;
        let (ty, value) = constant_of(&syntax, self.names.item(item).spot)?;
        let mut checker = Checker::of_item(self, item);
        let ty = checker.ty(ty)?;
        let value = checker.expect(value, ty)?;
        Ok(checker.finish(Vec::new(), value))
    }

    pub fn is_const_fn(&mut self, item: ItemId) -> Result<bool> {
        Ok(matches!(&*self.syntax(item)?, syn::Item::Fn(f) if f.sig.constness.is_some()))
    }
}

/// Whether every bound is one that `i32` or `f64` meets along with other types.
fn has_plain_bounds(generics: &syn::Generics) -> bool {
    let plain =
        "Element Number Float Int Copy Clone Default PartialEq PartialOrd Ord Debug Display";
    let mut bounds = generics
        .type_params()
        .flat_map(|parameter| &parameter.bounds);
    let is_plain = |bound: &syn::TypeParamBound| {
        matches!(bound, syn::TypeParamBound::Trait(bound) if bound.path.segments.last().is_some_and(|last| {
            last.arguments.is_none() && listed(plain, &name_of(&last.ident))
        }))
    };
    generics.where_clause.is_none() && bounds.all(is_plain)
}

fn function_of(syntax: &syn::Item, spot: Spot) -> Result<&syn::ItemFn> {
    match syntax {
        syn::Item::Fn(function) => Ok(function),
        _ => Err(spot.mistake("expected a function with a body")),
    }
}

fn constant_of(syntax: &syn::Item, spot: Spot) -> Result<(&syn::Type, &syn::Expr)> {
    match syntax {
        syn::Item::Const(constant) => Ok((&constant.ty, &constant.expr)),
        syn::Item::Static(constant) => Ok((&constant.ty, &constant.expr)),
        _ => Err(spot.mistake("expected a constant with a value")),
    }
}
