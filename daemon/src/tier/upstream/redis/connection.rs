//! One pipelined connection to a server. It never reconnects by itself.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};

use super::decoder::{Decoder, Frame, ReplyLimit};
use super::error::{Result, failure, server_error};
use super::pipeline::Pipeline;
use super::url::Address;
use crate::lock::lock;
use crate::tier::TierError;
use crate::tier::upstream::Response;

pub(super) const NO_ANSWER: &str = "no answer within --upstream-timeout";

const BUFFER_BYTES: usize = 64 << 10;
/// For a push that comes while no reply is awaited.
const PUSH_LIMIT: ReplyLimit = ReplyLimit { bytes: 64 << 20, is_by_item: false };

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// A handle to the task that drives the socket. Replies come in the order of the requests, and once it
/// has ended every request fails with the same cause.
pub(super) struct Connection {
    pub(super) address: Address,
    /// What the host's name stood for, and the server's answer to HELLO. The dialer sets both.
    pub(super) resolved: Option<SocketAddr>,
    pub(super) hello: Response,
    /// Its callers bound what waits here: loads by their memory, and writes by their queue.
    requests: mpsc::UnboundedSender<Request>,
    /// Why it ended, once it has.
    end: Arc<OnceLock<TierError>>,
    driver: AbortHandle,
}

/// What a connection tells without being asked.
pub(super) enum ConnectionEvent {
    Push(Response),
    Closed,
    /// It has ended, or been closed, with so many scripts sent and not answered.
    ScriptsAbandoned(usize),
}

type Request = (Pipeline, oneshot::Sender<Vec<Response>>);

/// The requests that have been sent, or are being sent, and are not answered yet.
struct InFlight {
    requests: VecDeque<Awaited>,
    /// When a byte last came, or a byte of the oldest request last went.
    progress: Instant,
}

struct Awaited {
    count: usize,
    limit: ReplyLimit,
    may_block: bool,
    scripts: usize,
    replies: Vec<Response>,
    /// `None` for our own change of protocol.
    answer: Option<oneshot::Sender<Vec<Response>>>,
}

/// Tells of abandoned scripts when it is dropped, since the task that holds it may be aborted.
struct ReportOnDrop<'d, F: Fn(ConnectionEvent)>(&'d Mutex<InFlight>, &'d F);

/// Ends the connection if it is dropped while it holds one, which has the server forget a blocked command.
struct CancelOnDrop(Option<(Arc<OnceLock<TierError>>, AbortHandle)>);

impl Connection {
    /// It ends if the server owes a reply and is silent for `timeout`. `on_event` runs before any
    /// later reply is seen.
    pub(super) fn new(
        address: &Address,
        stream: Box<dyn Stream>,
        timeout: Duration,
        on_event: impl Fn(ConnectionEvent) + Send + Sync + 'static,
    ) -> Self {
        let (requests, mut queued) = mpsc::unbounded_channel();
        let end = Arc::new(OnceLock::new());
        let (peer, ending) = (address.clone(), Arc::clone(&end));
        let driver = tokio::spawn(async move {
            let (reader, writer) = tokio::io::split(stream);
            let in_flight =
                Mutex::new(InFlight { requests: VecDeque::new(), progress: Instant::now() });
            let _report = ReportOnDrop(&in_flight, &on_event);
            let Err(cause) = tokio::select! {
                ended = receive(reader, &in_flight, timeout, &on_event) => ended,
                // After a failure to send, what the server said last is still to be read.
                Ok(()) = transmit(writer, &mut queued, &in_flight) => return,
            };
            let _ = ending.set(server_error(&peer, cause));
            on_event(ConnectionEvent::Closed);
        });
        let (address, driver) = (address.clone(), driver.abort_handle());
        Self { address, resolved: None, hello: Response::Nil, requests, end, driver }
    }

    /// Fails with the cause of its end, if it has ended.
    pub(super) fn check_open(&self) -> Result<()> {
        self.end.get().cloned().map_or(Ok(()), Err)
    }

    /// Fails whatever is waiting for a reply.
    pub(super) fn close(&self, cause: &TierError) {
        let _ = self.end.set(cause.clone());
        self.driver.abort();
    }

    /// A reply for each command. They are queued at the call, and not when it is polled. If they may
    /// block, dropping the result before they are answered ends the connection.
    pub(super) fn send(
        &self,
        pipeline: &Pipeline,
    ) -> impl Future<Output = Result<Vec<Response>>> + use<> {
        let ((answer, replies), end) = (oneshot::channel(), Arc::clone(&self.end));
        let _ = self.requests.send((pipeline.clone(), answer));
        let mut cancel =
            CancelOnDrop(pipeline.may_block.then(|| (Arc::clone(&end), self.driver.clone())));
        async move {
            let replies = replies.await;
            cancel.disarm();
            replies.map_err(|_| end.get().cloned().unwrap_or_else(TierError::stopping))
        }
    }

