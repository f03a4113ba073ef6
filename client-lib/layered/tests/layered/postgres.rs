//! Whole services, with PostgreSQL as the source.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use localcached_layered::{Answer, Arena, ConnectOptions, ErrorKind, ReadOptions};
use tokio_postgres::{Client, Error, NoTls};

use crate::builder;
use crate::common::{HOUR, PATIENCE, cached, fresh, some, until};
use crate::servers::Server;

/// A load is logged, reads its row, and then waits for as long as the test holds lock 1.
const SCHEMA: &str = "
    CREATE TABLE names AS SELECT 1::bigint AS id, 'ada' AS name;
    CREATE TABLE loads (process bigint)";

async fn connect(address: &str) -> Result<Client, Error> {
    let (client, connection) = tokio_postgres::connect(address, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

async fn load(address: &str, id: i64) -> Result<Option<String>, Error> {
    let database = connect(address).await?;
    let row = database.query_opt("SELECT name FROM names WHERE id = $1", &[&id]).await?;
    database.execute("INSERT INTO loads VALUES ($1)", &[&i64::from(std::process::id())]).await?;
    database.batch_execute("SELECT pg_advisory_lock_shared(1)").await?;
    Ok(row.map(|row| row.get(0)))
}

async fn start() -> (Server, Client) {
    let server = Server::postgres();
    let database = connect(&server.postgres_address()).await.unwrap();
    database.batch_execute(SCHEMA).await.unwrap();
    (server, database)
}

async fn loaders(database: &Client) -> Vec<i64> {
    let rows = database.query("SELECT process FROM loads", &[]).await.unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

struct Process(Child);

impl Process {
    async fn succeeds(&mut self) -> bool {
        until("the process ends", async || self.0.try_wait().unwrap().is_some()).await;
        self.0.wait().unwrap().success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn of_many_processes_one_queries_and_another_takes_over_when_it_is_killed() {
    // The other processes are this test again.
    if let (Ok(socket), Ok(address)) =
        (std::env::var("READER_SOCKET"), std::env::var("READER_DATABASE"))
    {
        let arena = Arena::new(ConnectOptions::new().socket(socket).timeout(PATIENCE));
        let cache = builder(arena).build().await.unwrap();
        return assert_eq!(cache.get(&1, || load(&address, 1)).await.unwrap(), some("ada"));
    }
    let (daemon, (postgres, database)) = (Server::daemon(&[]), start().await);
    database.batch_execute("SELECT pg_advisory_lock(1)").await.unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact"]).stdout(Stdio::null());
    command
        .env("READER_SOCKET", daemon.socket())
        .env("READER_DATABASE", postgres.postgres_address());
    let mut readers = Vec::from_iter((0..20).map(|_| Process(command.spawn().unwrap())));
    until("all wait", async || daemon.leases("waits") == 19 && loaders(&database).await.len() == 1)
        .await;

    let first = loaders(&database).await[0];
    readers.retain(|reader| i64::from(reader.0.id()) != first);
    until("another queries", async || loaders(&database).await.len() == 2).await;
    database.batch_execute("SELECT pg_advisory_unlock(1)").await.unwrap();
    for reader in &mut readers {
        assert!(reader.succeeds().await);
    }
    assert_eq!((readers.len(), loaders(&database).await.len()), (19, 2));
}

#[tokio::test]
async fn a_slow_query_times_out_or_is_overtaken_by_an_update() {
    let (daemon, redis, (postgres, database)) =
        (Server::daemon(&[]), Server::redis(), start().await);
    let (address, both) =
        (postgres.postgres_address(), || builder(daemon.arena()).remote(redis.level()));
    let cache = both().build().await.unwrap();
    database.batch_execute("SELECT pg_advisory_lock(1)").await.unwrap();
    let update = async {
        until("the row is read", async || loaders(&database).await.len() == 1).await;
        let hasty = both().loader_timeout(Duration::from_millis(50)).build().await.unwrap();
        assert_eq!(
            hasty.get(&2, || load(&address, 2)).await.unwrap_err().kind(),
            ErrorKind::Timeout
        );
        database.batch_execute("UPDATE names SET name = 'eve'").await.unwrap();
        hasty.del(&1).await.unwrap();
        database.batch_execute("SELECT pg_advisory_unlock(1)").await.unwrap();
    };
    assert_eq!(tokio::join!(cache.get(&1, || load(&address, 1)), update).0.unwrap(), some("ada"));
    assert_eq!(cache.get(&1, || load(&address, 1)).await.unwrap(), some("eve"));
    assert_eq!(cache.get(&2, || load(&address, 2)).await.unwrap(), None);
}

#[tokio::test]
async fn while_postgres_is_down_stale_values_stand_in() {
    let (daemon, (mut postgres, _)) = (Server::daemon(&[]), start().await);
    let address = postgres.postgres_address();
    let brief = builder(daemon.arena()).local_ttl(HOUR).build().await.unwrap();
    let cache = builder(daemon.arena()).stale_for(2 * HOUR).build().await.unwrap();
    brief.get(&1, || load(&address, 1)).await.unwrap();
    postgres.stop();
    let answer = cache.get_with(&1, ReadOptions::new(), || load(&address, 1)).await.unwrap();
    assert_eq!(answer, Answer::Stale(some("ada")));
    let error = cache.get(&2, || load(&address, 2)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Loader && error.into_source().unwrap().is::<Error>());
    postgres.launch();
    cache.get(&1, || load(&address, 1)).await.unwrap();
    assert_eq!(cached(&cache, 1).await, fresh("ada"));
}

#[tokio::test]
async fn the_example_runs() {
    let (daemon, redis, postgres) = (Server::daemon(&[]), Server::redis(), Server::postgres());
    // A test runs from `target/PROFILE/deps`.
    let profile = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    let mut command = Command::new(profile.join("examples/catalog"));
    command
        .args([postgres.postgres_address(), redis.redis_url()])
        .env("LOCALCACHED_SOCKET", daemon.socket());
    let mut example =
        Process(command.stdout(Stdio::piped()).spawn().expect("run `make test-layered`"));
    assert!(example.succeeds().await);
    let output = std::io::read_to_string(example.0.stdout.take().unwrap()).unwrap();
    let expected =
        "Kettle costs 3900\nthe basket costs 5100\nKettle costs 3500\nproduct 2 is gone\n";
    assert!(output.starts_with(expected), "{output}");
}
