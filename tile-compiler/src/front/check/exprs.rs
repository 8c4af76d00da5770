//! Literals, operators and aggregates.

use syn::spanned::Spanned;

use super::Checker;
use crate::front::builtins::Method;
use crate::front::source::{Fault, Result, Spot};
use crate::front::tree::{Expr, Node};
use crate::front::types::{Class, Kind, Maker, Ty, class_of};
use crate::front::{constants, limits};
use crate::ir::{BinaryOp, CompareOp, Constant, DType, Type};

enum Operator {
    Arithmetic(BinaryOp),
    Assign(BinaryOp),
    Compare(CompareOp),
    /// Short-circuits when its left side has this value.
    Lazy(bool),
}

impl Checker<'_, '_> {
    pub(super) fn expr(&mut self, syntax: &syn::Expr) -> Result<Expr> {
        let spot = self.spot(anchor(syntax));
        self.in_body = true;
        self.session.descend(spot)?;
        let expr = self.dispatch(syntax, spot)?;
        self.session.ascend();
        Ok(expr)
    }

    fn dispatch(&mut self, syntax: &syn::Expr, spot: Spot) -> Result<Expr> {
        use syn::Expr as E;
        match syntax {
            E::Lit(literal) => self.literal(&literal.lit),
            E::Path(path) => self.path(path),
            E::Paren(inner) => self.expr(&inner.expr),
            E::Infer(_) => Ok(Expr {
                node: Node::Ignored,
                ty: self.session.types.unknown(),
                spot,
            }),
            E::Tuple(tuple) => self.list(&tuple.elems, None, spot),
            E::Array(array) => {
                let element = self.session.types.unknown();
                self.list(&array.elems, Some(element), spot)
            }
            E::Repeat(repeat) => self.repeat(repeat, spot),
            E::Field(field) => self.field(field, spot),
            E::Index(index) => self.index(index, spot),
            E::Reference(borrow) => self.borrow(borrow, spot),
            E::Unary(unary) => self.unary(unary, spot),
            E::Binary(binary) => self.binary(binary, spot),
            E::Assign(assign) => self.assign(None, &assign.left, &assign.right),
            E::Cast(cast) => self.cast(cast),
            E::Range(range) => self.range(range, spot),
            E::Call(call) => self.call(call),
            E::MethodCall(call) => self.method_call(call, spot),
            E::Macro(call) => self.macro_call(&call.mac),
            E::Block(block) => self.labelled_block(block),
            E::Const(block) => self.const_block(&block.block),
            E::If(branch) => self.branch(branch, spot),
            E::Match(choice) => self.choice(choice, spot),
            E::Loop(repeat) => self.repeat_while(None, &repeat.label, &repeat.body, spot),
            E::While(w) => self.repeat_while(Some(&w.cond), &w.label, &w.body, spot),
            E::ForLoop(repeat) => self.repeat_for(repeat, spot),
            E::Break(jump) => self.leave(jump.label.as_ref(), jump.expr.as_deref(), false, spot),
            E::Continue(jump) => self.leave(jump.label.as_ref(), None, true, spot),
            E::Return(jump) => self.leave_function(jump.expr.as_deref(), spot),
            _ => Err(refusal(syntax, spot)),
        }
    }

    pub(super) fn literal(&mut self, literal: &syn::Lit) -> Result<Expr> {
        let spot = self.spot(literal.span());
        let (digits, class) = match literal {
            syn::Lit::Int(number) => (number.base10_digits(), Class::Integer),
            syn::Lit::Float(number) => (number.base10_digits(), Class::Float),
            syn::Lit::Bool(truth) => return Ok(self.known(Constant::bool(truth.value), spot)),
            syn::Lit::Byte(byte) => {
                return Ok(self.known(Constant::new(Type::U8, byte.value().into()), spot));
            }
            _ => {
                let fault = spot.unsupported("kernels cannot compute with text");
                return Err(fault.remedy("put it in the format string of `println!`"));
            }
        };
        let ty = match literal.suffix() {
            "" => self.session.types.add(Kind::Unknown(class)),
            suffix => match constants::element(&format!("std::{suffix}")) {
                Some(dtype) => self.session.types.scalar(dtype),
                None => {
                    return Err(spot.unsupported(format!("kernels have no `{suffix}` literals")));
                }
            },
        };
        let node = Node::Number(digits.to_owned());
        Ok(Expr { node, ty, spot })
    }

