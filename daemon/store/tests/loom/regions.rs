//! A region's number changes hands, while one client reads in it by name.

use localcached_shm_layout::directory::NamedRegion;
use localcached_shm_layout::lookup::Lookup;
use localcached_store::{Entry, Format, Region, Version};

use crate::support::{Client, Daemon, KEY, Outcome, Seen, Violation, hasher, now};

/// Region `a` is dropped, and `b` gets its number and the same key.
pub fn hand_over(is_remembered: bool) -> Outcome {
    let (mut daemon, number, a) = (Daemon::new(8), Region::from_bits(1), NamedRegion::new("a"));
    open_and_put(&mut daemon, b"a", number, 1);
    if is_remembered {
        assert_eq!(read(&daemon.client, &a), Ok(Seen::Value(2)));
    }
    let reader = daemon.spawn(move |client| read(client, &a));
    daemon.store.close_region(b"a", number, Version(3), now());
    daemon.acknowledge(3);
    open_and_put(&mut daemon, b"b", number, 4);
    reader.of_key_absent_at(3)
}

fn open_and_put(daemon: &mut Daemon, name: &[u8], number: Region, floor: u64) {
    daemon.store.open_region(name, number, Version(floor), now()).unwrap();
    let version = Version(floor + 1);
    let entry = Entry { value: name, format: Format::Raw, deadline: None, version };
    daemon.store.put(&hasher().key(number, &[KEY]), entry, now()).unwrap();
}

fn read(client: &Client, region: &NamedRegion) -> Outcome {
    let facts = |number| client.arena().facts(&hasher().key(number, &[KEY]), None);
    match region.read(client.arena(), &hasher(), None, facts).map(|facts| facts.version()) {
        Lookup::Hit(Version(2)) => Ok(Seen::Value(2)),
        Lookup::Hit(_) => Err(Violation::WrongRegion),
        Lookup::Miss => Ok(Seen::Absent),
        _ => Ok(Seen::Declined),
    }
}
