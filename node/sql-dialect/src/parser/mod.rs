//! A recursive-descent parser that never backtracks. This file has its means; the others have the grammar.

mod command;
mod ddl;
mod dml;
mod function;
mod literal;
mod operator;
mod query;
mod source;
mod term;
mod types;

use firesteel_sql_api::{Error, ErrorKind};

use crate::lexer::{Kind, Token, tokens};
use crate::{MAX_DEPTH, MAX_NAME_CHARS, MAX_NESTING, MAX_TEXT_BYTES, MAX_TOKENS, Parsed, TableName};

type Result<T> = std::result::Result<T, Error>;

/// Words that are names only in quotes. H2 has a few more.
const RESERVED: &[&str] = &[
    "ALL",
    "AND",
    "AS",
    "CROSS",
    "DISTINCT",
    "EXCEPT",
    "EXISTS",
    "FALSE",
    "FETCH",
    "FOR",
    "FROM",
    "FULL",
    "GROUP",
    "HAVING",
    "INNER",
    "INTERSECT",
    "IS",
    "JOIN",
    "LIKE",
    "LIMIT",
    "MINUS",
    "NATURAL",
    "NOT",
    "NULL",
    "OFFSET",
    "ON",
    "ORDER",
    "PRIMARY",
    "SELECT",
    "TRUE",
    "UNION",
    "WHERE",
    "WITH",
];

/// Words that may follow a table or an expression, and so are its alias only after `AS`.
const NOT_ALIASES: &[&str] = &["LEFT", "RIGHT", "OUTER", "USING", "USE", "SET", "WINDOW"];

/// The statements of a text, which semicolons separate. There may be none.
pub fn parse(text: &str) -> Result<Vec<Parsed>> {
    let mut parser = Parser::new(text)?;
    let mut statements = Vec::new();
    loop {
        while parser.take(";") {}
        let first = parser.peek();
        if first.kind == Kind::End {
            return Ok(statements);
        }
        (parser.parameters, parser.numbered) = (0, None);
        let statement = parser.statement()?;
        if !parser.at_end() {
            return Err(parser.expected("the end of the statement"));
        }
        let text = text[first.start..parser.tokens[parser.at - 1].end()].to_owned();
        statements.push(Parsed { statement, parameters: parser.parameters, text });
    }
}

/// The name of a table that is given as a string, written as in a statement.
pub fn parse_table_name(text: &str) -> Result<TableName> {
    let mut parser = Parser::new(text)?;
    let name = parser.table_name()?;
    if parser.peek().kind == Kind::End { Ok(name) } else { Err(parser.expected("the end of the table's name")) }
}

/// The error of a statement that makes no sense, as Ignite's clients know it.
pub fn invalid(why: impl std::fmt::Display) -> Error {
    ErrorKind::Parsing.says(format!("Failed to parse query. {why}"))
}

fn unsupported(why: impl Into<String>) -> Error {
    ErrorKind::Unsupported.says(why)
}

fn too_many_tokens() -> Error {
    invalid(format!("The text has more than {MAX_TOKENS} words, values and signs"))
}

