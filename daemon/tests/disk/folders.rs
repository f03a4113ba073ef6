//! Which folders a daemon takes, and what it does about damage.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Data, SYNC, expect, files, fill, noise};
use crate::sample;
use crate::support::Reply;

#[test]
fn a_folder_is_made_private_and_is_locked() {
    let data = Data::new();
    fs::create_dir(data.path()).unwrap();
    for _ in 0..2 {
        fs::set_permissions(data.path(), Permissions::from_mode(0o755)).unwrap();
        let daemon = data.start(&[]);
        expect(&mut daemon.resp(), &[("SET key value", "OK"), ("COMPACT", "OK")]);
        assert!(files(&data.path()).values().all(|(mode, _)| mode & 0o077 == 0));
        assert!(data.refusal(&[]).contains("another localcached is using it"));
    }
}

#[test]
fn a_foreign_or_newer_folder_is_refused() {
    let data = Data::new();
    assert!(data.refusal(&["--disk-memory", "1MiB"]).contains("at least 8"));
    fs::create_dir(data.path()).unwrap();
    fs::write(data.path().join("notes"), "precious").unwrap();
    assert!(data.refusal(&[]).contains("not empty"));
    fs::write(data.path().join("FORMAT"), "localcached data folder, format 3\nmore\n").unwrap();
    assert!(data.refusal(&[]).contains("format 3"));
}

#[test]
fn an_interrupted_creation_is_begun_again_and_an_interrupted_restore_is_refused() {
    let data = Data::new();
    fs::create_dir_all(data.path().join("lsm/tables")).unwrap();
    fs::write(data.path().join("lsm/witness"), "torn").unwrap();
    fs::write(data.path().join("RESTORING"), "").unwrap();
    assert!(data.refusal(&[]).contains("restore into it was interrupted"));
    fs::rename(data.path().join("RESTORING"), data.path().join("CREATING")).unwrap();
    expect(&mut data.start(&[]).resp(), &[("SET key value", "OK")]);
}

#[test]
fn a_missing_shortened_or_changed_file_is_refused_after_a_crash_or_a_clean_stop() {
    for signal in [SIGKILL, SIGTERM] {
        let original = Data::new();
        let mut daemon = original.start(&SYNC);
        sample::write(&daemon);
        daemon.end_with(signal);
        for (path, (_, bytes)) in files(&original.path()) {
            if original.path().join(&path).is_dir() {
                continue;
            }
            let flipped = |at: usize| [&bytes[..at], &[!bytes[at]], &bytes[at + 1..]].concat();
            let mut harms = vec![None];
            if !bytes.is_empty() {
                // The middle of a table is only read when it is needed.
                let middle =
                    if path.starts_with("lsm/tables") { bytes.len() - 50 } else { bytes.len() / 2 };
                harms.extend([Vec::new(), bytes[..middle].to_vec(), flipped(middle)].map(Some));
            }
            for harm in harms {
                println!(
                    "{path:?} with {:?} bytes of {}",
                    harm.as_ref().map(Vec::len),
                    bytes.len()
                );
                let data = Data::copy_of(&original.path());
                let file = data.path().join(&path);
                harm.map_or_else(|| fs::remove_file(&file), |it| fs::write(&file, it)).unwrap();
                let said = data.refusal(&[]);
                assert!(said.contains("damaged"), "{said}");
            }
        }
    }
}

#[test]
fn an_outdated_manifest_is_refused_before_it_costs_the_newer_tables() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    expect(&mut daemon.resp(), &[("SET old value", "OK")]);
    daemon.end_with(SIGTERM);
    let earlier = files(&data.path());
    daemon.launch();
    expect(&mut daemon.resp(), &[("SET new value", "OK")]);
    daemon.end_with(SIGTERM);
    for (path, (_, bytes)) in earlier {
        let name = path.to_str().unwrap();
        if ["lsm/current", "lsm/v", "lsm/tables/"].iter().any(|start| name.starts_with(start)) {
            fs::write(data.path().join(path), bytes).unwrap();
        }
    }
    assert!(data.refusal(&[]).contains("from different times"));
}

#[test]
fn a_damaged_block_is_an_error_for_its_keys_and_never_a_miss() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    fill(&mut daemon.resp(), 1000, 1000, &[]);
    daemon.end_with(SIGTERM);
    let (path, (_, mut bytes)) =
        files(&data.path()).into_iter().max_by_key(|(_, (_, bytes))| bytes.len()).unwrap();
    bytes[500_000] ^= 1;
    fs::write(data.path().join(path), bytes).unwrap();
    daemon.launch();
    let (mut resp, mut errors) = (daemon.resp(), 0);
    for number in 0..1000 {
        match resp.call(&["GET", &number.to_string()]) {
            Reply::Error(error) if error.contains("damaged") => errors += 1,
            reply => assert!(reply == Reply::Bulk(noise(number, 1000)), "{reply}"),
        }
    }
    assert!((1..10).contains(&errors), "{errors}");
    assert!(resp.say("KEYS *").contains("damaged") && resp.say("COMPACT").contains("damaged"));
    expect(&mut resp, &[("SET new value", "OK"), ("DBSIZE", "1001")]);
}
