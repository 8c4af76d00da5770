//! Names in expressions.

use super::Checker;
use super::written::segments;
use crate::front::builtins::Function;
use crate::front::constants;
use crate::front::names::{Def, ItemId, Namespace, known_to_lang, listed};
use crate::front::source::{Fault, Result, Spot, suggestion};
use crate::front::tree::{Expr, Local, Node};
use crate::front::types::Ty;
use crate::ir::{Constant, Type};

/// What a path in an expression names.
pub(super) enum Named {
    Local(Local),
    /// A const generic, by its position among the generics.
    Generic(usize),
    Item(ItemId),
    /// A constant or a function of a type, which is unknown in `Float::sqrt`.
    Member(Ty, String),
    Extern(String),
}

impl Checker<'_, '_> {
    pub(super) fn resolve(&mut self, syntax: &syn::ExprPath, spot: Spot) -> Result<Named> {
        let (path, names) = (&syntax.path, segments(&syntax.path));
        let last = names[names.len() - 1].clone();
        if let Some(qualified) = &syntax.qself {
            let traits = self
                .session
                .names
                .resolve(self.scope, &names, Namespace::Value);
            if let Some((Def::Foreign(_), _)) = traits {
                return Err(spot.unsupported("kernels cannot use the crate's own traits"));
            }
            return Ok(Named::Member(self.ty(&qualified.ty)?, last));
        }
        let generic = self.generics.iter().position(|g| g.name == names[0]);
        match (names.len(), self.local(&names[0]), generic) {
            (1, Some(local), _) => return Ok(Named::Local(local)),
            (1, None, Some(at)) if self.generics[at].of_type.is_some() && !self.hidden(&last) => {
                return Ok(Named::Generic(at));
            }
            (2, _, Some(at)) => return Ok(Named::Member(self.generics[at].argument, last)),
            _ => {}
        }
        match self
            .session
            .names
            .resolve(self.scope, &names, Namespace::Value)
        {
            Some((Def::Item(item), [])) => Ok(Named::Item(item)),
            Some((Def::Item(_), [_])) => {
                let owner = self.named_type(path, path.segments.len() - 1)?;
                Ok(Named::Member(owner, last))
            }
            Some((Def::Extern(path), _)) => {
                let (owner, name) = path.rsplit_once("::").unwrap_or_default();
                let traits = "lang::Element lang::Number lang::Float lang::Int Ord Default";
                Ok(match constants::element(owner) {
                    Some(dtype) => Named::Member(self.session.types.scalar(dtype), name.into()),
                    None if listed(traits, owner) => {
                        Named::Member(self.session.types.unknown(), name.into())
                    }
                    None => Named::Extern(path),
                })
            }
            Some((Def::Foreign(what), rest)) => {
                let name = names[..names.len() - rest.len()].join("::");
                Err(spot
                    .unsupported(format!("`{name}` is {what}, which kernels cannot use"))
                    .remedy("use a plain `const` item or a `#[device]` function"))
            }
            None if last == "size_of" && names.len() == 1 => {
                Ok(Named::Extern("std::mem::size_of".into()))
            }
            _ => Err(self.not_found(&names, Namespace::Value, spot)),
        }
    }

    /// Whether an item of an inner block has this name.
    fn hidden(&self, name: &str) -> bool {
        self.visible.get(name).and_then(|all| all.last()) == Some(&None)
    }

