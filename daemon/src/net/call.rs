//! One request, and the ways in which it reaches the cache and gets its reply.

use std::task::{Poll, ready};

use super::client::ClientState;
use crate::cache::executor::{self, Begun};
use crate::cache::{
    Answer, CacheGuard, KeyUse, Need, Op, Outcome, PendingReply, Result, Role, Transaction,
};
use crate::command::ops;

/// One try at a request. While it is pending, the request must be offered again whenever the
/// connection is woken. After a refusal, the front replaces whatever the request has appended.
pub type Attempt = Poll<Result<()>>;

/// All that a front has while it serves one request. The request gets exactly one reply, which is
/// either appended to `out` or left with the `client` as a future.
pub struct Call<'c, 'g> {
    pub guard: &'c mut CacheGuard<'g>,
    pub client: &'c mut ClientState,
    pub out: &'c mut Vec<u8>,
    /// The region of the request's keys. It is `default` unless the front sets another.
    pub region: &'c str,
}

impl Call<'_, '_> {
    /// Has `run` make the reply, once the request's keys are in memory.
    #[inline]
    pub fn execute<'k>(
        &mut self,
        need: Need,
        keys: impl IntoIterator<Item = KeyUse<'k>, IntoIter: Clone>,
        run: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Attempt {
        let (keys, start) = (keys.into_iter(), self.out.len());
        let ClientState { execution, waker, uncommitted, .. } = self.client;
        let begun = ready!(executor::begin(self.guard, execution, waker, need, keys.clone()))?;
        if begun == Begun::Committed {
            let (reply, result) = uncommitted.take().expect("it has run");
            self.out.extend(reply);
            return Poll::Ready(result);
        }
        let result = run(self);
        if executor::end(self.guard, &mut self.client.execution, need, keys) {
            self.client.uncommitted = Some((self.out.split_off(start), result));
            self.client.waker.wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(result)
    }

    /// [`Call::execute`] for a read of values. `run` is also given [`ClientState::room`].
    #[inline]
    pub fn read<'k>(
        &mut self,
        keys: impl IntoIterator<Item = &'k [u8], IntoIter: Clone>,
        run: impl FnOnce(&mut Transaction<'_>, &mut Vec<u8>, usize) -> Result<()>,
    ) -> Attempt {
        let region = self.region;
        self.execute(Need::Read, keys.into_iter().map(|key| KeyUse::read(region, key)), |call| {
            run(&mut call.guard.transaction(region, Role::Reader)?, call.out, call.client.room())
        })
    }

    /// [`Call::execute`] for one write.
    #[inline]
    pub fn write(&mut self, op: Op<'_>, encode: impl Encode<Outcome>) -> Attempt {
        let region = self.region;
        let run = |call: &mut Self| {
            let answer = ops::submit(&mut call.guard.transaction(region, Role::Writer)?, &op);
            call.answer(answer, encode)
        };
        if executor::is_needless(self.guard) {
            return Poll::Ready(run(self));
        }
        self.execute(Need::Write, std::iter::once(&op).map(|op| ops::key_use(region, op)), run)
    }

    /// Replies to a write, now or once it is answered.
    #[inline]
    pub fn answer<T: 'static>(&mut self, answer: Answer<T>, encode: impl Encode<T>) -> Result<()> {
        match answer {
            Answer::Ready(result) => encode(self.out, result?),
            Answer::Pending(pending) => self.client.acknowledge_later(encoded(pending, encode)),
        }
        Ok(())
    }

    /// Replies with what `work` comes to. Other connections are served meanwhile.
    pub fn defer<T>(
        &mut self,
        work: impl Future<Output = Result<T>> + Send + 'static,
        encode: impl Encode<T>,
    ) -> Attempt {
        self.client.defer(encoded(work, encode));
        Ok(()).into()
    }
}

/// Appends the reply to a request that has succeeded.
pub trait Encode<T>: FnOnce(&mut Vec<u8>, T) + Send + 'static {}

impl<T, F: FnOnce(&mut Vec<u8>, T) + Send + 'static> Encode<T> for F {}

fn encoded<T>(
    work: impl Future<Output = Result<T>> + Send + 'static,
    encode: impl Encode<T>,
) -> PendingReply {
    Box::pin(async move {
        let (result, mut out) = (work.await?, Vec::new());
        encode(&mut out, result);
        Ok(out)
    })
}
