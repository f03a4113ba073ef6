//! Stores a document, or changes part of one.

use std::iter;

use crate::document::{Document, Kind, Value};
use crate::meter::Meter;
use crate::path::{Selection, Step};
use crate::splice::splice;
use crate::{Error, Mapping, Path, scan, string};

/// The document to store when `value` is put at `path` in `current`.
///
/// At the root, `current` is ignored and `mapping` renames the attributes of `value`. Elsewhere it
/// renames the path's first name, and every match is replaced. A path of single names and indexes
/// adds its member if need be, with any objects on the way. All other bytes stay as they were.
pub fn set(
    current: Option<&[u8]>,
    path: &Path,
    value: &[u8],
    mapping: &Mapping,
    max_bytes: usize,
) -> Result<Vec<u8>, Error> {
    if path.is_root() {
        return mapping.rename_attributes(value, max_bytes);
    }
    scan::validate(value)?;
    let value = value.trim_ascii();
    let path = mapping.rename_path(path);
    let document = path.index(current.unwrap_or(b"{}"))?;
    let edited = match path.steps() {
        Some(steps) => put(&document, &steps, value, max_bytes),
        None => replace_matches(&document, &path, value, max_bytes),
    }?;
    // The parts are JSON, but together they may be too deep.
    scan::validate(&edited)?;
    Ok(edited)
}

fn put(
    document: &Document,
    steps: &[Step],
    value: &[u8],
    max_bytes: usize,
) -> Result<Vec<u8>, Error> {
    let (reached, taken) = follow(document, steps)?;
    let Some(missing) = steps.get(taken) else {
        return splice(document.text(), iter::once((reached.span(), value)), max_bytes);
    };
    let refuse = |index: usize, reason| Err(Error::CannotFollow { segment: index + 1, reason });
    match (missing, reached.kind()) {
        (Step::Name(_), Kind::Object) => {}
        (Step::Name(_), _) => return refuse(taken, "the value there is not an object"),
        (Step::Index(_), Kind::Array) => return refuse(taken, "the index is outside the array"),
        (Step::Index(_), _) => return refuse(taken, "there is no array there"),
    }
    let mut names = Vec::new();
    for (index, step) in steps.iter().enumerate().skip(taken) {
        let Step::Name(name) = step else { return refuse(index, "there is no array there") };
        names.push(string::quote(name) + ":");
    }
    let (at, comma) = match reached.children().last() {
        Some(last) => (last.span().end, ","),
        None => (reached.span().start + 1, ""),
    };
    let (opening, closing) = (names.join("{"), "}".repeat(names.len() - 1));
    let parts = [comma.as_bytes(), opening.as_bytes(), value, closing.as_bytes()];
    splice(document.text(), parts.into_iter().map(|part| (at..at, part)), max_bytes)
}

/// The last value that the steps reach, and how many of them led there.
fn follow<'a>(document: &'a Document, steps: &[Step]) -> Result<(Value<'a>, usize), Error> {
    Meter::run(document.text().len(), |meter| {
        let mut reached = document.root();
        for (taken, step) in steps.iter().enumerate() {
            let next = match *step {
                Step::Name(name) => reached.member(name.as_bytes(), meter)?,
                Step::Index(index) => reached.element(index, meter)?,
            };
            let Some(next) = next else { return Ok((reached, taken)) };
            reached = next;
        }
        Ok((reached, steps.len()))
    })
}

fn replace_matches(
    document: &Document,
    path: &Path,
    value: &[u8],
    max_bytes: usize,
) -> Result<Vec<u8>, Error> {
    let root = document.root();
    let mut matched = vec![false; document.node_count()];
    Meter::run(document.text().len(), |meter| {
        Selection::new(path, root, meter).any(&mut |found| {
            matched[found.index()] = true;
            Ok(false)
        })
    })?;
    if !matched.contains(&true) {
        return Err(Error::NoMatch);
    }
    let spans = (0..matched.len()).filter(|&index| matched[index]).map(|i| root.at(i).span());
    // A match inside another goes with it.
    let mut replaced_to = 0;
    let outermost = spans.filter(move |span| {
        let is_outside = span.start >= replaced_to;
        replaced_to = replaced_to.max(span.end);
        is_outside
    });
    splice(document.text(), outermost.map(|span| (span, value)), max_bytes)
}
