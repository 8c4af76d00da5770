//! An exported kernel's signature, as JSON.
//!
//! `type_schema` is TVM FFI's. `tile` is ours: a `version`, then `library`, `docs`, `params`, the
//! positions of the `outputs`, `type_params`, and the `types` and `dtypes` of each of the `instances`.

use crate::DType;
use crate::descriptor::{Kernel, Param};

const VERSION: u32 = 1;

fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        ..' ' => format!("\\u{:04x}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escape)))
}

fn list<T>(items: impl IntoIterator<Item = T>, entry: impl FnMut(T) -> String) -> String {
    format!(
        "[{}]",
        Vec::from_iter(items.into_iter().map(entry)).join(",")
    )
}

/// The part of the metadata that says which parameters are written.
pub(super) fn outputs(written: impl Iterator<Item = bool>) -> String {
    let positions = written.enumerate().filter(|&(_, is_written)| is_written);
    format!(r#""outputs":{}"#, list(positions, |(at, _)| at.to_string()))
}

pub(super) fn json(library: &str, kernel: &Kernel, docs: &str) -> String {
    let names = |names: &[&str]| list(names, |name| quoted(name));
    let dtypes = |dtypes: &[DType]| list(dtypes, |dtype| quoted(dtype.name()));
    let params = list(kernel.params, |param| {
        let shape = param.shape.map_or("null".into(), names);
        format!(r#"{{"name":{},"shape":{shape}}}"#, quoted(param.name))
    });
    let instances = list(kernel.instances, |instance| {
        let (types, dtypes) = (dtypes(instance.types), dtypes(instance.dtypes));
        format!(r#"{{"types":{types},"dtypes":{dtypes}}}"#)
    });
    format!(
        r#"{{"type_schema":{},"tile":{{"version":{VERSION},"library":{},"docs":{},"params":{params},{},"type_params":{},"instances":{instances}}}}}"#,
        quoted(&schema(kernel)),
        quoted(library),
        quoted(docs),
        outputs(kernel.params.iter().map(|param| param.mutable)),
        names(kernel.type_params),
    )
}

/// The result's type, then each parameter's.
fn schema(kernel: &Kernel) -> String {
    let kind = |(at, param): (usize, &Param)| {
        let mut kinds = kernel
            .instances
            .iter()
            .map(|it| match it.dtypes[at].dlpack() {
                _ if param.shape.is_some() => "DLTensor*",
                _ if it.dtypes[at] == DType::Bool => "bool",
                dlpack if dlpack.code <= 1 || dlpack.lanes > 1 => "int",
                _ => "float",
            });
        let first = kinds.next().unwrap_or("Any");
        if kinds.all(|kind| kind == first) {
            first
        } else {
            "Any"
        }
    };
    let kinds = ["None"]
        .into_iter()
        .chain(kernel.params.iter().enumerate().map(kind));
    let args = list(kinds, |kind| format!(r#"{{"type":"{kind}"}}"#));
    format!(r#"{{"type":"ffi.Function","args":{args}}}"#)
}
