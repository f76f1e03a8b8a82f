//! Protobuf's text format, read without a schema.

use crate::base::text::quote;
use std::rc::Rc;

const MAX_DEPTH: usize = 32;

/// One field of a message. Each item of a list is a field of its own.
pub struct Field {
    /// The items of a list share their name.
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
    /// An error message that begins with this field's line.
    pub fn error(&self, why: impl std::fmt::Display) -> String {
        format!("line {}: {why}", self.line)
    }

    pub fn scalar(&self) -> Result<&str, String> {
        match &self.value {
            Value::Scalar(text) => Ok(text),
            Value::Message(_) => Err(self.error(format_args!("{} takes a value, not braces", self.name))),
        }
    }

    pub fn message(&self) -> Result<&[Field], String> {
        match &self.value {
            Value::Message(fields) => Ok(fields),
            Value::Scalar(_) => Err(self.error(format_args!("{} takes fields in braces", self.name))),
        }
    }
}

/// Reads the fields of a whole file. An error begins with its line.
pub fn parse(text: &str) -> Result<Vec<Field>, String> {
    let mut parser = Parser { rest: text, line: 1 };
    parser.fields(None, 0).map_err(|why| format!("line {}: {why}", parser.line))
}

struct Parser<'a> {
    rest: &'a str,
    line: usize,
}

impl Parser<'_> {
    /// Passes over spaces and comments, and returns the character after them.
    fn peek(&mut self) -> Option<char> {
        loop {
            let next = self.rest.chars().next()?;
            let length = match next {
                '#' => self.rest.find('\n').unwrap_or(self.rest.len()),
                _ if next.is_whitespace() => next.len_utf8(),
                _ => return Some(next),
            };
            self.rest = &self.rest[length..];
            if next == '\n' {
                self.line += 1;
            }
        }
    }

    /// Takes the next character if it is `wanted`, and returns whether it was.
    fn take(&mut self, wanted: char) -> bool {
        let is_next = self.peek() == Some(wanted);
        if is_next {
            self.rest = &self.rest[wanted.len_utf8()..];
        }
        is_next
    }

    fn skip_separator(&mut self) {
        if !self.take(',') {
            self.take(';');
        }
    }

    /// Takes a name or a number. `what` names it in an error.
    fn word(&mut self, what: &str) -> Result<String, String> {
        if self.peek().is_none() {
            return Err(format!("the file ends where {what} should be; is a brace missing?"));
        }
        let ends_word = |character: char| !character.is_ascii_alphanumeric() && !"_.+-".contains(character);
        let (word, rest) = self.rest.split_at(self.rest.find(ends_word).unwrap_or(self.rest.len()));
        if word.is_empty() {
            return Err(format!("expected {what} at {}", quote(rest.lines().next().unwrap_or_default())));
        }
        self.rest = rest;
        Ok(word.into())
    }

    /// Takes fields up to and including the bracket `end`, or for `None` to the end of the text.
    fn fields(&mut self, end: Option<char>, depth: usize) -> Result<Vec<Field>, String> {
        if depth > MAX_DEPTH {
            return Err(format!("braces are nested more than {MAX_DEPTH} deep"));
        }
        let mut fields = Vec::new();
        loop {
            let has_ended = match end {
                Some(end) => self.take(end),
                None => self.peek().is_none(),
            };
            if has_ended {
                return Ok(fields);
            }
            let name = Rc::<str>::from(self.word("a field's name")?);
            let line = self.line;
            self.take(':');
            if self.take('[') {
                while !self.take(']') {
                    fields.push(Field { name: name.clone(), line, value: self.value(depth)? });
                    self.skip_separator();
                }
            } else {
                fields.push(Field { name, line, value: self.value(depth)? });
            }
            self.skip_separator();
        }
    }

    fn value(&mut self, depth: usize) -> Result<Value, String> {
        for (start, end) in [('{', '}'), ('<', '>')] {
            if self.take(start) {
                return Ok(Value::Message(self.fields(Some(end), depth + 1)?));
            }
        }
        if !matches!(self.peek(), Some('"' | '\'')) {
            return Ok(Value::Scalar(self.word("a value")?));
        }
        // Strings that follow each other are one.
        let mut joined = String::new();
        while let Some(quote_mark @ ('"' | '\'')) = self.peek() {
            joined.push_str(&self.string(quote_mark)?);
        }
        Ok(Value::Scalar(joined))
    }

    /// Takes one quoted string. Numeric escapes stay as they are written: no name that we use can need one.
    fn string(&mut self, quote_mark: char) -> Result<String, String> {
        let mut text = String::new();
        let mut characters = self.rest[1..].chars();
        loop {
            match characters.next() {
                None | Some('\n') => return Err("a string is not closed".into()),
                Some('\\') => match characters.next() {
                    Some(plain @ ('"' | '\'' | '\\')) => text.push(plain),
                    None | Some('\n') => return Err("a string is not closed".into()),
                    Some(other) => text.extend(['\\', other]),
                },
                Some(next) if next == quote_mark => break,
                Some(next) => text.push(next),
            }
        }
        self.rest = characters.as_str();
        Ok(text)
    }
}
