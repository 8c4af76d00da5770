//! `space`, `require`, `embed` and `bench`.

use std::path::Path;

use tile_compiler::ErrorKind;
use tile_compiler::front::{Argument, Cfg, Config, Crate, Declaration};

use super::diagnostics::refusal;

fn source(arguments: &str) -> String {
    format!(
        "use tile_runtime::lang::*;
#[kernel({arguments})]
fn k<const BM: usize, const WIDE: bool>(#[shape(n)] y: &mut Tensor<f32>, scale: f32) {{
    for [b] in grid([n.div_ceil(BM)]) {{ y[[b]] = scale; }}
}}"
    )
}

fn declared(arguments: &str) -> Declaration {
    let text = source(arguments);
    let loaded = Crate::load(Path::new("lib.rs"), &Cfg::default(), &mut |_| {
        Ok(text.clone())
    });
    loaded.kernels()[0].clone()
}

fn spelled(configs: Vec<Config>) -> Vec<String> {
    configs.iter().map(Config::to_string).collect()
}

#[test]
fn the_most_specific_list_wins_and_a_cpu_ignores_threads() {
    let kernel = declared(
        r#"config(WIDE = true), space(BM = [64, 32, 64], threads = [64, 128]),
        space(arch = "amd", BM = [16]), space(arch = "gfx942", threads = [256],)"#,
    );
    let space = |arch| spelled(kernel.space(arch).unwrap());
    let config = |bm, threads| format!("BM={bm} WIDE=true threads={threads}");
    assert_eq!(
        space("sm_80"),
        [
            config(32, 64),
            config(32, 128),
            config(64, 64),
            config(64, 128)
        ]
    );
    assert_eq!(space("gfx90a"), [config(16, 64), config(16, 128)]);
    assert_eq!(space("gfx942"), [config(16, 256)]);
    assert_eq!(space("cpu"), [config(32, 128), config(64, 128)]);
}

#[test]
fn only_what_no_config_sets_is_planned() {
    let kernel = declared(
        r#"space(BM = [32, 64], WIDE = [false, true]), config(BM = 8), config(arch = "cpu", WIDE = true)"#,
    );
    assert!(!kernel.needs_planning("cpu").unwrap());
    assert!(kernel.needs_planning("sm_80").unwrap());
    assert_eq!(
        spelled(kernel.open_space("sm_80").unwrap()),
        ["BM=8 WIDE=false threads=128", "BM=8 WIDE=true threads=128"]
    );
    assert_eq!(kernel.space("sm_80").unwrap().len(), 4);
}

#[test]
fn requirements_mean_what_they_mean_in_rust() {
    macro_rules! agree {
        ($bm:ident $wide:ident: $($condition:expr),*) => {$(
            let text = stringify!($condition);
            let kernel = declared(&format!(
                "space(BM = [1, 7, 16, 48, 64], WIDE = [false, true]), require({text})"
            ));
            for config in kernel.space("cpu").unwrap() {
                let value = |name| config.get(name).unwrap().number();
                #[allow(non_snake_case, unused_variables)]
                let ($bm, $wide) = (value("BM") as usize, value("WIDE") == 1);
                assert_eq!(kernel.violated(&config).is_none(), $condition, "{text} for {config}");
            }
        )*};
    }
    agree!(BM WIDE:
        BM * BM <= 256,
        BM + 2 * BM > 48 || !WIDE,
        WIDE && BM / 3 != 5,
        BM % 16 == 7,
        BM.is_multiple_of(16) == WIDE,
        BM.is_multiple_of(BM - 1),
        (BM - 1).is_multiple_of(0),
        BM.min(20) + BM.max(8) >= 32,
        (BM << 2) >> 4 < 4
    );
}

#[test]
fn a_requirement_that_has_no_value_is_not_met() {
    let kernel = declared("config(BM = 1, WIDE = true), require(BM > 0, 64 / (BM - 1) >= 0)");
    let rule = kernel.violated(&kernel.config("cpu").unwrap());
    assert_eq!(rule.unwrap().text, "64 / (BM - 1) >= 0");
}

#[test]
fn cases_hold_sizes_and_scalars() {
    let kernel = declared("bench(n = 1 << 20, scale = -0.5, flops = 2 * n), bench(n = 1_000)");
    let [first, second] = kernel.cases().unwrap() else {
        panic!("there are two cases");
    };
    assert_eq!(first.get("n"), Some(Argument::Int(1 << 20)));
    assert_eq!(first.get("scale"), Some(Argument::Float(-0.5)));
    assert_eq!(
        first.flops.as_ref().unwrap().evaluate(&|_| Some(3)),
        Some(6)
    );
    assert_eq!(
        (second.get("n"), second.get("scale")),
        (Some(Argument::Int(1000)), None)
    );
}

#[test]
fn a_space_has_a_limit() {
    let list = |count: usize| format!("{:?}", Vec::from_iter(1..=count));
    let space = |bm| {
        let (bm, threads) = (list(bm), list(100));
        declared(&format!(
            "config(WIDE = true), space(BM = {bm}, threads = {threads})"
        ))
        .space("sm_80")
    };
    assert_eq!(space(100).unwrap().len(), 10_000);
    assert_eq!(space(101).unwrap_err().kind, ErrorKind::Limit);
}

#[test]
fn refusals() {
    let arguments = r#"space(BN = [1])
        space(BM = 64)
        space(BM = [])
        space(BM = 16..64)
        space(BM = [16, -1])
        space(BM = [16 32])
        space(WIDE = [0, 1])
        space(threads = [0])
        space(BM = [1]), space(BM = [2])
        space(arch = "sm_81", BM = [1])
        require(n > 1)
        require(BM.pow(2) > 1)
        require(BM > 0.5)
        require(BM)
        require(BM % 16)
        require(!BM > 1)
        require(BM + WIDE > 1)
        require(BM == WIDE)
        config(BM = 3, WIDE = true), require(BM % 2 == 0)
        embed(BM = [1])
        bench(m = 1)
        bench(n = 1, n = 2)
        bench(n = 1 / 0)
        bench(n = SIZE)
        bench(n = 1, flops = scale)
        spaces(BM = [1])"#;
    snapshot!(String::from_iter(
        arguments.lines().map(|line| refusal(&source(line.trim())))
    ));
}