    pub(super) fn known(&mut self, value: Constant, spot: Spot) -> Expr {
        let (node, ty) = (Node::Known(value), self.session.types.plain(value.ty));
        Expr { node, ty, spot }
    }

    /// An array of `element`, or a tuple.
    pub(super) fn list<'a>(
        &mut self,
        members: impl IntoIterator<Item = &'a syn::Expr>,
        element: Option<Ty>,
        spot: Spot,
    ) -> Result<Expr> {
        let members = members.into_iter().map(|member| match element {
            Some(element) => self.expect(member, element),
            None => self.expr(member),
        });
        let members = members.collect::<Result<Vec<_>>>()?;
        let types = &mut self.session.types;
        let ty = match element {
            Some(element) => types.array(element, members.len()),
            None => types.made(
                Maker::Tuple,
                members.iter().map(|m| m.ty).collect::<Vec<_>>(),
            ),
        };
        let node = Node::List(members);
        Ok(Expr { node, ty, spot })
    }

    fn repeat(&mut self, repeat: &syn::ExprRepeat, spot: Spot) -> Result<Expr> {
        let element = self.expr(&repeat.expr)?;
        let length = self.constant(&repeat.len, DType::Usize)?;
        let Some(count) = self.session.types.constant(length) else {
            return Err(spot.unsupported("write the length of this array"));
        };
        let count = count.min(limits::ARRAY_ELEMENTS as i128 + 1) as usize;
        let ty = self.session.types.made(Maker::Array, [element.ty, length]);
        let node = Node::Repeat(Box::new(element), count);
        Ok(Expr { node, ty, spot })
    }

    fn field(&mut self, field: &syn::ExprField, spot: Spot) -> Result<Expr> {
        let base = self.expr(&field.base)?;
        let members = self.session.types.parts(base.ty, &[Maker::Tuple]);
        if let (syn::Member::Unnamed(position), Some(members)) = (&field.member, members)
            && let Some(&ty) = members.get(position.index as usize)
        {
            let spot = base.spot.to(spot);
            let node = Node::Field(Box::new(base), position.index as usize);
            return Ok(Expr { node, ty, spot });
        }
        let ty = self.session.types.show(base.ty);
        Err(spot.unsupported(format!("`{ty}` has no such field in a kernel")))
    }

    fn index(&mut self, index: &syn::ExprIndex, spot: Spot) -> Result<Expr> {
        let base = self.expr(&index.expr)?;
        let position = self.expr(&index.index)?;
        let types = &mut self.session.types;
        let (ty, expected) = match types.kind(base.ty) {
            Kind::Made(Maker::Array, parts) => (parts[0], types.scalar(DType::Usize)),
            Kind::Made(Maker::Tile | Maker::Tensor, parts) => {
                if types.dtype(position.ty).is_some() {
                    let fault = spot.mistake("a tile or a tensor takes an array of indices");
                    return Err(fault.remedy("double the brackets, as in `x[[i]]`"));
                }
                (parts[0], types.indices())
            }
            _ => {
                let message = format!("`{}` cannot be indexed", types.show(base.ty));
                return Err(base.spot.mistake(message));
            }
        };
        self.unify(expected, position.ty, position.spot)?;
        let spot = base.spot.to(spot);
        let node = Node::Index(Box::new([base, position]));
        Ok(Expr { node, ty, spot })
    }

    fn borrow(&mut self, borrow: &syn::ExprReference, spot: Spot) -> Result<Expr> {
        let place = self.expr(&borrow.expr)?;
        let (ty, spot) = (place.ty, spot.to(place.spot));
        let node = if borrow.mutability.is_some() {
            self.note_assigned(&place);
            Node::BorrowMut(Box::new(place))
        } else {
            Node::Block(vec![place])
        };
        Ok(Expr { node, ty, spot })
    }

    fn unary(&mut self, unary: &syn::ExprUnary, spot: Spot) -> Result<Expr> {
        let operand = Box::new(self.expr(&unary.expr)?);
        let (ty, spot) = (operand.ty, spot.to(operand.spot));
        let node = match unary.op {
            syn::UnOp::Neg(_) => Node::Negate(operand),
            syn::UnOp::Not(_) => Node::Not(operand),
            _ => Node::Deref(operand),
        };
        Ok(Expr { node, ty, spot })
    }

    fn binary(&mut self, binary: &syn::ExprBinary, spot: Spot) -> Result<Expr> {
        let operator = operator(binary.op).ok_or_else(|| spot.unsupported("unknown operator"))?;
        if let Operator::Assign(op) = operator {
            return self.assign(Some(op), &binary.left, &binary.right);
        }
        let (left, right) = (self.expr(&binary.left)?, self.expr(&binary.right)?);
        let (spot, ty) = (left.spot.to(right.spot), left.ty);
        let node = match operator {
            Operator::Compare(op) => return self.compare(op, left, right),
            Operator::Arithmetic(op) | Operator::Assign(op) => {
                Node::Binary(op, self.operands(Some(op), left, right)?)
            }
            Operator::Lazy(decisive) => {
                let early = self.known(Constant::bool(decisive), spot);
                self.unify(early.ty, left.ty, left.spot)?;
                self.unify(early.ty, right.ty, right.spot)?;
                Node::If(Box::new(match decisive {
                    true => [left, early, right],
                    false => [left, right, early],
                }))
            }
        };
        Ok(Expr { node, ty, spot })
    }

    /// Gives both sides one type, unless they are those of a shift.
    fn operands(
        &mut self,
        op: Option<BinaryOp>,
        left: Expr,
        right: Expr,
    ) -> Result<Box<[Expr; 2]>> {
        if !matches!(op, Some(BinaryOp::Shl | BinaryOp::Shr)) {
            self.unify(left.ty, right.ty, right.spot)?;
        }
        Ok(Box::new([left, right]))
    }

    pub(super) fn compare(&mut self, op: CompareOp, left: Expr, right: Expr) -> Result<Expr> {
        let spot = left.spot.to(right.spot);
        let node = Node::Compare(op, self.operands(None, left, right)?);
        let ty = self.session.types.plain(Type::Bool);
        Ok(Expr { node, ty, spot })
    }

    fn assign(
        &mut self,
        op: Option<BinaryOp>,
        place: &syn::Expr,
        value: &syn::Expr,
    ) -> Result<Expr> {
        let (place, value) = (self.expr(place)?, self.expr(value)?);
        self.note_assigned(&place);
        let spot = place.spot.to(value.spot);
        let node = Node::Assign(op, self.operands(op, place, value)?);
        Ok(self.statement(node, spot))
    }

    fn cast(&mut self, cast: &syn::ExprCast) -> Result<Expr> {
        let (operand, ty) = (self.expr(&cast.expr)?, self.ty(&cast.ty)?);
        // As in rustc, only a bare literal takes the type that it is cast to.
        if is_literal(&operand) {
            let types = &mut self.session.types;
            let class = types.dtype(ty).map(class_of);
            if class.is_some_and(|class| *types.kind(operand.ty) == Kind::Unknown(class)) {
                types.unify(operand.ty, ty);
            }
        }
        let spot = operand.spot.to(self.whole(&cast.ty));
        let node = Node::Method(Method::Cast, vec![operand]);
        Ok(Expr { node, ty, spot })
    }

    fn range(&mut self, range: &syn::ExprRange, spot: Spot) -> Result<Expr> {
        let Some(start) = &range.start else {
            return Err(spot.unsupported("a range in a kernel needs a start"));
        };
        let start = Box::new(self.expr(start)?);
        let end = range.end.as_ref().map(|end| self.expect(end, start.ty));
        let end = end.transpose()?.map(Box::new);
        let spot = start.spot.to(end.as_ref().map_or(spot, |end| end.spot));
        let ty = self.session.types.made(Maker::Iterator, [start.ty]);
        let inclusive = matches!(range.limits, syn::RangeLimits::Closed(_));
        let node = Node::Range {
            start,
            end,
            inclusive,
        };
        Ok(Expr { node, ty, spot })
    }
}

