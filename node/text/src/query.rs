//! Queries, in Lucene's syntax.

use std::iter::Peekable;
use std::vec::IntoIter;

use regex::bytes::Regex;
use tantivy::Term;
use tantivy::query::{DfaWrapper, FuzzyTermQuery};
use tantivy::schema::Field;

use crate::Error;
use crate::lexer::{Piece, Token, invalid, tokens};
use crate::words::{folded, words};

pub const MAX_QUERY_BYTES: usize = 16 << 10;
/// A fuzzy word or a wildcard counts as several.
pub const MAX_WORDS: usize = 1024;
const WORDS_PER_EXPANSION: usize = 16;
/// The automaton of a fuzzy word grows with its length, as does that of a wildcard.
const MAX_EXPANDED_LETTERS: usize = 64;
/// Of parentheses.
pub const MAX_DEPTH: usize = 32;
const MAX_BOOST: f32 = 1000.0;

pub struct Query {
    /// None if it has no word at all.
    pub(crate) root: Option<Node>,
    pub(crate) patterns: Vec<Pattern>,
    /// Each pattern in each field where it is looked for, as pairs of their positions.
    pub(crate) leaves: Vec<(usize, usize)>,
}

pub(crate) enum Pattern {
    /// One word, or several in a row.
    Words(Vec<String>),
    Fuzzy {
        word: String,
        automaton: DfaWrapper,
    },
    /// With the letters before its first `*` or `?`.
    Wildcard {
        prefix: String,
        whole: Regex,
    },
}

pub(crate) enum Node {
    Everything,
    Leaf(usize),
    Boost(Box<Node>, f32),
    /// A row matches all that are required or, if there are none, some optional one. If there are none of those either,
    /// it only has to escape the excluded.
    Group {
        required: Vec<Node>,
        optional: Vec<Node>,
        excluded: Vec<Node>,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Occur {
    Required,
    Optional,
    Excluded,
}

fn group(clauses: impl IntoIterator<Item = (Occur, Node)>) -> Option<Node> {
    let (mut required, mut optional, mut excluded) = (Vec::new(), Vec::new(), Vec::new());
    for (occur, node) in clauses {
        match occur {
            Occur::Required => required.push(node),
            Occur::Optional => optional.push(node),
            Occur::Excluded => excluded.push(node),
        }
    }
    match required.len() + optional.len() {
        0 | 1 if excluded.is_empty() => required.pop().or(optional.pop()),
        _ => Some(Node::Group { required, optional, excluded }),
    }
}

impl Query {
    /// `fields` are the names of the index's fields, in its order.
    pub fn parse(text: &str, fields: &[impl AsRef<str>]) -> Result<Self, Error> {
        if text.len() > MAX_QUERY_BYTES {
            return invalid(format!("it has {} bytes; the limit is {MAX_QUERY_BYTES}", text.len()));
        }
        if text.trim().is_empty() {
            return invalid("it is empty");
        }
        let query = Self { root: None, patterns: Vec::new(), leaves: Vec::new() };
        let fields = fields.iter().map(AsRef::as_ref).collect();
        let mut parser = Parser { rest: tokens(text)?.into_iter().peekable(), fields, words: 0, query };
        let root = parser.sequence(None, 0)?;
        match parser.rest.next() {
            Some(_) => invalid("a `)` has no `(` before it"),
            None => Ok(Self { root, ..parser.query }),
        }
    }
}

/// Its methods give no node for what holds no word, such as punctuation.
struct Parser<'a> {
    rest: Peekable<IntoIter<Token>>,
    fields: Vec<&'a str>,
    words: usize,
    query: Query,
}

impl Parser<'_> {
    fn takes(&mut self, token: &Token) -> bool {
        self.rest.next_if_eq(token).is_some()
    }

    /// Chains side by side or with OR between them, up to a `)` or the end.
    fn sequence(&mut self, field: Option<usize>, depth: usize) -> Result<Option<Node>, Error> {
        let (mut clauses, mut follows_or) = (Vec::new(), false);
        while follows_or || self.rest.peek().is_some_and(|token| *token != Token::Close) {
            let chain = self.chain(field, depth)?;
            let precedes_or = self.takes(&Token::Or);
            clauses.extend(match chain {
                Some(negation @ (Occur::Excluded, _)) if follows_or || precedes_or => {
                    group([negation]).map(|node| (Occur::Optional, node))
                }
                other => other,
            });
            follows_or = precedes_or;
        }
        Ok(group(clauses))
    }

    /// Clauses with AND between them.
    fn chain(&mut self, field: Option<usize>, depth: usize) -> Result<Option<(Occur, Node)>, Error> {
        let first = self.clause(field, depth)?;
        if self.rest.peek() != Some(&Token::And) {
            return Ok(first);
        }
        let mut clauses = Vec::from_iter(first);
        while self.takes(&Token::And) {
            clauses.extend(self.clause(field, depth)?);
        }
        let required = |(occur, node)| (if occur == Occur::Optional { Occur::Required } else { occur }, node);
        Ok(group(clauses.into_iter().map(required)).map(|node| (Occur::Optional, node)))
    }

    fn clause(&mut self, mut field: Option<usize>, depth: usize) -> Result<Option<(Occur, Node)>, Error> {
        let occur = match self.rest.next_if(|token| matches!(token, Token::Not | Token::Plus)) {
            Some(Token::Not) => Occur::Excluded,
            Some(_) => Occur::Required,
            None => Occur::Optional,
        };
        if let Some(Token::Field(name)) = self.rest.next_if(|token| matches!(token, Token::Field(_))) {
            field = self.field(&name)?;
        }
        let mut node = self.operand(field, depth)?;
        if let Some(Token::Boost(boost)) = self.rest.next_if(|token| matches!(token, Token::Boost(_))) {
            if boost > MAX_BOOST {
                return invalid(format!("a boost may be {MAX_BOOST} at most"));
            }
            node = node.map(|node| Node::Boost(Box::new(node), boost));
        }
        Ok(node.map(|node| (occur, node)))
    }

