//! Branches, jumps, bindings and references, on values that are known only at run time.

use tile_runtime::lang::*;

use super::{assert_agrees, pairs, store_row};

const SEVEN: i32 = 7;
const PRIMES: [i32; 5] = [2, 3, 5, 7, 11];

#[device]
fn matching(a: i32, b: i32) -> i32 {
    let first = match a {
        i32::MIN..=-3 => -1,
        0 | 1 if b > 0 => 10,
        SEVEN => 70,
        small @ -2..3 => small * 100,
        other if matches!(other % 3, 0 | 2) => other,
        _ => 5,
    };
    let second = match (a < b, [a & 1, b & 1]) {
        (true, [0, _]) => 1,
        (_, [.., 1]) => 2,
        (false, [odd, _]) => 3 + odd,
        (true, [1, 0]) => 9,
        _ => unreachable!(),
    };
    first * 10 + second
}

#[device]
fn bump(count: &mut i32, result: bool) -> bool {
    *count = *count * 2 + 1;
    result
}

#[device]
fn short_circuits(a: i32, b: i32) -> i32 {
    let mut count = 0;
    let any =
        bump(&mut count, a > 0) && bump(&mut count, b > 0) || a == b && bump(&mut count, false);
    let quotient = if b != 0 && a / b > 1 { a / b } else { 0 };
    count * 100 + i32::from(any) * 10 + quotient
}

#[device]
fn early_returns(a: i32, b: i32) -> (i32, bool) {
    if a < 0 {
        return (-a, true);
    }
    let sum = a + if b < 0 { return (b, false) } else { b };
    let found = 'search: {
        if sum % 2 == 0 {
            break 'search sum / 2;
        }
        if sum > 9 {
            return (9, sum > 12);
        }
        sum * 3
    };
    (found, false)
}

#[device]
fn nested_jumps(a: i32, b: i32) -> i32 {
    let mut trace = 0;
    'rows: for i in 0..a {
        let mut j = b;
        while j > -2 {
            j -= 1;
            match (i + j).rem_euclid(7) {
                0 => continue,
                3 if i > 1 => continue 'rows,
                5 if j < 2 => break,
                6 if i > 4 => break 'rows,
                2 if trace > 900 => return -trace,
                _ => trace = (trace * 3 + i + j) % 1000,
            }
        }
        trace += 1;
    }
    trace
}

#[device]
fn loop_values(a: i32, b: i32) -> i32 {
    let (mut n, mut steps) = (a.abs() + 1, 0);
    let last;
    let peak = loop {
        if n == 1 || steps == b {
            last = n;
            break steps * 2;
        }
        n = if n % 2 == 0 { n / 2 } else { 3 * n + 1 };
        steps += 1;
    };
    peak * 1000 + last
}

#[device]
#[allow(unused_assignments)]
fn order_of_evaluation(a: i32, b: i32) -> i32 {
    let mut x = a;
    let sum = x + {
        x = b;
        x
    };
    x += {
        x *= 2;
        1
    };
    let (mut table, mut at) = ([0, 0], 0);
    table[at] += {
        at = 1;
        b
    };
    // For `f16` the operator is a call, which takes its left side first.
    let (mut halves, mut at) = ([f16::ZERO; 2], 0);
    halves[at] += {
        at = 1;
        f16::ONE
    };
    let x = x * 3;
    {
        let x = x + 1;
        table[0] += x;
    }
    sum + x * 7 + table[0] * 11 + table[1] * 13 + halves[at].cast::<i32>() * 10_000
}

#[device]
fn order_in_generic_code<T: Int>(a: T) -> T {
    let (mut table, mut at) = ([T::ZERO; 2], 0);
    table[at] += {
        at = 1;
        a
    };
    table[at] - table[0]
}

#[device]
fn arrays(a: i32, b: i32) -> i32 {
    let (i, j) = (a.rem_euclid(3) as usize, b.rem_euclid(2) as usize);
    let mut cells = [[1, 2], [3, 4], [5, 6]];
    cells[i][j] *= PRIMES[a.unsigned_abs() as usize % PRIMES.len()];
    let before = cells;
    (cells[0], cells[2]) = (cells[2], cells[0]);
    for row in &mut cells {
        let [left, right] = row;
        if *left > b {
            std::mem::swap(left, right);
        }
    }
    let mut digest = i32::from(before < cells) + 2 * i32::from(PRIMES.contains(&a));
    for (at, row) in cells.iter().enumerate().rev() {
        if row[1] == b {
            break;
        }
        digest = digest * 5 + row[j] + at as i32;
    }
    digest
}

#[device]
fn references(a: i32, b: i32) -> i32 {
    let mut pair = (a, [b, 1]);
    let (count, items) = &mut pair;
    for step in 0..b {
        bump(count, true);
        items[(step & 1) as usize] += *count % 5;
    }
    let snapshot = &pair.1;
    pair.0 % 1000 + snapshot[0] * 3 - snapshot[1]
}

#[device]
fn cases([a, b]: [i32; 2]) -> [i64; 9] {
    let (value, flag) = early_returns(a, b);
    [
        matching(a, b).into(),
        short_circuits(a, b).into(),
        (value * 2 + flag as i32).into(),
        nested_jumps(a, b).into(),
        loop_values(a, b).into(),
        order_of_evaluation(a, b).into(),
        order_in_generic_code(a).into(),
        arrays(a, b).into(),
        references(a, b).into(),
    ]
}

/// The first half of the rows take a block each, and the rest are lanes of one `parallel`.
#[kernel]
fn control(#[shape(n, 2)] x: &Tensor<i32>, #[shape(n, 9)] y: &mut Tensor<i64>) {
    let half = n / 2;
    for [block] in grid([half + 1]) {
        if block < half {
            store_row(y, block, cases([x[[block, 0]], x[[block, 1]]]));
            continue;
        }
        for first in (half..n).step_by(64) {
            for [i] in parallel([64]) {
                let row = first + i;
                store_row(y, row, cases([x[[row, 0]], x[[row, 1]]]));
            }
        }
    }
}

#[test]
fn control_flow_means_what_it_does_in_rust() {
    let inputs = pairs(&[-4, -1, 0, 1, 2, 5, 7, 9]).repeat(2);
    assert_agrees(&inputs, cases, control);
}
