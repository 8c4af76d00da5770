//! Moves values between lanes.

use super::warp::Warp;
use crate::bits::{GARBAGE, lanes, ones};
use crate::program::{Route, ShflMode, Shuffle};

pub fn apply(warp: &mut Warp, shuffle: &Shuffle, mask: u64) {
    let mut results = [(0, false); 64];
    for lane in lanes(mask) {
        results[lane] = fetch(warp, shuffle, mask, lane);
    }
    for lane in lanes(mask) {
        warp.set(shuffle.dst, lane, results[lane].0 & ones(shuffle.bits));
        if let Route::Shfl {
            in_range: Some(flag),
            ..
        } = shuffle.route
        {
            warp.set(flag, lane, results[lane].1.into());
        }
    }
}

/// What `lane` receives and, for `shfl`, whether its source was in range.
fn fetch(warp: &Warp, shuffle: &Shuffle, mask: u64, lane: usize) -> (u64, bool) {
    let active = |from: usize| (mask >> from & 1 == 1).then(|| warp.get(shuffle.src, from));
    let value = match shuffle.route {
        Route::Shfl {
            mode,
            lane: operand,
            clamp,
            ..
        } => {
            let from = shfl_source(mode, lane, warp.get(operand, lane), warp.get(clamp, lane));
            return (
                active(from.unwrap_or(lane)).unwrap_or(GARBAGE),
                from.is_some(),
            );
        }
        Route::Bpermute(address) => {
            active(warp.get(address, lane) as usize / 4 % warp.size).unwrap_or(0)
        }
        Route::Swizzle(pattern) => active(swizzle_source(pattern as usize, lane)).unwrap_or(0),
        Route::Dpp {
            old,
            control,
            rows,
            banks,
            zero_if_invalid,
        } => {
            let enabled = rows >> (lane / 16) & banks >> (lane / 4 % 4) & 1 == 1;
            let old = warp.get(old, lane);
            match dpp_source(control as usize, lane).and_then(active) {
                Some(value) if enabled => value,
                None if enabled && zero_if_invalid => 0,
                _ => old,
            }
        }
        Route::Permlane {
            old,
            selectors,
            across,
            fetch_inactive,
            zero_if_invalid,
        } => {
            let row = (lane & !15) ^ if across { 16 } else { 0 };
            let from = row | (warp.get(selectors, lane) >> (lane % 16 * 4)) as usize & 15;
            active(from).unwrap_or(match (fetch_inactive, zero_if_invalid) {
                (true, _) => GARBAGE,
                (false, true) => 0,
                (false, false) => warp.get(old, lane),
            })
        }
        Route::Lane(from) => {
            let from = warp.get(from, mask.trailing_zeros() as usize) as usize;
            active(from % warp.size).unwrap_or(GARBAGE)
        }
        Route::FirstLane => warp.get(shuffle.src, mask.trailing_zeros() as usize),
    };
    (value, true)
}

fn shfl_source(mode: ShflMode, lane: usize, operand: u64, clamp: u64) -> Option<usize> {
    let (operand, segment) = (operand as usize & 31, (clamp >> 8) as usize & 31);
    let bound = lane & segment | clamp as usize & 31 & !segment;
    let from = match mode {
        ShflMode::Up => return lane.checked_sub(operand).filter(|&from| from >= bound),
        ShflMode::Down => lane + operand,
        ShflMode::Butterfly => lane ^ operand,
        ShflMode::Index => lane & segment | operand & !segment,
    };
    (from <= bound).then_some(from)
}

fn quad_source(selectors: usize, lane: usize) -> usize {
    lane & !3 | selectors >> (lane % 4 * 2) & 3
}

fn swizzle_source(pattern: usize, lane: usize) -> usize {
    if pattern & 0x8000 != 0 {
        return quad_source(pattern, lane);
    }
    let (and, or, xor) = (pattern & 31, pattern >> 5 & 31, pattern >> 10 & 31);
    lane & 32 | (lane & and | or) ^ xor
}

/// The parser lets through only the controls that the architecture has.
fn dpp_source(control: usize, lane: usize) -> Option<usize> {
    let (row, column, amount) = (lane & !15, lane % 16, control & 15);
    match control {
        0x000..=0x0ff => Some(quad_source(control, lane)),
        0x101..=0x10f => (column + amount < 16).then_some(lane + amount),
        0x111..=0x11f => (column >= amount).then(|| lane - amount),
        0x121..=0x12f => Some(row | ((column + 16 - amount) % 16)),
        0x130 => (lane < 63).then_some(lane + 1),
        0x134 => Some((lane + 1) % 64),
        0x138 => lane.checked_sub(1),
        0x13c => Some((lane + 63) % 64),
        0x140 => Some(lane ^ 15),
        0x141 => Some(lane ^ 7),
        0x142 => row.checked_sub(1),
        0x143 => (lane >= 32).then_some(31),
        0x150..=0x15f => Some(row | amount),
        0x160..=0x16f => Some(lane ^ amount),
        _ => None,
    }
}
