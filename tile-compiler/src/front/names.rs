//! Rust's name resolution, over the modules of one crate.

use std::collections::{HashMap, HashSet};

use super::builtins::Function;
use super::limits;
use super::source::{Snippet, Spot};

pub type ScopeId = usize;
pub type ItemId = usize;

/// The crate's root module. What is visible in it is visible everywhere.
pub const ROOT: ScopeId = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Namespace {
    Type,
    Value,
    Macro,
}

/// What a path names.
#[derive(Clone, Debug, PartialEq)]
pub enum Def {
    Module(ScopeId),
    Item(ItemId),
    /// Something of the crate's that kernels cannot use, described as "a struct" or the like.
    Foreign(&'static str),
    /// Something of another crate's, by a canonical path: `lang::copy`, `std::f32::MAX`. The
    /// primitive types are `std::f32` and so on, as the modules of the same names are.
    Extern(String),
}

/// A function, a constant or a type alias.
#[derive(Clone, Debug)]
pub struct Item {
    pub name: String,
    pub kind: ItemKind,
    pub scope: ScopeId,
    /// Where its name stands.
    pub spot: Spot,
    /// From its keyword on.
    pub source: Snippet,
    /// The path and the arguments of each attribute that may be ours.
    pub attributes: Vec<(Vec<String>, Snippet)>,
    pub docs: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemKind {
    Function,
    Constant,
    Alias,
}

#[derive(Clone, Debug)]
pub enum Binding {
    Def(Namespace, Def),
    /// A `use`. A leading `::` is an empty segment.
    Import(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Glob {
    pub path: Vec<String>,
    pub visible_in: ScopeId,
    pub target: Option<Def>,
}

/// A module, or a block that holds items.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub parent: Option<ScopeId>,
    /// The path from the root, unless this is a block.
    pub path: Option<Vec<String>>,
    /// Each binding with the module in which it is visible.
    pub names: HashMap<String, Vec<(Binding, ScopeId)>>,
    pub globs: Vec<Glob>,
}

/// Scopes and items. One kernel's lowering lays those inside function bodies over the crate's.
#[derive(Debug, Default)]
pub struct Names<'a> {
    base: Option<&'a Names<'a>>,
    scopes: Vec<Scope>,
    items: Vec<Item>,
    /// Other names for other crates.
    pub crates: HashMap<String, String>,
    /// The name and the root module of the package's library, if that is not this crate.
    pub library: Option<(String, ScopeId)>,
}

const PRIMITIVES: &str =
    "bool char str i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize f32 f64";
const LANG_TYPES: &str = "Tensor Tile f16 bf16 f8e4m3 f8e5m2 e8m0 f4x2 i4x2 i2x4 Element Number \
    Float Int";

/// Whether `name` is one of the words of `list`.
pub fn listed(list: &str, name: &str) -> bool {
    list.split(' ').any(|word| word == name)
}

impl<'a> Names<'a> {
    pub fn over(base: &'a Names<'a>) -> Self {
        Self {
            base: Some(base),
            crates: base.crates.clone(),
            library: base.library.clone(),
            ..Self::default()
        }
    }

    fn base_scopes(&self) -> usize {
        self.base.map_or(0, |base| base.scopes.len())
    }

    pub fn scope_count(&self) -> usize {
        self.base_scopes() + self.scopes.len()
    }

    pub fn item_count(&self) -> usize {
        self.base.map_or(0, |base| base.items.len()) + self.items.len()
    }

    pub fn scope(&self, id: ScopeId) -> &Scope {
        match self.base {
            Some(base) if id < base.scopes.len() => &base.scopes[id],
            _ => &self.scopes[id - self.base_scopes()],
        }
    }

    pub fn scope_mut(&mut self, id: ScopeId) -> &mut Scope {
        let own = id - self.base_scopes();
        &mut self.scopes[own]
    }

    pub fn item(&self, id: ItemId) -> &Item {
        match self.base {
            Some(base) if id < base.items.len() => &base.items[id],
            _ => &self.items[id + self.items.len() - self.item_count()],
        }
    }

    pub fn add_scope(&mut self, parent: Option<ScopeId>, path: Option<Vec<String>>) -> ScopeId {
        self.scopes.push(Scope {
            parent,
            path,
            ..Scope::default()
        });
        self.scope_count() - 1
    }

