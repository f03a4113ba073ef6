//! The tier over an engine that fails.

use std::sync::Arc;

use localcached_shm_layout::clock;
use localcached_store::Format;

use super::memory::{Fault, Memory};
use super::rig::{Rig, bytes, hash, in_hours, wait};
use crate::tier::{Extent, Limit, Part, Record, Step};

#[test]
fn recovery_tells_whether_a_failed_commit_took_effect() {
    for fault in [Fault::Full, Fault::WriteLands] {
        let rig = Rig::<Arc<Memory>>::new();
        rig.put([("old", hash([("field", "value")], None))]);
        let (old, new) = (rig.load("old"), bytes("new", Some(in_hours(1))));
        let batch = Arc::new(rig.batch([("old", new.clone()), ("new", new.clone())]));

        rig.medium.set_fault(Some(fault));
        let failure = wait(rig.durable.commit(batch.clone())).unwrap_err();
        assert!(failure.0.starts_with("the disk is full"), "{failure}");
        assert!(wait(rig.durable.recover()).is_err());
        rig.medium.set_fault(None);
        assert!(wait(rig.durable.compact(clock::now())).is_err());
        assert_eq!((rig.load("old"), rig.load("new"), rig.counts()), (old, Record::Absent, (1, 0)));

        let took_effect = wait(rig.durable.recover()).unwrap();
        assert_eq!(took_effect, fault == Fault::WriteLands);
        if !took_effect {
            wait(rig.durable.commit(batch)).unwrap();
        }
        assert_eq!((rig.load("old"), rig.load("new"), rig.counts()), (new.clone(), new, (2, 2)));
        assert!(rig.durable.may_hold(rig.name(b"new")));
    }
}

#[test]
fn a_commit_after_failed_garbage_collection_recovers_by_itself() {
    for fault in [Fault::Full, Fault::WriteLands] {
        let rig = Rig::<Arc<Memory>>::new();
        rig.put([("key", bytes("", Some(clock::now())))]);
        rig.medium.set_fault(Some(fault));
        assert!(wait(rig.durable.collect_garbage(clock::now())).is_err());
        rig.medium.set_fault(None);
        rig.put([("key", bytes("", None))]);
        assert_eq!(rig.counts(), (1, 0));
    }
}

#[test]
fn what_cannot_be_read_is_an_error_and_never_a_miss() {
    let rig = Rig::<Arc<Memory>>::new();
    rig.put([("key", hash([("field", "value")], None))]);
    rig.medium.set_fault(Some(Fault::Unreadable));
    assert!(wait(rig.durable.load("", rig.name(b"key"), Limit::new(Extent::Any, 0))).is_err());
    assert!(wait(rig.durable.load_part("", rig.name(b"key"), Part::PRESENCE)).is_err());
    assert!(wait(rig.durable.scan_elements("", rig.name(b"key"), b"")).is_err());
    assert!(wait(rig.durable.scan(rig.space, Step::keys_from(0))).is_err());
    assert!(wait(rig.durable.backup()).is_err());
    assert!(wait(rig.durable.commit(rig.batch([("key", Record::Absent)]).into())).is_err());
    rig.medium.set_fault(None);
    assert_eq!((wait(rig.durable.recover()), rig.counts()), (Ok(false), (1, 0)));
}

#[test]
fn an_element_that_does_not_suit_its_type_is_damage_however_it_is_read() {
    for format in [Format::List, Format::Set, Format::SortedSet] {
        let (rig, mut record) = (Rig::<Arc<Memory>>::new(), hash([("name", "value")], None));
        let Record::Collection(entry) = &mut record else { unreachable!() };
        entry.format = format;
        rig.put([("key", record)]);
        let (name, named) = (rig.name(b"key"), Part::elements([Box::from(&b"name"[..])]));
        let mut backup = wait(rig.durable.backup()).unwrap();
        for failure in [
            wait(rig.durable.load("", name, Limit::new(Extent::Any, usize::MAX))).err(),
            wait(rig.durable.load_part("", name, named)).err(),
            wait(rig.durable.scan_elements("", name, b"")).err(),
            wait(rig.durable.dump(rig.space, 0)).err(),
            wait(backup.next()).err(),
        ] {
            assert!(failure.unwrap().0.contains("does not suit"), "{format:?}");
        }
    }
}
