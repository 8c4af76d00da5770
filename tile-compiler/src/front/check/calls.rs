//! Calls of helpers and of free functions.

use super::paths::{Named, foreign};
use super::written::generic_arguments;
use super::{Checker, function_of};
use crate::front::builtins::{Function, Handle, Method};
use crate::front::names::ItemId;
use crate::front::source::{Result, Spot, name_of};
use crate::front::tree::{Expr, Node};
use crate::front::types::{Maker, Ty};
use crate::ir::{Constant, DType};

/// A call's arguments and where its name stands.
pub(super) struct Call<'a> {
    pub name: String,
    pub spot: Spot,
    pub generics: Vec<&'a syn::GenericArgument>,
    /// The receiver of a method, which is already checked.
    pub receiver: Option<Expr>,
    pub arguments: Vec<&'a syn::Expr>,
}

impl Checker<'_, '_> {
    pub(super) fn call(&mut self, syntax: &syn::ExprCall) -> Result<Expr> {
        let not_callable =
            |at: Spot| at.unsupported("kernels can call only a function, by its name");
        let syn::Expr::Path(path) = &*syntax.func else {
            return Err(not_callable(self.whole(&syntax.func)));
        };
        let spot = self.path_spot(&path.path);
        let last = &path.path.segments[path.path.segments.len() - 1];
        let call = Call {
            name: last.ident.to_string(),
            spot,
            generics: generic_arguments(&last.arguments),
            receiver: None,
            arguments: syntax.args.iter().collect(),
        };
        match self.resolve(path, spot)? {
            Named::Item(item) => self.helper_call(item, call),
            Named::Member(owner, name) => {
                self.refuse_inherent(&path.path, &name, spot)?;
                self.scalar_method(owner, Call { name, ..call })
            }
            Named::Extern(path) => self.library_call(&path, call),
            Named::Local(_) | Named::Generic(_) => Err(not_callable(spot)),
        }
    }

    /// Refuses `T::from_f32` and its like, which no bound gives a type parameter.
    fn refuse_inherent(&self, path: &syn::Path, name: &str, spot: Spot) -> Result<()> {
        let owner = name_of(&path.segments[0].ident);
        let is_generic = self.generics.iter().any(|generic| generic.name == owner);
        let result = match Method::named(name) {
            Some(Method::ToF32) => "f32",
            Some(Method::ToF64) => "f64",
            Some(Method::FromF32) => &owner,
            _ if name == "from_f64" => &owner,
            _ => return Ok(()),
        };
        if !is_generic {
            return Ok(());
        }
        let message =
            format!("the type parameter `{owner}` has no `{name}`: only types such as `f16` do");
        let remedy =
            format!("write `x.cast::<{result}>()`, which converts between any two number types");
        Err(spot.mistake(message).remedy(remedy))
    }

    /// Checks the receiver and the arguments of `call` against their types.
    pub(super) fn arguments(&mut self, call: Call, types: &[Ty]) -> Result<Vec<Expr>> {
        let mut checked = Vec::from_iter(call.receiver);
        let (wanted, given) = (types.len() - checked.len(), call.arguments.len());
        if wanted != given {
            let (name, plural) = (call.name, if wanted == 1 { "" } else { "s" });
            let message = format!("`{name}` takes {wanted} argument{plural}, not {given}");
            return Err(call.spot.mistake(message));
        }
        if let Some(receiver) = checked.first() {
            self.unify(types[0], receiver.ty, receiver.spot)?;
        }
        for (argument, &ty) in call.arguments.into_iter().zip(&types[checked.len()..]) {
            checked.push(self.expect(argument, ty)?);
        }
        Ok(checked)
    }

    /// The type in a call's turbofish, or an unknown one.
    pub(super) fn first_generic(&mut self, call: &Call) -> Result<Ty> {
        match call.generics.first() {
            Some(argument) => self.generic_argument(argument, None),
            None => Ok(self.session.types.unknown()),
        }
    }