    /// One command, whose error reply is given as it is.
    pub(super) async fn try_ask(&self, words: &[impl AsRef<[u8]>]) -> Result<Response> {
        self.send(&Pipeline::of(words)).await?.pop().ok_or_else(|| self.unexpected())
    }

    /// One command, whose error reply is a failure.
    pub(super) async fn ask(&self, words: &[impl AsRef<[u8]>]) -> Result<Response> {
        match self.try_ask(words).await? {
            Response::Error(message) => Err(server_error(&self.address, message)),
            reply => Ok(reply),
        }
    }

    pub(super) fn unexpected(&self) -> TierError {
        server_error(&self.address, "it gave a reply that Redis does not")
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close(&server_error(&self.address, "the connection was given up"));
    }
}

impl<F: Fn(ConnectionEvent)> Drop for ReportOnDrop<'_, F> {
    fn drop(&mut self) {
        let count = lock(self.0).requests.iter().map(|it| it.scripts).sum();
        if count > 0 {
            self.1(ConnectionEvent::ScriptsAbandoned(count));
        }
    }
}

impl CancelOnDrop {
    fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        if let Some((end, driver)) = &self.0 {
            let _ = end.set(failure("the command was cancelled"));
            driver.abort();
        }
    }
}

/// Clients of both protocols share a connection, so that their writes keep one order. HELLO changes the
/// protocol between them. The dialer's own HELLO comes first.
async fn transmit(
    writer: impl AsyncWrite + Unpin,
    queued: &mut mpsc::UnboundedReceiver<Request>,
    in_flight: &Mutex<InFlight>,
) -> std::io::Result<()> {
    let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
    let mut is_resp3 = true;
    while let Some((pipeline, answer)) = queued.recv().await {
        let changes = std::mem::replace(&mut is_resp3, pipeline.is_resp3) != is_resp3;
        let hello = changes.then(|| Pipeline::of(&["HELLO", if is_resp3 { "3" } else { "2" }]));
        for (pipeline, answer) in
            hello.map(|it| (it, None)).into_iter().chain([(pipeline, Some(answer))])
        {
            let limit =
                ReplyLimit { bytes: pipeline.max_reply_bytes, is_by_item: pipeline.is_transaction };
            let Pipeline { may_block, scripts, .. } = pipeline;
            let count = pipeline.encoded.len();
            let awaited = Awaited { count, limit, may_block, scripts, replies: Vec::new(), answer };
            lock(in_flight).requests.push_back(awaited);
            for piece in pipeline.encoded.iter().flat_map(|command| command.chunks(BUFFER_BYTES)) {
                lock(in_flight).note_sending();
                writer.write_all(piece).await?;
            }
        }
        if queued.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}

async fn receive(
    mut reader: impl AsyncRead + Unpin,
    in_flight: &Mutex<InFlight>,
    timeout: Duration,
    on_event: &impl Fn(ConnectionEvent),
) -> anyhow::Result<Infallible> {
    let (mut buffer, mut decoder) = (vec![0; BUFFER_BYTES], Decoder::default());
    loop {
        let deadline = lock(in_flight).silent_since() + timeout;
        let Ok(len) = timeout_at(deadline, reader.read(&mut buffer)).await else {
            anyhow::ensure!(lock(in_flight).silent_since().elapsed() < timeout, NO_ANSWER);
            continue;
        };
        let mut input = &buffer[..len?];
        anyhow::ensure!(!input.is_empty(), "it closed the connection");
        let is_more_likely = input.len() == BUFFER_BYTES;
        lock(in_flight).progress = Instant::now();
        loop {
            let limit = lock(in_flight).requests.front().map_or(PUSH_LIMIT, |next| next.limit);
            match decoder.next(&mut input, limit)? {
                Some(Frame::Reply(reply)) => lock(in_flight).answer(reply)?,
                Some(Frame::Push(push)) => on_event(ConnectionEvent::Push(push)),
                None => break,
            }
        }
        if is_more_likely {
            // A long reply must not keep the thread from probes and other requests.
            tokio::task::yield_now().await;
        }
    }
}

impl InFlight {
    fn note_sending(&mut self) {
        if self.requests.iter().filter(|it| it.answer.is_some()).nth(1).is_none() {
            self.progress = Instant::now();
        }
    }

    fn silent_since(&self) -> Instant {
        if self.requests.front().is_none_or(|oldest| oldest.may_block) {
            Instant::now()
        } else {
            self.progress
        }
    }

    fn answer(&mut self, reply: Response) -> anyhow::Result<()> {
        let Some(oldest) = self.requests.front_mut() else {
            // A server that turns a connection away says why at once.
            anyhow::bail!("{}", reply.error().unwrap_or("it gave a reply to nothing"));
        };
        if let (None, Some(message)) = (&oldest.answer, reply.error()) {
            anyhow::bail!("it answered HELLO with {message}");
        }
        oldest.replies.push(reply);
        if oldest.replies.len() == oldest.count
            && let Some(Awaited { replies, answer: Some(answer), .. }) = self.requests.pop_front()
        {
            let _ = answer.send(replies);
        }
        Ok(())
    }
}