    pub(super) fn not_found(&self, names: &[String], namespace: Namespace, spot: Spot) -> Fault {
        let name = names.join("::");
        if listed("Vec Box String", &name) {
            return allocation(spot);
        }
        if listed("Option Some None Result Ok Err", &name) {
            let fault = spot.unsupported(format!("kernels cannot use `{name}`"));
            return fault.remedy("use a tuple that holds a `bool`");
        }
        let fault = spot.mistake(format!("cannot find `{name}` in this crate's source"));
        if known_to_lang(&name, namespace) {
            return fault.remedy("add `use tile_runtime::lang::*;`");
        }
        let locals = self.shadows.iter().map(String::as_str);
        let generics = self.generics.iter().map(|generic| generic.name.as_str());
        let known = locals
            .chain(generics)
            .chain((Function::NAMES.iter().copied()).filter(|_| self.shape_entry.is_none()));
        let known = known.filter(|other| *other != name);
        let similar = suggestion(&name, known);
        let is_length =
            names.len() == 1 && namespace == Namespace::Value && name == name.to_lowercase();
        if let Some(entry) = self.shape_entry.as_ref().filter(|_| is_length) {
            let message = format!(
                "nothing binds `{name}`: a shape binds a name that stands alone, and only checks an expression such as `{entry}`"
            );
            let remedy = format!(
                "give this length a name of its own and compute `{name}` from it in the body, or add a parameter `{name}: usize`"
            );
            let similar = similar.map(|similar| format!("{similar} If not, "));
            return spot
                .mistake(message)
                .remedy(similar.unwrap_or_default() + &remedy);
        }
        fault.remedy(similar.unwrap_or_else(|| {
            "kernels cannot see items that a macro, `include!` or another crate defines".into()
        }))
    }

    pub(super) fn name(&mut self, ident: &syn::Ident) -> Result<Expr> {
        self.path(&syn::ExprPath {
            attrs: Vec::new(),
            qself: None,
            path: ident.clone().into(),
        })
    }

    pub(super) fn path(&mut self, syntax: &syn::ExprPath) -> Result<Expr> {
        let spot = self.path_spot(&syntax.path);
        let function =
            || spot.unsupported("kernels can call a function, but not use it as a value");
        let (node, ty) = match self.resolve(syntax, spot)? {
            Named::Local(local) => {
                self.note_use(local, false);
                (Node::Local(local), self.locals[local].1)
            }
            Named::Generic(at) => {
                let generic = &self.generics[at];
                let value = self.session.types.constant(generic.argument);
                let Some((value, dtype)) = value.zip(generic.of_type) else {
                    return Err(spot.mistake(format!("cannot infer `{}`", generic.name)));
                };
                let value = Constant::new(dtype.storage(), value as u64);
                (Node::Known(value), self.session.types.scalar(dtype))
            }
            Named::Item(item) if self.is_constant(item) => {
                (Node::Constant(item), self.constant_type(item, spot)?)
            }
            Named::Item(_) => return Err(function()),
            Named::Member(owner, name) => {
                let dtype = self.session.types.dtype(owner);
                let Some((value, ty)) = dtype.and_then(|d| constants::associated(d, &name)) else {
                    let owner = self.session.types.show(owner);
                    return Err(spot
                        .unsupported(format!(
                            "kernels do not know the constant `{owner}::{name}`"
                        ))
                        .remedy("write its value in a `const` item"));
                };
                let ty = ty.map_or(owner, |ty| self.session.types.plain(ty));
                (Node::Known(value), ty)
            }
            Named::Extern(path) => {
                let (module, name) = path.rsplit_once("::").unwrap_or_default();
                let value = match (module, constants::mathematical(name)) {
                    ("std::f32::consts", Some((v, _))) => {
                        Constant::new(Type::F32, v.to_bits().into())
                    }
                    ("std::f64::consts", Some((_, v))) => Constant::new(Type::F64, v.to_bits()),
                    ("lang", _) if Function::named(name).is_some() => return Err(function()),
                    _ => return Err(foreign(&path, spot)),
                };
                (Node::Known(value), self.session.types.plain(value.ty))
            }
        };
        Ok(Expr { node, ty, spot })
    }
}

pub(super) fn allocation(spot: Spot) -> Fault {
    spot.unsupported("kernels cannot allocate memory")
        .remedy("use an array such as `[0.0; 4]`, or a tile from `shared` or `fragment`")
}

/// The refusal of something that another crate defines.
pub(super) fn foreign(path: &str, spot: Spot) -> Fault {
    if path.split("::").any(|name| listed("Vec Box String", name)) {
        return allocation(spot);
    }
    spot.unsupported(format!("`{path}` is not part of the kernel language"))
        .remedy("write it in this crate, as a `#[device]` function or a `const` item")
}
