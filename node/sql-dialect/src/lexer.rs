//! Cuts a text into tokens. Nothing fails here: what makes no sense is a token that the parser refuses.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A keyword or a name.
    Word,
    /// A name in double quotes or backticks.
    Quoted,
    /// `'text'`, `N'text'` or `$$text$$`.
    Text,
    /// `X'00ff'`.
    Bytes,
    Number,
    /// `?`, `?1` or `$1`.
    Parameter,
    Symbol,
    /// A string, a name or a comment that the text ends in.
    Unfinished,
    End,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl Token<'_> {
    /// Whether it is this keyword or symbol.
    pub fn is(self, word: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text.eq_ignore_ascii_case(word)
    }

    pub fn is_any(self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }

    pub fn end(self) -> usize {
        self.start + self.text.len()
    }

    /// The name or the string that it stands for.
    pub fn value(self) -> String {
        if self.kind == Kind::Word {
            return self.text.to_uppercase();
        }
        let text = self.text.trim_start_matches(['N', 'n', 'X', 'x']);
        let inner = |quotes| &text[quotes..text.len() - quotes];
        match text.as_bytes()[0] {
            b'$' => inner(2).to_owned(),
            b'"' => inner(1).replace("\"\"", "\""),
            b'`' => inner(1).replace("``", "`").to_uppercase(),
            _ => inner(1).replace("''", "'"),
        }
    }
}

/// The tokens of a text, without the [`Kind::End`].
pub(crate) fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = skip_space(rest);
        let (kind, length) = measure(rest)?;
        let token = Token { kind, text: &rest[..length], start: text.len() - rest.len() };
        rest = &rest[length..];
        Some(token)
    })
}

/// Skips comments too, and the byte order mark of a file that was pasted in.
fn skip_space(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if text.starts_with("--") || text.starts_with("//") {
            text = text.trim_start_matches(|c| c != '\n' && c != '\r');
        } else if let Some((_, rest)) = text.strip_prefix("/*").and_then(|comment| comment.split_once("*/")) {
            text = rest;
        } else {
            return text;
        }
    }
}

/// The kind and the length of the token that a text starts with.
fn measure(text: &str) -> Option<(Kind, usize)> {
    let first = text.chars().next()?;
    let unfinished = (Kind::Unfinished, text.len());
    let quoted = |kind, at| closing_quote(text.as_bytes(), at).map_or(unfinished, |end| (kind, end));
    Some(match text.as_bytes() {
        [b'\'', ..] => quoted(Kind::Text, 0),
        [b'N' | b'n', b'\'', ..] => quoted(Kind::Text, 1),
        [b'X' | b'x', b'\'', ..] => quoted(Kind::Bytes, 1),
        [b'"' | b'`', ..] => quoted(Kind::Quoted, 0),
        [b'$', b'$', ..] => text[2..].find("$$").map_or(unfinished, |at| (Kind::Text, at + 4)),
        [b'/', b'*', ..] => unfinished,
        [b'?', ..] | [b'$', b'0'..=b'9', ..] => (Kind::Parameter, digits_end(text, 1)),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, number_end(text)),
        [b'<', b'>' | b'=', ..] | [b'>' | b'!', b'=', ..] | [b'|', b'|', ..] | [b':', b':', ..] => (Kind::Symbol, 2),
        _ if first.is_alphabetic() || first == '_' => (Kind::Word, word_end(text, 0)),
        _ => (Kind::Symbol, first.len_utf8()),
    })
}

/// Where what the quote at `open` begins is over. A doubled quote does not end it.
fn closing_quote(text: &[u8], open: usize) -> Option<usize> {
    let mut at = open + 1;
    loop {
        at += text[at..].iter().position(|&byte| byte == text[open])? + 1;
        if text.get(at) != Some(&text[open]) {
            return Some(at);
        }
        at += 1;
    }
}

fn digits_end(text: &str, from: usize) -> usize {
    from + text[from..].bytes().take_while(u8::is_ascii_digit).count()
}

fn word_end(text: &str, from: usize) -> usize {
    text[from..].find(|c: char| !c.is_alphanumeric() && c != '_' && c != '$').map_or(text.len(), |at| from + at)
}

/// Letters right after the digits are a part of the number, so `1O` is an error and not a 1 that is called O.
fn number_end(text: &str) -> usize {
    let mut end = digits_end(text, 0);
    if text[end..].starts_with('.') {
        end = digits_end(text, end + 1);
    }
    if let [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = text.as_bytes()[end..] {
        end += 2;
    }
    word_end(text, end)
}

/// A text as far as it has been typed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Split<'a> {
    /// The statements that a semicolon ends, as slices of the text, without it and the comments before them.
    pub complete: Vec<&'a str>,
    /// What follows the last of them, unless that is only space and finished comments.
    pub open: Option<&'a str>,
}

/// Finds where statements end, without parsing them.
pub fn split(text: &str) -> Split<'_> {
    let mut complete = Vec::new();
    let mut current = None;
    for token in tokens(text) {
        if token.is(";") {
            complete.extend(current.take().map(|(start, end)| &text[start..end]));
        } else {
            current = Some((current.map_or(token.start, |(start, _)| start), token.end()));
        }
    }
    Split { complete, open: current.map(|(start, _)| &text[start..]) }
}
