//! The figures, as Markdown and as JSON.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

/// The names of our rows begin so.
pub const OURS: &str = "cqrs-core";

#[derive(Default, Serialize)]
pub struct Report {
    pub tables: Vec<Table>,
}

/// One figure of one piece of work, for each contender.
#[derive(Serialize)]
pub struct Table {
    pub work: String,
    pub unit: &'static str,
    pub rows: Vec<Row>,
}

#[derive(Default, Serialize)]
pub struct Row {
    pub contender: String,
    runs: Vec<f64>,
    pub median: Option<f64>,
    /// The highest run less the lowest, over the median.
    spread: Option<f64>,
    /// The first row's median over this one's.
    ratio: Option<f64>,
    failures: Vec<String>,
}

impl Report {
    pub fn add(
        &mut self,
        work: &str,
        unit: &'static str,
        contender: &str,
        run: Result<f64, String>,
    ) {
        let table = find_or_add(
            &mut self.tables,
            |table| (&*table.work, table.unit) == (work, unit),
            Table { work: work.to_owned(), unit, rows: Vec::new() },
        );
        let row = find_or_add(
            &mut table.rows,
            |row| row.contender == contender,
            Row { contender: contender.to_owned(), ..Row::default() },
        );
        match run {
            Ok(figure) => row.add(figure),
            Err(failure) => row.failures.push(failure),
        }
        let first = table.rows[0].median;
        for row in &mut table.rows {
            row.ratio = first.zip(row.median).map(|(a, b)| a / b).filter(|ratio| ratio.is_finite());
        }
    }

    pub fn have_we_failed(&self) -> bool {
        let mut rows = self.tables.iter().flat_map(|table| &table.rows);
        rows.any(|row| row.contender.starts_with(OURS) && !row.failures.is_empty())
    }
}

fn find_or_add<T>(list: &mut Vec<T>, is_it: impl Fn(&T) -> bool, new: T) -> &mut T {
    match list.iter().position(is_it) {
        Some(at) => &mut list[at],
        None => list.push_mut(new),
    }
}

impl Row {
    fn add(&mut self, figure: f64) {
        self.runs.push(figure);
        let mut sorted = self.runs.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        self.median = Some(median);
        self.spread = (last > 0 && median > 0.0).then(|| (sorted[last] - sorted[0]) / median);
    }
}

/// With three significant digits, and commas between thousands.
pub fn short(figure: f64) -> String {
    let magnitude = if figure > 0.0 { figure.log10().floor() as i32 } else { 2 };
    if magnitude < 2 {
        return format!("{figure:.*}", (2 - magnitude) as usize);
    }
    let step = 10_f64.powi(magnitude - 2);
    let mut text = format!("{:.0}", (figure / step).round() * step);
    (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    text
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| {} | {} | spread | first row ÷ this |", self.work, self.unit)?;
        writeln!(f, "|---|---:|---:|---:|")?;
        for Row { contender, median, spread, ratio, failures, .. } in &self.rows {
            let [median, ratio] = [median, ratio].map(|cell| cell.map(short).unwrap_or_default());
            let spread = spread.map(|part| format!("{:.0}%", 100.0 * part)).unwrap_or_default();
            let trouble = failures.first().map_or(String::new(), |first| {
                format!(
                    " ({} failed: {})",
                    failures.len(),
                    first.lines().next().unwrap_or_default()
                )
            });
            writeln!(f, "| {contender}{trouble} | {median} | {spread} | {ratio} |")?;
        }
        Ok(())
    }
}
