//! The result table. Each row holds one comparison, with the values of every round.

use std::fmt;

/// The label of a row that compares a time with a limit of TS 22.179.
pub const BUDGET: &str = "the budget of TS 22.179";

/// The target for the ratio of a row.
#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    /// The ratio is only reported.
    None,
}

/// The description of a row. `work` says what is measured, and identifies the row across rounds.
pub struct Heading {
    pub work: String,
    pub unit: &'static str,
    /// The label of the value by which Callout's value is divided.
    pub against: &'static str,
    pub goal: Goal,
}

pub fn heading(work: impl Into<String>, unit: &'static str, against: &'static str, goal: Goal) -> Heading {
    Heading { work: work.into(), unit, against, goal }
}

pub struct Row {
    pub heading: Heading,
    rounds: Vec<Round>,
}

/// The two values of a row that were measured in one round.
struct Round {
    ours: f64,
    other: f64,
}

/// How a value varies over the rounds.
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub greatest: f64,
}

#[derive(Default)]
pub struct Table {
    pub rows: Vec<Row>,
    notes: Vec<String>,
}

impl Table {
    pub fn add(&mut self, heading: Heading, ours: f64, other: f64) {
        eprintln!("  {}: {} against {} {}", heading.work, rounded(ours), rounded(other), heading.unit);
        match self.rows.iter_mut().find(|row| row.heading.work == heading.work) {
            Some(row) => row.rounds.push(Round { ours, other }),
            None => self.rows.push(Row { heading, rounds: vec![Round { ours, other }] }),
        }
    }

    pub fn add_note(&mut self, note: String) {
        eprintln!("  {note}");
        self.notes.extend(Some(note).filter(|note| !self.notes.contains(note)));
    }
}

impl Row {
    pub fn ratio(&self) -> Spread {
        self.spread(|round| round.ours / round.other)
    }

    fn spread(&self, value: fn(&Round) -> f64) -> Spread {
        let mut values: Vec<_> = self.rounds.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Spread { least: values[0], median: values[last / 2].midpoint(values[last.div_ceil(2)]), greatest: values[last] }
    }
}

/// Formats the table as Markdown.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Work | Callout | Against | Ratio (least to greatest) | Target |\n|---|---|---|---|---|")?;
        for row in &self.rows {
            let Heading { work, unit, against, goal } = &row.heading;
            let Spread { least, median, greatest } = row.ratio();
            let verdict = |is_met| if is_met { "met" } else { "**not met**" };
            let goal = match *goal {
                Goal::AtMost(limit) => format!("≤ {limit:.2}, {}", verdict(median <= limit)),
                Goal::AtLeast(limit) => format!("≥ {limit:.2}, {}", verdict(median >= limit)),
                Goal::None => String::new(),
            };
            let ours = rounded(row.spread(|round| round.ours).median);
            let other = rounded(row.spread(|round| round.other).median);
            let digits = if median < 0.1 { 4 } else { 2 };
            let ratio = format!("{median:.digits$} ({least:.digits$} to {greatest:.digits$})");
            writeln!(f, "| {work} | {ours} {unit} | {against}: {other} {unit} | {ratio} | {goal} |")?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "\n{note}"))
    }
}

/// Formats a value with two decimals below 10, with one decimal below 100, and otherwise as a whole number.
fn rounded(value: f64) -> String {
    let digits = match value {
        100.0.. => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{value:.digits$}")
}