    pub fn add_item(&mut self, item: Item) -> ItemId {
        self.items.push(item);
        self.item_count() - 1
    }

    fn ancestors(&self, scope: ScopeId) -> impl Iterator<Item = ScopeId> {
        std::iter::successors(Some(scope), |&scope| self.scope(scope).parent)
    }

    /// The module that `crate` means in `scope`.
    pub fn root_of(&self, scope: ScopeId) -> ScopeId {
        self.ancestors(scope).last().unwrap_or(ROOT)
    }

    /// The module that `self` means in `scope`.
    pub fn module_of(&self, scope: ScopeId) -> ScopeId {
        let mut ancestors = self.ancestors(scope);
        let module = ancestors.find(|&scope| self.scope(scope).path.is_some());
        module.unwrap_or(ROOT)
    }

    /// Finds what the glob imports of the scopes from `first` on refer to. One may name a module
    /// that another brings in, so this repeats until nothing changes.
    pub fn resolve_globs(&mut self, first: ScopeId) {
        for _ in 0..limits::NESTING {
            let mut changed = false;
            for scope in first..self.scope_count() {
                for at in 0..self.scope(scope).globs.len() {
                    let path = &self.scope(scope).globs[at].path;
                    let target = self.resolve_import(scope, path, Namespace::Type, &mut Vec::new());
                    let known = &mut self.scope_mut(scope).globs[at].target;
                    changed |= *known != target;
                    *known = target;
                }
            }
            if !changed {
                break;
            }
        }
    }

    /// What `path` means in `scope`, with the segments left over after an item, as in `Alias::MAX`.
    pub fn resolve<'p>(
        &self,
        scope: ScopeId,
        path: &'p [String],
        namespace: Namespace,
    ) -> Option<(Def, &'p [String])> {
        self.walk(scope, path, namespace, &mut Vec::new())
    }

    fn resolve_import(
        &self,
        scope: ScopeId,
        path: &[String],
        namespace: Namespace,
        active: &mut Vec<*const Binding>,
    ) -> Option<Def> {
        match self.walk(scope, path, namespace, active) {
            Some((def, [])) => Some(def),
            None if path.len() == 1 && namespace == Namespace::Type => Some(self.other(&path[0])),
            _ => None,
        }
    }

    fn walk<'p>(
        &self,
        scope: ScopeId,
        path: &'p [String],
        namespace: Namespace,
        active: &mut Vec<*const Binding>,
    ) -> Option<(Def, &'p [String])> {
        let namespace_before = |rest: &[String]| match rest {
            [] => namespace,
            _ => Namespace::Type,
        };
        let (first, mut rest) = path.split_first()?;
        let mut def = match first.as_str() {
            "crate" => Def::Module(self.root_of(scope)),
            "self" => Def::Module(self.module_of(scope)),
            "super" => self.parent_module(self.module_of(scope))?,
            "" => self.other(rest.split_off_first()?),
            name => match self.lexical(scope, name, namespace_before(rest), active) {
                Some(def) => def,
                None if namespace_before(rest) != Namespace::Type => return None,
                None if listed(PRIMITIVES, name) => Def::Extern(format!("std::{name}")),
                None if rest.is_empty() => return None,
                None => self.other(name),
            },
        };
        while let Some((name, after)) = rest.split_first() {
            def = match def {
                Def::Module(module) if name == "super" => self.parent_module(module)?,
                Def::Module(module) => {
                    let mut search = Search::new(name, namespace_before(after), active);
                    self.member(module, None, &mut search)?
                }
                Def::Extern(path) => Def::Extern(child(&path, name)),
                Def::Item(_) | Def::Foreign(_) => break,
            };
            rest = after;
        }
        Some((def, rest))
    }

    fn parent_module(&self, module: ScopeId) -> Option<Def> {
        Some(Def::Module(self.module_of(self.scope(module).parent?)))
    }

    /// The crate of this name.
    fn other(&self, name: &str) -> Def {
        match self.crates.get(name).map_or(name, String::as_str) {
            "self" => Def::Module(ROOT),
            "core" => Def::Extern("std".into()),
            "tile_runtime" | "tile_macros" => Def::Extern("lang".into()),
            name => match &self.library {
                Some((library, root)) if library == name => Def::Module(*root),
                _ => Def::Extern(name.into()),
            },
        }
    }

