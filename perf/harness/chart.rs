//! Draws the ratios of the result table as SVG bar charts.

use crate::table::{Goal, Row, Spread, Table};

const ROW_HEIGHT: usize = 30;
/// The length of a bar whose ratio is 1.
const FULL_WIDTH: f64 = 380.0;

/// Charts the costs whose target is below the peer's cost.
pub fn of_costs(table: &Table) -> String {
    let costs = table.rows.iter().filter_map(|row| match row.heading.goal {
        Goal::AtMost(target) if (0.1..1.0).contains(&target) => Some((row, target)),
        _ => None,
    });
    draw(costs, "Callout's cost (blue) as a share of the peer's (grey)", 330.0)
}

/// Charts the times that have a budget.
pub fn of_budgets(table: &Table) -> String {
    let times =
        table.rows.iter().filter(|row| row.heading.unit == "ms" && matches!(row.heading.goal, Goal::AtMost(1.0)));
    draw(times.map(|row| (row, 1.0)), "Callout's time (blue) as a share of the budget (grey)", 560.0)
}

/// Each item of `rows` is a row with its target ratio.
fn draw<'a>(rows: impl Iterator<Item = (&'a Row, f64)>, title: &str, label_width: f64) -> String {
    let x = |ratio: f64| label_width + ratio.min(1.0) * FULL_WIDTH;
    let (mut bars, mut y) = (String::new(), ROW_HEIGHT + 14);
    for (row, target) in rows {
        let (Spread { least, median, greatest }, middle) = (row.ratio(), y + 9);
        bars += &format!(
            "<text x='{}' y='{}' text-anchor='end'>{}</text>\n\
             <rect x='{label_width}' y='{y}' width='{FULL_WIDTH}' height='18' fill='#dde1e6'/>\n\
             <rect x='{label_width}' y='{y}' width='{:.1}' height='18' fill='#1f6feb'/>\n\
             <path d='M{:.1} {middle}H{:.1}' stroke='#000'/>\n\
             <path d='M{:.1} {}v24' stroke='#cf222e' stroke-width='2'/>\n\
             <text x='{:.1}' y='{}'>{median:.2}</text>\n",
            label_width - 10.0,
            y + 14,
            row.heading.work,
            x(median) - label_width,
            x(least),
            x(greatest),
            x(target),
            y - 3,
            x(greatest.max(target)) + 8.0,
            y + 14,
        );
        y += ROW_HEIGHT;
    }
    let width = x(1.0) + 50.0;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{y}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='50%' y='24' text-anchor='middle'>{title}, with its spread (black) and target (red)</text>\n{bars}</svg>\n"
    )
}
