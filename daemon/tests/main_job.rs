//! The main job, end to end: one process writes, another reads shared memory, a third is told.

mod support;

use localcached_client::{Client, Event, Format};
use support::{Actor, Daemon, act};

#[test]
fn one_process_writes_another_borrows_the_value_and_a_third_is_told() {
    if act(|socket| {
        let cache = Client::connect(socket).unwrap();
        let mut events = cache.subscribe("t:billing:invoice").unwrap();
        Actor::tell("ready");
        if Actor::hear().unwrap() == "read" {
            let value = cache.get("billing:invoice:7").unwrap().unwrap();
            Actor::tell(format!(
                "{} borrowed={}",
                str::from_utf8(&value).unwrap(),
                value.is_borrowed()
            ));
        } else if let Event::TableChanged(change) = events.recv().unwrap() {
            Actor::tell(String::from_utf8(change.key).unwrap());
        }
    }) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let [mut reader, mut watcher] = [(); 2].map(|()| Actor::spawn(&daemon.socket()));
    assert_eq!([reader.listen(), watcher.listen()], ["ready", "ready"]);

    daemon.client().set("billing:invoice:7", br#"{"total":42}"#, Format::Json).unwrap();

    assert_eq!(reader.ask("read"), r#"{"total":42} borrowed=true"#);
    assert_eq!(watcher.ask("watch"), "billing:invoice:7");
    assert_eq!(daemon.number("/reads/socket_hits"), 0);
}
