//! What the macros ask of the method that they are on.

use syn::{Error, Expr, FnArg, Pat, PatIdent, Result, ReturnType, Signature, Type};

use crate::arguments::Macro;

/// Checks the signature, and returns its return type.
pub(crate) fn check(kind: Macro, signature: &Signature) -> Result<&Type> {
    let name = kind.name();
    if signature.asyncness.is_none() {
        let advice = format!("`{name}` awaits the cache: make this an `async fn`");
        return Err(Error::new_spanned(signature.fn_token, advice));
    }
    let advice = match kind {
        Macro::Cacheable => "return `Result<V, E>` or `Result<Option<V>, E>`",
        Macro::CacheableBatch => "return `Result<HashMap<K, V>, E>`",
        _ => "return a `Result`",
    };
    let advice = format!("`{name}` must know whether the method succeeded: {advice}");
    match &signature.output {
        ReturnType::Type(_, output) if is_named(output, "Result") => Ok(output),
        ReturnType::Type(_, output) => Err(Error::new_spanned(output, advice)),
        ReturnType::Default => Err(Error::new_spanned(&signature.ident, advice)),
    }
}

/// The parameter that `cacheable_batch` narrows to the missing keys, and whether it is borrowed.
pub(crate) fn keys_parameter<'a>(
    signature: &'a mut Signature,
    keys: &Expr,
) -> Result<(&'a mut PatIdent, bool)> {
    let wanted = match keys {
        Expr::Path(keys) => keys.path.get_ident(),
        _ => None,
    };
    for input in &mut signature.inputs {
        if let FnArg::Typed(input) = input
            && let Pat::Ident(name) = &mut *input.pat
            && Some(&name.ident) == wanted
        {
            return match ungrouped(&input.ty) {
                Type::Reference(it)
                    if matches!(*it.elem, Type::Slice(_)) && it.mutability.is_none() =>
                {
                    Ok((name, true))
                }
                other if is_named(other, "Vec") => Ok((name, false)),
                other => Err(Error::new_spanned(other, "make the keys a `&[K]` or a `Vec<K>`")),
            };
        }
    }
    let advice =
        "the body gets only the missing keys, so name a parameter here, as in `keys = ids`";
    Err(Error::new_spanned(keys, advice))
}

/// An alias such as `DbResult` counts.
fn is_named(ty: &Type, ending: &str) -> bool {
    let Type::Path(ty) = ungrouped(ty) else { return false };
    ty.path.segments.last().is_some_and(|last| last.ident.to_string().ends_with(ending))
}

/// A type that came through `macro_rules` is in an invisible group.
fn ungrouped(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => ungrouped(&group.elem),
        ty => ty,
    }
}
