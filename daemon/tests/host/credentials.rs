//! Credentials and other users.

use std::os::unix::fs::MetadataExt;

use crate::support::{BINARY, Daemon, binary};
use crate::wrappers::{ALICE, BOB, Commons, Wrapper, set_mode};

#[test]
fn only_admins_manage_credentials() {
    let commons = Commons::new();
    let file = commons.folder("state", 0, 0o700).join("credentials");
    let flags = format!("--socket-mode 666 --admins {ALICE} --credentials {}", file.display());
    let daemon = Daemon::start(&Vec::from_iter(flags.split(' ')));
    set_mode(daemon.folder.path(), 0o755);
    for arguments in ["key create job --role admin", "key revoke job", "user list"] {
        for (uid, code) in [(BOB, 2), (ALICE, 0)] {
            let mut command = Wrapper::user(uid, &[]).command(commons.program(BINARY));
            command.args(arguments.split(' ')).env("LOCALCACHED_SOCKET", daemon.socket());
            let output = command.output().unwrap();
            assert_eq!(output.status.code(), Some(code), "{output:?}");
            assert_eq!(String::from_utf8_lossy(&output.stderr).contains("admin"), uid == BOB);
        }
    }
}

#[test]
fn an_edit_by_root_leaves_the_file_and_its_lock_with_their_owner() {
    let commons = Commons::new();
    let file = commons.folder("state", ALICE, 0o700).join("credentials");
    let lock = file.with_extension("lock");
    let create = |mut command: std::process::Command, name| {
        let output = command.args(["key", "create", name, "--credentials"]).arg(&file).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    };
    create(Wrapper::user(ALICE, &[]).command(commons.program(BINARY)), "first");
    std::fs::remove_file(&lock).unwrap();
    create(binary(), "second");
    assert_eq!([&file, &lock].map(|path| path.metadata().unwrap().uid()), [ALICE; 2]);
}
