//! Patterns.

use syn::punctuated::Punctuated;

use super::Checker;
use crate::front::limits;
use crate::front::names::{Def, Namespace};
use crate::front::source::{Result, Spot, name_of};
use crate::front::tree::{Expr, Pattern};
use crate::front::types::{Kind, Maker, Ty};
use crate::ir::CompareOp;

impl Checker<'_, '_> {
    /// Declares the variables of a pattern that is matched against a value of type `ty`.
    pub(super) fn pattern(&mut self, syntax: &syn::Pat, ty: Ty) -> Result<Pattern> {
        self.session.descend(self.origin.start())?;
        let pattern = self.pattern_of_kind(syntax, ty)?;
        self.session.ascend();
        Ok(pattern)
    }

    fn pattern_of_kind(&mut self, syntax: &syn::Pat, ty: Ty) -> Result<Pattern> {
        match syntax {
            syn::Pat::Wild(_) => Ok(Pattern::Any),
            syn::Pat::Paren(inner) => self.pattern(&inner.pat, ty),
            syn::Pat::Type(typed) => self.pattern(&typed.pat, ty),
            syn::Pat::Reference(inner) => {
                Ok(Pattern::Deref(Box::new(self.pattern(&inner.pat, ty)?)))
            }
            syn::Pat::Ident(name) => self.name_pattern(name, ty),
            syn::Pat::Tuple(tuple) => {
                let spot = self.spot(tuple.paren_token.span.join());
                self.list_pattern(&tuple.elems, Maker::Tuple, ty, spot)
            }
            syn::Pat::Slice(array) => {
                let spot = self.spot(array.bracket_token.span.join());
                self.list_pattern(&array.elems, Maker::Array, ty, spot)
            }
            syn::Pat::Lit(literal) => {
                let value = self.literal(&literal.lit)?;
                self.equal_to(value, ty)
            }
            syn::Pat::Path(path) => {
                let value = self.path(path)?;
                self.equal_to(value, ty)
            }
            syn::Pat::Range(range) => {
                let below = match range.limits {
                    syn::RangeLimits::HalfOpen(_) => CompareOp::Lt,
                    syn::RangeLimits::Closed(_) => CompareOp::Le,
                };
                let mut tests = Vec::new();
                for (op, bound) in [(CompareOp::Ge, &range.start), (below, &range.end)] {
                    if let Some(bound) = bound {
                        tests.push((op, self.expect(bound, ty)?));
                    }
                }
                Ok(Pattern::Compare(tests))
            }
            syn::Pat::Or(choices) => {
                let locals = self.locals.len();
                let cases = choices.cases.iter().map(|case| self.pattern(case, ty));
                let cases = cases.collect::<Result<_>>()?;
                if self.locals.len() > locals && choices.cases.len() > 1 {
                    let message = "kernels cannot bind a name inside a `|` pattern";
                    let fault = self.whole(syntax).unsupported(message);
                    return Err(fault.remedy("give each alternative its own arm"));
                }
                Ok(Pattern::Or(cases))
            }
            _ => Err(self
                .whole(syntax)
                .unsupported("kernels cannot use this kind of pattern")
                .remedy("match numbers, ranges, constants, tuples and arrays")),
        }
    }

    fn equal_to(&mut self, value: Expr, ty: Ty) -> Result<Pattern> {
        self.unify(ty, value.ty, value.spot)?;
        Ok(Pattern::Compare(vec![(CompareOp::Eq, value)]))
    }

    fn name_pattern(&mut self, syntax: &syn::PatIdent, ty: Ty) -> Result<Pattern> {
        let (name, spot) = (name_of(&syntax.ident), self.spot(syntax.ident.span()));
        if syntax.by_ref.is_some() && syntax.mutability.is_some() {
            let fault = spot.unsupported("kernels cannot use `ref mut`");
            return Err(fault.remedy("borrow the value with `&mut`"));
        }
        if self.local(&name).is_none() && self.names_constant(&name) {
            let value = self.name(&syntax.ident)?;
            return self.equal_to(value, ty);
        }
        let inner = match &syntax.subpat {
            Some((_, inner)) => self.pattern(inner, ty)?,
            None => Pattern::Any,
        };
        Ok(Pattern::Bind {
            local: self.declare(name, ty),
            copied: syntax.mutability.is_some(),
            inner: Box::new(inner),
        })
    }

    /// Whether `name`, if it is not a variable, is a constant. Another crate's are told by their case.
    pub(super) fn names_constant(&self, name: &str) -> bool {
        let path = [name.to_owned()];
        match self
            .session
            .names
            .resolve(self.scope, &path, Namespace::Value)
        {
            Some((Def::Item(item), _)) => self.is_constant(item),
            Some((Def::Extern(_) | Def::Foreign(_), _)) => name.starts_with(char::is_uppercase),
            _ => false,
        }
    }

    fn list_pattern(
        &mut self,
        members: &Punctuated<syn::Pat, syn::Token![,]>,
        maker: Maker,
        ty: Ty,
        spot: Spot,
    ) -> Result<Pattern> {
        let is_rest = |member: &syn::Pat| matches!(member, syn::Pat::Rest(_));
        let written = members.iter().filter(|member| !is_rest(member)).count();
        let types = &mut self.session.types;
        let length = match types.kind(ty) {
            _ if written == members.len() => Some(written),
            Kind::Made(Maker::Tuple, parts) => Some(parts.len()),
            Kind::Made(Maker::Array, parts) => types.constant(parts[1]).map(|n| n as usize),
            _ => None,
        };
        let fits = |length: &usize| (written..=limits::ARRAY_ELEMENTS).contains(length);
        let Some(length) = length.filter(fits).filter(|_| members.len() <= written + 1) else {
            return Err(spot.mistake(format!("this pattern does not fit `{}`", types.show(ty))));
        };
        let (parts, whole) = if maker == Maker::Tuple {
            let parts: Vec<Ty> = (0..length).map(|_| types.unknown()).collect();
            (parts.clone(), types.made(maker, parts))
        } else {
            let element = types.unknown();
            (vec![element; length], types.array(element, length))
        };
        self.unify(ty, whole, spot)?;
        let mut patterns = Vec::new();
        for member in members {
            if is_rest(member) {
                patterns.extend((written..length).map(|_| Pattern::Any));
            } else {
                patterns.push(self.pattern(member, parts[patterns.len()])?);
            }
        }
        Ok(Pattern::List(patterns))
    }
}
