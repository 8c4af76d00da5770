//! What each operating system expects of CPU code.

/// Gives every function the attributes that rustc gives its own on `triple`.
pub(super) fn conform(ir: &str, triple: &str) -> String {
    let attributes = match triple.contains("windows") {
        // Debuggers and fault handlers walk the stack by tables. LLVM probes the stack unasked.
        true => "uwtable",
        // A frame larger than a page must touch each, or it could step over the thread's guard.
        false => r#""probe-stack"="inline-asm""#,
    };
    let line = |line: &str| match line.strip_prefix("define ").and(line.strip_suffix(" {")) {
        Some(head) => {
            let (head, metadata) = head.split_at(head.find(" !").unwrap_or(head.len()));
            format!("{head} {attributes}{metadata} {{\n")
        }
        None => format!("{line}\n"),
    };
    let ir = String::from_iter(ir.lines().map(line));
    match triple.starts_with("aarch64") && triple.contains("windows") {
        // These tables hold each function's length, which LLVM cannot tell if a loop in it is padded.
        true => ir.replace("llvm.loop.align", "tile.loop.unaligned"),
        false => ir,
    }
}
