//! Joins the compiler's LLVM modules into one, so that the tools start once for several configs.

use std::collections::BTreeSet;

/// Each module comes with the name of its entry point, which no other may share.
pub fn merge(modules: &[(&str, &str)]) -> String {
    let (mut merged, mut declared, mut first_number) = (String::new(), BTreeSet::new(), 0);
    for (position, &(entry, text)) in modules.iter().enumerate() {
        let definitions = text
            .lines()
            .filter(|line| line.starts_with('@') || line.starts_with("define "));
        let private = BTreeSet::from_iter(
            definitions
                .filter_map(first_global)
                .filter(|&name| name != entry),
        );
        let mut next_number = first_number;
        for line in text.lines() {
            let repeats = match line.split(' ').next() {
                Some("declare") => !declared.insert(first_global(line)),
                Some("!llvm.module.flags") => position > 0,
                _ => false,
            };
            if repeats {
                continue;
            }
            // Every other piece is inside quotes.
            for (at, piece) in line.split_inclusive('"').enumerate() {
                let mut rest = piece;
                while let Some(sigil) = rest.find(['@', '!', '#']).filter(|_| at % 2 == 0) {
                    let (before, after) = rest.split_at(sigil + 1);
                    let name;
                    (name, rest) = after.split_at(name_len(after));
                    merged += before;
                    match (before.ends_with('@'), name.parse::<usize>()) {
                        (true, _) if private.contains(name) => {
                            merged += &format!("{name}_{position}")
                        }
                        (false, Ok(number)) => {
                            merged += &(first_number + number).to_string();
                            next_number = next_number.max(first_number + number + 1);
                        }
                        _ => merged += name,
                    }
                }
                merged += rest;
            }
            merged.push('\n');
        }
        first_number = next_number;
    }
    merged
}

fn name_len(text: &str) -> usize {
    let ends = |c: char| !c.is_ascii_alphanumeric() && !"_.$-".contains(c);
    text.find(ends).unwrap_or(text.len())
}

fn first_global(line: &str) -> Option<&str> {
    let (_, rest) = line.split_once('@')?;
    Some(&rest[..name_len(rest)])
}

#[cfg(test)]
mod tests {
    #[test]
    fn private_names_and_numbers_move_apart_and_strings_stay() {
        let module = |entry| {
            format!(
                "@smem = global i8 0\n\
                 define void @{entry}() #0 !dbg !1 {{ call void asm \"@smem !1\"(ptr @smem) @f() }}\n\
                 declare void @f()\n\
                 !llvm.module.flags = !{{!0}}\n"
            )
        };
        assert_eq!(
            super::merge(&[("a", &module("a")), ("b", &module("b"))]),
            "@smem_0 = global i8 0\n\
             define void @a() #0 !dbg !1 { call void asm \"@smem !1\"(ptr @smem_0) @f() }\n\
             declare void @f()\n\
             !llvm.module.flags = !{!0}\n\
             @smem_1 = global i8 0\n\
             define void @b() #2 !dbg !3 { call void asm \"@smem !1\"(ptr @smem_1) @f() }\n"
        );
    }
}
