//! What one kernel's checking and lowering share.

use std::path::PathBuf;
use std::sync::Arc;

use syn::spanned::Spanned;

use super::names::{Def, Names, Namespace, ScopeId};
use super::source::{Origin, Result, name_of};
use super::{Crate, constants};
use crate::ir::DType;

pub struct Session<'c> {
    source: &'c Crate,
    pub names: Names<'c>,
}

impl<'c> Session<'c> {
    pub fn new(source: &'c Crate) -> Self {
        let names = Names::over(&source.names);
        Self { source, names }
    }

    pub fn files(&self) -> &'c [Arc<PathBuf>] {
        &self.source.files
    }

    pub fn element_type(
        &mut self,
        scope: ScopeId,
        origin: Origin,
        ty: &syn::Type,
    ) -> Result<DType> {
        if let syn::Type::Path(ty) = ty {
            let path: Vec<_> = ty.path.segments.iter().map(|s| name_of(&s.ident)).collect();
            if let Some((Def::Extern(path), _)) = self.names.resolve(scope, &path, Namespace::Type)
                && let Some(dtype) = constants::element(&path)
            {
                return Ok(dtype);
            }
        }
        Err(origin.spot(ty.span()).mistake("expected an element type"))
    }
}
