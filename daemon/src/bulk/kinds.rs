//! Which kind of record stands for which format of entry.

use localcached_records::Kind;

use crate::cache::Format;

#[inline]
pub(super) fn format_of(kind: Kind) -> Format {
    match kind {
        Kind::Document | Kind::Json => Format::Json,
        Kind::Raw => Format::Raw,
        Kind::MessagePack => Format::MessagePack,
        Kind::Hash => Format::Hash,
        Kind::List => Format::List,
        Kind::Set => Format::Set,
        Kind::SortedSet => Format::SortedSet,
    }
}

pub(super) fn kind_of(format: Format) -> Kind {
    match format {
        Format::Json => Kind::Json,
        Format::Raw => Kind::Raw,
        Format::MessagePack => Kind::MessagePack,
        // An export leaves a foreign key out, so it needs no later version.
        Format::Hash | Format::Foreign => Kind::Hash,
        Format::List => Kind::List,
        Format::Set => Kind::Set,
        Format::SortedSet => Kind::SortedSet,
    }
}
