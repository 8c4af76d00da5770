//! Pictures of where a GPU keeps each tile.

use std::fmt::Write;

use tile_compiler::Variant;
use tile_compiler::report::FragmentReport;

use super::tables::declared;
use crate::html::escape;

/// The corner of a fragment that is drawn with a number in each element, and their size in pixels.
const DETAIL: [u32; 2] = [32, 48];
const CELL: u32 = 22;
/// The most of each axis that the overview shows.
const OVERVIEW: u32 = 256;

fn colour(number: u32, lightness: u32) -> String {
    format!("hsl({} 60% {lightness}%)", number * 137 % 360)
}

/// One bar for each tile, over the bytes that it takes.
pub fn shared_memory(variant: &Variant) -> String {
    let tiles = &variant.report.shared;
    if tiles.is_empty() {
        return String::new();
    }
    let scale = 800.0 / f64::from(variant.shared_bytes.max(1));
    let mut svg = format!(
        r#"<svg width="1000" height="{}" role="img" aria-label="shared memory">"#,
        22 * tiles.len()
    );
    for (row, it) in (0..).zip(tiles) {
        let (name, y, width) = (
            escape(&it.tile.name),
            22 * row,
            (f64::from(it.buffer_bytes) * scale - 1.0).max(1.0),
        );
        let _ = write!(
            svg,
            r#"<text x="190" y="{}" text-anchor="end">{name}</text><path class="rule" d="M200 {}h800"/>"#,
            y + 14,
            y + 10
        );
        for buffer in 0..it.buffers {
            let start = it.offset + buffer * it.buffer_bytes;
            let (x, fill, end) = (
                200.0 + f64::from(start) * scale,
                colour(row, 60),
                start + it.buffer_bytes,
            );
            let _ = write!(
                svg,
                r#"<rect x="{x:.1}" y="{y}" width="{width:.1}" height="20" fill="{fill}"><title>{name}: {start}..{end}</title></rect>"#
            );
        }
    }
    svg + "</svg>"
}

/// The first thread that holds the element in this row and column. The last axis gives the columns,
/// and the others together the rows.
fn thread(fragment: &FragmentReport, row: u32, column: u32) -> u32 {
    let (mut rest, mut thread) = (row, 0);
    for (inwards, (digits, &len)) in fragment
        .axes
        .iter()
        .zip(&fragment.tile.shape)
        .rev()
        .enumerate()
    {
        let coordinate = if inwards == 0 { column } else { rest % len };
        rest /= if inwards == 0 { 1 } else { len };
        thread += digits
            .iter()
            .map(|it| coordinate / it.place % it.extent * it.stride)
            .sum::<u32>();
    }
    thread
}

/// The whole fragment coloured by warp, and then its corner with each element's thread.
pub fn fragment(fragment: &FragmentReport, warp: u32) -> String {
    let Some((&columns, outer)) = fragment.tile.shape.split_last() else {
        return String::new();
    };
    let rows: u32 = outer.iter().product();
    let runs = |row: u32, columns: u32, unit: u32| {
        let owners = Vec::from_iter(
            (0..columns).map(|column| (column, thread(fragment, row, column) / unit)),
        );
        Vec::from_iter(
            owners
                .chunk_by(|a, b| a.1 == b.1)
                .map(|run| (run[0].0, run.len() as u32, run[0].1)),
        )
    };
    let title = escape(&format!(
        "{} {}",
        fragment.tile.name,
        declared(&fragment.tile)
    ));
    let (height, width) = (rows.min(OVERVIEW), columns.min(OVERVIEW));
    let zoom = (OVERVIEW / height.max(width)).clamp(1, 12);
    let mut svg = format!(
        r#"<h3>{title}</h3><p>The warp of each element, in the first {height} × {width}:</p><svg width="{}" height="{}" viewBox="0 0 {width} {height}" preserveAspectRatio="none" shape-rendering="crispEdges" role="img" aria-label="warps">"#,
        width * zoom,
        (height * zoom).max(12)
    );
    let all = Vec::from_iter((0..height).map(|row| (row, runs(row, width, warp))));
    for band in all.chunk_by(|a, b| a.1 == b.1) {
        for &(x, len, number) in &band[0].1 {
            let (y, tall, fill) = (band[0].0, band.len(), colour(number, 70));
            let _ = write!(
                svg,
                r#"<rect x="{x}" y="{y}" width="{len}" height="{tall}" fill="{fill}"><title>warp {number}</title></rect>"#
            );
        }
    }
    let (height, width) = (rows.min(DETAIL[0]), columns.min(DETAIL[1]));
    let _ = write!(
        svg,
        r#"</svg><p>The first thread that holds each element, in the first {height} × {width}:</p><svg width="{}" height="{}" role="img" aria-label="threads" text-anchor="middle" style="color:#000">"#,
        width * CELL,
        height * CELL
    );
    for row in 0..height {
        for (column, len, thread) in runs(row, width, 1) {
            let (x, y, wide, fill) = (
                column * CELL,
                row * CELL,
                len * CELL - 1,
                colour(thread / warp, 68 + thread % 4 * 6),
            );
            let _ = write!(
                svg,
                r#"<rect x="{x}" y="{y}" width="{wide}" height="{}" fill="{fill}"/><text x="{}" y="{}">{thread}</text>"#,
                CELL - 1,
                x + wide / 2,
                y + 15
            );
        }
    }
    svg + "</svg>"
}
