//! A sink that publishes to a RabbitMQ exchange, and waits for the broker's confirmation.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::FieldTable;
use lapin::uri::AMQPUri;
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties, ExchangeKind};
use tokio::runtime::{self, Runtime};
use tokio::time::timeout;

use super::spec::Options;
use super::{Record, Sink};

/// How long connecting, or one batch, may take.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_NAME_BYTES: usize = 255;
/// A broker closes the channel on a message over its own limit, so that one would be sent for ever.
const MAX_MESSAGE_BYTES: usize = 16 << 20;
const PERSISTENT: u8 = 2;

pub(super) struct Broker {
    uri: AMQPUri,
    exchange: String,
    queue: Option<String>,
    link: Option<Link>,
}

struct Link {
    channel: Channel,
    _connection: Connection,
    /// Its worker keeps the connection alive between batches.
    runtime: Runtime,
}

impl Broker {
    /// Connects to nothing yet, so that a broker that is down does not stop the start.
    pub(super) fn new(url: &str, options: &mut Options) -> Result<Self> {
        let form = "write its URL as amqp://[USER:PASSWORD@]HOST[:PORT][/VHOST]";
        let mut uri: AMQPUri = url.parse().map_err(|_| anyhow!(form))?;
        // The host or the vhost would be a part of the password, and both are shown.
        let path = url.trim_start_matches("amqp://").split_once(['/', '#']).unwrap_or_default().1;
        ensure!(!path.contains('@'), "write / and # in its password as %2F and %23");
        uri.query.connection_timeout = Some(TIMEOUT.as_millis() as u64);
        let exchange = options.take("exchange").unwrap_or_else(|| "localcached".into());
        let queue = options.take("queue");
        let fits = |name: &String| (1..=MAX_NAME_BYTES).contains(&name.len());
        ensure!(queue.iter().chain([&exchange]).all(fits), "a name takes from 1 to 255 bytes");
        Ok(Self { uri, exchange, queue, link: None })
    }

    pub(super) fn name(&self) -> String {
        let (AMQPUri { authority, vhost, .. }, exchange) = (&self.uri, &self.exchange);
        let vhost = vhost.replace('/', "%2f");
        format!("amqp://{}:{}/{vhost}?exchange={exchange}", authority.host, authority.port)
    }

    fn link(&self) -> Result<Link> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("sink-amqp")
            .enable_all()
            .build()?;
        match in_time(&runtime, self.connect()) {
            Ok((connection, channel)) => Ok(Link { channel, _connection: connection, runtime }),
            Err(error) => {
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    async fn connect(&self) -> Result<(Connection, Channel)> {
        let connection =
            Connection::connect_uri(self.uri.clone(), ConnectionProperties::default()).await?;
        let (channel, exchange) = (connection.create_channel().await?, self.exchange.as_str());
        channel.confirm_select(Default::default()).await?;
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        channel
            .exchange_declare(exchange.into(), ExchangeKind::Topic, durable, FieldTable::default())
            .await?;
        if let Some(queue) = self.queue.as_deref() {
            let durable = QueueDeclareOptions { durable: true, ..Default::default() };
            channel.queue_declare(queue.into(), durable, FieldTable::default()).await?;
            channel
                .queue_bind(
                    queue.into(),
                    exchange.into(),
                    "#".into(),
                    Default::default(),
                    FieldTable::default(),
                )
                .await?;
        }
        Ok((connection, channel))
    }

    async fn publish(
        &self,
        channel: &Channel,
        records: &[Arc<Record>],
        node_id: &str,
    ) -> Result<usize> {
        let properties = BasicProperties::default()
            .with_content_type("application/json".into())
            .with_delivery_mode(PERSISTENT);
        let (mut body, mut confirmations) = (Vec::new(), Vec::new());
        for record in records {
            body.clear();
            record.append(&mut body, node_id);
            if body.len() > MAX_MESSAGE_BYTES {
                continue;
            }
            let route = format!("{}.{}", record.region, record.action.name());
            let (exchange, options) = (self.exchange.as_str().into(), Default::default());
            confirmations.push(
                channel
                    .basic_publish(exchange, route.into(), options, &body, properties.clone())
                    .await?,
            );
        }
        let left_out = records.len() - confirmations.len();
        for confirmation in confirmations {
            ensure!(confirmation.await?.is_ack(), "the broker refused a record");
        }
        Ok(left_out)
    }
}

impl Sink for Broker {
    fn deliver(&mut self, records: &[Arc<Record>], node_id: &str) -> Result<usize> {
        let link = self.link.take().map_or_else(|| self.link(), Ok)?;
        let published = in_time(&link.runtime, self.publish(&link.channel, records, node_id));
        match published {
            Ok(_) => self.link = Some(link),
            Err(_) => link.runtime.shutdown_background(),
        }
        published
    }
}

fn in_time<T>(runtime: &Runtime, work: impl Future<Output = Result<T>>) -> Result<T> {
    runtime
        .block_on(async { timeout(TIMEOUT, work).await })
        .ok()
        .context("the broker did not answer in 10 seconds")?
}
