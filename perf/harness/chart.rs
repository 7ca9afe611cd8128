//! A bar for each ratio to a peer, as SVG.

use crate::table::{Goal, Table};

const ROW_HEIGHT: usize = 30;
const LABEL_WIDTH: f64 = 330.0;
/// The length of a bar that equals the peer.
const FULL_WIDTH: f64 = 380.0;

/// The costs that have a target below the peer's.
pub fn draw(table: &Table) -> String {
    let costs = table.rows.iter().filter_map(|row| match row.heading.goal {
        Goal::AtMost(target) if (0.1..1.0).contains(&target) => Some((row, target)),
        _ => None,
    });
    let x = |ratio: f64| LABEL_WIDTH + ratio.min(1.0) * FULL_WIDTH;
    let (mut bars, mut y) = (String::new(), ROW_HEIGHT + 14);
    for (row, target) in costs {
        let ([least, median, greatest], middle) = (row.ratio(), y + 9);
        bars += &format!(
            "<text x='{}' y='{}' text-anchor='end'>{}</text>\n\
             <rect x='{LABEL_WIDTH}' y='{y}' width='{FULL_WIDTH}' height='18' fill='#dde1e6'/>\n\
             <rect x='{LABEL_WIDTH}' y='{y}' width='{:.1}' height='18' fill='#1f6feb'/>\n\
             <path d='M{:.1} {middle}H{:.1}' stroke='#000'/>\n\
             <path d='M{:.1} {}v24' stroke='#cf222e' stroke-width='2'/>\n\
             <text x='{:.1}' y='{}'>{median:.2}</text>\n",
            LABEL_WIDTH - 10.0,
            y + 14,
            row.heading.work,
            x(median) - LABEL_WIDTH,
            x(least),
            x(greatest),
            x(target),
            y - 3,
            x(greatest.max(target)) + 8.0,
            y + 14,
        );
        y += ROW_HEIGHT;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='730' height='{y}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='365' y='24' text-anchor='middle'>Callout's cost (blue) as a share of the peer's (grey), with its spread \
         (black) and target (red)</text>\n{bars}</svg>\n"
    )
}
