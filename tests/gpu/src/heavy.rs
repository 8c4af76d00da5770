//! Short kernels that would come to a great deal of code if they were unrolled.

/// A kernel whose blocks each take `shape` of `x` and `y`. `R`, `C` and `T` are its constants.
fn kernel(ty: &str, [rows, columns]: [u32; 2], threads: u32, body: &str) -> String {
    format!(
        "type T = {ty}; const R: usize = {rows}; const C: usize = {columns};
        #[kernel(config(threads = {threads}))]
        fn case(#[shape(m, n)] x: &Tensor<T>, #[shape(m, n)] y: &mut Tensor<T>) {{
            for [bx, by] in grid([n.div_ceil(C), m.div_ceil(R)]) {{
                let (top, left) = (by * R, bx * C);
                {body}
            }}
        }}"
    )
}

/// Loads a fragment `t`, runs `middle`, and stores it.
fn on_fragment(ty: &str, shape: [u32; 2], middle: &str) -> String {
    let body = format!(
        "let mut t = fragment::<T>([R, C]);
        copy(x.at([top, left]), &mut t);
        {middle}
        copy(&t, y.at_mut([top, left]));"
    );
    kernel(ty, shape, 128, &body)
}

/// A loop that replaces each element `v` of `t` by `value`.
fn each(value: &str) -> String {
    format!("for [i, j] in parallel([R, C]) {{ let v = t[[i, j]]; t[[i, j]] = {value}; }}")
}

/// A product into `t`, and then `after`.
fn product(ty: &str, [m, n, k]: [u32; 3], after: &str) -> String {
    let sum = if ty == "u8" { "i32" } else { "f32" };
    let body = format!(
        "let (mut a, mut b) = (shared::<T>([R, {k}]), shared::<T>([{k}, C]));
        let mut t = fragment::<{sum}>([R, C]);
        for step in pipelined(0..n.div_ceil({k}), 2) {{
            copy(x.at([top, step * {k}]), &mut a);
            copy(x.at([step * {k}, left]), &mut b);
            gemm(&a, &b, &mut t);
        }}
        {after}
        copy(&t, y.at_mut([top, left]));"
    );
    kernel(ty, [m, n], 128, &body)
}

/// The name and the source of each.
pub fn heavy_kernels() -> Vec<(&'static str, String)> {
    let (large, larger, largest) = ([64, 128], [128, 128], [512, 256]);
    let map = |ty, shape, value| on_fragment(ty, shape, &each(value));
    let waves = "v.sin() + v.cos()";
    let direct = "for [i, j] in parallel([R, C]) {
        let v = x[[top + i, left + j]];
        y[[top + i, left + j]] = v.sin().powf(v.cos());
    }";
    let halve = "{ let mut w = v; while w > 1.0 { w = w.ln(); } w }";
    let centre = |axis: usize| {
        let (length, at) = [("C", "j"), ("R", "i")][axis];
        let sums =
            format!("let mut s = fragment::<T>([{length}]); reduce_sum(&t, &mut s, {axis});");
        on_fragment(
            "f32",
            largest,
            &(sums + &each(&format!("(v - s[[{at}]]).exp()"))),
        )
    };
    let turn = "let mut u = fragment::<T>([R, C]);
        for [i, j] in parallel([R, C]) { u[[i, j]] = t[[i, j]] - t[[j, i]]; }
        copy(&u, &mut t);";
    let several = "let (mut u, mut w) = (fragment::<T>([R, C]), fragment::<T>([R, C]));
        for step in 0..n {
            for [i, j] in parallel([R, C]) { u[[i, j]] += t[[i, j]] * x[[step, j]]; w[[i, j]] += u[[i, j]]; }
        }";
    let several = several.to_owned() + &each("v + u[[i, j]] * w[[i, j]]");
    let flags = "let mut odd = fragment::<bool>([R, C]);
        for step in 0..n {
            for [i, j] in parallel([R, C]) { odd[[i, j]] ^= x[[step, j]] > x[[step, i]]; }
        }
        for [i, j] in parallel([R, C]) { if odd[[i, j]] { y[[top + i, left + j]] = 1.0; } }";
    let atomics = "atomic_max(&t, y.at_mut([top, left]));";
    let gelu = each("0.5 * v * (1.0 + (v * 0.7071).erf())");
    vec![
        ("sines", map("f32", large, waves)),
        ("f64 sines", map("f64", large, waves)),
        ("f64 sines, no fragment", kernel("f64", large, 128, direct)),
        (
            "sines in four loops",
            on_fragment("f32", large, &each(waves).repeat(4)),
        ),
        ("powers", map("f32", large, "v.powf(v + 1.0) + v.ln()")),
        ("f64 tanh and erf", map("f64", large, "v.tanh() / v.erf()")),
        ("remainders", map("f32", large, "v % (v * 0.3 + 1.0)")),
        (
            "i64 divisions",
            map("i64", large, "v / (v + 3) + v % (v - 7)"),
        ),
        ("roots", map("f32", larger, "(v / (v + 3.0)).sqrt()")),
        ("while", map("f32", larger, halve)),
        (
            "fp8 casts",
            map("f8e4m3", [256, 256], "(v.cast::<f32>() * 3.0).cast()"),
        ),
        (
            "fp8 casts in registers",
            map("f8e4m3", [192, 128], "(v.cast::<f32>() * 3.0).cast()"),
        ),
        ("i16 divisions", map("i16", [256, 128], "v / (v | 3)")),
        (
            "f16 sigmoids",
            map("f16", [256, 128], "v.cast::<f32>().sigmoid().cast()"),
        ),
        ("flags", kernel("f32", [256, 128], 128, flags)),
        ("gathers", map("f32", larger, "x[[v as usize, j]]")),
        ("bf16 atomics", on_fragment("bf16", larger, atomics)),
        ("1024 sines a thread", map("f32", largest, waves)),
        ("1024 bytes a thread", map("u8", largest, "v / 3")),
        ("column sums of those", centre(0)),
        ("row sums of those", centre(1)),
        ("a transposition", on_fragment("f32", [352, 352], turn)),
        (
            "three large fragments",
            on_fragment("f32", [192, 128], &several),
        ),
        ("product, gelu", product("f16", [128, 128, 32], &gelu)),
        (
            "product, sines",
            product("f16", [128, 128, 32], &each(waves)),
        ),
        ("product, 256 × 128", product("f16", [256, 128, 32], "")),
        ("product, 512 × 256", product("f16", [512, 256, 32], "")),
        ("product, 250 × 250", product("f16", [250, 250, 24], "")),
        ("product, 256 deep", product("f16", [64, 64, 256], "")),
        ("product of fp8", product("f8e4m3", [128, 128, 64], "")),
        (
            "product by multiply-adds",
            product("u8", [256, 128, 32], ""),
        ),
    ]
}
