//! Method calls.

use super::Checker;
use super::calls::Call;
use crate::front::builtins::{Handle, Method, Role};
use crate::front::names::{Def, Namespace};
use crate::front::source::{Fault, Result, Spot, name_of, suggestion};
use crate::front::tree::{Expr, Node};
use crate::front::types::{Class, Kind, Maker, Ty, lanes};
use crate::ir::{DType, Type};

impl Checker<'_, '_> {
    pub(super) fn method_call(&mut self, syntax: &syn::ExprMethodCall, spot: Spot) -> Result<Expr> {
        let receiver = self.expr(&syntax.receiver)?;
        let owner = receiver.ty;
        let handle = Handle::named(&name_of(&syntax.method));
        if handle == Some(Handle::IterMut) {
            self.note_assigned(&receiver);
        }
        let call = Call {
            name: name_of(&syntax.method),
            spot,
            generics: syntax
                .turbofish
                .iter()
                .flat_map(|list| &list.args)
                .collect(),
            receiver: Some(receiver),
            arguments: syntax.args.iter().collect(),
        };
        let maker = match self.session.types.kind(owner) {
            Kind::Made(maker, _) => Some(*maker),
            _ if handle == Some(Handle::Clone) => None,
            _ => return self.scalar_method(owner, call),
        };
        let signature = handle.and_then(|handle| self.handle_signature(handle, maker, owner));
        let Some((handle, (parameters, ty))) = handle.zip(signature) else {
            return Err(self.no_method(owner, &call, Handle::NAMES));
        };
        let node = Node::Handle(handle, self.arguments(call, &parameters)?);
        Ok(Expr { node, ty, spot })
    }

    fn handle_signature(
        &mut self,
        handle: Handle,
        maker: Option<Maker>,
        own: Ty,
    ) -> Option<(Vec<Ty>, Ty)> {
        use Maker::{Array, Iterator, Tensor, Tile, Window};
        let types = &mut self.session.types;
        if handle == Handle::Clone {
            return Some((vec![own], own));
        }
        let maker = maker?;
        let element = *types.parts(own, &[maker])?.first()?;
        let (index, indices) = (types.scalar(DType::Usize), types.indices());
        Some(match (handle, maker) {
            (Handle::At, Tile | Tensor) => (vec![own, indices], types.made(Window, [element])),
            (Handle::Transpose, Tile) => (vec![own], types.made(Window, [element])),
            (Handle::Pad, Window) => (vec![own, element], own),
            (Handle::Axes, Window) => (vec![own, indices], own),
            (Handle::AtomicAdd | Handle::AtomicMin | Handle::AtomicMax, Tile | Tensor) => {
                (vec![own, indices, element], types.unit())
            }
            (Handle::Swizzle | Handle::StepBy, Iterator) => (vec![own, index], own),
            (Handle::Rev, Iterator) => (vec![own], own),
            (Handle::Enumerate, Iterator) => {
                let pair = types.made(Maker::Tuple, [index, element]);
                (vec![own], types.made(Iterator, [pair]))
            }
            (Handle::Iter | Handle::IterMut | Handle::IntoIter, Array | Iterator) => {
                (vec![own], types.made(Iterator, [element]))
            }
            (Handle::Len, Array) => (vec![own], index),
            (Handle::Contains, Array | Iterator) => (vec![own, element], types.plain(Type::Bool)),
            _ => return None,
        })
    }

    /// A function of the element type `owner`, called as a method or by its path.
    pub(super) fn scalar_method(&mut self, owner: Ty, call: Call) -> Result<Expr> {
        let is_callable = |method: &Method| {
            let (_, parameters, _) = method.signature();
            call.receiver.is_none() || parameters.first() == Some(&Role::Own)
        };
        let Some(method) = Method::named(&call.name).filter(is_callable) else {
            return Err(self.no_method(owner, &call, Method::NAMES));
        };
        self.refuse_lookalike(&call)?;
        let (_, parameters, result) = method.signature();
        let parameters = parameters.iter().map(|&role| self.role(role, owner, &call));
        let parameters = parameters.collect::<Result<Vec<_>>>()?;
        let (ty, spot) = (self.role(result, owner, &call)?, call.spot);
        let node = Node::Method(method, self.arguments(call, &parameters)?);
        Ok(Expr { node, ty, spot })
    }

