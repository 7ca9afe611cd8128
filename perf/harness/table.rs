//! The results: a row for each comparison, with the values of every round.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    /// Reported only.
    None,
}

pub struct Heading {
    pub work: String,
    pub unit: &'static str,
    /// What our value is divided by.
    pub against: &'static str,
    pub goal: Goal,
}

pub struct Row {
    pub heading: Heading,
    /// Ours and the other, from the same round.
    pairs: Vec<[f64; 2]>,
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
            Some(row) => row.pairs.push([ours, other]),
            None => self.rows.push(Row { heading, pairs: vec![[ours, other]] }),
        }
    }

    pub fn note(&mut self, note: String) {
        eprintln!("  {note}");
        self.notes.extend(Some(note).filter(|note| !self.notes.contains(note)));
    }
}

impl Row {
    /// The least, the median and the greatest.
    pub fn ratio(&self) -> [f64; 3] {
        self.spread(|[ours, other]| ours / other)
    }

    fn spread(&self, value: fn([f64; 2]) -> f64) -> [f64; 3] {
        let mut values: Vec<_> = self.pairs.iter().copied().map(value).collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        [values[0], values[last / 2].midpoint(values[last.div_ceil(2)]), values[last]]
    }
}

/// As Markdown.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Work | Callout | Against | Ratio (least to greatest) | Target |\n|---|---|---|---|---|")?;
        for row in &self.rows {
            let (Heading { work, unit, against, goal }, [least, median, greatest]) = (&row.heading, row.ratio());
            let verdict = |is_met| if is_met { "met" } else { "**not met**" };
            let goal = match *goal {
                Goal::AtMost(limit) => format!("≤ {limit:.2}, {}", verdict(median <= limit)),
                Goal::AtLeast(limit) => format!("≥ {limit:.2}, {}", verdict(median >= limit)),
                Goal::None => String::new(),
            };
            let [ours, other] =
                [row.spread(|pair| pair[0]), row.spread(|pair| pair[1])].map(|spread| rounded(spread[1]));
            let digits = if median < 0.1 { 4 } else { 2 };
            let ratio = format!("{median:.digits$} ({least:.digits$} to {greatest:.digits$})");
            writeln!(f, "| {work} | {ours} {unit} | {against}: {other} {unit} | {ratio} | {goal} |")?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "\n{note}"))
    }
}

/// To three digits, or to a whole number.
fn rounded(value: f64) -> String {
    format!(
        "{value:.digits$}",
        digits = if value >= 100.0 {
            0
        } else if value >= 10.0 {
            1
        } else {
            2
        }
    )
}
