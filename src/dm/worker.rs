// SPDX-License-Identifier: GPL-2.0

//! A task that runs whenever it is kicked.

use core::{
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};

use kernel::{
    alloc::AllocError, container_of, error::from_err_ptr, prelude::*, sync::Arc, types::Opaque,
};

use super::{bindings, system::NoIo};
use crate::protocol::DeviceNumber;

/// What a [`Worker`] runs.
pub(crate) trait Task: Send + 'static {
    /// Runs once after any number of kicks. A kick during the run brings another.
    fn run(&mut self);
}

/// What depends on a [`Worker`].
pub(crate) enum Duty {
    /// Writeback does, so it runs even when memory is out, and may wait for no ordinary work.
    Io,
    Ordinary,
}

/// One work item on a queue of its own. The timer only kicks, so it cannot delay a kick.
///
/// # Invariants
///
/// `queue` is a workqueue that this value owns. `work` and `timer` are initialised and never
/// move. `task` is null, or a task that lives until the work has been disabled.
pub(crate) struct Worker {
    queue: *mut bindings::workqueue_struct,
    work: Opaque<bindings::work_struct>,
    timer: Opaque<bindings::timer_list>,
    task: AtomicPtr<KBox<dyn Task>>,
}

// SAFETY: Any thread may destroy a workqueue.
unsafe impl Send for Worker {}
// SAFETY: Work items and timers do their own locking.
unsafe impl Sync for Worker {}

impl Worker {
    /// Makes a worker that is named after `device`.
    pub(crate) fn new(device: DeviceNumber, duty: Duty) -> Result<Arc<Self>> {
        let flags = match duty {
            Duty::Io => bindings::wq_flags_WQ_UNBOUND | bindings::wq_flags_WQ_MEM_RECLAIM,
            Duty::Ordinary => bindings::wq_flags_WQ_UNBOUND,
        };
        // SAFETY: The flags are valid.
        let queue = unsafe { bindings::vpsnap_alloc_workqueue(flags, device.major, device.minor) };
        if from_err_ptr(queue)?.is_null() {
            return Err(ENOMEM);
        }
        let worker = Self {
            queue,
            work: Opaque::zeroed(),
            timer: Opaque::zeroed(),
            task: AtomicPtr::new(ptr::null_mut()),
        };
        let worker = Arc::new(worker, GFP_KERNEL)?;
        // SAFETY: Nothing else has the worker yet, and it does not move inside its `Arc`.
        unsafe {
            bindings::vpsnap_init_work(worker.work.get(), Some(Self::on_work));
            bindings::vpsnap_timer_setup(worker.timer.get(), Some(Self::on_timer));
        }
        Ok(worker)
    }

    /// Gives the worker the one task of its life.
    pub(crate) fn start(self: Arc<Self>, task: KBox<dyn Task>) -> Result<Running, AllocError> {
        let task = KBox::into_raw(KBox::new(task, GFP_KERNEL)?);
        self.task.store(task, Ordering::Release);
        Ok(Running { worker: self, task })
    }

    /// Has the task run soon. Callable from any context.
    pub(crate) fn kick(&self) {
        let any_cpu = bindings::wq_misc_consts_WORK_CPU_UNBOUND as c_int;
        // SAFETY: The queue and the work are live, and `stop` waits for the work.
        unsafe { bindings::queue_work_on(any_cpu, self.queue, self.work.get()) };
    }

    /// Has the task run after `milliseconds` at the latest.
    pub(crate) fn kick_within(&self, milliseconds: u64) {
        let milliseconds = milliseconds.try_into().unwrap_or(c_uint::MAX);
        // SAFETY: The timer is initialised, and `stop` waits for it.
        unsafe { bindings::vpsnap_timer_reduce(self.timer.get(), milliseconds) };
    }

    /// Waits for a run in progress, and makes every later kick do nothing.
    fn stop(&self) {
        // SAFETY: Both are initialised.
        unsafe {
            bindings::timer_shutdown_sync(self.timer.get());
            bindings::disable_work_sync(self.work.get());
        }
    }

    /// # Safety
    ///
    /// Only the workqueue calls this, with the `work` of a live worker.
    unsafe extern "C" fn on_work(work: *mut bindings::work_struct) {
        // SAFETY: By the caller's promise `work` is that field.
        let worker = unsafe { &*container_of!(Opaque::cast_from(work), Self, work) };
        // SAFETY: The work is not disabled, so the task lives. A work item never runs beside
        // itself, and nothing else uses the task.
        if let Some(task) = unsafe { worker.task.load(Ordering::Acquire).as_mut() } {
            let _no_io = NoIo::enter();
            task.run();
        }
    }

    /// # Safety
    ///
    /// Only the timer core calls this, with the `timer` of a live worker.
    unsafe extern "C" fn on_timer(timer: *mut bindings::timer_list) {
        // SAFETY: By the caller's promise `timer` is that field.
        unsafe { &*container_of!(Opaque::cast_from(timer), Self, timer) }.kick();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // Unless `new` ran out of memory before setting up the work, somebody may have kicked it.
        // SAFETY: The work is initialised or zeroed, and its function is set only once.
        if unsafe { (*self.work.get()).func.is_some() } {
            self.stop();
        }
        // SAFETY: The queue is ours, and nothing can be queued on it any more.
        unsafe { bindings::destroy_workqueue(self.queue) };
    }
}

/// Owns a worker's task. Dropping it stops the worker for good, so the task must not own it.
///
/// # Invariants
///
/// `task` is from `KBox::into_raw`.
pub(crate) struct Running {
    worker: Arc<Worker>,
    task: *mut KBox<dyn Task>,
}

// SAFETY: A task is `Send`.
unsafe impl Send for Running {}

impl Drop for Running {
    fn drop(&mut self) {
        self.worker.stop();
        // SAFETY: The task is from `into_raw`, and the stopped worker never uses it again.
        drop(unsafe { KBox::from_raw(self.task) });
    }
}
