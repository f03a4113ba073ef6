//! An edit of a hash that has a page, while one client reads a field of it.

use localcached_shm_layout::lookup::Lookup;
use localcached_store::{CollectionEdit, Format, Version};

use crate::support::{Client, Daemon, Outcome, Seen, Violation, hasher, now};

/// Too long for one of the model's roots.
const VALUE_BYTES: usize = 8;

pub fn edit() -> Outcome {
    let mut daemon = Daemon::new(8);
    set(&mut daemon, 1);
    assert_eq!(daemon.store.page_count(), 1);
    let reader = daemon.spawn(read);
    set(&mut daemon, 2);
    reader.of_live_key()
}

fn set(daemon: &mut Daemon, version: u64) {
    let fields = &[(&b""[..], Some(&[version as u8; VALUE_BYTES][..]))];
    let edit = CollectionEdit {
        format: Format::Hash,
        fresh: false,
        elements: fields,
        deadline: None,
        version: Version(version),
    };
    daemon.store.edit(&daemon.client.key(), &edit, now()).unwrap();
    daemon.acknowledge(version);
}

fn read(client: &Client) -> Outcome {
    let lent = client.arena().lend_field(&hasher(), &client.key(), b"", client.lane());
    match lent.expect("a pin is free") {
        Lookup::Hit(Ok((lent, facts))) => {
            let Version(version) = facts.version();
            let is_whole = lent.item.bytes()[lent.range] == [version as u8; VALUE_BYTES];
            if is_whole { Ok(Seen::Value(version)) } else { Err(Violation::HalfAnEdit) }
        }
        Lookup::AskDaemon => Ok(Seen::Declined),
        _ => Err(Violation::FalseMiss),
    }
}
