//! The writes of the protocols that have no Redis commands, and of imports.

use super::{lists, strings};
use crate::cache::{
    Action, Answer, Caller, Condition, Delegation, Edited, Expiry, Format, KeyUse, Naming, Need,
    Op, Outcome, Part, Refusal, Reply, Result, Role, Transaction, delegate,
};

/// What a request must declare for [`submit`].
#[inline]
pub fn key_use<'a>(region: &'a str, op: &Op<'a>) -> KeyUse<'a> {
    let used =
        KeyUse { quiet: op.quiet, ..KeyUse::read(region, op.key).effect(op.action.effect()) };
    let part = match op.action {
        // Even an upstream that makes the write is told which value it replaces.
        Action::Put { condition: Condition::Version(_), .. } => return used,
        Action::Put { condition: Condition::Always, .. }
        | Action::EditHash { replaces: true, .. }
        | Action::Extend { replaces: true, .. } => None,
        Action::Put { .. } | Action::Remove => Some(Part::PRESENCE),
        Action::Expire { .. } | Action::Increment { .. } => Some(Part::VALUE),
        Action::EditHash { edits, .. } => Some(Part::elements(edits.iter().map(|edit| edit.0))),
        Action::Extend { format, .. } if format.is_ordered() => Some(Part::ALL_ELEMENTS),
        Action::Extend { elements, .. } => Some(Part::elements(elements.iter().map(|it| &*it.0))),
    };
    used.part(part).delegation(Delegation::Always)
}

/// Carries a write out, or has the upstream do so.
#[inline]
pub fn submit(transaction: &mut Transaction<'_>, op: &Op<'_>) -> Answer<Outcome> {
    if op.ruled
        && let Err(refusal) = transaction.check_key_rule(op.key)
    {
        return Answer::Ready(Err(refusal));
    }
    delegate::op(transaction, op).unwrap_or_else(|| Answer::Ready(apply(transaction, op)))
}

/// Each write succeeds or fails alone, unless one would be refused whatever its key holds. Then none is made.
pub fn submit_all<'o>(
    transaction: &mut Transaction<'_>,
    ops: impl Iterator<Item = Op<'o>> + Clone,
) -> Result<Answer<Vec<Reply>>> {
    for op in ops.clone() {
        if op.ruled {
            transaction.check_key_rule(op.key)?;
        }
        if let Action::Put { value, .. } = op.action {
            transaction.check_size(op.key, value.len())?;
        }
    }
    let mut answers = Vec::with_capacity(ops.size_hint().0);
    transaction.for_each(
        ops,
        |op| op.key,
        |transaction, op| {
            answers.push(submit(transaction, &Op { ruled: false, ..op }));
            Ok::<_, Refusal>(())
        },
    )?;
    Ok(Answer::all(answers))
}

/// [`submit_all`] as a whole request.
pub async fn write_all(caller: &Caller, region: &str, ops: &[Op<'_>]) -> Result<Vec<Reply>> {
    let keys: Vec<_> = ops.iter().map(|op| key_use(region, op)).collect();
    let submitted = caller.run(Need::Write, &keys, |guard| {
        submit_all(&mut guard.transaction(region, Role::Writer)?, ops.iter().copied())
    });
    submitted.await?.wait().await
}

/// Carries a write out here, as one that depends on what the request has read must be.
pub fn execute(transaction: &mut Transaction<'_>, op: &Op<'_>) -> Reply {
    delegate::check_conditional(transaction, &op.action)?;
    apply(transaction, op)
}

#[inline]
fn apply(transaction: &mut Transaction<'_>, &Op { key, action, quiet, .. }: &Op<'_>) -> Reply {
    transaction.quiet = quiet;
    Ok(match action {
        Action::Put { value, format, expiry, condition } => {
            strings::put_if(transaction, key, (value, format), expiry, condition)?
                .map_or(Outcome::Conflict, Outcome::Stored)
        }
        Action::Remove => Outcome::done_if(transaction.remove(key)?),
        Action::Expire { ttl } => {
            Outcome::done_if(transaction.set_expiry(key, ttl.map_or(Expiry::Never, Expiry::After))?)
        }
        Action::Increment { delta, ttl } => {
            let add = |keys: &mut Transaction<'_>| {
                strings::increment(keys, key, delta, Expiry::given(ttl))
            };
            Outcome::Integer(transaction.announcing(Naming::As("incrby"), add)?)
        }
        Action::EditHash { edits, replaces, expiry } => {
            Outcome::Edited(transaction.edit(key, Format::Hash, edits, replaces, expiry)?)
        }
        Action::Extend { format: Format::List, elements, replaces, expiry } => {
            let values: Vec<_> = elements.iter().map(|(_, value)| &**value).collect();
            lists::extend(transaction, key, &values, replaces, expiry)?;
            Outcome::Edited(Edited { added: values.len(), removed: 0 })
        }
        Action::Extend { format, elements, replaces, expiry } => {
            let edits: Vec<_> = elements.iter().map(|it| (&*it.0, Some(&*it.1))).collect();
            Outcome::Edited(transaction.edit(key, format, &edits, replaces, expiry)?)
        }
    })
}
