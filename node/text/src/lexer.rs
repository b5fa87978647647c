//! The pieces of Lucene's query syntax.

use std::iter::Peekable;
use std::str::Chars;

use crate::Error;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Token {
    Term(String),
    /// A term with `*` or `?`.
    Wildcard(Vec<Piece>),
    Phrase(String),
    /// A term and the colon after it.
    Field(String),
    /// `~` and the number after it.
    Fuzzy(Option<f32>),
    Boost(f32),
    And,
    Or,
    /// Also `-` and `!`.
    Not,
    Plus,
    Open,
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Piece {
    Letter(char),
    AnyOne,
    AnyRun,
}

pub(crate) fn invalid<T>(why: impl Into<String>) -> Result<T, Error> {
    Err(Error::Query(why.into()))
}

pub(crate) fn tokens(text: &str) -> Result<Vec<Token>, Error> {
    let (mut rest, mut tokens) = (text.chars().peekable(), Vec::new());
    while let Some(first) = rest.next() {
        tokens.push(match first {
            '\u{feff}' => continue,
            _ if first.is_whitespace() => continue,
            // As in "Berlin - Paris".
            '+' | '-' | '!' if rest.peek().is_none_or(|next| next.is_whitespace()) => continue,
            '+' => Token::Plus,
            '-' | '!' => Token::Not,
            '(' => Token::Open,
            ')' => Token::Close,
            '"' => Token::Phrase(phrase(&mut rest)?),
            '~' => Token::Fuzzy(number(&mut rest)?),
            '^' => {
                number(&mut rest)?.map_or_else(|| invalid("`^` needs a number after it"), |it| Ok(Token::Boost(it)))?
            }
            ':' => return invalid("`:` needs a field's name before it; write `\\:` for a colon"),
            '[' | ']' | '{' | '}' => {
                return invalid(format!("ranges are not supported; write `\\{first}` for a bracket"));
            }
            '/' => return invalid("regular expressions are not supported; write `\\/` for a slash"),
            _ => term(first, &mut rest)?,
        });
    }
    Ok(tokens)
}

fn escaped(rest: &mut Peekable<Chars>) -> Result<char, Error> {
    rest.next().map_or_else(|| invalid("it ends with `\\`"), Ok)
}

fn phrase(rest: &mut Peekable<Chars>) -> Result<String, Error> {
    let mut text = String::new();
    loop {
        match rest.next() {
            Some('"') => return Ok(text),
            Some('\\') => text.push(escaped(rest)?),
            Some(letter) => text.push(letter),
            None => return invalid("a phrase lacks its closing `\"`"),
        }
    }
}

fn is_in_term(letter: &char) -> bool {
    !letter.is_whitespace() && !"()\"~^:[]{}".contains(*letter)
}

fn number(rest: &mut Peekable<Chars>) -> Result<Option<f32>, Error> {
    let digits: String = std::iter::from_fn(|| rest.next_if(is_in_term)).collect();
    match digits.parse() {
        _ if digits.is_empty() => Ok(None),
        Ok(number) if digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') => Ok(Some(number)),
        _ => invalid(format!("`~` and `^` take a number, and {digits:?} is none")),
    }
}

fn term(first: char, rest: &mut Peekable<Chars>) -> Result<Token, Error> {
    let (mut text, mut pieces, mut is_escaped, mut next) = (String::new(), Vec::new(), false, Some(first));
    while let Some(written) = next {
        let letter = if written == '\\' { escaped(rest)? } else { written };
        is_escaped |= written == '\\';
        text.push(letter);
        pieces.push(match written {
            '?' => Piece::AnyOne,
            '*' => Piece::AnyRun,
            _ => Piece::Letter(letter),
        });
        next = rest.next_if(is_in_term);
    }
    Ok(match &*text {
        _ if rest.next_if_eq(&':').is_some() => Token::Field(text),
        "AND" | "&&" if !is_escaped => Token::And,
        "OR" | "||" if !is_escaped => Token::Or,
        "NOT" if !is_escaped => Token::Not,
        _ if pieces.iter().all(|piece| matches!(piece, Piece::Letter(_))) => Token::Term(text),
        _ => Token::Wildcard(pieces),
    })
}