    /// Refuses a method that may be one of the crate's own traits'. With `lang`'s traits in scope,
    /// rustc prefers an inherent method or reports the ambiguity.
    fn refuse_lookalike(&self, call: &Call) -> Result<()> {
        let mut lookalikes = self.session.lookalikes().into_iter();
        if !lookalikes.any(|known| known.methods.contains(&call.name)) {
            return Ok(());
        }
        let in_scope = |name: &str| {
            let path = [name.to_owned()];
            let found = self
                .session
                .names
                .resolve(self.scope, &path, Namespace::Type);
            found.is_some_and(|(def, _)| def == Def::Extern(format!("lang::{name}")))
        };
        if ["Element", "Number", "Float", "Int"]
            .into_iter()
            .all(in_scope)
        {
            return Ok(());
        }
        let message = format!("`{}` may be a method of this crate's own trait", call.name);
        let remedy = "write a `#[device]` function, or add `use tile_runtime::lang::*;`";
        Err(call.spot.unsupported(message).remedy(remedy))
    }

    fn role(&mut self, role: Role, owner: Ty, call: &Call) -> Result<Ty> {
        let known = match *self.session.types.kind(owner) {
            Kind::Scalar { dtype, .. } => Some(dtype),
            _ => None,
        };
        let dtype = match (role, known) {
            (Role::Own, _) => return Ok(owner),
            (Role::Free, _) => return self.first_generic(call),
            (Role::Is(ty), _) => DType::Plain(ty),
            (Role::Usize, _) | (Role::Unsigned, Some(DType::Usize | DType::Isize)) => DType::Usize,
            (Role::Signed, Some(DType::Usize | DType::Isize)) => DType::Isize,
            (Role::Unsigned, Some(dtype)) => DType::Plain(dtype.storage().unsigned()),
            (Role::Signed, Some(dtype)) => DType::Plain(dtype.storage().signed()),
            (Role::Lane | Role::Lanes, Some(dtype)) => {
                let (lane, count) = lanes(dtype).ok_or_else(|| self.no_method(owner, call, &[]))?;
                let types = &mut self.session.types;
                let lane = types.plain(lane);
                return Ok(if role == Role::Lane {
                    lane
                } else {
                    types.array(lane, count)
                });
            }
            (_, None) => {
                let message = format!("the type must be known before `{}` is called", call.name);
                return Err(call
                    .spot
                    .mistake(message)
                    .remedy("give the variable a type"));
            }
        };
        Ok(self.session.types.scalar(dtype))
    }

    fn no_method(&self, owner: Ty, call: &Call, known: &[&str]) -> Fault {
        let types = &self.session.types;
        let name = call.name.as_str();
        let fault = call.spot.unsupported(match types.kind(owner) {
            Kind::Unknown(Class::Any) => format!("kernels have no method `{name}`"),
            _ => format!("`{}` has no method `{name}` in a kernel", types.show(owner)),
        });
        let remedy = match name {
            "shape" | "len" | "dim" => "name a tensor's lengths in its `#[shape(..)]`",
            "sum" | "map" | "for_each" | "fold" | "filter" | "zip" => "write a `for` loop",
            "log" | "log10" => "divide `x.ln()` by the logarithm of the base",
            "from_f64" => "use `.cast()`",
            _ => {
                let others = known.iter().copied().filter(|other| *other != name);
                let fallback = || "write it as a `#[device]` function".into();
                return fault.remedy(suggestion(name, others).unwrap_or_else(fallback));
            }
        };
        fault.remedy(remedy)
    }
}
