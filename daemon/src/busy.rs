//! Lets a few tasks go on while one task holds the thread for long, as a script may.
//!
//! The runtime stands still meanwhile, so nothing is committed, expired or loaded, no timer fires, and no
//! socket is reported ready. The task that holds the thread calls [`poll_others`] now and then, which polls
//! only the futures that were wrapped by [`allow`]. Those see [`is_on`], and then try their sockets unasked.

use std::cell::{Cell, RefCell};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};

use crate::lock::lock;

struct Task {
    /// `None` once it has ended.
    future: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    waker: Waker,
}

thread_local! {
    static TASKS: RefCell<Vec<Weak<Mutex<Task>>>> = const { RefCell::new(Vec::new()) };
    static IS_ON: Cell<bool> = const { Cell::new(false) };
}

/// Whether the caller is being polled by [`poll_others`].
#[inline]
pub fn is_on() -> bool {
    IS_ON.get()
}

/// The same future, which [`poll_others`] polls too. It must not touch keys while [`is_on`].
pub fn allow(future: impl Future<Output = ()> + Send + 'static) -> impl Future<Output = ()> + Send {
    let task = Task { future: Some(Box::pin(future)), waker: Waker::noop().clone() };
    let task = Arc::new(Mutex::new(task));
    TASKS.with_borrow_mut(|tasks| {
        if tasks.len() == tasks.capacity() {
            tasks.retain(|task| task.strong_count() > 0);
            tasks.reserve(tasks.len());
        }
        tasks.push(Arc::downgrade(&task));
    });
    std::future::poll_fn(move |context| {
        let task = &mut *lock(&task);
        task.waker.clone_from(context.waker());
        task.future.as_mut().map_or(Poll::Ready(()), |future| future.as_mut().poll(context))
    })
}

/// Polls each allowed future once, apart from the caller's own.
pub fn poll_others() {
    let tasks: Vec<_> = TASKS.with_borrow(|tasks| tasks.iter().filter_map(Weak::upgrade).collect());
    IS_ON.set(true);
    for mut task in tasks.iter().filter_map(|task| task.try_lock().ok()) {
        let Task { future, waker } = &mut *task;
        // The runtime's budget for the caller's task would soon be spent.
        future.take_if(|future| {
            let unbudgeted = pin!(tokio::task::coop::unconstrained(future));
            unbudgeted.poll(&mut Context::from_waker(waker)).is_ready()
        });
        // It may have put work off, and has not told the runtime what it waits for.
        waker.wake_by_ref();
    }
    IS_ON.set(false);
}