    fn lexical(
        &self,
        scope: ScopeId,
        name: &str,
        namespace: Namespace,
        active: &mut Vec<*const Binding>,
    ) -> Option<Def> {
        let mut search = Search::new(name, namespace, active);
        for scope in self.ancestors(scope) {
            let found = self.member(scope, None, &mut search);
            if found.is_some() || self.scope(scope).path.is_some() {
                return found;
            }
        }
        None
    }

    /// Looks in one scope. A glob import, whose module is `viewer`, sees only what is visible there.
    fn member(&self, id: ScopeId, viewer: Option<ScopeId>, search: &mut Search) -> Option<Def> {
        let scope = self.scope(id);
        let inside = |within| viewer.is_none_or(|v| self.ancestors(v).any(|a| a == within));
        let visible = |within| within == ROOT || inside(within);
        for (binding, within) in scope.names.get(search.name).into_iter().flatten() {
            let def = match binding {
                Binding::Def(namespace, def) => {
                    (*namespace == search.namespace).then(|| def.clone())
                }
                Binding::Import(path) => {
                    let address = std::ptr::from_ref(binding);
                    if search.active.contains(&address) || search.active.len() > limits::NESTING {
                        continue;
                    }
                    search.active.push(address);
                    let def = self.resolve_import(id, path, search.namespace, search.active);
                    search.active.pop();
                    def
                }
            };
            if def.is_some() {
                return def.filter(|_| visible(*within));
            }
        }
        let common = viewer.map_or(Some(id), |viewer| {
            let mut ancestors = self.ancestors(viewer);
            ancestors.find(|&outer| self.ancestors(id).any(|scope| scope == outer))
        });
        let common = common.unwrap_or(ROOT);
        let mut globs = scope.globs.iter().filter(|glob| visible(glob.visible_in));
        globs.find_map(|glob| match glob.target.as_ref()? {
            Def::Module(module) if search.seen.insert((*module, common)) => {
                self.member(*module, Some(common), search)
            }
            Def::Extern(path) if exports(path, search.name, search.namespace) => {
                Some(Def::Extern(child(path, search.name)))
            }
            _ => None,
        })
    }

    /// Whether `scope` itself, leaving aside those around it, has something of this name.
    pub fn declares(&self, scope: ScopeId, name: &str, namespace: Namespace) -> bool {
        let found = self.member(
            scope,
            None,
            &mut Search::new(name, namespace, &mut Vec::new()),
        );
        found.is_some()
    }
}

struct Search<'s> {
    name: &'s str,
    namespace: Namespace,
    /// The imports being followed, which must not be followed again.
    active: &'s mut Vec<*const Binding>,
    seen: HashSet<(ScopeId, ScopeId)>,
}

impl<'s> Search<'s> {
    fn new(name: &'s str, namespace: Namespace, active: &'s mut Vec<*const Binding>) -> Self {
        Self {
            name,
            namespace,
            active,
            seen: HashSet::new(),
        }
    }
}

/// The canonical path of `name` inside something of another crate's.
fn child(path: &str, name: &str) -> String {
    match (path, name) {
        ("lang", "lang") | ("std", "primitive") => path.to_owned(),
        ("half", "f16" | "bf16") => format!("lang::{name}"),
        _ => format!("{path}::{name}"),
    }
}

/// Whether `use tile_runtime::lang::*` brings in `name`.
pub fn known_to_lang(name: &str, namespace: Namespace) -> bool {
    exports("lang", name, namespace)
}

/// Whether a glob import of another crate's module is known to bring in `name`.
fn exports(module: &str, name: &str, namespace: Namespace) -> bool {
    match (module, namespace) {
        ("lang", Namespace::Type) => listed("lang operands", name) || listed(LANG_TYPES, name),
        ("lang", Namespace::Value) => Function::named(name).is_some(),
        ("lang", Namespace::Macro) => listed("kernel device", name),
        ("lang::operands", Namespace::Type) => listed("Window WindowMut Transposed", name),
        ("half", Namespace::Type) => listed("f16 bf16", name),
        ("std::cmp", Namespace::Value) => listed("min max", name),
        ("std::mem", Namespace::Value) => listed("swap size_of", name),
        ("std::f32::consts" | "std::f64::consts", Namespace::Value) => {
            super::constants::mathematical(name).is_some()
        }
        _ => false,
    }
}
