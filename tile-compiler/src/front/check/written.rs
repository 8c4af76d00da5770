//! Types as the source writes them.

use super::{Checker, constant_of};
use crate::front::names::{Def, ItemId, ItemKind, Namespace};
use crate::front::source::{Result, Spot, name_of};
use crate::front::types::{Kind, Maker, Ty};
use crate::front::{constants, lower};
use crate::ir::DType;

const TYPES: &str = "kernels hold numbers, tuples, small arrays, tiles and tensors";

impl Checker<'_, '_> {
    pub(super) fn ty(&mut self, syntax: &syn::Type) -> Result<Ty> {
        self.session.descend(self.origin.start())?;
        let ty = self.type_of_kind(syntax)?;
        self.session.ascend();
        Ok(ty)
    }

    fn type_of_kind(&mut self, syntax: &syn::Type) -> Result<Ty> {
        match syntax {
            syn::Type::Paren(inner) => self.ty(&inner.elem),
            syn::Type::Reference(inner) => self.ty(&inner.elem),
            syn::Type::Infer(_) => self.inferred(self.whole(syntax)),
            syn::Type::Tuple(tuple) => {
                let parts = tuple.elems.iter().map(|part| self.ty(part));
                let parts = parts.collect::<Result<Vec<_>>>()?;
                Ok(self.session.types.made(Maker::Tuple, parts))
            }
            syn::Type::Array(array) => {
                let parts = [
                    self.ty(&array.elem)?,
                    self.constant(&array.len, DType::Usize)?,
                ];
                Ok(self.session.types.made(Maker::Array, parts))
            }
            syn::Type::Path(path) if path.qself.is_none() => {
                self.named_type(&path.path, path.path.segments.len())
            }
            syn::Type::Slice(_) => Err(self
                .whole(syntax)
                .unsupported("kernels cannot use slices")
                .remedy("use an array, a tile or a tensor")),
            syn::Type::ImplTrait(_) => Err(self
                .whole(syntax)
                .unsupported("kernels cannot use `impl Trait`")
                .remedy("name the type with a parameter, as in `fn f<T: Float>(x: T)`")),
            _ => Err(self
                .whole(syntax)
                .unsupported("kernels cannot use this type")
                .remedy(TYPES)),
        }
    }

    fn inferred(&mut self, spot: Spot) -> Result<Ty> {
        match self.in_body {
            true => Ok(self.session.types.unknown()),
            false => Err(spot.mistake("the types in a signature must be written in full")),
        }
    }

    pub(super) fn element_type(&mut self, syntax: &syn::Type) -> Result<DType> {
        let ty = self.ty(syntax)?;
        let message = "expected an element type, such as `f32` or `usize`";
        let dtype = self.session.types.dtype(ty);
        dtype.ok_or_else(|| self.whole(syntax).mistake(message))
    }

    /// The type that the first `count` segments of `path` name.
    pub(super) fn named_type(&mut self, path: &syn::Path, count: usize) -> Result<Ty> {
        let spot = self.path_spot(path);
        let mut names = segments(path);
        names.truncate(count + usize::from(path.leading_colon.is_some()));
        let shown = names.join("::");
        if let Some(generic) = self.generics.iter().find(|g| g.name == names[0]) {
            let dtype = self.session.types.dtype(generic.argument);
            return match (&names[1..], dtype) {
                ([], _) => Ok(generic.argument),
                ([bits], Some(dtype)) if bits == "Bits" => {
                    Ok(self.session.types.plain(dtype.storage().unsigned()))
                }
                _ => Err(spot.unsupported(format!("kernels cannot use `{shown}`"))),
            };
        }
        let arguments = generic_arguments(&path.segments[count - 1].arguments);
        let refusal = || spot.unsupported(format!("kernels cannot use the type `{shown}`"));
        match self
            .session
            .names
            .resolve(self.scope, &names, Namespace::Type)
        {
            Some((Def::Item(alias), [])) => self.alias(alias, &arguments, spot),
            Some((Def::Extern(path), _)) => {
                let maker = match path.as_str() {
                    "lang::Tile" => Maker::Tile,
                    "lang::Tensor" => Maker::Tensor,
                    "lang::operands::Window"
                    | "lang::operands::WindowMut"
                    | "lang::operands::Transposed" => Maker::Window,
                    "std::ops::Range" | "std::ops::RangeInclusive" => Maker::Iterator,
                    _ => {
                        let dtype =
                            constants::element(&path).ok_or_else(|| refusal().remedy(TYPES))?;
                        return Ok(self.session.types.scalar(dtype));
                    }
                };
                let element = match arguments.first() {
                    Some(argument) => self.generic_argument(argument, None)?,
                    None => self.inferred(spot)?,
                };
                Ok(self.session.types.made(maker, [element]))
            }
            Some((Def::Foreign(what), _)) => {
                let message = format!("`{shown}` is {what}, which kernels cannot use");
                Err(spot.unsupported(message).remedy(TYPES))
            }
            _ => Err(self.not_found(&names, Namespace::Type, spot)),
        }
    }

