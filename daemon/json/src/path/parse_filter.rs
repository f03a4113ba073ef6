//! The grammar and the type rules of filters. Nothing is parsed twice.

use super::cursor::{Cursor, invalid};
use super::parse;
use super::tree::{Pattern, Subquery, Term, Test};
use crate::compare::Relation;
use crate::document::{Document, Kind};
use crate::{Error, scan, string};

pub(super) fn test(cursor: &mut Cursor) -> Result<Test, Error> {
    joined(cursor, "||", Test::Any, |cursor| joined(cursor, "&&", Test::All, basic))
}

/// What has been read before its use is known.
enum Primary {
    Query(Subquery),
    Term(Term),
    Test(Test),
}

impl Primary {
    fn into_test(self, offset: usize) -> Result<Test, Error> {
        match self {
            Self::Query(query) => Ok(Test::Exists(query)),
            Self::Test(test) => Ok(test),
            Self::Term(_) => Err(invalid(offset, "this value must be compared, as with '=='")),
        }
    }

    fn into_term(self, offset: usize) -> Result<Box<Term>, Error> {
        match self {
            Self::Query(query) if query.segments.iter().all(|s| s.step().is_some()) => {
                Ok(Box::new(Term::Only(query)))
            }
            Self::Term(term) => Ok(Box::new(term)),
            Self::Query(_) => Err(invalid(offset, "expected a path of single names and indexes")),
            Self::Test(_) => Err(invalid(offset, "expected a value, not a test")),
        }
    }
}

fn joined(
    cursor: &mut Cursor,
    operator: &str,
    join: fn(Vec<Test>) -> Test,
    part: fn(&mut Cursor) -> Result<Test, Error>,
) -> Result<Test, Error> {
    let mut parts = vec![part(cursor)?];
    while cursor.eat_spaced(operator) {
        parts.push(part(cursor)?);
    }
    Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
}

fn basic(cursor: &mut Cursor) -> Result<Test, Error> {
    let negated = cursor.eat_spaced("!");
    let start = cursor.at;
    let left = primary(cursor)?;
    if negated {
        return Ok(Test::Not(Box::new(left.into_test(start)?)));
    }
    cursor.skip_blanks();
    let Some((relation, len)) = Relation::leading(cursor.rest()) else {
        return left.into_test(start);
    };
    cursor.at += len;
    cursor.skip_blanks();
    Ok(Test::Compare(left.into_term(start)?, relation, term(cursor)?))
}

fn primary(cursor: &mut Cursor) -> Result<Primary, Error> {
    if let [b'$' | b'@', ..] = cursor.rest() {
        return subquery(cursor).map(Primary::Query);
    }
    if cursor.eat("(") {
        return parenthesized(cursor, test).map(Primary::Test);
    }
    if let Some(text) = cursor.string()? {
        return literal(string::quote(&text).as_bytes());
    }
    let (start, rest) = (cursor.at, cursor.rest());
    if let Some(len) = scan::number_len(rest) {
        cursor.at += len;
        return literal(&rest[..len]);
    }
    let word = cursor.word();
    if !cursor.eat("(") {
        return match word {
            "true" | "false" | "null" => literal(word.as_bytes()),
            _ => Err(invalid(start, "expected '@', '$', a literal or a function")),
        };
    }
    Ok(match word {
        "length" => Primary::Term(Term::Length(parenthesized(cursor, term)?)),
        "count" => Primary::Term(Term::Count(parenthesized(cursor, subquery)?)),
        "value" => Primary::Term(Term::Only(parenthesized(cursor, subquery)?)),
        "match" | "search" => {
            Primary::Test(parenthesized(cursor, |cursor| regex_call(cursor, word == "match"))?)
        }
        _ => return Err(invalid(start, "expected length, count, value, match or search")),
    })
}

/// What follows an opening parenthesis, and the closing one.
fn parenthesized<T>(
    cursor: &mut Cursor,
    inside: impl FnOnce(&mut Cursor) -> Result<T, Error>,
) -> Result<T, Error> {
    let parsed = cursor.nested(inside)?;
    cursor.skip_blanks();
    cursor.expect(")", "expected ')'")?;
    Ok(parsed)
}

fn regex_call(cursor: &mut Cursor, whole: bool) -> Result<Test, Error> {
    let subject = term(cursor)?;
    if !cursor.eat_spaced(",") {
        return Err(invalid(cursor.at, "expected ',' and a regular expression"));
    }
    let start = cursor.at;
    let source = term(cursor)?;
    let pattern = match &*source {
        Term::Literal(text) if text.root().kind() == Kind::String => {
            Pattern::Compiled(cursor.compile(&text.root().contents(), whole, start)?)
        }
        _ => Pattern::Computed { source, whole },
    };
    Ok(Test::Matches(subject, pattern))
}

fn term(cursor: &mut Cursor) -> Result<Box<Term>, Error> {
    let start = cursor.at;
    primary(cursor)?.into_term(start)
}

fn subquery(cursor: &mut Cursor) -> Result<Subquery, Error> {
    let from_root = cursor.eat("$");
    if !from_root {
        cursor.expect("@", "expected '@' or '$'")?;
    }
    Ok(Subquery { from_root, segments: parse::segments(cursor)? })
}

fn literal(json: &[u8]) -> Result<Primary, Error> {
    Ok(Primary::Term(Term::Literal(Document::parse(json.to_vec())?)))
}
