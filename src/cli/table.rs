//! Rows for people, for programs and for spreadsheets.

use crate::base::text::printable;
use serde_json::{Map, Value};

/// Longer cells do not widen their column.
const MAX_COLUMN_WIDTH: usize = 80;

pub struct Table {
    pub columns: Vec<String>,
    /// Cells are null, numbers or strings.
    pub rows: Vec<Vec<Value>>,
}

/// How the cells of one column are padded.
struct ColumnLayout {
    width: usize,
    is_right_aligned: bool,
}

impl ColumnLayout {
    /// A column stands to the right if all that is below its header is quantities.
    fn of(lines: &[Vec<String>], column: usize) -> Self {
        let widths = lines.iter().map(|line| line[column].chars().count().min(MAX_COLUMN_WIDTH));
        let body = &lines[1..];
        let is_right_aligned = !body.is_empty() && body.iter().all(|line| is_quantity_or_empty(&line[column]));
        Self { width: widths.max().unwrap_or(0), is_right_aligned }
    }

    fn pad(&self, cell: &str) -> String {
        let width = self.width;
        if self.is_right_aligned { format!("{cell:>width$}") } else { format!("{cell:width$}") }
    }
}

/// Whether the cell is a number, with or without a unit, or is empty.
fn is_quantity_or_empty(cell: &str) -> bool {
    let first_word = cell.split(' ').next().unwrap_or_default();
    cell.is_empty() || first_word.parse::<f64>().is_ok()
}

fn text_cell(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => printable(text).into(),
        other => other.to_string(),
    }
}

fn csv_cell(cell: &Value) -> String {
    let Value::String(text) = cell else { return text_cell(cell) };
    // A spreadsheet would run such a text, quoted or not, unless an apostrophe comes first.
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    let text = printable(text);
    if !is_formula && !text.is_empty() && !text.contains([',', '"', ';']) {
        return text.into();
    }
    let apostrophe = if is_formula { "'" } else { "" };
    format!("\"{apostrophe}{}\"", text.replace('"', "\"\""))
}

impl Table {
    pub fn new<const N: usize>(columns: [&str; N], rows: impl Iterator<Item = [impl Into<Value>; N]>) -> Self {
        let rows = rows.map(|row| row.map(Into::into).to_vec());
        Self { columns: columns.map(String::from).to_vec(), rows: rows.collect() }
    }

    pub fn remove_first_column(&mut self) {
        self.columns.remove(0);
        for row in &mut self.rows {
            row.remove(0);
        }
    }

    /// The header and then the rows, with each cell as `show` writes it.
    fn lines(&self, show: fn(&Value) -> String) -> Vec<Vec<String>> {
        let header = self.columns.iter().map(|name| show(&name.as_str().into()));
        let mut lines = vec![header.collect()];
        for row in &self.rows {
            lines.push(row.iter().map(show).collect());
        }
        lines
    }

    /// The table with aligned columns.
    pub fn text(&self) -> String {
        let lines = self.lines(text_cell);
        let layouts: Vec<_> = (0..self.columns.len()).map(|column| ColumnLayout::of(&lines, column)).collect();
        let mut text = String::new();
        for line in &lines {
            let cells: Vec<_> = line.iter().zip(&layouts).map(|(cell, layout)| layout.pad(cell)).collect();
            text.push_str(cells.join("  ").trim_end());
            text.push('\n');
        }
        text
    }

    /// The table as an array of objects. A repeated column name gets a number.
    pub fn json(&self) -> Value {
        let mut names: Vec<String> = Vec::new();
        for column in &self.columns {
            let mut name = column.clone();
            let mut count = 1;
            while names.contains(&name) {
                count += 1;
                name = format!("{column}:{count}");
            }
            names.push(name);
        }
        let object = |row: &Vec<Value>| names.iter().cloned().zip(row.iter().cloned()).collect::<Map<_, _>>();
        self.rows.iter().map(object).collect()
    }

    pub fn csv(&self) -> String {
        self.lines(csv_cell).into_iter().map(|line| line.join(",") + "\n").collect()
    }
}