/// Whether `expr` is a literal within nothing but `-`, `!` and blocks.
fn is_literal(expr: &Expr) -> bool {
    match &expr.node {
        Node::Number(_) => true,
        Node::Negate(inner)
        | Node::Not(inner)
        | Node::ConstBlock(inner)
        | Node::Labelled(_, inner) => is_literal(inner),
        Node::Block(statements) => statements.last().is_some_and(is_literal),
        _ => false,
    }
}

fn operator(op: syn::BinOp) -> Option<Operator> {
    use Operator::{Arithmetic, Assign, Compare, Lazy};
    use syn::BinOp as B;
    Some(match op {
        B::Add(_) => Arithmetic(BinaryOp::Add),
        B::Sub(_) => Arithmetic(BinaryOp::Sub),
        B::Mul(_) => Arithmetic(BinaryOp::Mul),
        B::Div(_) => Arithmetic(BinaryOp::Div),
        B::Rem(_) => Arithmetic(BinaryOp::Rem),
        B::BitXor(_) => Arithmetic(BinaryOp::Xor),
        B::BitAnd(_) => Arithmetic(BinaryOp::And),
        B::BitOr(_) => Arithmetic(BinaryOp::Or),
        B::Shl(_) => Arithmetic(BinaryOp::Shl),
        B::Shr(_) => Arithmetic(BinaryOp::Shr),
        B::AddAssign(_) => Assign(BinaryOp::Add),
        B::SubAssign(_) => Assign(BinaryOp::Sub),
        B::MulAssign(_) => Assign(BinaryOp::Mul),
        B::DivAssign(_) => Assign(BinaryOp::Div),
        B::RemAssign(_) => Assign(BinaryOp::Rem),
        B::BitXorAssign(_) => Assign(BinaryOp::Xor),
        B::BitAndAssign(_) => Assign(BinaryOp::And),
        B::BitOrAssign(_) => Assign(BinaryOp::Or),
        B::ShlAssign(_) => Assign(BinaryOp::Shl),
        B::ShrAssign(_) => Assign(BinaryOp::Shr),
        B::Eq(_) => Compare(CompareOp::Eq),
        B::Ne(_) => Compare(CompareOp::Ne),
        B::Lt(_) => Compare(CompareOp::Lt),
        B::Le(_) => Compare(CompareOp::Le),
        B::Gt(_) => Compare(CompareOp::Gt),
        B::Ge(_) => Compare(CompareOp::Ge),
        B::And(_) => Lazy(false),
        B::Or(_) => Lazy(true),
        _ => return None,
    })
}