    fn helper_call(&mut self, helper: ItemId, call: Call) -> Result<Expr> {
        let (name, spot) = (&call.name, call.spot);
        if self.session.names.marker(helper, "kernel").is_some() {
            let fault = spot.unsupported(format!(
                "`{name}` is a kernel, which only the host can launch"
            ));
            return Err(fault.remedy("move the shared code to a `#[device]` function"));
        }
        let syntax = self.session.syntax(helper)?;
        let signature = &function_of(&syntax, spot)?.sig;
        if signature.constness.is_none() && self.session.names.marker(helper, "device").is_none() {
            let fault = spot.unsupported(format!("`{name}` is not a `#[device]` function"));
            return Err(fault.remedy(format!("put `#[device]` before `fn {}`", signature.ident)));
        }
        let generics = self.generic_arguments(helper, &signature.generics, &call.generics)?;
        let mut callee = Checker::of_item(self.session, helper);
        callee.bind_generics(&signature.generics, &generics)?;
        let parameters = callee.parameters(signature)?;
        let ty = callee.result(signature)?;
        let types: Vec<Ty> = parameters.into_iter().map(|(_, ty)| ty).collect();
        let node = Node::Call {
            helper,
            generics,
            arguments: self.arguments(call, &types)?,
        };
        Ok(Expr { node, ty, spot })
    }

    fn library_call(&mut self, path: &str, call: Call) -> Result<Expr> {
        let (ty, spot) = (self.first_generic(&call)?, call.spot);
        let node = match path {
            "std::cmp::min" => Node::Method(Method::Min, self.arguments(call, &[ty, ty])?),
            "std::cmp::max" => Node::Method(Method::Max, self.arguments(call, &[ty, ty])?),
            "std::mem::swap" => {
                let node = Node::Handle(Handle::Swap, self.arguments(call, &[ty, ty])?);
                return Ok(self.statement(node, spot));
            }
            "std::mem::size_of" => {
                let message = "in a kernel, `size_of` takes an element type";
                let dtype = self.session.types.dtype(ty);
                let bytes = dtype
                    .ok_or_else(|| spot.unsupported(message))?
                    .storage()
                    .bytes();
                let node = Node::Known(Constant::index(bytes.into()));
                let ty = self.session.types.scalar(DType::Usize);
                return Ok(Expr { node, ty, spot });
            }
            _ => {
                let function = path.strip_prefix("lang::").and_then(Function::named);
                let function = function.ok_or_else(|| foreign(path, spot))?;
                let (parameters, ty) = self.signature(function, ty);
                let node = Node::Function(function, self.arguments(call, &parameters)?);
                return Ok(Expr { node, ty, spot });
            }
        };
        Ok(Expr { node, ty, spot })
    }

    /// The parameters and the result of `function`, given its first generic argument.
    fn signature(&mut self, function: Function, generic: Ty) -> (Vec<Ty>, Ty) {
        use Function::*;
        let types = &mut self.session.types;
        let (unit, index, indices) = (types.unit(), types.scalar(DType::Usize), types.indices());
        let tile = types.made(Maker::Tile, [generic]);
        match function {
            Grid | Parallel => (vec![indices], types.made(Maker::Iterator, [indices])),
            Pipelined => (vec![generic, index], generic),
            Shared | Fragment => (vec![indices], tile),
            Copy | AtomicAdd | AtomicMin | AtomicMax => {
                (vec![types.unknown(), types.unknown()], unit)
            }
            Fill => (vec![tile, generic], unit),
            Gemm | GemmTf32 => (vec![types.unknown(), types.unknown(), tile], unit),
            ReduceSum | ReduceMax | ReduceMin => (vec![tile, tile, index], unit),
            Cumsum => (vec![tile, index], unit),
            Unravel => (vec![index, indices], indices),
            Ravel => (vec![indices, indices], index),
        }
    }
}
