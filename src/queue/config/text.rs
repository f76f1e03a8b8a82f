//! Protobuf's text format, read without a schema.

use crate::base::text::quote;
use std::rc::Rc;

const DEEPEST: usize = 32;

pub struct Field {
    /// The items of a list share it.
    pub name: Rc<str>,
    pub line: usize,
    pub value: Value,
}

pub enum Value {
    /// A string, a number or a word.
    Scalar(String),
    Message(Vec<Field>),
}

impl Field {
    pub fn wrong(&self, why: impl std::fmt::Display) -> String {
        format!("line {}: {why}", self.line)
    }

    pub fn scalar(&self) -> Result<&str, String> {
        if let Value::Scalar(text) = &self.value {
            Ok(text)
        } else {
            Err(self.wrong(format_args!("{} takes a value, not braces", self.name)))
        }
    }

    pub fn message(&self) -> Result<&[Field], String> {
        if let Value::Message(fields) = &self.value {
            Ok(fields)
        } else {
            Err(self.wrong(format_args!("{} takes fields in braces", self.name)))
        }
    }
}

/// An error begins with its line.
pub fn parse(text: &str) -> Result<Vec<Field>, String> {
    let mut parser = Parser { rest: text, line: 1 };
    parser.fields(None, 0).map_err(|why| format!("line {}: {why}", parser.line))
}

struct Parser<'a> {
    rest: &'a str,
    line: usize,
}

impl Parser<'_> {
    /// Passes over spaces and comments.
    fn peek(&mut self) -> Option<char> {
        loop {
            let next = self.rest.chars().next()?;
            let length = match next {
                '#' => self.rest.find('\n').unwrap_or(self.rest.len()),
                _ if next.is_whitespace() => next.len_utf8(),
                _ => return Some(next),
            };
            (self.rest, self.line) = (&self.rest[length..], self.line + usize::from(next == '\n'));
        }
    }

    fn takes(&mut self, wanted: char) -> bool {
        (self.peek() == Some(wanted)).then(|| self.rest = &self.rest[1..]).is_some()
    }

    fn word(&mut self, what: &str) -> Result<String, String> {
        self.peek().ok_or_else(|| format!("the file ends where {what} should be; is a brace missing?"))?;
        let length =
            self.rest.find(|c: char| !c.is_ascii_alphanumeric() && !"_.+-".contains(c)).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(length);
        self.rest = rest;
        Some(word.into())
            .filter(|_| length > 0)
            .ok_or_else(|| format!("expected {what} at {}", quote(rest.lines().next().unwrap_or_default())))
    }

    fn fields(&mut self, end: Option<char>, depth: usize) -> Result<Vec<Field>, String> {
        if depth > DEEPEST {
            return Err(format!("braces are nested more than {DEEPEST} deep"));
        }
        let mut fields = Vec::new();
        while !match end {
            Some(end) => self.takes(end),
            None => self.peek().is_none(),
        } {
            let (name, line) = (Rc::<str>::from(self.word("a field's name")?), self.line);
            self.takes(':');
            let is_list = self.takes('[');
            while !(is_list && self.takes(']')) {
                fields.push(Field { name: name.clone(), line, value: self.value(depth)? });
                let _ = self.takes(',') || self.takes(';');
                if !is_list {
                    break;
                }
            }
            let _ = is_list && (self.takes(',') || self.takes(';'));
        }
        Ok(fields)
    }

    fn value(&mut self, depth: usize) -> Result<Value, String> {
        for (start, end) in [('{', '}'), ('<', '>')] {
            if self.takes(start) {
                return self.fields(Some(end), depth + 1).map(Value::Message);
            }
        }
        let mut joined = None::<String>;
        while let Some(mark @ ('"' | '\'')) = self.peek() {
            joined.get_or_insert_default().push_str(&self.string(mark)?);
        }
        joined.map_or_else(|| self.word("a value"), Ok).map(Value::Scalar)
    }

    /// Numeric escapes stay as they are written: no name that we use can need one.
    fn string(&mut self, mark: char) -> Result<String, String> {
        let (mut text, mut characters) = (String::new(), self.rest[1..].chars());
        loop {
            match characters.next() {
                None | Some('\n') => return Err("a string is not closed".into()),
                Some('\\') => match characters.next() {
                    Some(plain @ ('"' | '\'' | '\\')) => text.push(plain),
                    None | Some('\n') => return Err("a string is not closed".into()),
                    Some(other) => text.extend(['\\', other]),
                },
                Some(next) if next == mark => break,
                Some(next) => text.push(next),
            }
        }
        self.rest = characters.as_str();
        Ok(text)
    }
}
