// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields, read and written in order.

/// Reads fields from bytes that may be too few.
pub struct Reader<'a>(&'a [u8]);

/// Writes fields into a buffer that the caller has sized for them.
pub struct Writer<'a>(&'a mut [u8]);

macro_rules! integers {
    ($($int:ident)*) => {
        impl Reader<'_> {$(
            /// Reads an integer.
            #[inline]
            pub fn $int(&mut self) -> Option<$int> {
                self.array().map($int::from_le_bytes)
            }
        )*}

        impl Writer<'_> {$(
            /// Writes an integer.
            #[inline]
            pub fn $int(&mut self, value: $int) -> &mut Self {
                self.bytes(&value.to_le_bytes())
            }
        )*}
    };
}

integers!(u8 u16 u32 u64);

impl<'a> Reader<'a> {
    /// Starts at the first of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// How many bytes are left.
    pub fn remaining(&self) -> usize {
        self.0.len()
    }

    /// Reads `len` bytes.
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        let (bytes, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(bytes)
    }

    /// Reads `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    /// Reads a byte that is an index into `choices`.
    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> Option<T> {
        choices.get(usize::from(self.u8()?)).copied()
    }
}

impl<'a> Writer<'a> {
    /// Starts at the first byte of `buffer`.
    #[inline]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self(buffer)
    }

    /// Writes bytes as they are.
    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        let (field, rest) = core::mem::take(&mut self.0).split_at_mut(bytes.len());
        field.copy_from_slice(bytes);
        self.0 = rest;
        self
    }
}
