//! What one kernel's checking and lowering share.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use super::items::Lookalikes;
use super::names::{ItemId, Names, ScopeId};
use super::source::{Result, Spot};
use super::tree::Body;
use super::types::{Ty, Types};
use super::value::Val;
use super::{Cfg, Crate, limits};

pub struct Session<'c> {
    source: &'c Crate,
    pub names: Names<'c>,
    /// The macros and traits that function bodies define.
    pub local_lookalikes: Lookalikes,
    pub types: Types,
    syntax: HashMap<ItemId, Rc<syn::Item>>,
    /// Each helper that has been checked, by its generic arguments as text.
    pub helpers: HashMap<(ItemId, Vec<String>), Rc<Body>>,
    /// The types of constants and aliases.
    pub item_types: HashMap<ItemId, Ty>,
    pub constants: HashMap<ItemId, Val>,
    /// The items being expanded, outermost first.
    active: Vec<ItemId>,
    depth: usize,
    pub steps: usize,
}

impl<'c> Session<'c> {
    pub fn new(source: &'c Crate) -> Self {
        Self {
            source,
            names: Names::over(&source.names),
            local_lookalikes: Lookalikes::default(),
            types: Types::default(),
            syntax: HashMap::new(),
            helpers: HashMap::new(),
            item_types: HashMap::new(),
            constants: HashMap::new(),
            active: Vec::new(),
            depth: 0,
            steps: 0,
        }
    }

    pub fn files(&self) -> &'c [Arc<PathBuf>] {
        &self.source.files
    }

    pub fn cfg(&self, scope: ScopeId) -> Cow<'c, Cfg> {
        self.source.cfg_of(self.names.root_of(scope))
    }

    pub fn lookalikes(&self) -> [&Lookalikes; 2] {
        [&self.source.lookalikes, &self.local_lookalikes]
    }

    pub fn syntax(&mut self, item: ItemId) -> Result<Rc<syn::Item>> {
        if !self.syntax.contains_key(&item) {
            let parsed = self.names.item(item).source.parse()?;
            self.syntax.insert(item, Rc::new(parsed));
        }
        Ok(self.syntax[&item].clone())
    }

    /// Notes that `item`, used at `spot`, is being expanded, until [`Session::close`].
    pub fn open(&mut self, item: ItemId, spot: Spot) -> Result<()> {
        if self.active.contains(&item) {
            let name = &self.names.item(item).name;
            let message = format!("`{name}` uses itself, and kernels cannot use recursion");
            return Err(spot.unsupported(message).remedy("write it as a loop"));
        }
        if self.active.len() > limits::CALL_DEPTH {
            let most = limits::CALL_DEPTH;
            let message = format!("helpers and constants nest deeper than the limit of {most}");
            return Err(spot.limit(message));
        }
        self.active.push(item);
        Ok(())
    }

    pub fn close(&mut self) {
        self.active.pop();
    }

    /// Counts one level of recursion, until [`Session::ascend`].
    pub fn descend(&mut self, spot: Spot) -> Result<()> {
        self.depth += 1;
        if self.depth > limits::DEPTH {
            let most = limits::DEPTH;
            let message = format!("operations are nested deeper than the limit of {most}");
            return Err(spot
                .limit(message)
                .remedy("split the expression with `let`s"));
        }
        self.spend(1, spot)
    }

    pub fn ascend(&mut self) {
        self.depth -= 1;
    }

    pub fn spend(&mut self, steps: usize, spot: Spot) -> Result<()> {
        self.steps += steps;
        if self.steps > limits::STEPS {
            let message = format!(
                "with its helpers inlined and its constants computed, the kernel exceeds the limit \
                 of {} operations",
                limits::STEPS
            );
            let remedy = "repeat work with a loop over a range, and pass large tables as tensors";
            return Err(spot.limit(message).remedy(remedy));
        }
        Ok(())
    }
}
