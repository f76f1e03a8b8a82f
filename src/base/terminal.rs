//! Console output as a terminal would have left it: in colours, and without the progress lines that were erased.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Style {
    /// 0 to 7, in the order of ANSI.
    pub colour: Option<u8>,
    pub is_bold: bool,
}

pub type Line = Vec<(Style, String)>;

impl Style {
    fn apply(&mut self, parameters: &str) {
        let mut codes = parameters.split(';').map(|code| code.parse().unwrap_or(0u8));
        while let Some(code) = codes.next() {
            match code {
                0 => *self = Self::default(),
                1 | 22 => self.is_bold = code == 1,
                30..=37 | 90..=97 => self.colour = Some(code % 10),
                39 => self.colour = None,
                // A colour of a larger palette, with its one or three numbers.
                38 | 48 => _ = if codes.next() == Some(5) { codes.next() } else { codes.nth(2) },
                _ => {}
            }
        }
    }
}

pub fn lines(mut text: &str) -> Vec<Line> {
    let (mut lines, mut line, mut style, mut is_at_start) = (Vec::new(), Line::new(), Style::default(), false);
    loop {
        let plain;
        (plain, text) = text.split_at(text.find(|c| c != '\t' && super::text::steers(c)).unwrap_or(text.len()));
        if !plain.is_empty() {
            if std::mem::take(&mut is_at_start) {
                line.clear();
            }
            match line.last_mut() {
                Some((last, words)) if *last == style => words.push_str(plain),
                _ => line.push((style, plain.into())),
            }
        }
        let Some(control) = text.chars().next() else { break };
        text = &text[control.len_utf8()..];
        match (control, text.strip_prefix('[')) {
            ('\n', _) => (_, is_at_start) = (lines.push(std::mem::take(&mut line)), false),
            ('\r', _) => is_at_start = true,
            ('\x1b', Some(rest)) => {
                let (parameters, rest) = rest.split_at(rest.find(|c| !(' '..'@').contains(&c)).unwrap_or(rest.len()));
                text = rest.strip_prefix(|c| ('@'..='~').contains(&c)).unwrap_or(rest);
                match rest.chars().next() {
                    Some('m') => style.apply(parameters),
                    Some('K') if is_at_start || parameters == "2" => line.clear(),
                    Some('A') => {
                        let kept = lines.len().saturating_sub(parameters.parse().unwrap_or(1).max(1));
                        line = lines.drain(kept..).next().unwrap_or_default();
                    }
                    _ => {}
                }
            }
            // A title or a link, up to its bell or the end of the line.
            ('\x1b', None) if text.starts_with(']') => {
                text = &text[text.find(['\x07', '\x1b', '\n']).unwrap_or(text.len())..];
                text = text.strip_prefix("\x1b\\").unwrap_or(text);
            }
            _ => {}
        }
    }
    lines.extend((!line.is_empty()).then_some(line));
    lines
}

pub fn plain(text: &str) -> String {
    lines(text).iter().flat_map(|line| line.iter().map(|(_, words)| words.as_str()).chain(["\n"])).collect()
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
