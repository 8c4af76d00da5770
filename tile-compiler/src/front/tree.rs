//! A function body after name resolution and type inference.

use std::rc::Rc;

use super::builtins::{Function, Handle, Method};
use super::names::ItemId;
use super::source::Spot;
use super::types::Ty;
use crate::ir::{BinaryOp, CompareOp, Constant, DType};

/// A variable of a [`Body`]. They are numbered in order of declaration.
pub type Local = usize;
/// Something in a [`Body`] that a jump can leave.
pub type Label = usize;

/// What `return` leaves.
pub const RETURN: Label = 0;

/// One function for one choice of generic arguments, or the value of a constant.
#[derive(Debug)]
pub struct Body {
    pub params: Vec<Pattern>,
    pub value: Expr,
    /// The name of each variable.
    pub locals: Rc<[String]>,
}

#[derive(Debug)]
pub struct Expr {
    pub node: Node,
    pub ty: Ty,
    pub spot: Spot,
}

#[derive(Debug)]
pub enum Node {
    /// The digits of a literal, whose width is not known until inference ends.
    Number(String),
    Known(Constant),
    Local(Local),
    Constant(ItemId),
    /// The `_` of `(a, _) = ..`.
    Ignored,
    /// A tuple or an array.
    List(Vec<Expr>),
    Repeat(Box<Expr>, usize),
    Field(Box<Expr>, usize),
    Index(Box<[Expr; 2]>),
    Deref(Box<Expr>),
    /// A shared borrow needs no node, since nothing can change while it lasts.
    BorrowMut(Box<Expr>),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    Binary(BinaryOp, Box<[Expr; 2]>),
    Compare(CompareOp, Box<[Expr; 2]>),
    /// A place, then a value.
    Assign(Option<BinaryOp>, Box<[Expr; 2]>),
    Let(Pattern, Option<Box<Expr>>),
    /// Its value is that of the last.
    Block(Vec<Expr>),
    ConstBlock(Box<Expr>),
    If(Box<[Expr; 3]>),
    Match(Box<Expr>, Vec<Arm>),
    Labelled(Label, Box<Expr>),
    Loop(Box<Loop>),
    For(Pattern, Box<Expr>, Box<Loop>),
    Jump(Label, Box<Expr>),
    Range {
        start: Box<Expr>,
        end: Option<Box<Expr>>,
        inclusive: bool,
    },
    Call {
        helper: ItemId,
        generics: Vec<Ty>,
        arguments: Vec<Expr>,
    },
    Function(Function, Vec<Expr>),
    /// The first argument is the receiver, in both.
    Method(Method, Vec<Expr>),
    Handle(Handle, Vec<Expr>),
    Assert(Box<Expr>, Message),
    /// `promised` is for `unreachable!`.
    Panic {
        message: Message,
        promised: bool,
    },
    Print(Message),
}

#[derive(Debug)]
pub struct Loop {
    /// What `break` leaves.
    pub exit: Label,
    /// What `continue` leaves.
    pub next: Label,
    pub body: Expr,
    /// The outer variables that the body names, and whether it may assign to each.
    pub uses: Vec<(Local, bool)>,
}

#[derive(Debug)]
pub struct Arm {
    pub pattern: Pattern,
    pub guard: Option<Expr>,
    pub body: Expr,
}

#[derive(Debug)]
pub enum Pattern {
    Any,
    /// `copied` is for `mut name`, which never binds by reference.
    Bind {
        local: Local,
        copied: bool,
        inner: Box<Pattern>,
    },
    List(Vec<Pattern>),
    Deref(Box<Pattern>),
    /// Matches if each comparison with a constant holds: one for a value, up to two for a range.
    Compare(Vec<(CompareOp, Expr)>),
    Or(Vec<Pattern>),
}

impl Pattern {
    pub fn bind(local: Local) -> Self {
        Pattern::Bind {
            local,
            copied: false,
            inner: Box::new(Pattern::Any),
        }
    }
}

/// The arguments of `println!` and its kin.
#[derive(Debug, Default)]
pub struct Message {
    pub pieces: Vec<Piece>,
    pub values: Vec<Expr>,
}

#[derive(Debug)]
pub enum Piece {
    Text(String),
    /// The position of a value, and how to show it, such as `:.2`.
    Value(usize, String),
}

/// A kernel's body and signature.
pub struct CheckedKernel {
    /// It has one pattern for each parameter.
    pub body: Body,
    pub parameters: Vec<Parameter>,
}

pub struct Parameter {
    pub name: String,
    pub spot: Spot,
    pub dtype: DType,
    /// Whether it is mutable and what its shape is, if it is a tensor.
    pub tensor: Option<(bool, Vec<(Dimension, String)>)>,
}

/// One entry of a `#[shape(..)]`.
pub enum Dimension {
    Binds(Pattern),
    Equals(Expr),
}