    /// Where the names of `path` stand.
    pub(super) fn path_spot(&self, path: &syn::Path) -> Spot {
        let name = |at: usize| self.spot(path.segments[at].ident.span());
        name(0).to(name(path.segments.len() - 1))
    }

    fn alias(&mut self, item: ItemId, written: &[&syn::GenericArgument], spot: Spot) -> Result<Ty> {
        if let Some(&ty) = self.session.item_types.get(&item) {
            return Ok(ty);
        }
        let syntax = self.session.syntax(item)?;
        let syn::Item::Type(alias) = &*syntax else {
            return Err(spot.mistake("expected a type alias"));
        };
        let arguments = self.generic_arguments(item, &alias.generics, written)?;
        self.session.open(item, spot)?;
        let mut inner = Checker::of_item(self.session, item);
        inner.bind_generics(&alias.generics, &arguments)?;
        let ty = inner.ty(&alias.ty)?;
        self.session.close();
        if alias.generics.params.is_empty() {
            self.session.item_types.insert(item, ty);
        }
        Ok(ty)
    }

    /// The type of a `const` or a `static`.
    pub(super) fn constant_type(&mut self, item: ItemId, spot: Spot) -> Result<Ty> {
        if let Some(&ty) = self.session.item_types.get(&item) {
            return Ok(ty);
        }
        let syntax = self.session.syntax(item)?;
        self.session.open(item, spot)?;
        let ty = Checker::of_item(self.session, item).ty(constant_of(&syntax, spot)?.0)?;
        self.session.close();
        self.session.item_types.insert(item, ty);
        Ok(ty)
    }

    /// An argument for each of the `generics` of `item`: as `written`, or else unknown.
    pub(super) fn generic_arguments(
        &mut self,
        item: ItemId,
        generics: &syn::Generics,
        written: &[&syn::GenericArgument],
    ) -> Result<Vec<Ty>> {
        let mut inner = Checker::of_item(self.session, item);
        inner.bind_generics(generics, &[])?;
        let parameters = inner.generics;
        let mut arguments: Vec<Ty> = parameters.iter().map(|p| p.argument).collect();
        for (at, (parameter, syntax)) in parameters.iter().zip(written).enumerate() {
            arguments[at] = self.generic_argument(syntax, parameter.of_type)?;
        }
        Ok(arguments)
    }

    /// A type, or a constant if `of_type` is given.
    pub(super) fn generic_argument(
        &mut self,
        syntax: &syn::GenericArgument,
        of_type: Option<DType>,
    ) -> Result<Ty> {
        match (syntax, of_type) {
            (syn::GenericArgument::Const(value), Some(dtype)) => self.constant(value, dtype),
            // The parser cannot tell a constant's name from a type's.
            (syn::GenericArgument::Type(syn::Type::Path(name)), Some(dtype)) => {
                let value = syn::ExprPath {
                    attrs: Vec::new(),
                    qself: name.qself.clone(),
                    path: name.path.clone(),
                };
                self.constant(&syn::Expr::Path(value), dtype)
            }
            (syn::GenericArgument::Type(ty), _) => self.ty(ty),
            _ => Err(self.whole(syntax).mistake("expected a type")),
        }
    }

    /// A constant that is part of a type, such as an array's length.
    pub(super) fn constant(&mut self, syntax: &syn::Expr, dtype: DType) -> Result<Ty> {
        match syntax {
            syn::Expr::Infer(_) => return self.inferred(self.whole(syntax)),
            syn::Expr::Path(path) => {
                let mut generics = self.generics.iter();
                if let Some(generic) = generics.find(|g| path.path.is_ident(&g.name)) {
                    return Ok(generic.argument);
                }
            }
            syn::Expr::Block(block) => {
                if let [syn::Stmt::Expr(inner, None)] = &block.block.stmts[..] {
                    return self.constant(inner, dtype);
                }
            }
            _ => {}
        }
        let mut inner = Checker::new(self.session, self.scope, self.origin);
        inner.generics = self.generics.clone();
        let ty = inner.session.types.scalar(dtype);
        let value = inner.expect(syntax, ty)?;
        let body = inner.finish(Vec::new(), value);
        let value = lower::integer(self.session, &body)?;
        Ok(self.session.types.add(Kind::Constant(value)))
    }

    pub(super) fn is_constant(&self, item: ItemId) -> bool {
        self.session.names.item(item).kind == ItemKind::Constant
    }
}

/// The names in `path`. A leading `::` is an empty one.
pub(super) fn segments(path: &syn::Path) -> Vec<String> {
    let names = path.segments.iter().map(|segment| name_of(&segment.ident));
    let leading = path.leading_colon.map(|_| String::new());
    leading.into_iter().chain(names).collect()
}

/// The generic arguments that are not lifetimes.
pub(super) fn generic_arguments(arguments: &syn::PathArguments) -> Vec<&syn::GenericArgument> {
    let syn::PathArguments::AngleBracketed(list) = arguments else {
        return Vec::new();
    };
    let is_lifetime = |argument: &&_| matches!(argument, syn::GenericArgument::Lifetime(_));
    list.args.iter().filter(|a| !is_lifetime(a)).collect()
}