#[derive(Default)]
struct Parser<'a> {
    text: &'a str,
    /// The last is the end.
    tokens: Vec<Token<'a>>,
    at: usize,
    /// How many more may be read twice, or be copied.
    spare_tokens: usize,
    parameters: usize,
    /// Whether the statement's parameters have numbers.
    numbered: Option<bool>,
    /// How deep the parser has recursed.
    nesting: usize,
    /// The depth in the tree of the lowest leaf of what is being parsed, or more.
    depth: usize,
    /// The token at which the innermost `SELECT` begins.
    select_start: usize,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Self> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(invalid(format!("The text has {} bytes, and the limit is {MAX_TEXT_BYTES}", text.len())));
        }
        let mut tokens: Vec<_> = tokens(text).take(MAX_TOKENS + 1).collect();
        if tokens.len() > MAX_TOKENS {
            return Err(too_many_tokens());
        }
        let spare_tokens = MAX_TOKENS - tokens.len();
        tokens.push(Token { kind: Kind::End, text: "", start: text.len() });
        Ok(Self { text, tokens, spare_tokens, ..Self::default() })
    }

    fn peek(&self) -> Token<'a> {
        self.ahead(0)
    }

    fn ahead(&self, count: usize) -> Token<'a> {
        self.tokens[(self.at + count).min(self.tokens.len() - 1)]
    }

    fn next(&mut self) -> Token<'a> {
        let token = self.peek();
        self.at += usize::from(token.kind != Kind::End);
        token
    }

    fn at_end(&self) -> bool {
        self.peek().kind == Kind::End || self.sees(";")
    }

    /// Whether these keywords or symbols come next. Spaces separate them.
    fn sees(&self, words: &str) -> bool {
        // Nearly every call fails on the first letter.
        let initial = |text: &str| text.bytes().next().map(|byte| byte.to_ascii_uppercase());
        initial(self.peek().text) == initial(words)
            && words.split(' ').enumerate().all(|(i, word)| self.ahead(i).is(word))
    }

    fn take(&mut self, words: &str) -> bool {
        let seen = self.sees(words);
        if seen {
            self.at += words.split(' ').count();
        }
        seen
    }

    fn take_any(&mut self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.take(words))
    }

    fn expect(&mut self, words: &str) -> Result<()> {
        match words.split(' ').find(|word| !self.take(word)) {
            Some(missing) => Err(self.expected(&format!("\"{missing}\""))),
            None => Ok(()),
        }
    }

    /// What `parse` gives, if it is introduced by these words.
    fn after<T>(&mut self, words: &str, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.take(words) { parse(self).map(Some) } else { Ok(None) }
    }

    /// One or more, with commas between them.
    fn list<T>(&mut self, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut all = Vec::new();
        loop {
            all.push(parse(self)?);
            if !self.take(",") {
                return Ok(all);
            }
        }
    }

    /// A list that a `)` follows. H2 lets those of columns and of cells end in a comma.
    fn loose_list<T>(&mut self, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut all = vec![parse(self)?];
        while self.take(",") && !self.sees(")") {
            all.push(parse(self)?);
        }
        Ok(all)
    }

    fn parenthesized<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let inner = parse(self)?;
        self.expect(")")?;
        Ok(inner)
    }

    fn sees_name(&self) -> bool {
        let token = self.peek();
        token.kind == Kind::Quoted || token.kind == Kind::Word && !token.is_any(RESERVED)
    }

    fn name(&mut self) -> Result<String> {
        if self.peek().is_any(RESERVED) {
            return Err(self.expected(&format!("a name ({} is one only in double quotes)", self.peek().value())));
        }
        self.any_name()
    }

    /// A name in a place where no keyword can be.
    fn any_name(&mut self) -> Result<String> {
        if !matches!(self.peek().kind, Kind::Word | Kind::Quoted) {
            return Err(self.expected("a name"));
        }
        let name = self.peek().value();
        if name.is_empty() || name.chars().count() > MAX_NAME_CHARS {
            return Err(self.expected(&format!("a name of 1 to {MAX_NAME_CHARS} characters")));
        }
        self.next();
        Ok(name)
    }

    /// `(a, b)`.
    fn names(&mut self) -> Result<Vec<String>> {
        self.parenthesized(|parser| parser.loose_list(Self::name))
    }

    fn names_if_any(&mut self) -> Result<Vec<String>> {
        if self.sees("(") { self.names() } else { Ok(Vec::new()) }
    }

    /// `a.b.c`, up to a `.*`.
    fn path(&mut self) -> Result<Vec<String>> {
        let mut path = vec![self.name()?];
        while !self.sees(". *") && self.take(".") {
            path.push(self.any_name()?);
        }
        Ok(path)
    }

    fn table_name(&mut self) -> Result<TableName> {
        table_of(self.path()?)
    }

    fn alias(&mut self) -> Result<Option<String>> {
        if self.take("AS") || self.sees_name() && !self.peek().is_any(NOT_ALIASES) {
            return self.any_name().map(Some);
        }
        Ok(None)
    }

    fn string(&mut self) -> Result<String> {
        if self.peek().kind == Kind::Text {
            Ok(self.next().value())
        } else {
            Err(self.expected("a string in single quotes"))
        }
    }

    fn whole_number(&mut self) -> Result<u32> {
        let number =
            self.peek().text.parse::<i32>().map_err(|_| self.expected("a whole number from 0 to 2147483647"))?;
        self.next();
        Ok(number.unsigned_abs())
    }

    /// Runs a step of the grammar that may come back to itself. `cost` is about the stack that it needs.
    fn nested<T>(&mut self, cost: usize, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.nesting += cost;
        if self.nesting > MAX_NESTING {
            return Err(invalid(format!("The statement is nested more than {MAX_NESTING} deep")));
        }
        let beside = std::mem::replace(&mut self.depth, self.nesting);
        let parsed = parse(self);
        self.depth = self.depth.max(beside);
        self.nesting -= cost;
        parsed
    }

    /// Notes that all that was parsed in this step of [`Self::nested`] goes under a new node.
    fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(invalid(format!("The statement chains more than {MAX_DEPTH} operators or joins")));
        }
        Ok(())
    }

    /// Counts the tokens from `start` up to here as if the text had them `times` more.
    fn repeat(&mut self, start: usize, times: usize) -> Result<()> {
        let bytes = self.peek().start - self.tokens[start].start;
        let tokens = (self.at - start).max(bytes / (MAX_TEXT_BYTES / MAX_TOKENS));
        self.spare_tokens = self.spare_tokens.checked_sub(tokens.saturating_mul(times)).ok_or_else(too_many_tokens)?;
        Ok(())
    }

    /// A syntax error at the next token, which `[*]` marks as in H2.
    fn expected(&self, what: &str) -> Error {
        const CONTEXT: usize = 60;
        let token = self.peek();
        let (before, after) = self.text.split_at(token.start);
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        let from = before.char_indices().rev().nth(CONTEXT).map(|(at, _)| at);
        let to = after.char_indices().nth(CONTEXT).map(|(at, _)| at);
        let before = from.map_or(before.to_owned(), |at| format!("...{}", &before[at..]));
        let after = to.map_or(after.to_owned(), |at| format!("{}...", &after[..at]));
        let why = match (token.kind, token.text.chars().next()) {
            (Kind::Unfinished, Some('/')) => "the comment is never closed".to_owned(),
            (Kind::Unfinished, _) => "the quote is never closed".to_owned(),
            (Kind::Symbol, Some('‘' | '’' | '“' | '”')) => {
                "typographic quotes are not quotes: use ' or \"".to_owned()
            }
            (Kind::Symbol, Some(odd)) if !odd.is_ascii_graphic() => {
                format!("expected {what}, not the character U+{:04X}", u32::from(odd))
            }
            _ => format!("expected {what}"),
        };
        invalid(format!("Syntax error in SQL statement \"{before}[*]{after}\" at line {line}, column {column}; {why}"))
    }
}

/// From `table`, `schema.table` or `IGNITE.schema.table`, which is how JDBC tools name them.
fn table_of(path: Vec<String>) -> Result<TableName> {
    match path.as_slice() {
        [name] => Ok(TableName { schema: None, name: name.clone() }),
        [catalog @ .., schema, name] if catalog.is_empty() || catalog == ["IGNITE"] => {
            Ok(TableName { schema: Some(schema.clone()), name: name.clone() })
        }
        _ => Err(invalid(format!("Database \"{}\" not found: the only one is IGNITE", path[0]))),
    }
}
