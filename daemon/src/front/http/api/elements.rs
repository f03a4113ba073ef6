//! A look at a collection of any type.

use super::entries::found;
use super::prelude::*;
use super::search::checked_limit;
use crate::cache::Part;
use crate::front::preview::Preview;
use crate::values;

pub async fn get(call: HttpCall) -> Handled {
    let limit = checked_limit(call.parsed("limit", values::count)?)?;
    call.read(&[call.key_use().part(Part::ALL_ELEMENTS)], |transaction| {
        let format = found(transaction.head(call.key())?, "key")?.format;
        if !format.is_collection() {
            let message = "the key holds a value, which has no elements";
            return Err(Problem::new(StatusCode::CONFLICT, message));
        }
        let entry = found(transaction.read_elements(call.key(), format)?, "key")?;
        call.show(&entry, transaction, || call.json(&Preview::of(&entry, limit)?))
    })
    .await
}
