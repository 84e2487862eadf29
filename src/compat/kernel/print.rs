// SPDX-License-Identifier: GPL-2.0

//! The kernel's log, warnings and panics.

use core::{
    fmt::{self, Write},
    panic::PanicInfo,
};

use crate::{bindings, ffi::c_int};

/// A line on the stack, since it may be written in an interrupt. A longer one is cut short.
struct Line {
    bytes: [u8; 640],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (room, byte) in self.bytes.iter_mut().skip(self.len).zip(text.bytes()) {
            *room = byte;
            self.len += 1;
        }
        Ok(())
    }
}

#[cold]
#[inline(never)]
pub fn log(level: c_int, text: fmt::Arguments<'_>) {
    let mut line = Line {
        bytes: [0; 640],
        len: 0,
    };
    let _ = line.write_fmt(text);
    let text = line.bytes[..line.len].trim_ascii_end();
    // SAFETY: It reads that many bytes.
    unsafe { bindings::vpsnap_compat_printk(level, text.as_ptr(), text.len() as c_int) };
}

#[cold]
pub fn warn(place_with_nul: &'static str) {
    if place_with_nul.ends_with('\0') {
        // SAFETY: It is a C string.
        unsafe { bindings::vpsnap_compat_warn(place_with_nul.as_ptr()) };
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    log(0, format_args!("{info}"));
    loop {
        // SAFETY: It has no requirements.
        unsafe { bindings::vpsnap_compat_bug() };
    }
}

/// Logs an error.
#[macro_export]
macro_rules! pr_err {
    ($($text:tt)*) => { $crate::print::log(3, format_args!($($text)*)) };
}

/// Logs a warning.
#[macro_export]
macro_rules! pr_warn {
    ($($text:tt)*) => { $crate::print::log(4, format_args!($($text)*)) };
}

/// Logs a piece of news.
#[macro_export]
macro_rules! pr_info {
    ($($text:tt)*) => { $crate::print::log(6, format_args!($($text)*)) };
}

/// Logs a stack trace if the condition holds, and returns whether it does.
#[macro_export]
macro_rules! warn_on {
    ($condition:expr) => {{
        let holds: bool = $condition;
        if holds {
            $crate::print::warn(concat!(file!(), ":", line!(), "\0"));
        }
        holds
    }};
}
