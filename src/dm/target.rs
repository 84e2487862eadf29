// SPDX-License-Identifier: GPL-2.0

//! Turns a [`Target`] into device-mapper's table of hooks.

use core::ptr::NonNull;

use kernel::{error::to_result, prelude::*, types::Opaque};

use super::{
    bindings,
    bio::{per_bio, per_bio_size},
    system::NoIo,
    text::with_words,
    Ended, Incoming, Limits, Mapped, Output, Refusal, Setup,
};

/// Which line `status` is asked for.
pub(crate) enum StatusKind {
    /// The state.
    Info,
    /// Arguments that would load the table again.
    Table,
}

/// A target that is alone in its table. Dropping it is `dtr`.
///
/// Hooks run beside each other. Those that may find the device suspended run under [`NoIo`].
pub(crate) trait Target: Sized + Send + Sync {
    const VERSION: [u32; 3];

    /// What each bio carries from `map` to `end_io`.
    type PerBio: Copy + Default;

    /// An older table of the same device may be serving I/O meanwhile.
    fn new(setup: &mut Setup, words: &[&str]) -> Result<Self, Refusal>;
    fn adjust_limits(&self, limits: &mut Limits<'_>);

    /// May sleep, but must not wait for I/O.
    fn map<'map>(&self, bio: Incoming<'map, Self::PerBio>) -> Mapped<'map>;
    /// Runs for every bio, perhaps in an interrupt.
    fn end_io(&self, bio: &mut Ended<Self::PerBio>);

    /// Bios keep coming after this, until `postsuspend`.
    fn presuspend(&self);
    fn presuspend_undo(&self);
    fn postsuspend(&self);
    /// It cannot fail, since device-mapper would leave the device suspended.
    fn preresume(&self);
    fn resume(&self);

