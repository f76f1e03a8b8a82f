//! Console output as a terminal would have left it: in colours, and without the progress lines that were erased.

use super::text::is_terminal_control;

const ESCAPE: char = '\x1b';
const BELL: char = '\x07';

/// How a piece of text looks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Style {
    /// The colour from 0 to 7, in the order of ANSI.
    pub colour: Option<u8>,
    pub is_bold: bool,
}

/// The pieces of one line, each with its style.
pub type Line = Vec<(Style, String)>;

impl Style {
    /// Applies the parameters of `ESC [ … m`.
    fn apply(&mut self, parameters: &str) {
        let mut codes = parameters.split(';').map(|code| code.parse().unwrap_or(0u8));
        while let Some(code) = codes.next() {
            match code {
                0 => *self = Self::default(),
                1 => self.is_bold = true,
                22 => self.is_bold = false,
                30..=37 | 90..=97 => self.colour = Some(code % 10),
                39 => self.colour = None,
                // A colour of a larger palette is passed over, with its one or three numbers.
                38 | 48 => {
                    let numbers = if codes.next() == Some(5) { 1 } else { 3 };
                    codes.nth(numbers - 1);
                }
                _ => {}
            }
        }
    }
}

/// What a terminal shows so far.
#[derive(Default)]
struct Screen {
    finished_lines: Vec<Line>,
    line: Line,
    style: Style,
    /// Whether a carriage return has come, so that the next text replaces the line.
    has_returned: bool,
}

impl Screen {
    fn write(&mut self, text: &str) {
        if text.is_empty() {
            return;
        }
        if self.has_returned {
            self.line.clear();
            self.has_returned = false;
        }
        match self.line.last_mut() {
            Some((style, piece)) if *style == self.style => piece.push_str(text),
            _ => self.line.push((self.style, text.into())),
        }
    }

    fn end_line(&mut self) {
        self.finished_lines.push(std::mem::take(&mut self.line));
        self.has_returned = false;
    }

    /// Goes back to an earlier line, and forgets those below it.
    fn move_up(&mut self, count: usize) {
        let kept = self.finished_lines.len().saturating_sub(count);
        self.line = self.finished_lines.drain(kept..).next().unwrap_or_default();
    }

    /// Applies the control sequence that `text` begins with, after its `ESC [`. Returns the text behind it.
    fn apply_sequence<'a>(&mut self, text: &'a str) -> &'a str {
        let parameters_end = text.find(|character| !(' '..'@').contains(&character)).unwrap_or(text.len());
        let (parameters, rest) = text.split_at(parameters_end);
        match rest.chars().next() {
            Some('m') => self.style.apply(parameters),
            Some('K') if self.has_returned || parameters == "2" => self.line.clear(),
            Some('A') => self.move_up(parameters.parse().unwrap_or(1).max(1)),
            _ => {}
        }
        rest.strip_prefix(|command| ('@'..='~').contains(&command)).unwrap_or(rest)
    }
}

/// Passes over a title or a link, up to its terminator or the end of the line.
fn skip_title_or_link(text: &str) -> &str {
    let rest = &text[text.find([BELL, ESCAPE, '\n']).unwrap_or(text.len())..];
    rest.strip_prefix("\x1b\\").unwrap_or(rest)
}

/// The lines that a terminal would show after it was sent `text`.
pub fn lines(mut text: &str) -> Vec<Line> {
    let mut screen = Screen::default();
    loop {
        let plain_end = text.find(|character| character != '\t' && is_terminal_control(character));
        let (plain, rest) = text.split_at(plain_end.unwrap_or(text.len()));
        screen.write(plain);
        let Some(control) = rest.chars().next() else { break };
        text = &rest[control.len_utf8()..];
        match control {
            '\n' => screen.end_line(),
            '\r' => screen.has_returned = true,
            ESCAPE if text.starts_with('[') => text = screen.apply_sequence(&text[1..]),
            ESCAPE if text.starts_with(']') => text = skip_title_or_link(text),
            _ => {}
        }
    }
    if !screen.line.is_empty() {
        screen.end_line();
    }
    screen.finished_lines
}

/// The text of [`lines`], without its colours.
pub fn plain(text: &str) -> String {
    let mut plain = String::new();
    for line in lines(text) {
        for (_, piece) in line {
            plain.push_str(&piece);
        }
        plain.push('\n');
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn erased_progress_is_gone_and_colours_stay() {
        let text = "\x1b[32mLoading:\x1b[0m 1\n  more\n\r\x1b[1A\x1b[K\r\x1b[1A\x1b[K\x1b[31m\x1b[1mERROR: \x1b[0mno\r\n1%\r2%";
        assert_eq!(plain(text), "ERROR: no\n2%\n");
        assert_eq!(lines(text)[0][0], (Style { colour: Some(1), is_bold: true }, "ERROR: ".into()));
        assert_eq!(plain("\x1b]8;;http://a\x1b\\b\x1b]8;;\x07\x1b[9A\x1b["), "");
    }
}