/// The token that stands for an expression. Its whole span would cost a walk of all its parts.
fn anchor(syntax: &syn::Expr) -> proc_macro2::Span {
    use syn::Expr as E;
    match syntax {
        E::Lit(e) => e.lit.span(),
        E::Path(e) => e.path.segments[0].ident.span(),
        E::Paren(e) => e.paren_token.span.join(),
        E::Tuple(e) => e.paren_token.span.join(),
        E::Call(e) => e.paren_token.span.join(),
        E::Array(e) => e.bracket_token.span.join(),
        E::Repeat(e) => e.bracket_token.span.join(),
        E::Index(e) => e.bracket_token.span.join(),
        E::Block(e) => e.block.brace_token.span.open(),
        E::Field(e) => e.member.span(),
        E::Reference(e) => e.and_token.span,
        E::Unary(e) => e.op.span(),
        E::Binary(e) => e.op.span(),
        E::Assign(e) => e.eq_token.span,
        E::Cast(e) => e.as_token.span,
        E::Range(e) => e.limits.span(),
        E::MethodCall(e) => e.method.span(),
        E::Macro(e) => e.mac.bang_token.span,
        E::Const(e) => e.const_token.span,
        E::If(e) => e.if_token.span,
        E::Match(e) => e.match_token.span,
        E::Loop(e) => e.loop_token.span,
        E::While(e) => e.while_token.span,
        E::ForLoop(e) => e.for_token.span,
        E::Break(e) => e.break_token.span,
        E::Continue(e) => e.continue_token.span,
        E::Return(e) => e.return_token.span,
        E::Let(e) => e.let_token.span,
        E::Unsafe(e) => e.unsafe_token.span,
        E::Try(e) => e.question_token.span,
        other => other.span(),
    }
}

fn refusal(syntax: &syn::Expr, spot: Spot) -> Fault {
    let (what, remedy) = match syntax {
        syn::Expr::Closure(_) => ("closures", "write a `#[device]` function"),
        syn::Expr::Struct(_) => ("structs", "use a tuple"),
        syn::Expr::Let(_) => ("`if let` or `while let`", "use `match`"),
        syn::Expr::Try(_) => ("`?`", "use `if` and `return`"),
        syn::Expr::Unsafe(_) | syn::Expr::RawAddr(_) => {
            ("`unsafe` or raw pointers", "index a tensor or a tile")
        }
        _ => return spot.unsupported("kernels cannot use this kind of expression"),
    };
    spot.unsupported(format!("kernels cannot use {what}"))
        .remedy(remedy)
}