    /// None for `*`, which is any.
    fn field(&self, name: &str) -> Result<Option<usize>, Error> {
        let exact = self.fields.iter().position(|field| *field == name);
        match exact.or_else(|| self.fields.iter().position(|field| folded(field) == folded(name))) {
            None if name != "*" => invalid(format!(
                "the index has no field {name:?}, only {}; write `\\:` for a colon",
                self.fields.join(", ")
            )),
            found => Ok(found),
        }
    }

    fn operand(&mut self, field: Option<usize>, depth: usize) -> Result<Option<Node>, Error> {
        let Some(token) = self.rest.next() else { return invalid("it ends where a word is expected") };
        let fuzziness = self.rest.next_if(|token| matches!(token, Token::Fuzzy(_)));
        let pattern = match (token, fuzziness) {
            (Token::Open, None) if depth == MAX_DEPTH => {
                return invalid(format!("its parentheses are more than {MAX_DEPTH} deep"));
            }
            (Token::Open, None) if self.takes(&Token::Close) => return invalid("a pair of parentheses is empty"),
            (Token::Open, None) => {
                let inner = self.sequence(field, depth + 1)?;
                return if self.takes(&Token::Close) { Ok(inner) } else { invalid("a `(` is not closed") };
            }
            (Token::Wildcard(pieces), None) if pieces == [Piece::AnyRun] && field.is_none() => {
                return self.count(1).map(|()| Some(Node::Everything));
            }
            (Token::Wildcard(pieces), None) => self.wildcard(&pieces)?,
            (Token::Term(text) | Token::Phrase(text), None) => {
                let words: Vec<_> = words(&text).map(folded).collect();
                if words.is_empty() {
                    return Ok(None);
                }
                self.count(words.len())?;
                Pattern::Words(words)
            }
            (Token::Term(text), Some(Token::Fuzzy(edits))) => self.fuzzy(folded(&text), edits)?,
            (Token::Phrase(_), Some(_)) => return invalid("`~` after a phrase (proximity) is not supported"),
            (Token::Fuzzy(_), _) | (_, Some(_)) => return invalid("`~` has to follow a plain word"),
            (Token::Boost(_), _) => return invalid("`^` has to follow a word, a phrase or a `)`"),
            (Token::And | Token::Or, _) => return invalid("AND and OR need a word on each side"),
            (Token::Close, _) => return invalid("a `)` stands where a word is expected"),
            (Token::Not | Token::Plus, _) => return invalid("NOT, `-` and `+` stand once, before any field's name"),
            (Token::Field(name), _) => return invalid(format!("the field {name:?} follows another")),
        };
        let Query { patterns, leaves, .. } = &mut self.query;
        let first = leaves.len();
        leaves.extend(field.map_or(0..self.fields.len(), |at| at..at + 1).map(|at| (patterns.len(), at)));
        patterns.push(pattern);
        Ok(group((first..leaves.len()).map(|leaf| (Occur::Optional, Node::Leaf(leaf)))))
    }

    fn count(&mut self, words: usize) -> Result<(), Error> {
        self.words += words;
        if self.words > MAX_WORDS {
            return invalid(format!(
                "it has more than {MAX_WORDS} words, where one with `~`, `*` or `?` counts as {WORDS_PER_EXPANSION}"
            ));
        }
        Ok(())
    }

    fn count_expansion(&mut self, letters: usize) -> Result<(), Error> {
        if letters > MAX_EXPANDED_LETTERS {
            return invalid(format!("a word with `~`, `*` or `?` may have {MAX_EXPANDED_LETTERS} characters"));
        }
        self.count(WORDS_PER_EXPANSION)
    }

    fn fuzzy(&mut self, word: String, edits: Option<f32>) -> Result<Pattern, Error> {
        let letters = word.chars().count();
        self.count_expansion(letters)?;
        let edits = match edits.unwrap_or(2.0) {
            edits @ (0.0 | 1.0 | 2.0) => edits,
            // Lucene's older form: how alike the words have to be.
            likeness if likeness < 1.0 => ((1.0 - likeness) * letters as f32).min(2.0),
            _ => return invalid("`~` allows 0, 1 or 2 edits"),
        };
        let term = Term::from_field_text(Field::from_field_id(0), &word);
        Ok(Pattern::Fuzzy { word, automaton: FuzzyTermQuery::new(term, edits as u8, true).automaton()? })
    }

    fn wildcard(&mut self, pieces: &[Piece]) -> Result<Pattern, Error> {
        self.count_expansion(pieces.len())?;
        let letter = |piece: &Piece| match piece {
            Piece::Letter(letter) => Some(folded(&letter.to_string())),
            _ => None,
        };
        let syntax = |piece: &Piece| match letter(piece) {
            Some(letter) => regex::escape(&letter),
            None => String::from(if *piece == Piece::AnyOne { "." } else { ".*" }),
        };
        let whole = Regex::new(&format!("^(?s:{})$", pieces.iter().map(syntax).collect::<String>()));
        let whole = whole.map_err(|error| Error::Query(error.to_string()))?;
        Ok(Pattern::Wildcard { prefix: pieces.iter().map_while(letter).collect(), whole })
    }
}
