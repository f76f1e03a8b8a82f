//! Rows for people, for programs and for spreadsheets.

use crate::base::text::printable;
use serde_json::{Map, Value};

/// Longer cells do not widen their column.
const WIDEST: usize = 80;

pub struct Table {
    pub columns: Vec<String>,
    /// Cells are null, numbers or strings.
    pub rows: Vec<Vec<Value>>,
}

fn plain(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => printable(text).into(),
        other => other.to_string(),
    }
}

impl Table {
    pub fn new(columns: &[&str], rows: impl Iterator<Item = Vec<Value>>) -> Self {
        Self { columns: columns.iter().map(|&name| name.into()).collect(), rows: rows.collect() }
    }

    fn lines(&self, show: fn(&Value) -> String) -> Vec<Vec<String>> {
        let header = self.columns.iter().map(|name| show(&name.as_str().into())).collect();
        [header].into_iter().chain(self.rows.iter().map(|row| row.iter().map(show).collect())).collect()
    }

    /// Columns of quantities stand to the right.
    pub fn text(&self) -> String {
        let lines = self.lines(plain);
        let is_quantity =
            |cell: &String| cell.is_empty() || cell.split(' ').next().is_some_and(|it| it.parse::<f64>().is_ok());
        let layout: Vec<_> = (0..self.columns.len())
            .map(|column| {
                let widths = lines.iter().map(|line| line[column].chars().count().min(WIDEST));
                (widths.max().unwrap_or(0), lines.len() > 1 && lines[1..].iter().all(|line| is_quantity(&line[column])))
            })
            .collect();
        let pad = |(cell, &(width, right)): (&String, &(usize, bool))| {
            if right { format!("{cell:>width$}") } else { format!("{cell:width$}") }
        };
        lines
            .iter()
            .map(|line| line.iter().zip(&layout).map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n")
            .collect()
    }

    /// An array of objects. A repeated column name gets a number.
    pub fn json(&self) -> Value {
        let mut names: Vec<String> = Vec::new();
        for name in &self.columns {
            let mut candidates = [name.clone()].into_iter().chain((2..).map(|count| format!("{name}:{count}")));
            names.extend(candidates.find(|candidate| !names.contains(candidate)));
        }
        self.rows.iter().map(|row| names.iter().cloned().zip(row.iter().cloned()).collect::<Map<_, _>>()).collect()
    }

    pub fn csv(&self) -> String {
        let cell = |cell: &Value| {
            let Value::String(text) = cell else { return plain(cell) };
            // A spreadsheet would run these as formulas, quoted or not.
            let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
            let text = printable(text);
            if guard.is_empty() && !text.is_empty() && !text.contains([',', '"', ';']) {
                text.into()
            } else {
                format!("\"{guard}{}\"", text.replace('"', "\"\""))
            }
        };
        self.lines(cell).into_iter().map(|line| line.join(",") + "\n").collect()
    }
}