    fn status(&self, kind: StatusKind, line: &mut Output<'_>);
    fn message(&self, words: &[&str], reply: &mut Output<'_>) -> Result;
}

/// What `dm_target::private` points to. The target goes before its devices do.
struct Instance<T> {
    target: T,
    setup: Setup,
}

/// Each hook is called by device-mapper alone, with the arguments that it documents, and except
/// for `ctr` on a target whose `ctr` has succeeded and whose `dtr` has not run.
#[allow(clippy::missing_safety_doc)]
impl<T: Target> Instance<T> {
    fn hooks() -> bindings::target_type {
        bindings::target_type {
            version: T::VERSION,
            ctr: Some(Self::ctr),
            dtr: Some(Self::dtr),
            map: Some(Self::map),
            end_io: Some(Self::end_io),
            presuspend: Some(Self::presuspend),
            presuspend_undo: Some(Self::presuspend_undo),
            postsuspend: Some(Self::postsuspend),
            preresume: Some(Self::preresume),
            resume: Some(Self::resume),
            status: Some(Self::status),
            message: Some(Self::message),
            iterate_devices: Some(Self::iterate_devices),
            io_hints: Some(Self::io_hints),
            ..Default::default()
        }
    }

    unsafe fn of<'hook>(ti: *mut bindings::dm_target) -> &'hook Self {
        // SAFETY: `ctr` stored an instance there, which lives until `dtr`.
        unsafe { &*(*ti).private.cast() }
    }

    unsafe fn without_io<R>(ti: *mut bindings::dm_target, hook: impl FnOnce(&T) -> R) -> R {
        let _no_io = NoIo::enter();
        // SAFETY: This is called from a hook.
        hook(&unsafe { Self::of(ti) }.target)
    }

    unsafe fn build(ti: *mut bindings::dm_target, words: &[&str]) -> Result<KBox<Self>, Refusal> {
        let no_memory = |error| Refusal(error, c"not enough memory");
        let instance = KBox::new_uninit(GFP_KERNEL).map_err(|_| no_memory(ENOMEM))?;
        // SAFETY: This is inside `ctr`. The setup is dropped here on failure, and else in `dtr`;
        // no other hook changes it.
        let mut setup = unsafe { Setup::new(ti) }.map_err(no_memory)?;
        setup.offer_all_operations(per_bio_size::<T::PerBio>());
        let target = T::new(&mut setup, words)?;
        Ok(KBox::write(instance, Self { target, setup }))
    }

    unsafe extern "C" fn ctr(
        ti: *mut bindings::dm_target,
        argc: c_uint,
        argv: *mut *mut c_char,
    ) -> c_int {
        // SAFETY: These are the arguments of `ctr`.
        let built = unsafe { with_words(argc, argv, |words| Self::build(ti, words)) };
        // SAFETY: Nothing else uses the target during `ctr`.
        let ti = unsafe { &mut *ti };
        match built.unwrap_or_else(|error| Err(Refusal(error, c"cannot read the arguments"))) {
            Ok(instance) => {
                ti.private = KBox::into_raw(instance).cast();
                0
            }
            Err(Refusal(error, text)) => {
                ti.error = text.as_char_ptr().cast_mut();
                error.to_errno()
            }
        }
    }

    unsafe extern "C" fn dtr(ti: *mut bindings::dm_target) {
        let _no_io = NoIo::enter();
        // SAFETY: `ctr` stored this box, and no hook runs during or after `dtr`.
        drop(unsafe { KBox::<Self>::from_raw((*ti).private.cast()) });
    }

    unsafe extern "C" fn map(ti: *mut bindings::dm_target, bio: *mut bindings::bio) -> c_int {
        // SAFETY: These are the arguments of `map`, and `build` asked for what `Incoming` needs.
        let (this, bio) = unsafe {
            let bio = Incoming::new(ti, NonNull::new_unchecked(bio), Default::default());
            (Self::of(ti), bio)
        };
        this.target.map(bio).0
    }

    unsafe extern "C" fn end_io(
        ti: *mut bindings::dm_target,
        bio: *mut bindings::bio,
        status: *mut bindings::blk_status_t,
    ) -> c_int {
        // SAFETY: These are the arguments of `end_io`, whose bio went through `map`.
        let (this, data, status) = unsafe { (Self::of(ti), (*per_bio(bio)).data, *status) };
        let ok = (status != bindings::VPSNAP_BLK_STS_DM_REQUEUE).then_some(status == 0);
        let ended = &mut Ended {
            data,
            ok,
            bio: NonNull::new(bio),
        };
        this.target.end_io(ended);
        match ended.bio {
            Some(_) => bindings::DM_ENDIO_DONE as c_int,
            None => bindings::DM_ENDIO_INCOMPLETE as c_int,
        }
    }

    unsafe extern "C" fn presuspend(ti: *mut bindings::dm_target) {
        // SAFETY: This is a hook.
        unsafe { Self::without_io(ti, T::presuspend) };
    }

    unsafe extern "C" fn presuspend_undo(ti: *mut bindings::dm_target) {
        // SAFETY: This is a hook.
        unsafe { Self::without_io(ti, T::presuspend_undo) };
    }

    unsafe extern "C" fn postsuspend(ti: *mut bindings::dm_target) {
        // SAFETY: This is a hook.
        unsafe { Self::without_io(ti, T::postsuspend) };
    }

    unsafe extern "C" fn preresume(ti: *mut bindings::dm_target) -> c_int {
        // SAFETY: This is a hook.
        unsafe { Self::without_io(ti, T::preresume) };
        0
    }

    unsafe extern "C" fn resume(ti: *mut bindings::dm_target) {
        // SAFETY: This is a hook.
        unsafe { Self::without_io(ti, T::resume) };
    }

    unsafe extern "C" fn status(
        ti: *mut bindings::dm_target,
        kind: bindings::status_type_t,
        _flags: c_uint,
        result: *mut c_char,
        size: c_uint,
    ) {
        // SAFETY: The buffer is this call's, and device-mapper has cleared it.
        let mut line = unsafe { Output::new(result, size) };
        let kind = match kind {
            bindings::status_type_t_STATUSTYPE_INFO => StatusKind::Info,
            bindings::status_type_t_STATUSTYPE_TABLE => StatusKind::Table,
            _ => return,
        };
        // SAFETY: This is a hook.
        unsafe { Self::without_io(ti, |target| target.status(kind, &mut line)) };
    }

    unsafe extern "C" fn message(
        ti: *mut bindings::dm_target,
        argc: c_uint,
        argv: *mut *mut c_char,
        result: *mut c_char,
        size: c_uint,
    ) -> c_int {
        let answer = |target: &T, words: &[&str]| {
            // SAFETY: The buffer is this call's and initialised. It also holds the strings of
            // `argv`, but `words` is a copy and they are not read again.
            let mut reply = unsafe { Output::new(result, size) };
            target.message(words, &mut reply)?;
            Ok(c_int::from(reply.len() != 0))
        };
        // SAFETY: These are the arguments of `message`.
        unsafe {
            Self::without_io(ti, |target| {
                with_words(argc, argv, |words| answer(target, words))?
            })
        }
        .unwrap_or_else(Error::to_errno)
    }

    unsafe extern "C" fn iterate_devices(
        ti: *mut bindings::dm_target,
        visit: bindings::iterate_devices_callout_fn,
        data: *mut c_void,
    ) -> c_int {
        // A walk without data asks whether some device lacks a feature. Write-zeroes has no flag
        // like `discards_supported` to overrule the answer, so those walks are shown no device.
        // Every other such feature also needs the target's consent, which it does not give.
        let Some(visit) = visit.filter(|_| !data.is_null()) else {
            return 0;
        };
        // SAFETY: This is a hook.
        (unsafe { Self::of(ti) }.setup.remapped())
            // SAFETY: The device is one of this target's, and `data` is the visitor's own.
            .map(|(device, sectors)| unsafe { visit(ti, device, 0, sectors, data) })
            .find(|&verdict| verdict != 0)
            .unwrap_or(0)
    }

    unsafe extern "C" fn io_hints(
        ti: *mut bindings::dm_target,
        limits: *mut bindings::queue_limits,
    ) {
        // SAFETY: This is a hook, and the limits are this call's to change.
        let (this, mut limits) = unsafe { (Self::of(ti), Limits(&mut *limits)) };
        limits.forbid_polling();
        this.target.adjust_limits(&mut limits);
    }
}

/// Which tables may follow each other in one device.
#[derive(Clone, Copy)]
pub(crate) enum Succession {
    Ordinary,
    /// Only the same target may replace it, or a wildcard.
    Immutable,
    Wildcard,
}

/// Keeps a target known to device-mapper.
///
/// # Invariants
///
/// The type in the box is registered.
pub(crate) struct Registration(Pin<KBox<Opaque<bindings::target_type>>>);

// SAFETY: Any thread may unregister a target.
unsafe impl Send for Registration {}
// SAFETY: `&self` offers nothing.
unsafe impl Sync for Registration {}

impl Registration {
    /// Registers `T` under `name`. Each table that uses it keeps `module` loaded.
    pub(crate) fn new<T: Target>(
        name: &'static CStr,
        succession: Succession,
        module: &'static ThisModule,
    ) -> Result<Self> {
        let feature = match succession {
            Succession::Ordinary => 0,
            Succession::Immutable => bindings::DM_TARGET_IMMUTABLE,
            Succession::Wildcard => bindings::DM_TARGET_WILDCARD,
        };
        let hooks = bindings::target_type {
            features: (bindings::DM_TARGET_SINGLETON | feature).into(),
            name: name.as_char_ptr(),
            module: module.as_ptr().cast(),
            ..Instance::<T>::hooks()
        };
        let hooks = KBox::pin(Opaque::new(hooks), GFP_KERNEL)?;
        // SAFETY: The type is pinned, and lives until `drop` has unregistered it.
        to_result(unsafe { bindings::dm_register_target(hooks.get()) })?;
        Ok(Self(hooks))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The type is registered.
        unsafe { bindings::dm_unregister_target(self.0.get()) };
    }
}
