// SPDX-License-Identifier: GPL-2.0

//! The words that device-mapper passes in, and the buffer that it takes text back in.

use core::{fmt, slice, str};

use kernel::prelude::*;

/// Calls `user` with a copy of `argv`. A message's reply overwrites the original.
///
/// # Safety
///
/// `argv` points to `argc` C strings, which stay as they are until `user` is called.
pub(super) unsafe fn with_words<R>(
    argc: c_uint,
    argv: *mut *mut c_char,
    user: impl FnOnce(&[&str]) -> R,
) -> Result<R> {
    let mut bytes = KVVec::new();
    for at in 0..argc as usize {
        // SAFETY: By the caller's promise this is a C string.
        let word = unsafe { CStr::from_char_ptr(*argv.add(at)) };
        bytes.extend_from_slice(word.to_bytes_with_nul(), GFP_KERNEL)?;
    }
    let mut words = KVVec::with_capacity(argc as usize, GFP_KERNEL)?;
    for word in str::from_utf8(&bytes)?.split_terminator('\0') {
        words.push(word, GFP_KERNEL)?;
    }
    Ok(user(&words))
}

/// A C string being written. Text that does not fit fills the buffer, which tells device-mapper
/// to have the caller try again with a larger one.
pub(crate) struct Output<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl Output<'_> {
    /// Starts an empty string in the `size` bytes at `buffer`.
    ///
    /// # Safety
    ///
    /// Those bytes are initialised, and nothing else uses them while the result lives.
    pub(super) unsafe fn new(buffer: *mut c_char, size: c_uint) -> Self {
        // SAFETY: The caller's promise is what this function requires.
        let buffer = unsafe { slice::from_raw_parts_mut(buffer, size as usize) };
        let mut text = Self { buffer, len: 0 };
        text.truncate(0);
        text
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// How many more bytes fit without the buffer counting as full.
    pub(crate) fn room(&self) -> usize {
        self.buffer.len().saturating_sub(self.len + 2)
    }

    /// Keeps the first `len` bytes.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        if let Some(end) = self.buffer.get_mut(self.len) {
            *end = 0;
        }
    }

    /// Appends as much of `text` as fits.
    pub(crate) fn put(&mut self, text: impl fmt::Display) {
        // A full buffer speaks for itself.
        let _ = fmt::write(self, format_args!("{text}"));
    }

    /// Fills the buffer, to ask for a larger one.
    pub(crate) fn overflow(&mut self) {
        self.buffer.fill(b' ');
        self.len = self.buffer.len().saturating_sub(1);
        self.truncate(self.len);
    }
}

impl fmt::Write for Output<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let fits = text
            .len()
            .min(self.buffer.len().saturating_sub(self.len + 1));
        self.buffer[self.len..][..fits].copy_from_slice(&text.as_bytes()[..fits]);
        self.len += fits;
        self.truncate(self.len);
        (fits == text.len()).then_some(()).ok_or(fmt::Error)
    }
}
